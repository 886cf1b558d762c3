//! Membership filters that never give a false "absent".
//!
//! - [`bloom`]: a fixed-size, atomic Bloom filter with batched SIMD lookups.
//! - [`filter`]: one that rotates over a time window and grows past its capacity.
//! - `client` (feature `client`): an async gRPC client.
//! - `server` (feature `server`, on by default): the server, as a value to start and stop.

// Some crate-private parts of the library exist only for the server.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

// The layers, from the lowest. Each imports only from those before it: see `tests/layers.rs`.
pub mod limits;

pub mod bloom;

pub mod filter;

#[cfg(feature = "client")]
mod model;

#[cfg(feature = "client")]
mod io;

#[cfg(feature = "server")]
mod store;

#[cfg(feature = "server")]
mod source;

#[cfg(feature = "client")]
mod proto;

#[cfg(feature = "client")]
pub mod client;

#[cfg(feature = "bindings")]
#[doc(hidden)]
pub mod bindings;

#[cfg(feature = "server")]
mod service;

#[cfg(feature = "server")]
pub mod server;

#[cfg(feature = "server")]
mod cli;

#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use filter::clock::Clock;
#[cfg(all(fuzzing, feature = "server"))]
pub use {proto::assert_decodes_as_prost, source::fuzz::read_text, store::fuzz};
