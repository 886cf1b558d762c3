//! What all parts of a running server share, and whether it is ready.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::http::{Metrics, Monitor};
use super::jobs::ingest::IngestProgress;
use super::net::Network;
use super::{Config, Error};
use crate::limits::{ADMIN_CALLS_MAX, TRANSFERS_MAX};
use crate::proto::{admin_service_server, filter_service_server};
use crate::service::access::Access;
use crate::service::forward::Peers;
use crate::store::Store;

/// The empty name stands for the server as a whole.
const SERVICES: [&str; 3] =
    ["", filter_service_server::SERVICE_NAME, admin_service_server::SERVICE_NAME];

pub(crate) struct App {
    /// `None` while starting and once stopped.
    store: ArcSwapOption<Store>,
    pub(crate) stopping: CancellationToken,
    pub(super) network: Arc<Network>,
    /// Where clients reach the gRPC port, once it is bound: the advertised address, or its own.
    pub(crate) address: OnceLock<String>,
    pub(crate) access: Access,
    /// One permit per running administrative call.
    pub(crate) admin_calls: Arc<Semaphore>,
    /// One permit per export, restore or streamed rebuild.
    pub(crate) transfers: Arc<Semaphore>,
    /// One permit per transfer that is passed on to all partitions.
    pub(crate) relays: Arc<Semaphore>,
    pub(crate) peers: Peers,
    pub(crate) config: ConfigState,
    pub(crate) ingests: IngestProgress,
    pub(crate) metrics: Metrics,
    pub(crate) monitor: Monitor,
    pub(crate) health: HealthReporter,
}

/// How far the server is from its config file.
#[derive(Default)]
pub(crate) struct ConfigState {
    /// Why the last reload was refused, if it was.
    pub(crate) reload_failure: Mutex<Option<String>>,
    /// The names of the filters that could not be made as declared, each with the reason.
    pub(crate) unapplied_filters: Mutex<Vec<(String, String)>>,
}

impl App {
    #[cfg(test)]
    pub(crate) async fn new() -> Result<Self, Error> {
        Self::with(&Config::ephemeral()).await
    }

    pub(crate) async fn with(config: &Config) -> Result<Self, Error> {
        let app = Self {
            store: ArcSwapOption::empty(),
            stopping: CancellationToken::new(),
            network: Arc::new(Network::new(config)?),
            address: OnceLock::new(),
            access: Access::load(config.auth_file.as_deref(), config.is_partitioned())
                .map_err(Error::Credentials)?,
            admin_calls: Arc::new(Semaphore::new(ADMIN_CALLS_MAX)),
            transfers: Arc::new(Semaphore::new(TRANSFERS_MAX)),
            relays: Arc::new(Semaphore::new(TRANSFERS_MAX)),
            peers: Peers::new(config),
            config: ConfigState::default(),
            ingests: IngestProgress::default(),
            metrics: Metrics::new()?,
            monitor: Monitor::default(),
            health: HealthReporter::new(),
        };
        app.report(ServingStatus::NotServing).await;
        Ok(app)
    }

    /// Runs `read` on the store, without touching a shared reference count.
    #[inline]
    pub(crate) fn with_store<R>(
        &self,
        read: impl FnOnce(&Arc<Store>) -> Result<R, Status>,
    ) -> Result<R, Status> {
        match &*self.store.load() {
            Some(store) => read(store),
            None => {
                Err(Status::unavailable(self.why_not_ready().unwrap_or("the server is starting")))
            }
        }
    }

    pub(crate) fn store(&self) -> Result<Arc<Store>, Status> {
        self.with_store(|store| Ok(Arc::clone(store)))
    }

    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        if self.stopping.is_cancelled() {
            Some("the server is stopping")
        } else {
            match &*self.store.load() {
                None => Some("the server is starting"),
                Some(store) if store.check_current().is_err() => Some("the replica is not current"),
                // Calls that reach it are still answered, so that the filter can be dropped.
                Some(store) => store.has_lost_filter().then_some("the replica has lost a filter"),
            }
        }
    }

    pub(crate) async fn open(&self, store: Arc<Store>) {
        self.store.store(Some(Arc::clone(&store)));
        store.replica().inspect(|replica| replica.set_announced(true));
        self.report(ServingStatus::Serving).await;
    }

    pub(crate) async fn report_serving(&self, is_serving: bool) {
        self.report(if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing })
            .await;
    }

    /// Tells watchers that the server is going, and ends their streams, which would hold up the drain.
    pub(crate) async fn end_health_checks(&self) {
        self.report(ServingStatus::NotServing).await;
        for service in SERVICES {
            self.health.clone().clear_service_status(service).await;
        }
    }

    /// Why changed certificates or tokens were refused. It quotes no secret.
    pub(crate) fn credentials_failure(&self) -> Option<String> {
        let tls = self.network.tls.as_ref().and_then(|tls| tls.failure());
        let failures = tls.into_iter().chain(self.access.reload_failure());
        failures.reduce(|tls, tokens| format!("{tls}; {tokens}"))
    }

    pub(crate) fn close(&self) {
        self.store.store(None);
    }

    async fn report(&self, status: ServingStatus) {
        for service in SERVICES {
            self.health.set_service_status(service, status).await;
        }
    }
}
