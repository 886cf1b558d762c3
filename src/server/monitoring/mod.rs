//! What operators watch: metrics, probes, the error rates and the status page.

mod checks;
mod describe;
mod histogram;
mod http_admin;
mod metrics;
mod monitor;
mod outcomes;
mod pace;
mod problem;
mod readings;
mod sampler;
mod scrape;
mod status;
mod survey;
#[cfg(test)]
mod tests;

pub(super) use describe::describe;
pub(super) use http_admin::router;
pub(super) use metrics::{Metrics, Outcomes};
pub(super) use monitor::Monitor;
pub(super) use outcomes::report_outcomes;
pub(super) use sampler::Sampler;

use std::time::{SystemTime, UNIX_EPOCH};

use super::{App, Error};

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
