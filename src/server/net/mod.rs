//! What every protocol's port shares: accepting connections, TLS, and the limits on connections,
//! streams and bytes in flight. Nothing here knows what is said on a connection.

mod in_flight;
mod listener;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::warn;

pub(super) use in_flight::{Charge, InFlightBytes, Pool};
pub(super) use listener::{Protocol, serve};
pub(super) use tls::check_authorities;

use super::{Config, Error};
use crate::io::watched::Watched;
use crate::limits::{FILES_RESERVED, IN_FLIGHT_BYTES_MIN, TRANSFER_STALL_MAX};
use crate::service::{self, ErrorKind};

/// The limits on clients' connections, and how much of each is taken.
pub(crate) struct Network {
    pub(super) connections: Slots,
    pub(super) streams: Slots,
    pub(super) pool: Arc<Pool>,
    /// `Duration::MAX` for none, like the next two.
    pub(super) idle_timeout: Duration,
    /// How long a client may leave a message half sent, or replies unread.
    pub(super) stall_timeout: Duration,
    pub(super) max_age: Duration,
    pub(super) tls: Option<Watched<ServerConfig>>,
    /// For metrics only: `Relaxed`.
    pub(super) handshake_failures: AtomicU64,
}

impl Network {
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        if config.max_connections == 0 || config.max_streams == 0 {
            return Err(Error::Setting("max_connections and max_streams must be above 0".into()));
        }
        if config.max_in_flight < IN_FLIGHT_BYTES_MIN {
            let problem = format!("max_in_flight must be at least {IN_FLIGHT_BYTES_MIN}");
            return Err(Error::Setting(problem));
        }
        if let Some(problem) = config.tls_mistake() {
            return Err(Error::Setting(problem.into()));
        }
        let tls_files = [&config.tls_cert, &config.tls_key, &config.tls_client_ca];
        let tls_files = tls_files.into_iter().flatten().cloned().collect();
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
            tls: Watched::load("the certificates", tls_files, tls::parse)
                .map_err(Error::Credentials)?,
            handshake_failures: 0.into(),
        })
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
pub(super) struct Slots {
    free: Arc<Semaphore>,
    pub(super) limit: usize,
    noun: &'static str,
    /// For metrics only: `Relaxed`.
    pub(super) refused: AtomicU64,
}

impl Slots {
    fn new(limit: usize, noun: &'static str) -> Self {
        let limit = limit.min(Semaphore::MAX_PERMITS);
        Self { free: Arc::new(Semaphore::new(limit)), limit, noun, refused: 0.into() }
    }

    pub(super) fn take(&self) -> Result<OwnedSemaphorePermit, service::Error> {
        let Self { free, limit, noun, refused } = self;
        if let Ok(slot) = Arc::clone(free).try_acquire_owned() {
            return Ok(slot);
        }
        refused.fetch_add(1, Relaxed);
        Err(ErrorKind::Exhausted.with(format!("the server has {limit} {noun}, which is the limit")))
    }

    pub(super) fn taken(&self) -> usize {
        self.limit - self.free.available_permits()
    }
}

/// Returns the address too, since port 0 stands for any free port.
pub(super) fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    /// After a restart all clients connect at once, and one that finds no room waits a second.
    const BACKLOG: u32 = 4_096;
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    listen().map_err(|cause| Error::Listen { address, cause })
}

/// The next connection. A failure concerns one client or a passing shortage, so it tries again.
pub(super) async fn accept(listener: &TcpListener) -> TcpStream {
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
