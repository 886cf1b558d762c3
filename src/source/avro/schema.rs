//! A writer's schema, and decoding by it.

use std::io::Read;

use apache_avro::error::Details;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::schema::ResolvedSchema;
use apache_avro::types::Value;
use apache_avro::{Schema, util};
use serde_json::Value as Json;

use super::node::Avro;
use crate::limits::{AVRO_BYTES_MAX, AVRO_NESTING_MAX};
use crate::source::error::{Error, Reason};
use crate::source::panics;

pub(in crate::source) struct AvroSchema {
    root: Schema,
    /// Those that it refers to. Each comes after those that it refers to in turn.
    referenced: Vec<Schema>,
}

impl AvroSchema {
    pub(in crate::source) fn parse<'a>(
        text: &str,
        referenced: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, Error> {
        // The crate keeps the first limits that it is given, for the whole process.
        util::max_allocation_bytes(AVRO_BYTES_MAX);
        util::max_decode_recursion_depth(AVRO_NESTING_MAX);
        let referenced: Vec<_> = referenced.into_iter().map(plain).collect::<Result<_, _>>()?;
        let parse = || Schema::parse_str_with_list(&plain(text)?, referenced).map_err(unusable);
        let (root, referenced) = panics::contain("Avro", parse)?;
        let schema = Self { root, referenced };
        schema.decoder()?;
        Ok(schema)
    }

    pub(in crate::source) fn decoder(&self) -> Result<Decoder<'_>, Error> {
        let all = self.referenced.iter().chain([&self.root]).collect();
        let names = ResolvedSchema::new_with_schemata(all).map_err(unusable)?;
        let reader =
            GenericDatumReader::builder(&self.root).resolved_writer_schemata(names.clone());
        Ok(Decoder { reader: reader.build().map_err(unusable)?, root: &self.root, names })
    }

    /// The fields, for a message.
    pub(super) fn listing(&self) -> String {
        let Schema::Record(record) = &self.root else { return "it has no fields".into() };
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

/// The schema without what can only get in the way of reading.
fn plain(text: &str) -> Result<String, Error> {
    let mut schema = serde_json::from_str(text).map_err(unusable)?;
    strip(&mut schema);
    Ok(schema.to_string())
}

/// The JSON parser has limited the depth.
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
