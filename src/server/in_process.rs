//! A server for one command, in that command's own process.
//!
//! It opens no port. Its one connection is a pipe in memory, so calls take the same way as over a
//! socket, and a command needs no code of its own for running without a server.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::duplex;
use tokio::task::{JoinSet, spawn_blocking};

use super::calls::Calls;
use super::grpc::{Health, Router};
use super::jobs::scheduler;
use super::net::{Network, Protocol};
use super::port::Port;
use super::{Config, Error};
use crate::client::Client;
use crate::filter::MemoryBudget;
use crate::limits::SOURCE_LAG_MAX;
use crate::service::Service;
use crate::store::{DiskOptions, FolderLock, Store};

/// Room in each direction for the largest request that the client makes, so that it is handed over
/// without a turn of both threads for each part.
const PIPE_BYTES: usize = 2 << 20;

pub(crate) struct InProcess {
    client: Client,
    service: Arc<Service>,
    store: Arc<Store>,
    /// The connection and the scheduler.
    tasks: JoinSet<()>,
}

impl InProcess {
    /// Takes a data folder as a server with the default settings would, creating it if need be.
    pub(crate) async fn open(data_dir: &Path, budget: MemoryBudget) -> Result<Self, Error> {
        let lock = FolderLock::for_serving(data_dir).map_err(Error::data_folder)?;
        let options = DiskOptions {
            // The retention of the folder's server is not stored, so this takes the longest that a
            // rebuild can use. That server trims the log when it is back.
            log_retention: if lock.keeps_log() { SOURCE_LAG_MAX } else { Duration::ZERO },
            skips_idle_checkpoint: true,
            ..Config::default().disk_options()
        };
        let store = spawn_blocking(move || Store::open(lock, options, budget)).await;
        Self::over(store.map_err(Error::failed)?.map_err(Error::data_folder)?).await
    }

    /// Serves a store that is open already.
    pub(crate) async fn over(store: Store) -> Result<Self, Error> {
        let (store, port) = (Arc::new(store), port_without_timeouts()?);
        let service = Arc::clone(&port.service);
        let router = Router::new(port, &Health::not_serving().await)?;
        service.open(&store);

        let ((near, far), scheduled) = (duplex(PIPE_BYTES), Arc::clone(&store));
        let mut tasks = JoinSet::new();
        tasks.spawn(router.serve(far, None));
        tasks.spawn(async move { scheduler::run(&scheduled).await });
        let client = Client::over_pipe(near, "this process").await.map_err(Error::failed)?;
        Ok(Self { client, service, store, tasks })
    }

    pub(crate) fn client(&self) -> Client {
        self.client.clone()
    }

    /// Ends any call that is still open, and closes the store.
    pub(crate) async fn close(self) -> Result<(), Error> {
        let Self { service, store, mut tasks, .. } = self;
        service.stopping.cancel();
        tasks.shutdown().await;
        service.close();
        let closed = spawn_blocking(move || store.close()).await;
        closed.map_err(Error::failed)?.map_err(Error::data_folder)
    }
}

/// Timeouts protect clients from each other. The only client here may wait on a pipe for hours.
fn port_without_timeouts() -> Result<Port, Error> {
    let config = Config {
        max_connections: 1,
        idle_timeout: Duration::ZERO,
        max_connection_age: Duration::ZERO,
        ..Config::default()
    };
    let network = Network { stall_timeout: Duration::MAX, ..Network::new(&config)? };
    let service = Service::new(config.service_options()).map_err(Error::Credentials)?;
    Ok(Port {
        service: Arc::new(service.without_stall_limit()),
        network: Arc::new(network),
        calls: Arc::new(Calls::new(&[])?),
    })
}
