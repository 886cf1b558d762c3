//! An async client for a bloomgate server.
//!
//! Inputs of any length are split into batches that fit the server's [limits](crate::limits).
//! An error from [`Client::contains`] says nothing about the keys: treat them all as "maybe".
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
mod error;
mod item;
mod keys;
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use tonic::transport::{Channel, Endpoint};

pub use admin::{Created, FilterInfo, SnapshotReport, Update};
pub use error::{Error, ErrorKind};
pub use item::Item;
pub use keys::{Batch, InsertReply};

use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::filter_service_client::FilterServiceClient;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// While a call is open, pings tell a peer that is gone or silent from one that is busy.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to one server. Clones are cheap and share it.
#[derive(Clone, Debug)]
pub struct Client {
    channel: Channel,
    address: Arc<str>,
}

impl Client {
    /// Connects to `HOST:PORT`, with or without `http://` before it.
    pub async fn connect(address: &str) -> Result<Self, Error> {
        let authority = address.strip_prefix("http://").unwrap_or(address).trim_end_matches('/');
        let endpoint = Endpoint::from_shared(format!("http://{authority}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some() && endpoint.uri().path() == "/")
            .ok_or_else(|| {
                Error::invalid(format!("the server address is {address:?}; it must be HOST:PORT"))
            })?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let channel =
            endpoint.connect().await.map_err(|cause| Error::unreachable(authority, &cause))?;
        Ok(Self { channel, address: authority.into() })
    }

    fn filters(&self) -> FilterServiceClient<Channel> {
        FilterServiceClient::new(self.channel.clone())
    }

    fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel.clone())
    }

    fn reply<T>(&self, result: Result<tonic::Response<T>, tonic::Status>) -> Result<T, Error> {
        result
            .map(tonic::Response::into_inner)
            .map_err(|status| Error::from_status(&self.address, &status))
    }
}
