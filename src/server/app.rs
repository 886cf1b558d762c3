//! What all parts of a running server share, and whether it is ready.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::http::{Metrics, Monitor};
use super::jobs::ingest::IngestProgress;
use super::net::Network;
use super::{Config, Error};
use crate::proto::{admin_service_server, filter_service_server};
use crate::service::Service;
use crate::store::Store;

/// The empty name stands for the server as a whole.
const SERVICES: [&str; 3] =
    ["", filter_service_server::SERVICE_NAME, admin_service_server::SERVICE_NAME];

pub(crate) struct App {
    pub(crate) service: Arc<Service>,
    pub(super) network: Arc<Network>,
    /// Where clients reach the gRPC port, once it is bound: the advertised address, or its own.
    pub(crate) address: OnceLock<String>,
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
            network: Arc::new(Network::new(config)?),
            service: Arc::new(Service::new(config.service_options()).map_err(Error::Credentials)?),
            address: OnceLock::new(),
            config: ConfigState::default(),
            ingests: IngestProgress::default(),
            metrics: Metrics::new()?,
            monitor: Monitor::default(),
            health: HealthReporter::new(),
        };
        app.report(ServingStatus::NotServing).await;
        Ok(app)
    }

    pub(crate) async fn open(&self, store: Arc<Store>) {
        self.service.open(&store);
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
        let failures = tls.into_iter().chain(self.service.access.reload_failure());
        failures.reduce(|tls, tokens| format!("{tls}; {tokens}"))
    }

    async fn report(&self, status: ServingStatus) {
        for service in SERVICES {
            self.health.set_service_status(service, status).await;
        }
    }
}

/// How soon a replica that has fallen behind, or caught up, says so to health watchers.
const HEALTH_INTERVAL: std::time::Duration = std::time::Duration::from_millis(100);

/// Tells health watchers whether the replica is ready, until it is dropped.
pub(crate) async fn report_health(app: &App, store: &Arc<Store>) {
    let (mut was_current, mut was_ready) = (true, true);
    while store.may_lag() {
        tokio::time::sleep(HEALTH_INTERVAL).await;
        let checked = store.check_current();
        if std::mem::replace(&mut was_current, checked.is_ok()) != checked.is_ok() {
            match &checked {
                Ok(()) => tracing::info!("the replica is current again"),
                Err(problem) => tracing::warn!(%problem, "the replica has stopped answering"),
            }
        }
        let is_ready = app.service.why_not_ready().is_none();
        if std::mem::replace(&mut was_ready, is_ready) != is_ready {
            app.report_serving(is_ready).await;
        }
    }
}
