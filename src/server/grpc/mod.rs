//! gRPC: it decodes a request, calls the service, and encodes the reply or the error.
//!
//! It is spoken on its own HTTP/2. That lets a lookup be answered by its connection's own task, and
//! lets every byte that waits for a client or for the log be counted.

mod admin_service;
mod batch;
mod connection;
mod filter_service;
mod framing;
mod generated;
mod headers;
mod health;
mod http2;
mod inflate;
mod methods;
mod replies;
mod requests;
mod router;
mod status;
mod streams;

pub(super) use health::Health;
#[cfg(fuzzing)]
pub use http2::fuzz::serve_frames;
pub(super) use router::Router;
