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

mod calls;
mod check;
mod config;
mod grpc;
mod http;
mod in_process;
mod jobs;
mod net;
mod port;
mod resp;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture, join};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tokio_util::sync::DropGuard;
use tracing::{info, warn};

pub use crate::store::{FilterCheck, Verification};
pub use config::Config;
#[cfg(fuzzing)]
pub use {grpc::serve_frames, resp::parse_commands};

pub(crate) use crate::store::check_name;
pub(crate) use config::ClusterConfig;
pub(crate) use http::open_ingest_port;
pub(crate) use in_process::InProcess;
pub(crate) use jobs::{Build, Declared, Schedule};

use crate::bloom::Kernel;
use crate::filter::MemoryBudget;
use crate::io::watched::Watched;
use crate::service::Service;
use crate::service::keyspace::Keyspace;
use crate::store::{self, FolderLock, Store, system_memory_limit};
use grpc::{Health, Router};
use http::Observed;
use jobs::{Reconciler, scheduler};
use port::Port;
use resp::Resp;

/// How often the certificates and the auth file are read for changes.
const CREDENTIALS_INTERVAL: Duration = Duration::from_millis(500);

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
    /// A setting is outside its limits, or lacks another that it needs.
    #[error("{0}")]
    Setting(String),
    /// A certificate, a key or the auth file cannot be read or used.
    #[error("{0}")]
    Credentials(String),
    /// The server cannot join its cluster.
    #[error("{0}")]
    Cluster(String),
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
    resp_address: Option<SocketAddr>,
    stop: DropGuard,
    reloads: mpsc::UnboundedSender<Result<Config, String>>,
    task: JoinHandle<Result<(), Error>>,
}

impl Server {
    /// Starts a server on the present Tokio runtime, and returns once it is ready for calls.
    /// While it recovers its data folder, its ports are open and say that it is not ready.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::start_boxed(config).await
    }

    /// Unboxed, the whole server would be compiled again in each crate that awaits it.
    #[inline(never)]
    fn start_boxed(config: Config) -> BoxFuture<'static, Result<Self, Error>> {
        Box::pin(Self::open(config))
    }

    async fn open(mut config: Config) -> Result<Self, Error> {
        let limit = config.settle_memory(system_memory_limit()).ok_or(Error::UnknownMemory)?;
        let scopes = config.scopes().map_err(Error::Setting)?;
        let commands =
            Vec::from_iter(resp::counted_commands().filter(|_| config.resp_listen.is_some()));
        let port = Port::new(&config, &commands)?;
        let (network, service) = (Arc::clone(&port.network), Arc::clone(&port.service));
        let folder = config.data_dir.as_deref().filter(|_| config.cluster.is_none());
        let lock = folder.map(FolderLock::for_serving).transpose().map_err(Error::data_folder)?;
        let (listener, address) = net::bind(config.listen)?;
        let (admin_listener, admin_address) = net::bind(config.admin_listen)?;
        let (resp_listener, resp_address) = config.resp_listen.map(net::bind).transpose()?.unzip();
        let replica =
            config.cluster.as_ref().map(|cluster| config.replica_options(cluster, address));
        let (replica, disk, stopping) =
            (replica.transpose()?, config.disk_options(), service.stopping.clone());
        let budget = MemoryBudget::new(limit);
        let open_store = move || match (replica, lock) {
            (Some(replica), _) => Store::join(replica, budget, Arc::default(), &stopping)
                .map_err(|cause| Error::Cluster(cause.to_string())),
            (None, Some(lock)) => {
                Store::open(lock, disk, budget).map(Arc::new).map_err(Error::data_folder)
            }
            (None, None) => Ok(Arc::new(Store::in_memory(budget))),
        };
        let stop = service.stopping.clone().drop_guard();

        let kernel = Kernel::active().name();
        let max_memory_bytes = config.max_memory;
        info!(%address, %admin_address, resp_address = resp_address.map(display), kernel, max_memory_bytes, "listening");
        if let Some(warning) = config.exposure() {
            warn!("{warning}");
        }
        let health = Health::not_serving().await;
        let router = Router::new(port.clone(), &health)?;
        let resp = Resp::new(
            port.clone(),
            Keyspace::new(Arc::clone(&service), scopes, config.resp_strict),
        );
        let advertised = config.cluster.as_ref().and_then(|cluster| cluster.advertise.clone());
        let observed = Observed::new(port, advertised.unwrap_or_else(|| address.to_string()));
        let mut background = JoinSet::new();
        background.spawn(http::serve(admin_listener, Arc::clone(&observed)));
        if config.tls_cert.is_some() || config.auth_file.is_some() {
            let (network, service) = (Arc::clone(&network), Arc::clone(&service));
            background.spawn(scheduler::repeat(CREDENTIALS_INTERVAL, move || {
                network.tls.iter().for_each(Watched::refresh);
                service.access.refresh();
            }));
        }
        let stopping = service.stopping.clone();
        let resp =
            resp_listener.map(|it| net::serve(it, Arc::clone(&network), resp, stopping.clone()));
        let grpc = net::serve(listener, network, router, stopping);
        let ports = tokio::spawn(join(grpc, OptionFuture::from(resp)).map(drop));
        let ((ready, is_ready), (reloads, reloaded)) =
            (oneshot::channel(), mpsc::unbounded_channel());
        let running = Running { config, service, observed, health, ports, reloads: reloaded };
        let task = tokio::spawn(async move {
            let result = running.run(open_store, ready).await;
            background.shutdown().await;
            result
        });
        if is_ready.await.is_err() {
            task.await.map_err(Error::failed)??;
            return Err(Error::failed("it stopped"));
        }
        Ok(Self { address, admin_address, resp_address, stop, reloads, task })
    }

    /// The gRPC port's address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address of the HTTP port for metrics and probes.
    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// The Redis port's address, if it is open.
    pub fn resp_address(&self) -> Option<SocketAddr> {
        self.resp_address
    }

    /// Applies a reloaded config's filters and log retention. An error says why the file was
    /// refused. The status page shows it, so it must quote no secret.
    pub(crate) fn reload(&self, config: Result<Config, String>) {
        let _ = self.reloads.send(config);
    }

    /// Reports not ready, ends open streams, lets calls finish for up to
    /// [`Config::drain_timeout`], takes a last snapshot, and lets go of the ports and the folder.
    pub async fn shutdown(self) -> Result<(), Error> {
        drop(self.stop);
        self.task.await.map_err(Error::failed)?
    }
}

/// A server whose ports are open.
struct Running {
    config: Config,
    service: Arc<Service>,
    observed: Arc<Observed>,
    health: Health,
    /// It ends when the last connection has closed.
    ports: JoinHandle<()>,
    reloads: mpsc::UnboundedReceiver<Result<Config, String>>,
}

impl Running {
    /// A server's life, from recovery to its last snapshot.
    async fn run(
        mut self,
        open_store: impl FnOnce() -> Result<Arc<Store>, Error> + Send + 'static,
        ready: oneshot::Sender<()>,
    ) -> Result<(), Error> {
        let store = spawn_blocking(open_store).await.map_err(Error::failed).flatten();
        if let Ok(store) = &store {
            self.serve(store, ready).await;
        }

        self.service.stopping.cancel();
        self.health.end().await;
        let drain_timeout = self.config.drain_timeout;
        let drained = tokio::time::timeout(drain_timeout, &mut self.ports).await;
        if drained.is_err() {
            warn!(?drain_timeout, "calls were still open at the deadline");
            self.ports.abort();
        }
        // Calls may outlive their connections.
        self.service.close();
        let store = store?;
        spawn_blocking(move || store.close())
            .await
            .map_err(Error::failed)?
            .map_err(Error::data_folder)?;
        info!("stopped");
        drained.map_or(Ok(()), |joined| joined.map_err(Error::failed))
    }

    /// Answers calls from `store` until the server is stopping.
    async fn serve(&mut self, store: &Arc<Store>, ready: oneshot::Sender<()>) {
        let Self { config, service, observed, health, reloads, .. } = self;
        // Before any call: a client that created a declared filter would make it empty and ready.
        let mut reconciler = Reconciler::new(store, &observed.jobs, &service.stopping);
        reconciler.apply(config.filters.clone(), config.log_retention).await;
        if let Some(max_memory_bytes) = config.max_memory {
            store.budget().lower_to(max_memory_bytes);
            if store.budget().limit_bytes() > max_memory_bytes {
                warn!(max_memory_bytes, "the filters leave too little memory for a full load");
            }
        }
        service.open(store);
        health.report(true).await;
        info!("ready");
        let _ = ready.send(());
        let reloading = async {
            while let Some(reloaded) = reloads.recv().await {
                *observed.jobs.reload_failure.lock() = reloaded.as_ref().err().cloned();
                if let Ok(Config { filters, log_retention, .. }) = reloaded {
                    reconciler.apply(filters, log_retention).await;
                    info!("the config file was reloaded");
                }
            }
        };
        let work = async {
            tokio::join!(
                scheduler::run(store),
                observed.watch(store),
                health.follow(service, store),
                reloading
            )
        };
        service.stopping.run_until_cancelled(work).await;
        store.set_announced(false);
        info!("draining");
        reconciler.end_ingests().await;
    }
}
