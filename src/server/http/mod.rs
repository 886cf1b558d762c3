//! What operators watch: metrics, probes, the error rates and the status page.

pub(crate) mod checks;
pub(crate) mod listener;
pub(crate) mod monitor;
pub(crate) mod network_series;
pub(crate) mod overview;
pub(crate) mod problem;
pub(crate) mod readings;
pub(crate) mod replica_series;
pub(crate) mod routes;
pub(crate) mod sampler;
pub(crate) mod scrape;
pub(crate) mod status;
#[cfg(test)]
mod tests;
pub(crate) mod throttle;

pub(crate) use super::grpc::calls::{Metrics, Outcomes};
pub(crate) use monitor::Monitor;
pub(crate) use routes::router;
pub(crate) use sampler::Sampler;

use std::time::{SystemTime, UNIX_EPOCH};

use super::App;

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
