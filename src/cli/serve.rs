//! `bloomgate serve`.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bloomgate::server::{self, Config, Server};
use clap::ValueEnum;
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use tracing::info;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Layer, SubscriberExt};

use super::signals::Signals;
use super::{Error, Global, parse};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The gRPC address. Port 0 is any free port
    #[arg(long, env = "BLOOMGATE_LISTEN", value_name = "HOST:PORT")]
    #[arg(value_parser = parse::address, default_value_t = Config::default().listen)]
    listen: SocketAddr,
    /// The HTTP address for /metrics, /healthz and /readyz
    #[arg(long, env = "BLOOMGATE_ADMIN_LISTEN", value_name = "HOST:PORT")]
    #[arg(value_parser = parse::address, default_value_t = Config::default().admin_listen)]
    admin_listen: SocketAddr,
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
    /// The memory budget for filters: 8GiB, 512MB [default: 75% of the container's limit, or
    /// else of the machine's memory]
    #[arg(long, env = "BLOOMGATE_MAX_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = parse::size, allow_hyphen_values = true)]
    max_memory: Option<u64>,
    /// How long a shutdown waits for open calls [default: 5s]
    #[arg(long, env = "BLOOMGATE_DRAIN_TIMEOUT", value_name = "DURATION")]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    drain_timeout: Option<Duration>,
    /// The form of the log, which goes to standard error
    #[arg(long, env = "BLOOMGATE_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(default_value = "text", ignore_case = true)]
    log_format: LogFormat,
    /// The least severe events to log
    #[arg(long, env = "BLOOMGATE_LOG_LEVEL", value_name = "LEVEL")]
    #[arg(value_parser = level_parser(), default_value = "info", ignore_case = true)]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn level_parser() -> impl TypedValueParser<Value = LevelFilter> {
    PossibleValuesParser::new(["off", "error", "warn", "info", "debug", "trace"])
        .try_map(|level| level.parse::<LevelFilter>())
}

impl Args {
    fn config(&self) -> Result<Config, Error> {
        // By value, since clap takes BLOOMGATE_IN_MEMORY=0 for the flag being present.
        if self.in_memory && self.data_dir.is_some() {
            let message =
                "--in-memory and --data-dir (or their environment variables) cannot both be set";
            return Err(Error::Usage(message.into()));
        }
        let mut config = Config::default();
        config.data_dir = self.data_dir.clone().or(config.data_dir).filter(|_| !self.in_memory);
        config.sync_interval = self.sync_interval;
        config.snapshot_every = self.snapshot_every.or(config.snapshot_every);
        config.snapshot_log_bytes = self.snapshot_log_size;
        config.listen = self.listen;
        config.admin_listen = self.admin_listen;
        config.max_memory = self.max_memory;
        config.drain_timeout = self.drain_timeout.unwrap_or(config.drain_timeout);
        Ok(config)
    }
}

pub(super) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let config = args.config()?;
    // First of all, so that whoever has seen a port open can rely on a clean stop.
    let mut signals = Signals::install()?;
    start_logging(if global.json { LogFormat::Json } else { args.log_format }, args.log_level)?;

    let server = tokio::select! {
        // A server that has started gets a proper shutdown, even if a signal is waiting too.
        biased;
        started = Server::start(config) => started.map_err(|error| explain(&error, &args))?,
        signal = signals.next() => {
            info!(signal, "stopped while starting");
            return Ok(());
        }
    };
    let signal = signals.next().await;
    info!(signal, "stopping");
    tokio::select! {
        stopped = server.shutdown() => stopped.map_err(|error| explain(&error, &args)),
        signal = signals.next() => {
            Err(Error::Failed(format!("a second signal, {signal}, cut the shutdown short")))
        }
    }
}

/// Adds the flag that would help, which the library does not know.
fn explain(error: &server::Error, args: &Args) -> Error {
    let advice = match error {
        server::Error::Listen { address, .. } if *address == args.admin_listen => {
            "; choose another address with --admin-listen"
        }
        server::Error::Listen { .. } => "; choose another address with --listen",
        server::Error::FolderInUse(_) => {
            "; stop that one, choose another folder with --data-dir, or pass --in-memory"
        }
        server::Error::UnknownMemory => " with --max-memory",
        _ => "",
    };
    Error::Failed(format!("{error}{advice}"))
}

fn start_logging(format: LogFormat, level: LevelFilter) -> Result<(), Error> {
    // Below warn, the transport's crates log frames, and frames hold keys.
    let targets =
        Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("bloomgate", level);
    let colour = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        // It would report a failed write with `eprintln!`, which panics if that fails too.
        .log_internal_errors(false);
    let layer = match format {
        LogFormat::Text => layer.with_ansi(colour).with_target(false).boxed(),
        LogFormat::Json => layer.with_ansi(false).json().flatten_event(true).boxed(),
    };
    tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(layer).with(targets),
    )
    .map_err(|cause| Error::Failed(format!("cannot start the log: {cause}")))
}
