//! An async client for a bloomgate server.
//!
//! Inputs of any length are split into batches that fit the server's [limits](crate::limits).
//! An error from [`Client::contains`] says nothing about the keys: treat them all as "maybe", as
//! [`Client::screen`] does. A client reconnects by itself. [`Client::builder`] sets TLS, a token,
//! the deadline and retries.
//!
//! ```no_run
//! # async fn screen() -> Result<(), bloomgate::client::Error> {
//! let client = bloomgate::client::Client::connect("127.0.0.1:50051").await?;
//! client.insert("seen", "user-1", &[1074638_u64]).await?;
//! let maybe_seen = client.contains("seen", "user-1", &[1074638_u64, 1853728]).await?;
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod admin;
#[cfg(feature = "server")]
mod bare;
mod builder;
mod cluster_check;
mod connector;
#[cfg(feature = "server")]
mod encoded;
mod error;
pub(crate) mod failover;
mod headers;
mod item;
mod keys;
mod lookups;
mod rebuild;
mod remove;
mod retry;
mod routes;
mod rows;
mod screen;
mod transfer;
pub(crate) mod unary;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

pub use crate::model::{
    Created, Erasure, FilterInfo, InsertReply, NewItems, Outcomes, RebuildFailure, RebuildOptions,
    RebuildRun, RebuildStatus, Rebuilt, Removed, Rows, RowsInserted, SnapshotReport, Update,
    merge_tokens,
};
pub use builder::Builder;
pub use error::{Error, ErrorKind};
pub use item::Item;
pub use keys::Batch;
pub use rebuild::Rebuild;
pub use screen::Screened;

use crate::proto::Received;
#[cfg(feature = "server")]
pub(crate) use bare::Bare;
use cluster_check::ClusterCheck;
pub(crate) use headers::Headers;
use routes::Routes;

pub(crate) type Transport = InterceptedService<Channel, Headers>;

/// Connections to a server, or to a cluster. Clones are cheap and share them.
#[derive(Clone, Debug)]
pub struct Client {
    routes: Arc<Routes>,
    /// Only with several addresses.
    cluster_check: Option<Arc<ClusterCheck>>,
    address: Arc<str>,
    timeout: Duration,
    retries: u32,
}

impl Client {
    /// Connects to `HOST:PORT`, with the default settings. It may start with `http://`, or with
    /// `https://` for TLS. Several servers of a cluster may be given, with commas between them.
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// As [`Client::connect`], with settings to change first.
    pub fn builder(address: &str) -> Builder {
        Builder::new(address)
    }

    fn reply<T>(&self, result: Result<tonic::Response<T>, tonic::Status>) -> Result<T, Error> {
        result.map(tonic::Response::into_inner).map_err(|status| self.error(status))
    }

    fn error(&self, status: impl Into<tonic::Status>) -> Error {
        Error::from_status(&self.address, &status.into())
    }

    fn decode<T: Received>(&self, reply: Bytes) -> Result<T, Error> {
        T::from_bytes(reply).map_err(|cause| self.error(cause))
    }
}
