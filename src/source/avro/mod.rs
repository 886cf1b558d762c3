//! Avro: container files, and the records of a topic.

mod container;
mod node;
mod schema;
mod settings;

pub(super) use container::{Container, SIGNATURE};
pub(super) use schema::AvroSchema;
#[cfg(test)]
pub(super) use settings::configure_crate;
