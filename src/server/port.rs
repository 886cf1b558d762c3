//! What all calls share, whichever protocol brings them.

use std::sync::Arc;

use super::calls::Calls;
use super::net::Network;
use super::{Config, Error};
use crate::service::Service;

#[derive(Clone)]
pub(crate) struct Port {
    pub(super) service: Arc<Service>,
    pub(super) network: Arc<Network>,
    pub(super) calls: Arc<Calls>,
}

impl Port {
    /// `commands` are counted beside gRPC's calls.
    pub(super) fn new(config: &Config, commands: &[String]) -> Result<Self, Error> {
        let network = Arc::new(Network::new(config)?);
        let service = Arc::new(Service::new(config.service_options()).map_err(Error::Credentials)?);
        Ok(Self { service, network, calls: Arc::new(Calls::new(commands)?) })
    }
}
