//! A server's settings, each of which is a flag, a variable and a key of the config file.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use tracing_subscriber::filter::LevelFilter;

use super::cluster::Cluster;
use super::declare::settings;
use super::table::Table;
use crate::bloom::Kernel;
use crate::cli::args::parse;
use crate::cli::output::logging::LogFormat;
use crate::cli::show;
use crate::io::kafka::Kafka;
use crate::limits::{IN_FLIGHT_BYTES_MIN, SOURCE_LAG_MAX};
use crate::server::{ClusterConfig, Config, check_name};

const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub(super) struct Settings {
    #[command(flatten)]
    pub(super) general: General,
    #[command(flatten)]
    redis: Redis,
    #[command(flatten)]
    security: Security,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    cluster: Cluster,
    /// The config file's `[kafka]`.
    #[arg(skip)]
    pub(super) kafka: Option<Kafka>,
}

settings! {
    struct General for Config {
        /// The gRPC address. Port 0 is any free port [default: 127.0.0.1:50051]
        listen: Option<SocketAddr> as "HOST:PORT", parse = parse::address => Config;
        /// The HTTP address for /metrics, /healthz and /readyz [default: 127.0.0.1:9464]
        admin_listen: Option<SocketAddr> as "HOST:PORT", parse = parse::address => Config;
        /// The folder for the log and snapshots [default: ./bloomgate-data]
        data_dir: Option<PathBuf> as "DIR", read = Table::path => Config;
        /// Keep nothing on disk: a restart loses every filter
        #[arg(value_parser = BoolishValueParser::new())]
        in_memory: bool, read = Table::is_on;
        /// Acknowledge inserts before they are synced, and sync this often. A power cut then loses
        /// that much, silently [default: 0s, a sync before every reply]
        sync_interval: Option<Duration> as "DURATION", number = parse::duration => Config;
        /// The time between snapshots; 0s for none by the clock [default: 10m]
        snapshot_every: Option<Duration> as "DURATION", number = parse::duration => Config;
        /// Take a snapshot when the log has grown by this much [default: a quarter of the filters'
        /// reserved memory, or all of it on a replica, and at least 64MiB]
        snapshot_log_size: Option<u64> as "SIZE", number = parse::size => Config;
        /// Keep the log this long, for `rebuild --source-lag` [default: 0s, or the longest
        /// source_lag in the config file]
        log_retention: Option<Duration> as "DURATION", number = log_retention => Config;
        /// The memory budget for filters: 8GiB, 512MB [default: what the container's limit, or else
        /// the machine's memory, leaves beside load and ingests; at most 75% of it]
        max_memory: Option<u64> as "SIZE", number = parse::size => Config;
        /// How long a shutdown waits for open calls [default: 5s]
        drain_timeout: Option<Duration> as "DURATION", number = parse::duration => Config;
        /// The SIMD kernel: avx512, avx2, neon or scalar [default: the best that passes its
        /// self-check]
        pub(super) kernel: Option<&'static str> as "NAME", parse = kernel;
        /// The form of the log, which goes to standard error [default: text]
        #[arg(ignore_case = true)]
        pub(super) log_format: Option<LogFormat> as "FORMAT", read = read_log_format;
        /// The least severe events to log [default: info]
        #[arg(value_parser = level_parser(), ignore_case = true)]
        pub(super) log_level: Option<LevelFilter> as "LEVEL", read = read_log_level;
    }
}

settings! {
    #[command(next_help_heading = "Redis port")]
    struct Redis for Config {
        /// Serve Redis's BF.* commands on this address too [default: off]
        resp_listen: Option<SocketAddr> as "HOST:PORT", parse = parse::address => Config;
        /// Make the Redis keys that start with PREFIX scopes of one filter: seen:=seen. May be
        /// repeated
        #[arg(value_parser = scope_prefix)]
        resp_scopes: Vec<(String, String)> as "PREFIX=FILTER", read = read_scope_prefixes;
        /// Make a missing Redis key an error, in place of answering 0 or creating it
        #[arg(value_parser = BoolishValueParser::new())]
        resp_strict: bool, read = Table::is_on;
    }
}

settings! {
    #[command(next_help_heading = "Security")]
    struct Security for Config {
        /// Serve over TLS, with this PEM certificate chain
        tls_cert: Option<PathBuf> as "FILE", read = Table::path => Config;
        /// The certificate's private key
        tls_key: Option<PathBuf> as "FILE", read = Table::path => Config;
        /// Require a client certificate from one of these authorities
        tls_client_ca: Option<PathBuf> as "FILE", read = Table::path => Config;
        /// Require a token from this file, whose lines are: read|write|remove|admin TOKEN [PREFIX...]
        auth_file: Option<PathBuf> as "FILE", read = Table::path => Config;
    }
}

settings! {
    #[command(next_help_heading = "Limits")]
    struct Limits for Config {
        /// Open connections, to gRPC and the Redis port together [default: 2048]
        max_connections: Option<usize> as "N", number = at_least_one => Config;
        /// Open lookup and insert streams [default: 4096]
        max_streams: Option<usize> as "N", number = at_least_one => Config;
        /// Requests and replies held in memory, beside --max-memory [default: 256MiB]
        max_in_flight: Option<u64> as "SIZE", number = in_flight => Config;
        /// Close a connection or a stream that is silent for this long; 0s for never [default: 5m]
        idle_timeout: Option<Duration> as "DURATION", number = parse::duration => Config;
        /// Ask a gRPC client to reconnect after about this long; 0s for never [default: 30m]
        max_connection_age: Option<Duration> as "DURATION", number = parse::duration => Config;
    }
}

fn level_parser() -> impl TypedValueParser<Value = LevelFilter> {
    PossibleValuesParser::new(LEVELS).try_map(|level| level.parse::<LevelFilter>())
}

fn read_log_level(table: &mut Table<'_>, key: &'static str) -> Option<LevelFilter> {
    table.value(key, |text| {
        let level = text.parse().ok().filter(|_| LEVELS.contains(&&*text.to_lowercase()));
        level.ok_or_else(|| format!("it must be one of {}", LEVELS.join(", ")))
    })
}

fn read_log_format(table: &mut Table<'_>, key: &'static str) -> Option<LogFormat> {
    table.value(key, |text| LogFormat::from_str(text, true).map_err(|_| "it must be text or json"))
}

/// A prefix may have `=` in it, and a filter's name may not.
fn scope_prefix(text: &str) -> Result<(String, String), String> {
    let (prefix, filter) =
        text.rsplit_once('=').ok_or("it must be PREFIX=FILTER, such as seen:=seen")?;
    check_name(filter).map_err(|cause| format!("its {cause}"))?;
    if prefix.ends_with('*') {
        return Err("its prefix is not a pattern; leave the * out".into());
    }
    Ok((prefix.into(), filter.into()))
}

fn read_scope_prefixes(table: &mut Table<'_>, key: &'static str) -> Vec<(String, String)> {
    let pairs = table.strings(key).iter().map(|text| scope_prefix(text)).collect();
    Result::unwrap_or_else(pairs, |problem: String| {
        table.reject(key, format!("has a wrong entry: {problem}"));
        Vec::new()
    })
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

fn at_least_one(text: &str) -> Result<usize, String> {
    let count = usize::try_from(parse::count(text)?).ok();
    count.filter(|&count| count > 0).ok_or_else(|| "it must be at least 1".into())
}

fn in_flight(text: &str) -> Result<u64, String> {
    Some(parse::size(text)?)
        .filter(|&bytes| bytes >= IN_FLIGHT_BYTES_MIN)
        .ok_or_else(|| format!("it must be at least {}", show::bytes(IN_FLIGHT_BYTES_MIN)))
}

impl Settings {
    /// Reads a config file's `[server]`.
    pub(super) fn read(mut table: Table<'_>) -> Self {
        let settings = Self {
            general: General::read(&mut table),
            cluster: Cluster::read(&mut table),
            redis: Redis::read(&mut table),
            security: Security::read(&mut table),
            limits: Limits::read(&mut table),
            kafka: None,
        };
        if settings.has_conflicting_storage() {
            table.reject("in_memory", "cannot be given together with data_dir");
        }
        table.finish();
        settings
    }

    /// Not left to clap, which takes `BLOOMGATE_IN_MEMORY=0` for the flag being present.
    pub(super) fn has_conflicting_storage(&self) -> bool {
        self.general.in_memory && self.general.data_dir.is_some()
    }

    /// These settings, and `file`'s where these have none.
    pub(super) fn or(mut self, mut file: Self) -> Self {
        // These two are one choice, so a flag for either overrides both of the file's keys.
        if self.general.in_memory || self.general.data_dir.is_some() {
            (file.general.in_memory, file.general.data_dir) = (false, None);
        }
        // These flags may be repeated, and add to the file's lists.
        file.redis.resp_scopes.append(&mut self.redis.resp_scopes);
        file.cluster.snapshot_store_option.append(&mut self.cluster.snapshot_store_option);
        Self {
            general: self.general.or(file.general),
            redis: self.redis.or(file.redis),
            security: self.security.or(file.security),
            limits: self.limits.or(file.limits),
            cluster: self.cluster.or(file.cluster),
            kafka: file.kafka,
        }
    }

    /// Whether the two differ in more than a reload can change.
    pub(super) fn needs_restart(&self, mut new: Self) -> bool {
        new.general.log_retention = self.general.log_retention;
        *self != new
    }

    /// The defaults with these settings applied, as yet without a cluster or filters.
    pub(super) fn config(&self) -> Config {
        let mut config = Config::default();
        self.general.clone().apply(&mut config);
        self.redis.clone().apply(&mut config);
        (config.resp_scopes, config.resp_strict) =
            (self.redis.resp_scopes.clone(), self.redis.resp_strict);
        self.security.clone().apply(&mut config);
        self.limits.clone().apply(&mut config);
        if self.general.in_memory {
            config.data_dir = None;
        }
        config
    }

    /// `None` for a single server.
    pub(super) fn cluster_config(&self) -> Result<Option<ClusterConfig>, String> {
        self.cluster.config(self.kafka.clone().unwrap_or_default())
    }
}
