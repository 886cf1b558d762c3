//! A server's settings, each of which is a flag, a variable and a key of the config file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use tracing_subscriber::filter::LevelFilter;

use super::cluster::ClusterSettings;
use super::table::Table;
use crate::bloom::Kernel;
use crate::cli::args::parse;
use crate::cli::{Error, show};
use crate::limits::{IN_FLIGHT_BYTES_MIN, SOURCE_LAG_MAX};
use crate::server::Config;

const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub(super) struct Settings {
    /// The gRPC address. Port 0 is any free port [default: 127.0.0.1:50051]
    #[arg(long, env = "BLOOMGATE_LISTEN", value_name = "HOST:PORT")]
    #[arg(value_parser = parse::address)]
    listen: Option<SocketAddr>,
    /// The HTTP address for /metrics, /healthz and /readyz [default: 127.0.0.1:9464]
    #[arg(long, env = "BLOOMGATE_ADMIN_LISTEN", value_name = "HOST:PORT")]
    #[arg(value_parser = parse::address)]
    admin_listen: Option<SocketAddr>,
    /// The folder for the log and snapshots [default: ./bloomgate-data]
    #[arg(long, env = "BLOOMGATE_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Keep nothing on disk: a restart loses every filter
    #[arg(long, env = "BLOOMGATE_IN_MEMORY", value_parser = BoolishValueParser::new())]
    in_memory: bool,
    /// Acknowledge inserts before they are synced, and sync this often. A power cut then loses
    /// that much, silently [default: 0s, a sync before every reply]
    #[arg(long, env = "BLOOMGATE_SYNC_INTERVAL", value_name = "DURATION")]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    sync_interval: Option<Duration>,
    /// The time between snapshots; 0s for none by the clock [default: 10m]
    #[arg(long, env = "BLOOMGATE_SNAPSHOT_EVERY", value_name = "DURATION")]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    snapshot_every: Option<Duration>,
    /// Take a snapshot when the log has grown by this much [default: a quarter of the filters'
    /// reserved memory, and at least 64MiB]
    #[arg(long, env = "BLOOMGATE_SNAPSHOT_LOG_SIZE", value_name = "SIZE")]
    #[arg(value_parser = parse::size, allow_hyphen_values = true)]
    snapshot_log_size: Option<u64>,
    /// Keep the log this long, for `rebuild --source-lag` [default: 0s, or the longest source_lag
    /// in the config file]
    #[arg(long, env = "BLOOMGATE_LOG_RETENTION", value_name = "DURATION")]
    #[arg(value_parser = log_retention, allow_hyphen_values = true)]
    log_retention: Option<Duration>,
    /// The memory budget for filters: 8GiB, 512MB [default: what the container's limit, or else
    /// the machine's memory, leaves beside load and ingests; at most 75% of it]
    #[arg(long, env = "BLOOMGATE_MAX_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = parse::size, allow_hyphen_values = true)]
    max_memory: Option<u64>,
    /// How long a shutdown waits for open calls [default: 5s]
    #[arg(long, env = "BLOOMGATE_DRAIN_TIMEOUT", value_name = "DURATION")]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    drain_timeout: Option<Duration>,
    /// The SIMD kernel: avx512, avx2, neon or scalar [default: the best that passes its self-check]
    #[arg(long, env = "BLOOMGATE_KERNEL", value_name = "NAME", value_parser = kernel)]
    pub(super) kernel: Option<&'static str>,
    /// The form of the log, which goes to standard error [default: text]
    #[arg(long, env = "BLOOMGATE_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(ignore_case = true)]
    pub(super) log_format: Option<LogFormat>,
    /// The least severe events to log [default: info]
    #[arg(long, env = "BLOOMGATE_LOG_LEVEL", value_name = "LEVEL")]
    #[arg(value_parser = level_parser(), ignore_case = true)]
    pub(super) log_level: Option<LevelFilter>,
    /// Serve gRPC over TLS, with this PEM certificate chain
    #[arg(long, env = "BLOOMGATE_TLS_CERT", value_name = "FILE", help_heading = "Security")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, env = "BLOOMGATE_TLS_KEY", value_name = "FILE", help_heading = "Security")]
    tls_key: Option<PathBuf>,
    /// Require a client certificate from one of these authorities
    #[arg(long, env = "BLOOMGATE_TLS_CLIENT_CA", value_name = "FILE", help_heading = "Security")]
    tls_client_ca: Option<PathBuf>,
    /// Require a token from this file, whose lines are: read|write|admin TOKEN [PREFIX...]
    #[arg(long, env = "BLOOMGATE_AUTH_FILE", value_name = "FILE", help_heading = "Security")]
    auth_file: Option<PathBuf>,
    /// Open gRPC connections [default: 2048]
    #[arg(long, env = "BLOOMGATE_MAX_CONNECTIONS", value_name = "N", help_heading = "Limits")]
    #[arg(value_parser = places, allow_hyphen_values = true)]
    max_connections: Option<usize>,
    /// Open lookup and insert streams [default: 4096]
    #[arg(long, env = "BLOOMGATE_MAX_STREAMS", value_name = "N", help_heading = "Limits")]
    #[arg(value_parser = places, allow_hyphen_values = true)]
    max_streams: Option<usize>,
    /// Requests and replies held in memory, beside --max-memory [default: 256MiB]
    #[arg(long, env = "BLOOMGATE_MAX_IN_FLIGHT", value_name = "SIZE", help_heading = "Limits")]
    #[arg(value_parser = in_flight, allow_hyphen_values = true)]
    max_in_flight: Option<u64>,
    /// Close a connection or a stream that is silent for this long; 0s for never [default: 5m]
    #[arg(long, env = "BLOOMGATE_IDLE_TIMEOUT", value_name = "DURATION", help_heading = "Limits")]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    idle_timeout: Option<Duration>,
    /// Ask a client to reconnect after about this long; 0s for never [default: 30m]
    #[arg(
        long,
        env = "BLOOMGATE_MAX_CONNECTION_AGE",
        value_name = "DURATION",
        help_heading = "Limits"
    )]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    max_connection_age: Option<Duration>,
    #[command(flatten)]
    pub(super) cluster: ClusterSettings,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

fn level_parser() -> impl TypedValueParser<Value = LevelFilter> {
    PossibleValuesParser::new(LEVELS).try_map(|level| level.parse::<LevelFilter>())
}

fn kernel(text: &str) -> Result<&'static str, String> {
    let names: Vec<_> = Kernel::available().into_iter().map(Kernel::name).collect();
    let name = names.iter().find(|name| name.eq_ignore_ascii_case(text));
    name.copied().ok_or_else(|| format!("this CPU has only {}", names.join(", ")))
}

fn log_retention(text: &str) -> Result<Duration, String> {
    Some(parse::duration(text)?)
        .filter(|&retention| retention <= SOURCE_LAG_MAX)
        .ok_or_else(|| format!("the limit is {}", show::duration(SOURCE_LAG_MAX)))
}

fn places(text: &str) -> Result<usize, String> {
    let count = usize::try_from(parse::count(text)?).ok();
    count.filter(|&count| count > 0).ok_or_else(|| "it must be at least 1".into())
}

fn in_flight(text: &str) -> Result<u64, String> {
    Some(parse::size(text)?)
        .filter(|&bytes| bytes >= IN_FLIGHT_BYTES_MIN)
        .ok_or_else(|| format!("it must be at least {}", show::bytes(IN_FLIGHT_BYTES_MIN)))
}

impl Settings {
    /// Reads a config file's `[server]`. Paths count from `folder`.
    pub(super) fn read(mut table: Table<'_>, folder: &Path) -> Self {
        let level = |text: &str| {
            let level = text.parse().ok().filter(|_| LEVELS.contains(&&*text.to_lowercase()));
            level.ok_or_else(|| format!("it must be one of {}", LEVELS.join(", ")))
        };
        let path = |text: &str| match text {
            "" => Err("it is empty"),
            path => Ok(folder.join(path)),
        };
        let settings = Self {
            listen: table.value("listen", parse::address),
            admin_listen: table.value("admin_listen", parse::address),
            data_dir: table.value("data_dir", path),
            in_memory: table.switch("in_memory").unwrap_or(false),
            sync_interval: table.value("sync_interval", parse::duration),
            snapshot_every: table.value("snapshot_every", parse::duration),
            snapshot_log_size: table.value("snapshot_log_size", parse::size),
            log_retention: table.value("log_retention", log_retention),
            max_memory: table.value("max_memory", parse::size),
            drain_timeout: table.value("drain_timeout", parse::duration),
            kernel: table.value("kernel", kernel),
            log_format: table.value("log_format", |text| {
                LogFormat::from_str(text, true).map_err(|_| "it must be text or json")
            }),
            log_level: table.value("log_level", level),
            cluster: ClusterSettings::read(&mut table, folder),
            tls_cert: table.value("tls_cert", path),
            tls_key: table.value("tls_key", path),
            tls_client_ca: table.value("tls_client_ca", path),
            auth_file: table.value("auth_file", path),
            max_connections: table.value("max_connections", places),
            max_streams: table.value("max_streams", places),
            max_in_flight: table.value("max_in_flight", in_flight),
            idle_timeout: table.value("idle_timeout", parse::duration),
            max_connection_age: table.value("max_connection_age", parse::duration),
        };
        if settings.in_memory && settings.data_dir.is_some() {
            table.blame("in_memory", "cannot be given together with data_dir");
        }
        table.finish();
        settings
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        // By value, since clap takes BLOOMGATE_IN_MEMORY=0 for the flag being present.
        if self.in_memory && self.data_dir.is_some() {
            let message =
                "--in-memory and --data-dir (or their environment variables) cannot both be set";
            return Err(Error::Usage(message.into()));
        }
        Ok(())
    }

    /// These settings, and `file`'s where these have none.
    pub(super) fn or(&self, file: Self) -> Self {
        let storage = if self.in_memory || self.data_dir.is_some() { self } else { &file };
        Self {
            listen: self.listen.or(file.listen),
            admin_listen: self.admin_listen.or(file.admin_listen),
            data_dir: storage.data_dir.clone(),
            in_memory: storage.in_memory,
            sync_interval: self.sync_interval.or(file.sync_interval),
            snapshot_every: self.snapshot_every.or(file.snapshot_every),
            snapshot_log_size: self.snapshot_log_size.or(file.snapshot_log_size),
            log_retention: self.log_retention.or(file.log_retention),
            max_memory: self.max_memory.or(file.max_memory),
            drain_timeout: self.drain_timeout.or(file.drain_timeout),
            kernel: self.kernel.or(file.kernel),
            log_format: self.log_format.or(file.log_format),
            log_level: self.log_level.or(file.log_level),
            cluster: self.cluster.or(file.cluster),
            tls_cert: self.tls_cert.clone().or(file.tls_cert),
            tls_key: self.tls_key.clone().or(file.tls_key),
            tls_client_ca: self.tls_client_ca.clone().or(file.tls_client_ca),
            auth_file: self.auth_file.clone().or(file.auth_file),
            max_connections: self.max_connections.or(file.max_connections),
            max_streams: self.max_streams.or(file.max_streams),
            max_in_flight: self.max_in_flight.or(file.max_in_flight),
            idle_timeout: self.idle_timeout.or(file.idle_timeout),
            max_connection_age: self.max_connection_age.or(file.max_connection_age),
        }
    }

    /// Whether the two differ in more than a reload can change.
    pub(super) fn needs_restart(&self, new: &Self) -> bool {
        *self != Self { log_retention: self.log_retention, ..new.clone() }
    }

    pub(super) fn config(&self) -> Config {
        let default = Config::default();
        Config {
            listen: self.listen.unwrap_or(default.listen),
            admin_listen: self.admin_listen.unwrap_or(default.admin_listen),
            data_dir: self.data_dir.clone().or(default.data_dir).filter(|_| !self.in_memory),
            sync_interval: self.sync_interval,
            snapshot_every: self.snapshot_every.or(default.snapshot_every),
            snapshot_log_size: self.snapshot_log_size,
            log_retention: self.log_retention.unwrap_or(default.log_retention),
            max_memory: self.max_memory,
            drain_timeout: self.drain_timeout.unwrap_or(default.drain_timeout),
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            tls_client_ca: self.tls_client_ca.clone(),
            auth_file: self.auth_file.clone(),
            max_connections: self.max_connections.unwrap_or(default.max_connections),
            max_streams: self.max_streams.unwrap_or(default.max_streams),
            max_in_flight: self.max_in_flight.unwrap_or(default.max_in_flight),
            idle_timeout: self.idle_timeout.unwrap_or(default.idle_timeout),
            max_connection_age: self.max_connection_age.unwrap_or(default.max_connection_age),
            cluster: None,
            filters: Vec::new(),
        }
    }
}
