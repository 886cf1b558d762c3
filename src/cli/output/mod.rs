//! Writing results and messages, to streams that may be closed.

pub(super) mod answers;
pub(super) mod describe;
pub(super) mod download;
mod explanation;
pub(super) mod logging;
pub(super) mod new_lines;
pub(super) mod progress;
pub(super) mod reader;
pub(super) mod removals;
pub(super) mod skipped;
pub(super) mod wrong_scope;

use std::io::{self, Write};

use serde_json::Value;

use super::Error;

/// Writes to standard output, and flushes it.
pub(crate) fn bytes(bytes: &[u8]) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|cause| match cause.kind() {
        io::ErrorKind::BrokenPipe => Error::OutputClosed,
        _ => Error::Failed(format!("cannot write to standard output: {cause}")),
    })
}

pub(crate) fn line(text: &str) -> Result<(), Error> {
    bytes(format!("{text}\n").as_bytes())
}

pub(crate) fn json(value: &Value) -> Result<(), Error> {
    line(&format!("{value:#}"))
}

pub(crate) fn warn(message: &str) {
    note("warning", message);
}

/// Writes one line to standard error. If that fails, there is nowhere left to say so.
pub(crate) fn note(label: &str, message: &str) {
    let message = message.replace(char::is_control, " ");
    let _ = io::stderr().write_all(format!("{label}: {message}\n").as_bytes());
}

/// Lines up cells in columns. A row's last cell may be long without widening its column.
pub(crate) fn table<Row: AsRef<[String]>>(rows: &[Row]) -> String {
    let mut widths = Vec::new();
    for row in rows.iter().map(Row::as_ref) {
        widths.resize(widths.len().max(row.len()), 0);
        for (width, cell) in widths.iter_mut().zip(&row[..row.len().saturating_sub(1)]) {
            *width = cell.chars().count().max(*width);
        }
    }
    let line = |row: &Row| {
        let cells = row.as_ref().iter().zip(&widths);
        let line: String = cells.map(|(cell, &width)| format!("{cell:width$}  ")).collect();
        line.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A table of labels and values.
pub(crate) fn fields(fields: Vec<(&str, String)>) -> String {
    table(&fields.into_iter().map(|(label, value)| [label.into(), value]).collect::<Vec<_>>())
}

/// A table whose first row is `titles`.
pub(crate) fn titled_table(titles: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let titles = titles.iter().map(|&title| title.into()).collect();
    table(&std::iter::once(titles).chain(rows).collect::<Vec<_>>())
}
