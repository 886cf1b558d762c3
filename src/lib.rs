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

#[cfg(feature = "client")]
pub mod client;
#[cfg(feature = "client")]
mod proto;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "server")]
mod store;
#[cfg(all(fuzzing, feature = "server"))]
pub use store::fuzz;

mod clock;
pub use clock::Clock;
