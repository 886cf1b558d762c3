//! The server's side of HTTP/2 (RFC 9113), as far as gRPC uses it: no push and no priorities.
//!
//! The `h2` crate alone takes more CPU for a call than this server does with its lookup; see
//! docs/performance.md. Here a call's headers are one buffer, its reply is written straight into the
//! connection's output, and all connections of a thread read into the same memory.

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
