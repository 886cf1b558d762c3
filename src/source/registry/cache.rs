//! Fetching a schema with all that it refers to, and keeping it.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use prost_reflect::FileDescriptor;
use serde_json::Value;

use super::frame::SchemaId;
use super::http::{Http, Outage, Reply};
use super::settings::Settings;
use crate::io::show::excerpt;
use crate::limits::{
    SCHEMA_BYTES_MAX, SCHEMA_REFERENCES_MAX, SCHEMAS_KEPT_BYTES_MAX, SCHEMAS_KEPT_MAX,
};
use crate::source::avro::AvroSchema;
use crate::source::error::{Error, Reason};
use crate::source::{panics, protobuf};

/// A registry's follower may not have a new schema yet. It is asked again after each of these.
const UNKNOWN_PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];

pub(in crate::source) enum Schema {
    Avro(Box<AvroSchema>),
    Protobuf(FileDescriptor),
    /// JSON can be read without its schema.
    Json,
}

/// Why events of a schema cannot be read.
enum Unusable {
    /// The registry lacks it, or one that it refers to. That may change.
    Unknown,
    Invalid(String),
}

type Entry = Result<Schema, Unusable>;

pub(in crate::source) struct Registry {
    http: Http,
    schemas: HashMap<SchemaId, Entry>,
    /// Of the replies that gave those.
    bytes_kept: usize,
}

impl Registry {
    /// `None` if no registry is set. It sends nothing.
    pub(in crate::source) fn new(settings: &Settings) -> Result<Option<Self>, String> {
        let http = settings.url.as_ref().map(|url| Http::new(url, settings)).transpose()?;
        Ok(http.map(|http| Self { http, schemas: HashMap::new(), bytes_kept: 0 }))
    }

    /// Whether [`Self::fetch`] has nothing to do for this id.
    pub(in crate::source) fn has(&self, id: SchemaId) -> bool {
        !matches!(self.schemas.get(&id), None | Some(Err(Unusable::Unknown)))
    }

    /// Learns what the registry says of each id.
    pub(in crate::source) async fn fetch(&mut self, ids: &[SchemaId]) -> Result<(), Outage> {
        if self.schemas.len() >= SCHEMAS_KEPT_MAX || self.bytes_kept > SCHEMAS_KEPT_BYTES_MAX {
            (self.schemas, self.bytes_kept) = Default::default();
        }
        for &id in ids {
            if self.has(id) {
                continue;
            }
            // Only the first event of an unknown schema is waited for.
            let mut pauses = UNKNOWN_PAUSES.iter().filter(|_| !self.schemas.contains_key(&id));
            let (entry, bytes) = loop {
                let mut bytes_left = SCHEMA_BYTES_MAX;
                match (self.load(id, &mut bytes_left).await?, pauses.next()) {
                    (Err(Unusable::Unknown), Some(&pause)) => tokio::time::sleep(pause).await,
                    (Ok(schema), _) => break (Ok(schema), SCHEMA_BYTES_MAX - bytes_left),
                    (unusable, _) => break (unusable, 0),
                }
            };
            self.schemas.insert(id, entry);
            self.bytes_kept += bytes;
        }
        Ok(())
    }

    /// A schema that has been fetched.
    pub(in crate::source) fn get(&self, id: SchemaId) -> Result<&Schema, Error> {
        let problem = match self.schemas.get(&id) {
            Some(Ok(schema)) => return Ok(schema),
            Some(Err(Unusable::Invalid(problem))) => problem,
            _ => {
                "the registry does not have that, or one that it refers to: check --schema-registry"
            }
        };
        Err(Reason::Schema(id.to_string(), problem.into()).into())
    }

    async fn load(&self, id: SchemaId, bytes_left: &mut usize) -> Result<Entry, Outage> {
        let kind = if matches!(id, SchemaId::Number(_)) { "ids" } else { "guids" };
        let mut next = (String::new(), vec!["schemas".into(), kind.into(), id.to_string()]);
        // The references are walked depth first, so that each is done before any that needs it.
        let (mut open, mut done, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        'fetch: loop {
            let (name, path) = next;
            let path: Vec<_> = path.iter().map(String::as_str).collect();
            match self.http.get(&path, bytes_left).await? {
                Reply::Found(_) if seen.len() > SCHEMA_REFERENCES_MAX => {
                    return Ok(invalid(format!(
                        "it refers to over {SCHEMA_REFERENCES_MAX} others"
                    )));
                }
                // It needs none of its references.
                Reply::Found(reply) if reply["schemaType"] == "JSON" => {
                    return Ok(Ok(Schema::Json));
                }
                Reply::Found(reply) => open.push((name, reply)),
                Reply::NotFound => return Ok(Err(Unusable::Unknown)),
                Reply::TooLong => {
                    return Ok(invalid(format!("that is longer than {SCHEMA_BYTES_MAX} bytes")));
                }
            }
            while let Some((_, reply)) = open.last() {
                if let Some(reference) = references(reply).find(|it| seen.insert(it.clone())) {
                    next = reference;
                    continue 'fetch;
                }
                done.extend(open.pop());
            }
            return Ok(compile(&done));
        }
    }
}

/// The name of each schema that this one refers to, and the path to ask for it.
fn references(reply: &Value) -> impl Iterator<Item = (String, Vec<String>)> {
    reply["references"].as_array().into_iter().flatten().map(|reference| {
        let text = |key: &str| reference[key].as_str().unwrap_or_default().to_owned();
        let version = reference["version"].to_string();
        (text("name"), vec!["subjects".into(), text("subject"), "versions".into(), version])
    })
}

/// `replies` has the names and replies of the references, and last the schema's own.
fn compile(replies: &[(String, Value)]) -> Entry {
    let Some(((_, own), referenced)) = replies.split_last() else { return Err(Unusable::Unknown) };
    fn text(reply: &Value) -> &str {
        reply["schema"].as_str().unwrap_or_default()
    }
    let referenced = referenced.iter().map(|(name, reply)| (&**name, text(reply)));
    let compiled = match own["schemaType"].as_str().unwrap_or("AVRO") {
        "AVRO" => AvroSchema::parse(text(own), referenced.map(|(_, text)| text))
            .map(|schema| Schema::Avro(schema.into())),
        "PROTOBUF" => panics::contain("Protobuf", || protobuf::compile(text(own), referenced))
            .map(Schema::Protobuf),
        other => return invalid(format!("that is of the type {}", excerpt(other.as_bytes()))),
    };
    compiled.or_else(|error| invalid(error.to_string()))
}

fn invalid(problem: String) -> Entry {
    Err(Unusable::Invalid(problem))
}
