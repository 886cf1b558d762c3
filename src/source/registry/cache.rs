//! Fetching a schema with all that it refers to, and keeping it.

use std::collections::{HashMap, HashSet};

use prost_reflect::FileDescriptor;
use serde_json::Value;
use tracing::warn;

use super::frame::SchemaId;
use super::http::{Http, Outage};
use super::settings::Settings;
use crate::io::show::excerpt;
use crate::limits::{
    SCHEMA_BYTES_MAX, SCHEMA_REFERENCES_MAX, SCHEMAS_KEPT_BYTES_MAX, SCHEMAS_KEPT_MAX,
};
use crate::source::avro::AvroSchema;
use crate::source::{panics, protobuf};

pub(in crate::source) enum Schema {
    Avro(Box<AvroSchema>),
    Protobuf(FileDescriptor),
    /// JSON can be read without its schema.
    Json,
}

pub(in crate::source) struct Registry {
    http: Http,
    schemas: HashMap<SchemaId, Schema>,
    /// Of the replies that gave those.
    bytes_kept: usize,
    /// Schemas whose events the user does not want.
    pub(in crate::source) skipped: Vec<SchemaId>,
}

impl Registry {
    /// `None` if no registry is set. It sends nothing.
    pub(in crate::source) fn new(settings: &Settings) -> Result<Option<Self>, String> {
        let http = settings.url.as_ref().map(|url| Http::new(url, settings)).transpose()?;
        let skipped = settings.skipped.clone();
        Ok(http.map(|http| Self { http, schemas: HashMap::new(), bytes_kept: 0, skipped }))
    }

    /// A schema that has been fetched.
    pub(in crate::source) fn get(&self, id: SchemaId) -> Option<&Schema> {
        self.schemas.get(&id)
    }

    /// After a success, it has all of these schemas.
    ///
    /// A schema that cannot be had is never a reason to skip its events. Events of other schemas
    /// would come between them, so they could all be lost with no run of unreadable ones.
    pub(in crate::source) async fn fetch(&mut self, ids: &[SchemaId]) -> Result<(), Outage> {
        if self.schemas.len() >= SCHEMAS_KEPT_MAX || self.bytes_kept > SCHEMAS_KEPT_BYTES_MAX {
            (self.schemas, self.bytes_kept) = Default::default();
        }
        for &id in ids {
            if self.get(id).is_none() {
                let mut bytes_left = SCHEMA_BYTES_MAX;
                let schema = self.load(id, &mut bytes_left).await.map_err(|it| it.of_schema(id))?;
                self.schemas.insert(id, schema);
                self.bytes_kept += SCHEMA_BYTES_MAX - bytes_left;
            }
        }
        Ok(())
    }

    async fn load(&self, id: SchemaId, bytes_left: &mut usize) -> Result<Schema, Outage> {
        let kind = if matches!(id, SchemaId::Number(_)) { "ids" } else { "guids" };
        let own = self.http.get(&["schemas", kind, &id.to_string()], bytes_left).await?;
        let mut rules = own["ruleSet"].as_object().into_iter().flatten();
        let encrypts = |rule: &Value| text(rule, "type").starts_with("ENCRYPT");
        if rules.any(|(_, rules)| rules.as_array().is_some_and(|it| it.iter().any(encrypts))) {
            warn!(%id, "a schema has fields encrypted; ids among them are inserted as ciphertext");
        }
        let compiled = match own["schemaType"].as_str().unwrap_or("AVRO") {
            "JSON" => return Ok(Schema::Json),
            "AVRO" => {
                let referenced = self.load_references(&own, bytes_left).await?;
                let texts = referenced.iter().map(|(_, reply)| text(reply, "schema"));
                AvroSchema::parse(text(&own, "schema"), texts).map(|it| Schema::Avro(it.into()))
            }
            "PROTOBUF" => {
                let referenced = self.load_references(&own, bytes_left).await?;
                let imports =
                    referenced.iter().map(|(name, reply)| (&**name, text(reply, "schema")));
                let compile = || protobuf::compile(text(&own, "schema"), imports);
                panics::contain("Protobuf", compile).map(Schema::Protobuf)
            }
            other => {
                return Err(Outage::Lasting(format!(
                    "it is of the type {}",
                    excerpt(other.as_bytes())
                )));
            }
        };
        compiled.map_err(|error| Outage::Lasting(error.to_string()))
    }

    /// The names and replies of all that `own` refers to, each after those that it needs. As in
    /// Confluent's own clients, the first version that is met of a name is the one used.
    async fn load_references(
        &self,
        own: &Value,
        bytes_left: &mut usize,
    ) -> Result<Vec<(String, Value)>, Outage> {
        // Depth first. `open` has those whose own references are not all done.
        let (mut open, mut done, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        loop {
            let referrer = open.last().map_or(own, |(_, reply)| reply);
            let mut references = referrer["references"].as_array().into_iter().flatten();
            match references.find(|it| seen.insert(text(it, "name").to_owned())) {
                Some(_) if seen.len() > SCHEMA_REFERENCES_MAX => {
                    let problem = format!("it refers to over {SCHEMA_REFERENCES_MAX} others");
                    return Err(Outage::Lasting(problem));
                }
                Some(reference) => {
                    let version = reference["version"].to_string();
                    let path = ["subjects", text(reference, "subject"), "versions", &version];
                    let reply = self.http.get(&path, bytes_left).await?;
                    open.push((text(reference, "name").to_owned(), reply));
                }
                None if open.is_empty() => return Ok(done),
                None => done.extend(open.pop()),
            }
        }
    }
}

fn text<'a>(object: &'a Value, key: &str) -> &'a str {
    object[key].as_str().unwrap_or_default()
}
