//! Reading RedisBloom's filters out of a live Redis. It writes nothing there.
//!
//! ```text
//! Address -> Connection -> server::check -> Reader (SCAN) -> copy (BF.SCANDUMP, PTTL) -> Dump
//! ```
//!
//! The `redis` crate is not used, because it buffers a reply of any size and has no setting that
//! limits it.

mod address;
mod connection;
mod copy;
mod error;
mod reader;
mod reply;
mod server;

pub(crate) use address::Address;
pub(crate) use connection::Settings;
pub(crate) use error::Error;
pub(crate) use reader::{Keys, Reader, Summary, Watcher};
