//! What gRPC's health service says of this server.

use std::time::Duration;

use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tracing::{info, warn};

use crate::proto::{admin_service_server, filter_service_server};
use crate::service::Service;
use crate::store::Store;

/// The empty name stands for the server as a whole.
const SERVICES: [&str; 3] =
    ["", filter_service_server::SERVICE_NAME, admin_service_server::SERVICE_NAME];
/// How soon a replica that has fallen behind, or caught up, says so to health watchers.
const INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Health(pub(super) HealthReporter);

impl Health {
    pub(crate) async fn not_serving() -> Self {
        let health = Self(HealthReporter::new());
        health.report(false).await;
        health
    }

    pub(crate) async fn report(&self, is_serving: bool) {
        let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in SERVICES {
            self.0.set_service_status(service, status).await;
        }
    }

    /// Keeps reporting whether a store that can fall behind is ready, until it is dropped.
    pub(crate) async fn follow(&self, service: &Service, store: &Store) {
        let (mut was_current, mut was_ready) = (true, true);
        while store.replica_status().is_some() {
            tokio::time::sleep(INTERVAL).await;
            let checked = store.check_current();
            if std::mem::replace(&mut was_current, checked.is_ok()) != checked.is_ok() {
                match &checked {
                    Ok(()) => info!("the replica is current again"),
                    Err(problem) => warn!(%problem, "the replica has stopped answering"),
                }
            }
            let is_ready = service.why_not_ready().is_none();
            if std::mem::replace(&mut was_ready, is_ready) != is_ready {
                self.report(is_ready).await;
            }
        }
    }

    /// Tells watchers that the server is going, and ends their streams, which would hold up the drain.
    pub(crate) async fn end(mut self) {
        self.report(false).await;
        for service in SERVICES {
            self.0.clear_service_status(service).await;
        }
    }
}
