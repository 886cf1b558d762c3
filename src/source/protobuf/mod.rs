//! Protobuf messages, decoded by a descriptor that is known only at run time.

mod decode;
mod node;
mod schema;

pub(super) use decode::decode;
pub(super) use node::Protobuf;
pub(super) use schema::{compile, indexed_message, read_descriptor_set};
