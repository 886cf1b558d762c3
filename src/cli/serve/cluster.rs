//! The settings that make a server a replica. Each is a flag, a variable and a key of `[server]`.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::declare::settings;
use super::table::Table;
use crate::cli::args::parse;
use crate::cli::show;
use crate::io::kafka::{Kafka, is_topic_name};
use crate::limits::{ADDRESS_BYTES_MAX, STALENESS_MAX, STALENESS_MIN};
use crate::model::Partition;
use crate::server::ClusterConfig;

const STALENESS_DEFAULT: Duration = Duration::from_secs(5);

settings! {
    #[command(next_help_heading = "Cluster")]
    struct Cluster for ClusterConfig {
        /// Be a replica, with the log in Kafka instead of a data folder
        #[arg(value_parser = brokers)]
        kafka_brokers: Option<String> as "HOST:PORT,...", read = read_brokers;
        /// The topic of the log. It must exist, and be bloomgate's alone
        kafka_topic: Option<String> as "NAME", parse = topic;
        /// A file of librdkafka's properties, as NAME=VALUE lines, for SASL and TLS
        kafka_properties: Option<PathBuf> as "FILE", read = Table::path;
        /// Hold partition I of N of every filter, counting from 0 [default: 0/1]
        partition: Option<Partition> as "I/N", parse = Partition::from_str => ClusterConfig;
        /// Stop answering when this far behind the log [default: 5s]
        max_staleness: Option<Duration> as "DURATION", number = staleness => ClusterConfig;
        /// Where other servers and clients reach this one [default: the address of --listen]
        advertise: Option<String> as "HOST:PORT", parse = address => ClusterConfig;
        /// Where replicas share snapshots: s3://, gs://, az:// or a folder [default: none]
        #[arg(hide_env_values = true)]
        snapshot_store: Option<String> as "URL", read = read_store => ClusterConfig;
        /// A setting of that store, as for --store-option of import. May be repeated
        #[arg(env = None)]
        pub(super) snapshot_store_option: Vec<String> as "KEY=VALUE", read = Table::strings;
        /// The authorities of the other servers' certificates [default: --tls-client-ca, or the
        /// system's]
        peer_ca_cert: Option<PathBuf> as "FILE", read = Table::path => ClusterConfig;
        /// The name in those certificates, if not the host that each advertises
        peer_server_name: Option<String> as "NAME", read = Table::text => ClusterConfig;
    }
}

fn brokers(text: &str) -> Result<String, &'static str> {
    (!text.trim().is_empty()).then(|| text.trim().into()).ok_or("it is empty")
}

fn topic(text: &str) -> Result<String, &'static str> {
    is_topic_name(text)
        .then(|| text.into())
        .ok_or("it must be 1 to 249 ASCII letters, digits, '.', '_' and '-'")
}

fn staleness(text: &str) -> Result<Duration, String> {
    let [least, most] = [STALENESS_MIN, STALENESS_MAX].map(show::duration);
    Some(parse::duration(text)?)
        .filter(|bound| (STALENESS_MIN..=STALENESS_MAX).contains(bound))
        .ok_or(format!("it must be from {least} to {most}"))
}

/// The host is not looked up: it may have no address until the server is ready.
fn address(text: &str) -> Result<String, &'static str> {
    let parsed = text.parse::<http::uri::Authority>().ok().filter(|it| it.port_u16() > Some(0));
    let is_address = parsed.is_some_and(|it| !it.host().is_empty()) && !text.contains(['@', ',']);
    (is_address && text.len() <= ADDRESS_BYTES_MAX)
        .then(|| text.into())
        .ok_or("it must be HOST:PORT")
}

fn read_brokers(table: &mut Table<'_>, key: &'static str) -> Option<String> {
    Some(table.strings(key).join(",")).filter(|brokers| !brokers.is_empty())
}

/// A URL, or else a folder.
fn read_store(table: &mut Table<'_>, key: &'static str) -> Option<String> {
    let store = table.text(key)?;
    let is_url = store.contains("://");
    Some(if is_url { store } else { table.folder.join(store).to_string_lossy().into() })
}

impl Cluster {
    /// `None` for a single server. The file of properties is read on top of those in `kafka`.
    pub(super) fn config(&self, mut kafka: Kafka) -> Result<Option<ClusterConfig>, String> {
        let (brokers, topic) = match (&self.kafka_brokers, &self.kafka_topic) {
            (Some(brokers), Some(topic)) => (brokers, topic),
            (Some(_), None) => return Err("kafka_brokers is set without kafka_topic".into()),
            (None, None) if self.partition.is_none() && self.snapshot_store.is_none() => {
                return Ok(None);
            }
            // Started as a single server, it would answer "absent" for the other partitions' keys.
            (None, _) => {
                return Err("kafka_topic, partition and snapshot_store need kafka_brokers".into());
            }
        };
        kafka.brokers.clone_from(brokers);
        if let Some(path) = &self.kafka_properties {
            kafka.read_properties(path)?;
        }
        kafka.check_login()?;
        let options = self
            .snapshot_store_option
            .iter()
            .map(|option| option.split_once('=').map(|(key, value)| (key.into(), value.into())));
        let mut config = ClusterConfig {
            kafka,
            topic: topic.clone(),
            partition: Partition::WHOLE,
            max_staleness: STALENESS_DEFAULT,
            advertise: None,
            snapshot_store: None,
            snapshot_store_options: options
                .collect::<Option<_>>()
                .ok_or("a snapshot_store_option must be KEY=VALUE")?,
            peer_ca_cert: None,
            peer_server_name: None,
        };
        self.clone().apply(&mut config);
        Ok(Some(config))
    }
}

/// Adds a table's keys to `kafka` as librdkafka's properties. It recurses because, without quotes,
/// TOML makes tables of the dots in a property's name.
pub(super) fn read_properties(mut table: Table<'_>, prefix: &str, kafka: &mut Kafka) {
    for key in table.keys() {
        let name = format!("{prefix}{key}");
        if !table.has_table(key) {
            table.value(key, |value| kafka.set(&name, value).map_err(|why| format!("it {why}")));
        } else if let Some(inner) = table.table(key) {
            read_properties(inner, &format!("{name}."), kafka);
        }
    }
}
