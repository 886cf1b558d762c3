//! The admin port, and what operators watch on it: probes, metrics and the status page.

mod checks;
mod ingest_port;
mod listener;
mod monitor;
mod overview;
mod problem;
mod readings;
mod routes;
mod sampler;
mod scrape;
mod series;
mod status;
#[cfg(test)]
mod tests;
mod throttle;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

pub(crate) use ingest_port::open_ingest_port;
pub(super) use routes::serve;

use super::calls::Calls;
use super::jobs::scheduler::{ROUND_INTERVAL, repeat};
use super::port::Port;
use super::{jobs, net};
use crate::service::Service;
use crate::store::Store;
use monitor::Monitor;
use sampler::Sampler;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
/// The most by which the time that a problem began can be late.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The parts of a running server that the admin port reports on.
pub(crate) struct Observed {
    service: Arc<Service>,
    network: Arc<net::Network>,
    calls: Arc<Calls>,
    pub(super) jobs: Arc<jobs::Status>,
    /// Where clients reach the gRPC port: the advertised address, or the one that is bound.
    address: String,
    started: Instant,
    monitor: Monitor,
}

impl Observed {
    pub(super) fn new(Port { service, network, calls }: Port, address: String) -> Arc<Self> {
        let (jobs, started, monitor) = (Arc::default(), Instant::now(), Monitor::default());
        Arc::new(Self { service, network, calls, jobs, address, started, monitor })
    }

    /// Samples the filters and looks for problems, until it is dropped.
    pub(super) async fn watch(self: &Arc<Self>, store: &Arc<Store>) {
        let (sampled, checked, store) = (Arc::clone(self), Arc::clone(self), Arc::clone(store));
        let sampler = Mutex::new(Sampler::default());
        tokio::join!(
            repeat(ROUND_INTERVAL, move || sampler.lock().round(&store, &sampled.monitor)),
            repeat(CHECK_INTERVAL, move || checked.monitor.check(&checked)),
        );
    }

    /// Why changed certificates or tokens were refused. It quotes no secret.
    fn credentials_failure(&self) -> Option<String> {
        let tls = self.network.tls.as_ref().and_then(|tls| tls.failure());
        let failures = tls.into_iter().chain(self.service.access.reload_failure());
        failures.reduce(|tls, tokens| format!("{tls}; {tokens}"))
    }
}

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
