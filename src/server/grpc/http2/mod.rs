//! The server's side of HTTP/2 (RFC 9113), as far as gRPC uses it: no push and no priorities.
//!
//! It stands in for the `h2` crate, which takes as much CPU for an empty call as this server does for
//! a lookup. Here a call's headers are one buffer, its reply is written straight into the connection's
//! output, and all connections of a thread read into the same memory.
//!
//! No header is passed on to another server, so their values and `content-length` are not checked.

mod connection;
mod frame;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handles;
mod head;
mod hpack;
mod huffman;
mod inbound;
mod streams;
#[cfg(test)]
mod tests;

pub(super) use connection::{Connection, Turn};
pub(super) use frame::ErrorCode;
pub(super) use handles::{Call, Receiver, Reset, Sender};
pub(super) use head::Head;
pub(super) use hpack::put_field;
