//! A server's settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use tracing::warn;

use super::Error;
use super::jobs::{Declared, log_retention};
use crate::io::kafka::Kafka;
use crate::model::Partition;
use crate::service::keyspace::Scopes;
use crate::service::{self, PeerTls};
use crate::store::{DiskOptions, MemoryPlan, ReplicaOptions, open_snapshot_store};

/// A server's settings. Start from [`Config::default`] or [`Config::ephemeral`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The gRPC address. Port 0 is any free port.
    pub listen: SocketAddr,
    /// The HTTP address for `/metrics`, `/healthz` and `/readyz`.
    pub admin_listen: SocketAddr,
    /// The address of the Redis port, which has the TLS, the tokens and the limits of gRPC's. With
    /// `None` it is off.
    pub resp_listen: Option<SocketAddr>,
    /// Prefixes and filters. On the Redis port, the keys with such a prefix are that filter's scopes.
    pub resp_scopes: Vec<(String, String)>,
    /// On the Redis port, a missing key is an error, and no add creates one.
    pub resp_strict: bool,
    /// The folder for the log and snapshots. With `None`, nothing is kept.
    pub data_dir: Option<PathBuf>,
    /// If above zero, inserts are acknowledged before they are synced, and a power cut can lose
    /// about this much of them, silently.
    pub sync_interval: Option<Duration>,
    /// The time between snapshots, while anything changes. `None` or zero takes none by the clock.
    pub snapshot_every: Option<Duration>,
    /// The bytes of log that call for a snapshot. `None` is a quarter of the memory that
    /// filters have reserved, and at least 64 MiB.
    pub snapshot_log_size: Option<u64>,
    /// How long the log is kept for rebuilds with a source lag, after recovery has no need of it.
    pub log_retention: Duration,
    /// The memory budget for filters, in bytes. `None` is what the container's limit, or else the
    /// machine's memory, leaves beside load and ingests, and at most 75% of it. In a small container
    /// that also lowers `max_in_flight` and `max_connections`.
    pub max_memory: Option<u64>,
    /// How long a shutdown waits for open calls.
    pub drain_timeout: Duration,
    /// A PEM file of the server's certificate chain, which turns TLS on. This file and the next
    /// three are read again whenever they change.
    pub tls_cert: Option<PathBuf>,
    /// A PEM file of that certificate's private key.
    pub tls_key: Option<PathBuf>,
    /// A PEM file of authorities. Every client must show a certificate from one of them.
    pub tls_client_ca: Option<PathBuf>,
    /// A file of lines `ROLE TOKEN [PREFIX...]`. Every call but a health check needs a token.
    pub auth_file: Option<PathBuf>,
    /// Open connections, to gRPC and the Redis port together. It is lowered to what the limit on open files allows.
    pub max_connections: usize,
    /// Open `ContainsStream` and `InsertStream` calls.
    pub max_streams: usize,
    /// Bytes of requests and replies that may be held, beside the memory budget.
    pub max_in_flight: u64,
    /// How long a connection or a stream may be silent before it is closed. Zero is for ever.
    pub idle_timeout: Duration,
    /// The age at which a gRPC client is asked to reconnect. Zero is never.
    pub max_connection_age: Duration,
    pub(crate) cluster: Option<ClusterConfig>,
    pub(crate) filters: Vec<Declared>,
}

/// The settings that make a server a replica.
#[derive(Clone)]
pub(crate) struct ClusterConfig {
    pub(crate) kafka: Kafka,
    pub(crate) topic: String,
    pub(crate) partition: Partition,
    pub(crate) max_staleness: Duration,
    pub(crate) advertise: Option<String>,
    pub(crate) snapshot_store: Option<String>,
    pub(crate) snapshot_store_options: Vec<(String, String)>,
    pub(crate) peer_ca_cert: Option<PathBuf>,
    pub(crate) peer_server_name: Option<String>,
}

/// It leaves out what may hold secrets.
impl std::fmt::Debug for ClusterConfig {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut shown = formatter.debug_struct("ClusterConfig");
        shown
            .field("topic", &self.topic)
            .field("partition", &self.partition)
            .finish_non_exhaustive()
    }
}

impl Config {
    /// A server on free loopback ports that keeps nothing on disk, for tests and examples.
    pub fn ephemeral() -> Self {
        Self { listen: loopback(0), admin_listen: loopback(0), data_dir: None, ..Self::default() }
    }

    pub(crate) fn keeps_nothing(&self) -> bool {
        self.data_dir.is_none() && self.cluster.is_none()
    }

    pub(crate) fn tls_mistake(&self) -> Option<&'static str> {
        match (&self.tls_cert, &self.tls_key, &self.tls_client_ca) {
            (Some(_), None, _) => Some("tls_cert is set without tls_key"),
            (None, Some(_), _) => Some("tls_key is set without tls_cert"),
            (None, None, Some(_)) => Some("tls_client_ca is set without tls_cert and tls_key"),
            _ => None,
        }
    }

    pub(crate) fn scopes(&self) -> Result<Scopes, String> {
        Scopes::new(&self.resp_scopes).map_err(|problem| format!("resp_scopes {problem}"))
    }

    /// A warning for the operator, if a port is reachable from outside and is not secured.
    pub(super) fn exposure(&self) -> Option<&'static str> {
        let mut addresses = self.resp_listen.iter().chain([&self.listen]);
        if addresses.all(|address| address.ip().to_canonical().is_loopback()) {
            None
        } else if self.auth_file.is_none() && self.tls_client_ca.is_none() {
            Some(
                "listening beyond loopback without authentication: anyone who reaches the port can \
             read, clear and drop filters; set auth_file or tls_client_ca",
            )
        } else {
            self.tls_cert.is_none().then_some(
                "listening beyond loopback without TLS: tokens and keys cross the network in plain \
             text; set tls_cert and tls_key",
            )
        }
    }

    pub(crate) fn memory_plan(&self) -> MemoryPlan {
        MemoryPlan {
            max_in_flight: self.max_in_flight,
            max_connections: self.max_connections as u64,
            ingests: self.filters.iter().filter(|filter| filter.ingest.is_some()).count() as u64,
        }
    }

    /// Sets `max_memory` if it is not set, and then lowers the limits on load that the system's
    /// memory cannot hold. Returns the budget for the start, or `None` if that memory is unknown.
    ///
    /// Stored and declared filters may take 75% at the start, as they could in release 0.1.
    pub(super) fn settle_memory(&mut self, system_bytes: Option<u64>) -> Option<u64> {
        if self.max_memory.is_some() {
            return self.max_memory;
        }
        let limit_bytes = system_bytes?;
        let asked = self.memory_plan();
        let plan @ MemoryPlan { max_in_flight, max_connections, .. } = asked.fitted_to(limit_bytes);
        if plan != asked {
            warn!(limit_bytes, max_in_flight, max_connections, "the memory allows less load");
            (self.max_in_flight, self.max_connections) = (max_in_flight, max_connections as usize);
        }
        let budget = plan.default_budget(limit_bytes);
        if budget > plan.left_for_filters(limit_bytes) {
            warn!(limit_bytes, "the server may need more memory than it has");
        }
        self.max_memory = Some(budget);
        Some(limit_bytes / 4 * 3)
    }

    /// The other partitions' servers are taken to be set up like this one, whose certificate is
    /// also its identity as their client.
    pub(super) fn service_options(&self) -> service::Options {
        let cluster = self.cluster.as_ref();
        let peer_tls = cluster.filter(|_| self.tls_cert.is_some()).map(|cluster| PeerTls {
            authority: cluster.peer_ca_cert.clone().or(self.tls_client_ca.clone()),
            identity: self
                .tls_client_ca
                .as_ref()
                .and(self.tls_cert.clone().zip(self.tls_key.clone())),
            server_name: cluster.peer_server_name.clone(),
        });
        let is_partitioned = cluster.is_some_and(|cluster| cluster.partition.count > 1);
        service::Options { auth_file: self.auth_file.clone(), is_partitioned, peer_tls }
    }

    pub(super) fn replica_options(
        &self,
        cluster: &ClusterConfig,
        bound: SocketAddr,
    ) -> Result<ReplicaOptions, Error> {
        let address =
            cluster.advertise.clone().or((!bound.ip().is_unspecified()).then(|| bound.to_string()));
        if address.is_none() && cluster.partition.count > 1 {
            let problem = format!(
                "other partitions cannot call {bound}: set advertise to this server's HOST:PORT"
            );
            return Err(Error::Setting(problem));
        }
        let snapshot_store = cluster
            .snapshot_store
            .as_ref()
            .map(|store| open_snapshot_store(store, &cluster.snapshot_store_options));
        Ok(ReplicaOptions {
            kafka: cluster.kafka.clone(),
            topic: cluster.topic.clone(),
            partition: cluster.partition,
            max_staleness: cluster.max_staleness,
            address,
            snapshot_store: snapshot_store.transpose().map_err(Error::Cluster)?,
            snapshot_every: self.snapshot_every.filter(|every| !every.is_zero()),
            snapshot_log_bytes: self.snapshot_log_size,
        })
    }

    pub(super) fn disk_options(&self) -> DiskOptions {
        let Self { sync_interval, snapshot_every, snapshot_log_size, .. } = *self;
        let [sync_interval, snapshot_every] =
            [sync_interval, snapshot_every].map(|time| time.filter(|time| !time.is_zero()));
        let log_retention = log_retention(self.log_retention, &self.filters);
        DiskOptions {
            sync_interval,
            snapshot_every,
            snapshot_log_bytes: snapshot_log_size,
            log_retention,
            ..DiskOptions::default()
        }
    }
}

/// The settings of `bloomgate serve` without flags.
impl Default for Config {
    fn default() -> Self {
        Self {
            listen: loopback(50051),
            admin_listen: loopback(9464),
            resp_listen: None,
            resp_scopes: Vec::new(),
            resp_strict: false,
            data_dir: Some("bloomgate-data".into()),
            sync_interval: None,
            snapshot_every: Some(Duration::from_secs(600)),
            snapshot_log_size: None,
            log_retention: Duration::ZERO,
            max_memory: None,
            drain_timeout: Duration::from_secs(5),
            tls_cert: None,
            tls_key: None,
            tls_client_ca: None,
            auth_file: None,
            max_connections: 2_048,
            max_streams: 4_096,
            max_in_flight: 256 << 20,
            idle_timeout: Duration::from_secs(300),
            max_connection_age: Duration::from_secs(1_800),
            cluster: None,
            filters: Vec::new(),
        }
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Clock;
    use crate::filter::{Filter, MemoryBudget, Spec};

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_start_keeps_filters_that_fit_the_released_default_budget() {
        let mut config = Config::ephemeral();
        let budget = MemoryBudget::new(config.settle_memory(Some(128 * MIB)).unwrap());
        assert_eq!((config.max_memory, config.max_in_flight), (Some(32 * MIB), 32 * MIB));
        let create = |keys| Filter::new(&Spec::new(keys), &budget, Clock::new().now());
        let stored = create(40_000_000).unwrap();
        budget.lower_to(32 * MIB);
        assert_eq!(budget.limit_bytes(), stored.reserved_bytes());
        assert!(create(1_000).is_err());
    }

    #[test]
    fn a_port_beyond_loopback_is_warned_of_until_it_has_authentication_and_tls() {
        let file = |is_set: bool| is_set.then(|| "file".into());
        let warning = |address: &str, [tokens, tls, mutual]: [bool; 3]| {
            let config = Config {
                listen: address.parse().unwrap(),
                auth_file: file(tokens),
                tls_cert: file(tls),
                tls_client_ca: file(mutual),
                ..Config::default()
            };
            config
                .exposure()
                .map(|text| text.split(':').next().unwrap().rsplit(' ').next().unwrap())
        };
        for address in ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert_eq!(warning(address, [false; 3]), None);
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert_eq!(warning(address, [false; 3]), Some("authentication"));
            assert_eq!(warning(address, [false, true, false]), Some("authentication"));
            assert_eq!(warning(address, [true, false, false]), Some("TLS"));
            assert_eq!(warning(address, [true, true, false]), None);
            assert_eq!(warning(address, [false, true, true]), None);
        }
    }
}
