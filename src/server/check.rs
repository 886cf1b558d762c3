//! Trying a server's files without starting it.

use super::Config;
use super::net::{self, Network};
use crate::service::Service;

impl Config {
    /// Loads the certificates, the tokens and the files that Kafka's properties name, as a server
    /// would, and returns the problems. They quote no secret. It opens no port, connection or folder.
    pub(crate) fn check_files(&self) -> Vec<String> {
        let own_tls = Network::new(self).err().map(|error| error.to_string());
        let tokens = Service::new(self.service_options()).err();
        let cluster = self.cluster.as_ref();
        // A server reads this only when it first calls another, and only if it has TLS itself.
        let peer_authority = cluster
            .and_then(|cluster| cluster.peer_ca_cert.as_deref())
            .filter(|_| self.tls_cert.is_some())
            .and_then(|path| net::check_authorities(path).err());
        let log = cluster.and_then(|cluster| cluster.kafka.check_tls_files().err());
        let ingests = self.filters.iter().filter_map(|filter| {
            let problem = filter.ingest.as_ref()?.kafka.check_tls_files().err()?;
            Some(format!("in the ingest of {}, {problem}", filter.name))
        });
        [own_tls, tokens, peer_authority, log].into_iter().flatten().chain(ingests).collect()
    }
}
