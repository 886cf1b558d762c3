//! `bloomgate rebuild`.

use std::time::{Duration, SystemTime};

use serde_json::json;
use tokio::task::spawn_blocking;

use super::{Error, Global, describe, output, parse, show};
use crate::cli::args::source_flags::SourceFlags;
use crate::cli::output::reader::{ReportingReader, Shown, dry_run, warn_if_undated};
use crate::cli::output::removals;
use crate::client::{self, ErrorKind, Rebuild, RebuildOptions, Rebuilt, RowsInserted};
use crate::filter::Layout;

/// An insert within this time earns a warning, since an archive seldom has it yet.
const RECENT: Duration = Duration::from_secs(3_600);

#[derive(Debug, clap::Args)]
#[command(mut_arg("inputs", |files| files.required_unless_present("cancel")))]
pub(crate) struct Args {
    /// The filter
    name: String,
    /// How far the source trails live traffic. Inserts of that last stretch are kept, from the
    /// server's log [default: 0s]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    #[arg(allow_hyphen_values = true)]
    source_lag: Option<Duration>,
    /// Accept a source that is empty, much smaller than the filter, or lacks most of its keys
    #[arg(long)]
    force: bool,
    /// A new capacity: 100M, 1e8 [default: as it is, with room for the filter's present keys]
    #[arg(long, value_name = "N", value_parser = parse::count, allow_hyphen_values = true)]
    capacity: Option<u64>,
    /// Room for this much more than the filter's present keys [default: 20%]
    #[arg(long, value_name = "SHARE", value_parser = parse::rate, allow_hyphen_values = true)]
    headroom: Option<f64>,
    /// A new false-positive rate: 1%, 0.001
    #[arg(long, value_name = "RATE", value_parser = parse::rate, allow_hyphen_values = true)]
    #[arg(alias = "false-positive-rate")]
    fpr: Option<f64>,
    /// A new retention, which may be longer
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    #[arg(allow_hyphen_values = true)]
    retention: Option<Duration>,
    /// A new rotation period
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    #[arg(allow_hyphen_values = true)]
    rotate_every: Option<Duration>,
    /// A new layout
    #[arg(long, value_name = "bloom|slots")]
    layout: Option<Layout>,
    /// Obey the filter's removals once more, then drop them and free their memory
    #[arg(long)]
    drop_removals: bool,

    /// Leave out the layers that were imported from Redis. The source must have their keys
    #[arg(long)]
    drop_layers: bool,
    /// End the filter's running rebuild, whoever began it
    #[arg(long, conflicts_with_all = ["inputs", "exec", "dry_run"])]
    cancel: bool,
    #[command(flatten)]
    source: SourceFlags,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let name = &args.name;
    if args.cancel {
        return cancel(name, global).await;
    }
    let source = args.source.source()?;
    if args.source.files.dry_run {
        return dry_run(&source, Shown::Events, global);
    }
    let client = global.connect().await?;
    let retention = client.info(name).await?.spec.and_then(|spec| spec.retention);
    warn_if_undated(name, args.retention.or(retention), &source);

    let options = RebuildOptions {
        source_lag: args.source_lag.unwrap_or_default(),
        force: args.force,
        headroom: args.headroom,
        capacity: args.capacity,
        false_positive_rate: args.fpr,
        retention: args.retention,
        rotate_every: args.rotate_every,
        layout: args.layout,
        drop_removals: args.drop_removals,
        drop_layers: args.drop_layers,
    };
    // The rebuild begins before the source is even listed. Otherwise a key that was inserted in
    // between could be neither in the listed files nor among the inserts that the rebuild sees.
    let mut rebuild = client.begin_rebuild(name, &options).await?;
    if args.source_lag.is_none() {
        warn_of_recent_inserts(name, &rebuild);
    }
    let unchanged = |error: Error| Error::Failed(format!("{error} ({name} is unchanged)"));
    let reader = ReportingReader::open(&source).map_err(unchanged)?.warning_of_pipes();
    let reader = send_all(reader, &mut rebuild).await.map_err(unchanged)?;
    let Rebuilt { info, inserted, skipped_expired, skipped_removed, revived, replayed } =
        rebuild.commit().await.map_err(explain_commit)?;

    let done =
        RowsInserted { inserted, skipped_expired, skipped_removed, revived, token: String::new() };
    let mut report = reader.report(name, &done);
    report.json["replayed"] = replayed.into();
    report.json["filter"] = describe::json(&info);
    if args.source_lag.is_some_and(|lag| !lag.is_zero()) {
        report.text += &format!("; {} replayed from the log", show::counted(replayed, "key"));
    }
    report.text += &format!("\nrebuilt {}", describe::summary(&info));
    if let Some(erasure) = info.erasure {
        report.text +=
            &format!("\nthe old bits of forgotten scopes {}", removals::erasure(erasure));
    }
    global.print(&report.json, &report.text)
}

async fn send_all(
    mut reader: ReportingReader,
    rebuild: &mut Rebuild,
) -> Result<ReportingReader, Error> {
    loop {
        let rows;
        if reader.may_fall_silent() {
            // It is read on another thread, so that a cancel can end this process, and with it the
            // source's program.
            let reading = spawn_blocking(move || (reader.next_rows(), reader));
            (rows, reader) = tokio::select! {
                read = reading => read.map_err(|cause| Error::Failed(cause.to_string()))?,
                error = rebuild.ended() => return Err(error.into()),
            };
        } else {
            rows = reader.next_rows();
        }
        match rows? {
            Some(rows) => rebuild.send(rows).await?,
            None => return Ok(reader),
        }
    }
}

fn warn_of_recent_inserts(name: &str, rebuild: &Rebuild) {
    let age = |time| SystemTime::now().duration_since(time).unwrap_or_default();
    if let Some(age) = rebuild.last_insert().map(age).filter(|&age| age < RECENT) {
        output::warn(&format!(
            "{name} took an insert {} ago, and keys that the source does not have yet will be \
             lost; --source-lag says how far it trails (0s if it does not)",
            show::duration(Duration::from_secs(age.as_secs().max(1))),
        ));
    }
}

fn explain_commit(error: client::Error) -> Error {
    Error::Failed(match error.kind() {
        ErrorKind::FailedPrecondition => format!("{error} with --force"),
        ErrorKind::Unreachable => {
            format!("{error} (`bloomgate info` will tell whether the rebuild was committed)")
        }
        _ => error.to_string(),
    })
}

async fn cancel(name: &str, global: &Global) -> Result<(), Error> {
    let cancelled = global.connect().await?.cancel_rebuild(name).await?;
    match cancelled {
        _ if global.json => output::json(&json!({ "name": name, "cancelled": cancelled })),
        true => output::line(&format!("cancelled the rebuild of {name}")),
        false => output::line(&format!("{name} is not being rebuilt")),
    }
}
