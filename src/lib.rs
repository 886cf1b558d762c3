//! Membership filters that never give a false "absent".
//!
//! - [`bloom`]: a fixed-size, atomic Bloom filter with batched SIMD lookups.
//! - [`filter`]: one that rotates over a time window and grows past its capacity.
//! - `client` (feature `client`): an async gRPC client.
//! - `server` (feature `server`, on by default): the server, as a value to start and stop.

// Some crate-private parts of the library exist only for the server.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

pub mod bloom;
pub mod filter;
pub mod limits;

#[cfg(feature = "server")]
mod cli;
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::main as run_command_line;
#[cfg(feature = "client")]
pub mod client;
#[cfg(feature = "server")]
mod kafka;
#[cfg(feature = "server")]
mod kafka_topic;
#[cfg(feature = "client")]
mod partition;
#[cfg(feature = "client")]
mod proto;
#[cfg(feature = "client")]
mod rebuild;
#[cfg(feature = "client")]
mod rows;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "server")]
mod show;
#[cfg(feature = "server")]
mod source;
#[cfg(all(fuzzing, feature = "server"))]
pub use proto::assert_decodes_as_prost;
#[cfg(all(fuzzing, feature = "server"))]
pub use source::fuzz::read_text;
#[cfg(feature = "server")]
mod store;
#[cfg(all(fuzzing, feature = "server"))]
pub use store::fuzz;
#[cfg(feature = "server")]
mod text_file;

mod clock;
pub use clock::Clock;
