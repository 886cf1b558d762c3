//! What all parts of a running server share, and whether it is ready.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::Error;
use super::metrics::Metrics;
use crate::limits::{ADMIN_CALLS_MAX, STREAMS_MAX, TRANSFERS_MAX};
use crate::proto::{admin_service_server, filter_service_server};
use crate::store::Store;

/// The empty name stands for the server as a whole.
const SERVICES: [&str; 3] =
    ["", filter_service_server::SERVICE_NAME, admin_service_server::SERVICE_NAME];

pub(super) struct App {
    /// `None` while starting and once stopped.
    store: ArcSwapOption<Store>,
    pub(super) stopping: CancellationToken,
    /// One permit per open stream.
    pub(super) streams: Arc<Semaphore>,
    /// One permit per running administrative call.
    pub(super) admin_calls: Arc<Semaphore>,
    /// One permit per export or restore.
    pub(super) transfers: Arc<Semaphore>,
    pub(super) metrics: Metrics,
    pub(super) health: HealthReporter,
}

impl App {
    pub(super) async fn new() -> Result<Self, Error> {
        let app = Self {
            store: ArcSwapOption::empty(),
            stopping: CancellationToken::new(),
            streams: Arc::new(Semaphore::new(STREAMS_MAX)),
            admin_calls: Arc::new(Semaphore::new(ADMIN_CALLS_MAX)),
            transfers: Arc::new(Semaphore::new(TRANSFERS_MAX)),
            metrics: Metrics::new()?,
            health: HealthReporter::new(),
        };
        app.report(ServingStatus::NotServing).await;
        Ok(app)
    }

    /// Runs `read` on the store, without touching a shared reference count.
    #[inline]
    pub(super) fn with_store<R>(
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

    pub(super) fn store(&self) -> Result<Arc<Store>, Status> {
        self.with_store(|store| Ok(Arc::clone(store)))
    }

    pub(super) fn why_not_ready(&self) -> Option<&'static str> {
        if self.stopping.is_cancelled() {
            Some("the server is stopping")
        } else {
            self.store.load().is_none().then_some("the server is starting")
        }
    }

    pub(super) async fn open(&self, store: Arc<Store>) {
        self.store.store(Some(store));
        self.report(ServingStatus::Serving).await;
    }

    /// Tells watchers that the server is going, and ends their streams, which would hold up the drain.
    pub(super) async fn end_health_checks(&self) {
        self.report(ServingStatus::NotServing).await;
        for service in SERVICES {
            self.health.clone().clear_service_status(service).await;
        }
    }

    pub(super) fn close(&self) {
        self.store.store(None);
    }

    async fn report(&self, status: ServingStatus) {
        for service in SERVICES {
            self.health.set_service_status(service, status).await;
        }
    }
}
