//! The log of the commands that run as services or open a data folder. It goes to standard error.

use std::fmt::{Debug, Write};
use std::io::{self, IsTerminal};

use tracing::field::Field;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::cli::{Error, Global};

/// What the store may say under `--local`.
const LOCAL_LEVELS: [(&str, LevelFilter); 3] = [
    ("bloomgate::store", LevelFilter::WARN),
    // It warns of keys that expired during a stop, which is the usual state of such a folder.
    ("bloomgate::store::local::recovery::expired", LevelFilter::ERROR),
    // The command itself reports a failed rebuild.
    ("bloomgate::store::rebuild::runs", LevelFilter::ERROR),
];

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
    let mut targets =
        Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("bloomgate", level);
    if global.local.dir.is_some() {
        targets = targets.with_targets(LOCAL_LEVELS);
    }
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

/// Prints the warnings and errors of a store in this process as the command's own warnings.
pub(crate) fn show_store_warnings() {
    let targets =
        Targets::new().with_target("bloomgate", LevelFilter::WARN).with_targets(LOCAL_LEVELS);
    // It fails if the command has started a log, which then gets them.
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(Warnings).with(targets),
    );
}

struct Warnings;

impl<S: Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (mut message, mut details) = (String::new(), String::new());
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(details, "; {name}: {value:?}"),
            };
        });
        super::warn(&(message + &details));
    }
}
