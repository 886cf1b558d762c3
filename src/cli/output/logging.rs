//! The log of the commands that run as services, which goes to standard error.

use std::io::{self, IsTerminal};

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Layer, SubscriberExt};

use crate::cli::{Error, Global};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// The defaults are text and `info`. `--json` overrides `format`.
pub(crate) fn start(
    global: &Global,
    format: Option<LogFormat>,
    level: Option<LevelFilter>,
) -> Result<(), Error> {
    let format = if global.json { LogFormat::Json } else { format.unwrap_or(LogFormat::Text) };
    let level = level.unwrap_or(LevelFilter::INFO);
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
