//! A writer's schema, and decoding by it.

use std::io::Read;

use apache_avro::Schema;
use apache_avro::error::Details;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::schema::ResolvedSchema;
use apache_avro::types::Value;
use serde_json::{Value as Json, json};

use super::node::Avro;
use super::settings::configure_crate;
use crate::source::error::{Error, Reason};
use crate::source::panics;

pub(in crate::source) struct AvroSchema {
    /// A record with a field for each schema that is referred to, and last the writer's own. The
    /// crate would parse separate schemas in any order, and recurse from each into the next.
    all: Schema,
}

impl AvroSchema {
    /// Each of the `referenced` must come after those that it refers to.
    pub(in crate::source) fn parse<'a>(
        text: &'a str,
        referenced: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, Error> {
        configure_crate();
        let field = |(index, text)| {
            let mut schema = serde_json::from_str(text).map_err(unusable)?;
            strip(&mut schema);
            Ok(json!({ "name": format!("schema{index}"), "type": schema }))
        };
        let fields = referenced.into_iter().chain([text]).enumerate().map(field);
        let fields: Vec<_> = fields.collect::<Result<_, Error>>()?;
        let all = json!({ "type": "record", "name": "BloomgateSchemas", "fields": fields });
        let schema =
            Self { all: panics::contain("Avro", || Schema::parse(all).map_err(unusable))? };
        schema.decoder()?;
        Ok(schema)
    }

    fn root(&self) -> &Schema {
        let Schema::Record(all) = &self.all else { return &Schema::Null };
        all.fields.last().map_or(&Schema::Null, |field| &field.schema)
    }

    pub(in crate::source) fn decoder(&self) -> Result<Decoder<'_>, Error> {
        let (root, names) = (self.root(), ResolvedSchema::new(&self.all).map_err(unusable)?);
        let reader = GenericDatumReader::builder(root).resolved_writer_schemata(names.clone());
        Ok(Decoder { reader: reader.build().map_err(unusable)?, root, names })
    }

    /// The fields, for a message.
    pub(super) fn listing(&self) -> String {
        let Schema::Record(record) = self.root() else { return "it has no fields".into() };
        let names: Vec<_> = record.fields.iter().map(|field| &*field.name).collect();
        format!("it has {}", names.join(", "))
    }
}

pub(in crate::source) struct Decoder<'s> {
    reader: GenericDatumReader<'s>,
    root: &'s Schema,
    names: ResolvedSchema<'s>,
}

impl Decoder<'_> {
    pub(in crate::source) fn decode(&self, input: &mut impl Read) -> Result<Value, Error> {
        panics::contain("Avro", || self.reader.read_value(input).map_err(undecodable))
    }

    /// A value that [`Self::decode`] gave, ready for finding fields in.
    pub(in crate::source) fn node<'a>(&'a self, value: &'a Value) -> Avro<'a> {
        Avro::new(value, self.root, self.names.get_names())
    }
}

pub(super) fn undecodable(error: apache_avro::Error) -> Error {
    match error.details() {
        Details::MemoryAllocation { .. } | Details::DecodeRecursionLimit { .. } => {
            Reason::AvroLimit
        }
        _ => Reason::Damaged("Avro"),
    }
    .detailed(error)
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    Reason::UnusableSchema("Avro").detailed(cause)
}

/// Takes out what can only get in the way of reading. The JSON parser has limited the depth.
fn strip(schema: &mut Json) {
    match schema {
        Json::Array(schemas) => schemas.iter_mut().for_each(strip),
        Json::Object(object) => {
            // A writer's defaults are never used, and the crate refuses some that Java allows.
            object.remove("default");
            // A string is an id as it was written. The crate would respell it, or refuse the record.
            if object.get("type").is_some_and(|it| it == "string") {
                object.remove("logicalType");
            }
            object.values_mut().for_each(strip);
        }
        _ => {}
    }
}
