//! The server, as a value to start and stop.
//!
//! ```
//! use bloomgate::client::Client;
//! use bloomgate::filter::Spec;
//! use bloomgate::server::{Config, Server};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let server = Server::start(Config::ephemeral()).await?;
//! let client = Client::connect(&server.address().to_string()).await?;
//!
//! client.create("seen", &Spec::new(1_000_000)).await?;
//! client.insert("seen", "user-1", &["article-7"]).await?;
//! assert_eq!(client.contains("seen", "user-1", &["article-7"]).await?, [true]);
//!
//! server.shutdown().await?;
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod admin_service;
mod app;
mod batch;
mod config;
mod filter_service;
mod grpc;
mod http_admin;
mod metrics;
mod observe;
mod scheduler;
mod scrape;
mod status;
mod streams;
mod transfer;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tokio_util::sync::DropGuard;
use tracing::{info, warn};

pub use crate::store::{FilterCheck, Verification};
pub use config::Config;

use crate::bloom::Kernel;
use crate::filter::MemoryBudget;
use crate::store::{self, FolderLock, Store, default_memory_budget};
use app::App;

/// Why a server could not start, or did not stop cleanly.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An address could not be bound.
    #[error("cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// No memory budget was given, and the system does not say how much memory it has.
    #[error("cannot tell how much memory this machine has; set the memory budget")]
    UnknownMemory,
    /// Another process has the data folder.
    #[error("the data folder {} is in use by a running bloomgate", .0.display())]
    FolderInUse(PathBuf),
    /// The data folder cannot be read or written, or is from a later release.
    #[error("{0}")]
    DataFolder(String),
    /// A part of the server failed.
    #[error("the server failed: {0}")]
    Failed(String),
}

impl Error {
    fn data_folder(cause: store::Error) -> Self {
        match cause {
            store::Error::FolderInUse(folder) => Self::FolderInUse(folder),
            _ => Self::DataFolder(cause.to_string()),
        }
    }

    fn failed(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
    }
}

/// Checks every byte that a server would read from a data folder, and changes nothing.
/// It fails while a server has the folder. Blocks.
pub fn verify(data_dir: &Path) -> Result<Verification, Error> {
    store::verify(data_dir).map_err(Error::data_folder)
}

/// A running server. Dropping it starts a shutdown that no one waits for.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    admin_address: SocketAddr,
    stop: DropGuard,
    task: JoinHandle<Result<(), Error>>,
}

impl Server {
    /// Starts a server on the present Tokio runtime, and returns once it is ready for calls.
    /// While it recovers its data folder, its ports are open and say that it is not ready.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let limit = config.max_memory.or_else(default_memory_budget).ok_or(Error::UnknownMemory)?;
        let lock = config
            .data_dir
            .as_deref()
            .map(FolderLock::for_serving)
            .transpose()
            .map_err(Error::data_folder)?;
        let (listener, address) = bind(config.listen).await?;
        let (admin_listener, admin_address) = bind(config.admin_listen).await?;
        let app = Arc::new(App::new().await?);
        let stop = app.stopping.clone().drop_guard();

        let kernel = Kernel::active().name();
        info!(%address, %admin_address, kernel, max_memory_bytes = limit, "listening");
        let grpc = grpc::serve(listener, &app)?;
        let http = http_admin::serve(admin_listener, Arc::clone(&app));
        let (ready, is_ready) = oneshot::channel();
        let task = tokio::spawn(async move {
            // Dropping the set at the end closes both ports.
            let mut ports = JoinSet::new();
            ports.spawn(http);
            let result =
                run(&app, &config, lock, MemoryBudget::new(limit), tokio::spawn(grpc), ready).await;
            ports.shutdown().await;
            result
        });
        match is_ready.await {
            Ok(()) => Ok(Self { address, admin_address, stop, task }),
            Err(_) => Err(task
                .await
                .map_err(Error::failed)?
                .err()
                .unwrap_or_else(|| Error::failed("it stopped"))),
        }
    }

    /// The gRPC port's address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address of the HTTP port for metrics and probes.
    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// Reports not ready, ends open streams, lets calls finish for up to
    /// [`Config::drain_timeout`], takes a last snapshot, and lets go of the ports and the folder.
    pub async fn shutdown(self) -> Result<(), Error> {
        drop(self.stop);
        self.task.await.map_err(Error::failed)?
    }
}

async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let failed = |cause| Error::Listen { address, cause };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    Ok((listener, bound))
}

/// A server's life, from recovery to its last snapshot.
async fn run(
    app: &Arc<App>,
    config: &Config,
    lock: Option<FolderLock>,
    budget: MemoryBudget,
    mut grpc: JoinHandle<Result<(), tonic::transport::Error>>,
    ready: oneshot::Sender<()>,
) -> Result<(), Error> {
    let options = config.disk_options();
    let opened = spawn_blocking(move || match lock {
        Some(lock) => Store::open(lock, options, budget).map_err(Error::data_folder),
        None => Ok(Store::in_memory(budget)),
    });
    let store = opened.await.map_err(Error::failed).flatten().map(Arc::new);
    if let Ok(store) = &store {
        app.open(Arc::clone(store)).await;
        info!("ready");
        let _ = ready.send(());
        scheduler::run(app, store).await;
        info!("draining");
    }

    app.stopping.cancel();
    app.end_health_checks().await;
    // tonic would wait for ever for a client that has stopped reading.
    let drained = tokio::time::timeout(config.drain_timeout, &mut grpc).await;
    if drained.is_err() {
        warn!(drain_timeout = ?config.drain_timeout, "calls were still open at the deadline");
        grpc.abort();
    }
    // Connections outlive the task that accepted them; from here on they get only errors.
    app.close();
    let store = store?;
    spawn_blocking(move || store.close())
        .await
        .map_err(Error::failed)?
        .map_err(Error::data_folder)?;
    info!("stopped");
    drained.map_or(Ok(()), |joined| joined.map_err(Error::failed)?.map_err(Error::failed))
}
