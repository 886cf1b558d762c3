//! The two ports, from accepting a connection to a call's messages, and the limits on them.
//!
//! gRPC is spoken on `h2` directly. That lets a lookup be answered by its connection's own task,
//! and lets every byte that waits for a client or for the log be counted.

pub(crate) mod in_flight;
pub(crate) mod listener;
pub(crate) mod tls;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tracing::warn;

pub(crate) use super::grpc::headers::deadline;
pub(crate) use super::grpc::inflate::ENCODING;
pub(crate) use super::grpc::replies::Replies;
pub(crate) use super::grpc::requests::Requests;
pub(crate) use super::http::listener::serve as serve_admin_port;
pub(crate) use super::http::network_series::record_series;
pub(crate) use in_flight::{Charge, InFlightBytes};
pub(crate) use listener::serve as serve_grpc;

use super::{Config, Error};
use crate::limits::{FILES_RESERVED, IN_FLIGHT_BYTES_MIN, TRANSFER_STALL_MAX};
use in_flight::Pool;

/// The gRPC port's limits, and how much of each is taken.
pub(crate) struct Network {
    pub(crate) connections: Slots,
    pub(crate) streams: Slots,
    pub(crate) pool: Arc<Pool>,
    /// `Duration::MAX` for none, like the next two.
    pub(crate) idle_timeout: Duration,
    /// How long a client may leave a message half sent, or replies unread.
    pub(crate) stall_timeout: Duration,
    pub(crate) max_age: Duration,
    /// For metrics only: `Relaxed`.
    pub(crate) handshake_failures: AtomicU64,
}

impl Network {
    pub(crate) fn new(config: &Config) -> Result<Self, Error> {
        if config.max_connections == 0 || config.max_streams == 0 {
            return Err(Error::Setting("max_connections and max_streams must be above 0".into()));
        }
        if config.max_in_flight < IN_FLIGHT_BYTES_MIN {
            let problem = format!("max_in_flight must be at least {IN_FLIGHT_BYTES_MIN}");
            return Err(Error::Setting(problem));
        }
        let or_never = |time: Duration| if time.is_zero() { Duration::MAX } else { time };
        let connections = affordable(config.max_connections);
        let bytes = usize::try_from(config.max_in_flight).unwrap_or(usize::MAX);
        Ok(Self {
            connections: Slots::new(connections, "connections"),
            streams: Slots::new(config.max_streams, "open streams"),
            pool: Arc::new(Pool::new(bytes, connections)),
            idle_timeout: or_never(config.idle_timeout),
            stall_timeout: or_never(config.idle_timeout).min(TRANSFER_STALL_MAX),
            max_age: or_never(config.max_connection_age),
            handshake_failures: 0.into(),
        })
    }

    pub(crate) fn admit_stream(&self) -> Result<OwnedSemaphorePermit, Status> {
        self.streams.take()
    }
}

/// Connections must never take the descriptors that the log and snapshots need.
fn affordable(connections: usize) -> usize {
    let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
    let spare = files.map_or(usize::MAX, |all| all.saturating_sub(FILES_RESERVED).max(all / 4));
    if spare < connections {
        warn!(files, max_connections = spare, "the limit on open files allows fewer connections");
    }
    connections.min(spare)
}

/// Places for connections or for streams.
pub(crate) struct Slots {
    pub(crate) free: Arc<Semaphore>,
    pub(crate) limit: usize,
    noun: &'static str,
    /// For metrics only: `Relaxed`.
    pub(crate) refused: AtomicU64,
}

impl Slots {
    fn new(limit: usize, noun: &'static str) -> Self {
        let limit = limit.min(Semaphore::MAX_PERMITS);
        Self { free: Arc::new(Semaphore::new(limit)), limit, noun, refused: 0.into() }
    }

    fn take(&self) -> Result<OwnedSemaphorePermit, Status> {
        Arc::clone(&self.free).try_acquire_owned().map_err(|_| {
            let Self { limit, noun, refused, .. } = self;
            refused.fetch_add(1, Relaxed);
            Status::resource_exhausted(format!("the server has {limit} {noun}, which is the limit"))
        })
    }

    pub(crate) fn taken(&self) -> usize {
        self.limit - self.free.available_permits()
    }
}

/// The next connection. Failures pass: they are of one client, or of a shortage.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
