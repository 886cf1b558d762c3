//! Reading a source for a command: its progress, warnings and summary, or a dry run.

use std::time::Duration;

use indicatif::ProgressBar;
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::{progress, removals};
use crate::cli::{Error, Global, output, show};
use crate::io::show::excerpt;
use crate::model::{Rows, RowsInserted};
use crate::source::{Reader, Source, Summary};

/// The keys that a dry run shows.
const KEYS_SHOWN: usize = 10;

pub(crate) struct ReportingReader {
    reader: Reader,
    bar: ProgressBar,
}

/// What became of a source's rows.
pub(crate) struct Report {
    /// Such as `read 5 rows from 1 file: 3 inserted, 1 expired, 1 rejected`.
    pub(crate) text: String,
    pub(crate) json: Value,
}

impl ReportingReader {
    pub(crate) fn open(source: &Source) -> Result<Self, Error> {
        // A command is cancelled by ending its process.
        let reader = source.open(CancellationToken::new())?;
        Ok(Self { bar: progress::bytes(reader.total_bytes), reader })
    }

    /// For a command that prints as it reads, whose lines a bar would garble.
    pub(crate) fn without_bar(self) -> Self {
        Self { bar: ProgressBar::hidden(), ..self }
    }

    /// For a rebuild.
    pub(crate) fn warning_of_pipes(mut self) -> Self {
        self.reader.warn_of_pipes();
        self
    }

    /// Whether it reads a pipe or a program, for whose rows it may wait any time.
    pub(crate) fn may_fall_silent(&self) -> bool {
        self.reader.total_bytes.is_none()
    }

    /// Blocks until there are rows, or the source has ended.
    pub(crate) fn next_rows(&mut self) -> Result<Option<Rows>, Error> {
        let rows = self.reader.next_rows();
        self.bar.set_position(self.reader.bytes_read());
        for warning in self.reader.take_warnings() {
            self.bar.suspend(|| output::warn(&warning));
        }
        Ok(rows?)
    }

    /// Wipes the bar, and warns of an empty source, and of bad rows with their `consequence`.
    pub(crate) fn finish(self, consequence: &str) -> Summary {
        self.bar.finish_and_clear();
        let summary = self.reader.summary();
        if summary.read == 0 {
            output::warn("the source has no rows");
        }
        if summary.rejected > 0 {
            let rows = show::counted(summary.rejected, "bad row");
            output::warn(&format!("skipped {rows}, {consequence}"));
        }
        summary
    }

    /// Finishes, and also warns if the filter `name` gained nothing or removed keys are back.
    pub(crate) fn report(self, name: &str, done: &RowsInserted) -> Report {
        let RowsInserted { inserted, skipped_expired: expired, skipped_removed, revived, .. } =
            *done;
        let Summary { files, read, rejected, passed_over, paths_left_out } =
            self.finish("whose keys may be reported absent");
        if inserted == 0 && expired > 0 && skipped_removed == 0 {
            output::warn(&format!(
                "NOTHING WAS INSERTED: every row is older than the retention of {name}; check \
                 --time-column and --time-format with --dry-run"
            ));
        }
        if revived > 0 {
            output::warn(&removals::revival_warning(revived, "row"));
        }
        let text = format!(
            "read {} from {}: {} inserted, {} expired{}{}, {} rejected",
            show::counted(read, "row"),
            show::counted(files, "file") + &left_out_clause(paths_left_out),
            show::count(inserted),
            show::count(expired),
            removals::skipped_clause(skipped_removed),
            passed_over_clause(passed_over),
            show::count(rejected),
        );
        let json = json!({
            "name": name,
            "files": files,
            "paths_left_out": paths_left_out,
            "read": read,
            "inserted": inserted,
            "expired": expired,
            "skipped_removed": skipped_removed,
            "revived": revived,
            "passed_over": passed_over,
            "rejected": rejected,
        });
        Report { text, json }
    }
}

/// A part of a summary, which is left out where no row was.
pub(crate) fn passed_over_clause(rows: u64) -> String {
    if rows == 0 { String::new() } else { format!(", {} passed over", show::count(rows)) }
}

fn left_out_clause(paths: u64) -> String {
    if paths == 0 { String::new() } else { format!(" ({} left out)", show::counted(paths, "path")) }
}

pub(crate) fn warn_if_undated(name: &str, retention: Option<Duration>, source: &Source) {
    if retention.is_some() && !source.has_times() {
        output::warn(&format!(
            "{name} has a retention but there is no --time-column, so old rows count as seen now"
        ));
    }
}

/// What a command takes from each row. As a number, it is the columns in a dry run's table.
#[derive(Clone, Copy)]
pub(crate) enum Shown {
    Scopes = 1,
    Keys = 2,
    Events = 3,
}

/// Shows how a source would be read. It reads one message's worth of rows, so that it is quick on
/// any source.
pub(crate) fn dry_run(source: &Source, shown: Shown, global: &Global) -> Result<(), Error> {
    let mut reader = source.open(CancellationToken::new())?;
    let rows = reader.next_rows();
    reader.take_warnings().iter().for_each(|warning| output::warn(warning));
    let rows = rows?.unwrap_or_default();
    let Summary { read, rejected, passed_over, paths_left_out, .. } = reader.summary();
    let format = reader.first_format.as_deref().unwrap_or("empty");
    let time = |millis| Some(Timestamp::from_millisecond(millis).ok()?.to_string());
    let keys = rows.iter().take(KEYS_SHOWN);
    let keys = keys.map(|(scope, item, millis)| (scope, item, millis.and_then(time)));

    if global.json {
        let text = String::from_utf8_lossy;
        let keys = keys.map(
            |(scope, item, time)| json!({ "scope": text(scope), "item": text(item), "time": time }),
        );
        return output::json(&json!({
            "format": format,
            "files": reader.total_files(),
            "paths_left_out": paths_left_out,
            "bytes": reader.total_bytes,
            "read": read,
            "passed_over": passed_over,
            "rejected": rejected,
            "keys": keys.collect::<Vec<_>>(),
        }));
    }
    let size = reader.total_bytes.map(|bytes| format!(", {}", show::bytes(bytes)));
    let extent = if rows.is_full() { "the first" } else { "all" };
    let (rows_read, passed_over) = (show::counted(read, "row"), passed_over_clause(passed_over));
    let facts = output::fields(vec![
        (
            "source",
            show::counted(reader.total_files(), "file")
                + &left_out_clause(paths_left_out)
                + &size.unwrap_or_default(),
        ),
        ("format", format.into()),
        ("checked", format!("{extent} {rows_read}{passed_over}, {rejected} rejected")),
    ]);
    let quoted = |id| format!("\"{}\"", excerpt(id));
    let rows = keys.map(|(scope, item, time)| {
        let cells = [quoted(scope), quoted(item), time.unwrap_or_else(|| "now".into())];
        cells[..shown as usize].to_vec()
    });
    let titles = &["SCOPE", "ITEM", "TIME"][..shown as usize];
    output::line(&format!("{facts}\n\n{}", output::titled_table(titles, rows)))
}
