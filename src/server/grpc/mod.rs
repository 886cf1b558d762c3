//! gRPC: it decodes a request, calls the service, and encodes the reply or the error.
//!
//! It is spoken on its own HTTP/2. That lets a lookup be answered by its connection's own task, and
//! lets every byte that waits for a client or for the log be counted.

mod admin_service;
mod batch;
mod calls;
mod connection;
mod filter_service;
mod framing;
mod generated;
mod headers;
mod health;
mod histogram;
mod http2;
mod inflate;
mod methods;
mod replies;
mod requests;
mod router;
mod status;
mod streams;

use std::sync::Arc;

pub(super) use calls::{Calls, Outcomes};
pub(super) use health::Health;
pub(super) use histogram::BOUNDS_MICROS;
#[cfg(fuzzing)]
pub use http2::fuzz::serve_frames;
pub(super) use router::Router;

use super::net::Network;
use super::{Config, Error};
use crate::service::Service;

/// What all calls on the gRPC port share.
#[derive(Clone)]
pub(crate) struct Port {
    pub(super) service: Arc<Service>,
    pub(super) network: Arc<Network>,
    pub(super) calls: Arc<Calls>,
}

impl Port {
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        let network = Arc::new(Network::new(config)?);
        let service = Arc::new(Service::new(config.service_options()).map_err(Error::Credentials)?);
        Ok(Self { service, network, calls: Arc::new(Calls::new()?) })
    }
}
