//! The flags that say what to read and how, which `import`, `rebuild` and in part others share.

use std::time::Duration;

use super::parse;
use crate::cli::Error;
use crate::io::show::excerpt;
use crate::source::{Command, Source};

/// A key of [`Source::set`], and its value if the flag was given.
pub(crate) type Setting<'a> = (&'static str, Option<&'a str>);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Source options")]
pub(crate) struct SourceFlags {
    /// Files, folders, globs, s3://, gs:// or az:// URLs, or - for standard input
    #[arg(required_unless_present = "exec", value_name = "FILE", help_heading = None)]
    inputs: Vec<String>,
    #[command(flatten)]
    columns: ColumnFlags,
    #[command(flatten)]
    pub(crate) files: FileFlags,
}

// How files are fetched and cut into rows.
#[derive(Debug, clap::Args)]
pub(crate) struct FileFlags {
    /// Read this program's output in place of files, and fail unless it exits with 0. The line is split into words, with no shell
    #[arg(long, value_name = "'PROGRAM ARG...'")]
    pub(super) exec: Option<String>,
    /// How long that program may run [default: 1h]
    #[arg(long, value_name = "DURATION", requires = "exec", value_parser = parse::duration)]
    exec_timeout: Option<Duration>,
    /// Leave out files whose name or path matches; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// lines, csv, tsv, jsonl, parquet or avro [default: detected]
    #[arg(long)]
    format: Option<String>,
    /// What separates fields, such as ";", "::" or tab [default: detected]
    #[arg(long, value_name = "TEXT")]
    delimiter: Option<String>,
    /// How a quoted field escapes a quote: double, backslash, or none for no quoting [default:
    /// double]
    #[arg(long, value_name = "STYLE")]
    quotes: Option<String>,
    /// backslash undoes the escapes of Postgres, ClickHouse, Redshift and Hive [default: none]
    #[arg(long, value_name = "backslash|none")]
    escapes: Option<String>,
    /// Whether the first row is a header, when columns are given as numbers
    #[arg(long, value_name = "yes|no")]
    header: Option<String>,
    /// Lines to pass over at the top of each text file
    #[arg(long, value_name = "N")]
    skip_lines: Option<String>,
    /// Accept rows with more or fewer fields than the others
    #[arg(long)]
    ragged_rows: bool,
    /// Bad rows to skip, with a warning, before failing [default: 0]
    #[arg(long, value_name = "N")]
    max_bad_rows: Option<String>,
    /// A setting of the object store, such as endpoint=http://localhost:8333; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    store_option: Vec<String>,
    /// Show the detected format and the first keys, without a server
    #[arg(long)]
    pub(crate) dry_run: bool,
}

// The source flags that `ingest` takes too. A doc comment here would replace the commands' help.
#[derive(Debug, clap::Args)]
pub(crate) struct ColumnFlags {
    /// The items' column: a name, a dotted path or a number from 1; ids[] or views[].id for a list [default for files: each whole line]
    #[arg(long, value_name = "COLUMN")]
    item_column: Option<String>,
    /// Spell items as an application would send them: integer, uuid or objectid
    #[arg(long, value_name = "KIND")]
    item_as: Option<String>,
    /// The scopes' column, such as the user
    #[arg(long, value_name = "COLUMN")]
    scope_column: Option<String>,
    /// One scope for all rows
    #[arg(long)]
    scope: Option<String>,
    /// The column that says when each item was seen, or folders as year/month/day/hour [default: now]
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// How times are written, such as "%d/%m/%Y %H:%M" [default: Unix time, RFC 3339 or SQL]
    #[arg(long, value_name = "FORMAT")]
    time_format: Option<String>,
    /// The zone of times that name none, such as Europe/Paris or +05:30 [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    time_zone: Option<String>,
    #[command(flatten)]
    ids: IdFlags,
}

// Which rows are taken, and how their text becomes ids.
#[derive(Debug, clap::Args)]
pub(crate) struct IdFlags {
    /// The text's encoding, such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long)]
    encoding: Option<String>,
    /// Remove white space around items and scopes
    #[arg(long)]
    trim_ids: bool,
    /// Take ids that look damaged, such as 1.2E+17 or NULL, as they are
    #[arg(long)]
    keep_odd_ids: bool,
    /// Take only rows with this value, or without it; may be repeated. Several = for one column mean any of them
    #[arg(long = "where", value_name = "COLUMN=VALUE|COLUMN!=VALUE")]
    conditions: Vec<String>,
    /// Pass over rows that have no item or no scope
    #[arg(long)]
    skip_empty: bool,
    /// Spell scopes as an application would send them: integer, uuid or objectid
    #[arg(long, value_name = "KIND")]
    scope_as: Option<String>,
}

impl ColumnFlags {
    pub(crate) fn options(&self) -> impl Iterator<Item = Setting<'_>> {
        let columns = [
            ("item_column", self.item_column.as_deref()),
            ("item_as", self.item_as.as_deref()),
            ("scope_column", self.scope_column.as_deref()),
            ("scope", self.scope.as_deref()),
            ("time_column", self.time_column.as_deref()),
            ("time_format", self.time_format.as_deref()),
            ("time_zone", self.time_zone.as_deref()),
        ];
        columns.into_iter().chain(self.ids.options())
    }
}

impl IdFlags {
    pub(super) fn options(&self) -> impl Iterator<Item = Setting<'_>> {
        let flags = [
            ("encoding", self.encoding.as_deref()),
            ("trim_ids", self.trim_ids.then_some("yes")),
            ("keep_odd_ids", self.keep_odd_ids.then_some("yes")),
            ("scope_as", self.scope_as.as_deref()),
            ("skip_empty", self.skip_empty.then_some("yes")),
        ];
        flags.into_iter().chain(repeated("where", &self.conditions))
    }
}

pub(super) fn repeated<'a>(
    key: &'static str,
    values: &'a [String],
) -> impl Iterator<Item = Setting<'a>> {
    values.iter().map(move |value| (key, Some(&**value)))
}

pub(crate) fn invalid(key: &str, value: &str, reason: &str) -> Error {
    let (flag, value) = (key.replace('_', "-"), excerpt(value.as_bytes()));
    Error::Usage(format!("invalid value '{value}' for --{flag}: {reason}"))
}

impl SourceFlags {
    pub(crate) fn source(&self) -> Result<Source, Error> {
        self.files.complete(Source::default(), &self.inputs, self.columns.options())
    }
}

impl FileFlags {
    /// Gives a source its inputs, the `settings` and these flags, and checks it.
    pub(super) fn complete<'a>(
        &'a self,
        mut source: Source,
        inputs: &[String],
        settings: impl Iterator<Item = Setting<'a>>,
    ) -> Result<Source, Error> {
        source.inputs = inputs.to_vec();
        let command = self.exec.as_ref().map(|line| Command::parse(line, self.exec_timeout));
        source.command =
            command.transpose().map_err(|why| Error::Usage(format!("--exec: {why}")))?;
        for (key, value) in settings.chain(self.options()) {
            let Some(value) = value else { continue };
            source.set(key, value).map_err(|reason| invalid(key, value, &reason))?;
        }
        // The values may be secrets, so no message repeats them.
        for option in &self.store_option {
            let Some((key, value)) = option.split_once('=') else {
                return Err(Error::Usage("--store-option takes KEY=VALUE".into()));
            };
            source.store.set(key, value).map_err(|reason| {
                Error::Usage(format!("--store-option {}: {reason}", excerpt(key.as_bytes())))
            })?;
        }
        source.check().map_err(Error::Usage)?;
        Ok(source)
    }

    /// The key of a flag that was given.
    pub(super) fn any_given(&self) -> Option<&'static str> {
        let set = self.options().find_map(|(key, value)| value.and(Some(key)));
        set.or(self.store_option.first().and(Some("store_option")))
            .or(self.dry_run.then_some("dry_run"))
    }

    fn options(&self) -> impl Iterator<Item = Setting<'_>> {
        let flags = [
            ("format", self.format.as_deref()),
            ("delimiter", self.delimiter.as_deref()),
            ("quotes", self.quotes.as_deref()),
            ("escapes", self.escapes.as_deref()),
            ("header", self.header.as_deref()),
            ("skip_lines", self.skip_lines.as_deref()),
            ("ragged_rows", self.ragged_rows.then_some("yes")),
            ("max_bad_rows", self.max_bad_rows.as_deref()),
        ];
        flags.into_iter().chain(repeated("exclude", &self.exclude))
    }
}
