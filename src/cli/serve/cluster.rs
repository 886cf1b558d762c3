//! The settings that make a server a replica. Each is a flag, a variable and a key of `[server]`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::table::Table;
use crate::cli::args::parse;
use crate::cli::show;
use crate::io::kafka::Kafka;
use crate::io::text_file;
use crate::limits::{ADDRESS_BYTES_MAX, STALENESS_MAX, STALENESS_MIN};
use crate::model::partition::Partition;
use crate::server::ClusterConfig;

const STALENESS_DEFAULT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub(super) struct ClusterSettings {
    /// Be a replica, with the log in Kafka instead of a data folder
    #[arg(long, env = "BLOOMGATE_KAFKA_BROKERS", value_name = "HOST:PORT,...")]
    #[arg(value_parser = brokers)]
    kafka_brokers: Option<String>,
    /// The topic of the log. It must exist, and be bloomgate's alone
    #[arg(long, env = "BLOOMGATE_KAFKA_TOPIC", value_name = "NAME", value_parser = topic)]
    kafka_topic: Option<String>,
    /// A file of librdkafka's properties, as NAME=VALUE lines, for SASL and TLS
    #[arg(long, env = "BLOOMGATE_KAFKA_PROPERTIES", value_name = "FILE")]
    kafka_properties: Option<PathBuf>,
    /// Hold share I of N of every filter, counting from 0 [default: 0/1]
    #[arg(long, env = "BLOOMGATE_PARTITION", value_name = "I/N")]
    partition: Option<Partition>,
    /// Stop answering when this far behind the log [default: 5s]
    #[arg(long, env = "BLOOMGATE_MAX_STALENESS", value_name = "DURATION")]
    #[arg(value_parser = staleness, allow_hyphen_values = true)]
    max_staleness: Option<Duration>,
    /// Where other servers and clients reach this one [default: the address of --listen]
    #[arg(long, env = "BLOOMGATE_ADVERTISE", value_name = "HOST:PORT", value_parser = address)]
    advertise: Option<String>,
    /// Where replicas share snapshots: s3://, gs://, az:// or a folder [default: none]
    #[arg(long, env = "BLOOMGATE_SNAPSHOT_STORE", value_name = "URL", hide_env_values = true)]
    snapshot_store: Option<String>,
    /// A setting of that store, as for --store-option of import. May be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    snapshot_store_option: Vec<String>,
    /// The authorities of the other servers' certificates [default: --tls-client-ca, or the system's]
    #[arg(long, env = "BLOOMGATE_PEER_CA_CERT", value_name = "FILE")]
    peer_ca_cert: Option<PathBuf>,
    /// The name in those certificates, if not the host that each advertises
    #[arg(long, env = "BLOOMGATE_PEER_SERVER_NAME", value_name = "NAME")]
    peer_server_name: Option<String>,
    /// The config file's `[kafka]`.
    #[arg(skip)]
    pub(super) kafka: Option<Kafka>,
}

fn brokers(text: &str) -> Result<String, &'static str> {
    (!text.trim().is_empty()).then(|| text.trim().into()).ok_or("it is empty")
}

fn topic(text: &str) -> Result<String, &'static str> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let is_name = is_plain && (1..=249).contains(&text.len());
    is_name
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

impl ClusterSettings {
    pub(super) fn read(table: &mut Table<'_>, folder: &Path) -> Self {
        let text = |text: &str| (!text.is_empty()).then(|| text.to_owned()).ok_or("it is empty");
        let path = |path: &str| text(path).map(|path| folder.join(path));
        let store = |store: &str| match store.contains("://") {
            true => text(store),
            false => path(store).map(|path| path.to_string_lossy().into()),
        };
        Self {
            kafka_brokers: table.strings("kafka_brokers").map(|list| list.join(",")),
            kafka_topic: table.value("kafka_topic", topic),
            kafka_properties: table.value("kafka_properties", path),
            partition: table.value("partition", str::parse),
            max_staleness: table.value("max_staleness", staleness),
            advertise: table.value("advertise", address),
            snapshot_store: table.value("snapshot_store", store),
            snapshot_store_option: table.strings("snapshot_store_option").unwrap_or_default(),
            peer_ca_cert: table.value("peer_ca_cert", path),
            peer_server_name: table.value("peer_server_name", text),
            kafka: None,
        }
    }

    /// These settings, and `file`'s where these have none.
    pub(super) fn or(&self, file: Self) -> Self {
        let own = self.clone();
        Self {
            kafka_brokers: own.kafka_brokers.or(file.kafka_brokers),
            kafka_topic: own.kafka_topic.or(file.kafka_topic),
            kafka_properties: own.kafka_properties.or(file.kafka_properties),
            partition: own.partition.or(file.partition),
            max_staleness: own.max_staleness.or(file.max_staleness),
            advertise: own.advertise.or(file.advertise),
            snapshot_store: own.snapshot_store.or(file.snapshot_store),
            snapshot_store_option: [file.snapshot_store_option, own.snapshot_store_option].concat(),
            peer_ca_cert: own.peer_ca_cert.or(file.peer_ca_cert),
            peer_server_name: own.peer_server_name.or(file.peer_server_name),
            kafka: file.kafka,
        }
    }

    /// `None` for a single server. Reads the file of properties.
    pub(super) fn config(&self) -> Result<Option<ClusterConfig>, String> {
        let own = self.clone();
        let (brokers, topic) = match (own.kafka_brokers, own.kafka_topic) {
            (Some(brokers), Some(topic)) => (brokers, topic),
            (Some(_), None) => return Err("kafka_brokers is set without kafka_topic".into()),
            // A server that took itself for a partition would answer "absent" for the others' keys.
            (None, topic)
                if topic.is_some() || own.partition.is_some() || own.snapshot_store.is_some() =>
            {
                return Err("kafka_topic, partition and snapshot_store need kafka_brokers".into());
            }
            (None, _) => return Ok(None),
        };
        let mut kafka = own.kafka.unwrap_or_default();
        kafka.brokers = brokers;
        if let Some(path) = &own.kafka_properties {
            let shown = path.display();
            let text = text_file::read(path)
                .map_err(|cause| format!("{shown} cannot be read: {cause}"))?;
            kafka.set_all(&text).map_err(|problem| format!("{shown}:{problem}"))?;
        }
        kafka.check_login()?;
        let options = own
            .snapshot_store_option
            .iter()
            .map(|option| option.split_once('=').map(|(key, value)| (key.into(), value.into())));
        Ok(Some(ClusterConfig {
            kafka,
            topic,
            partition: own.partition.unwrap_or(Partition::WHOLE),
            max_staleness: own.max_staleness.unwrap_or(STALENESS_DEFAULT),
            advertise: own.advertise,
            snapshot_store: own.snapshot_store,
            snapshot_store_options: options
                .collect::<Option<_>>()
                .ok_or("a snapshot_store_option must be KEY=VALUE")?,
            peer_ca_cert: own.peer_ca_cert,
            peer_server_name: own.peer_server_name,
        }))
    }
}

/// Without quotes, TOML makes tables of the dots in a property's name.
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
