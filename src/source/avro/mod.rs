//! Avro: container files, and the records of a topic.

mod container;
mod node;
mod schema;

pub(super) use container::{Container, SIGNATURE};
pub(super) use schema::AvroSchema;
