//! What to read and how: the options that the command line and the config file share.

use std::fmt;
use std::path::PathBuf;

use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::columns::{Column, Columns, Wanted};
use super::command::Command;
use super::conditions::Condition;
use super::ids::IdRules;
use super::role::{PerRole, ROLES, Role};
use super::spelling::Spelling;
use super::time;
use crate::io::object_store::{Location, StoreOptions, without_secrets};
use crate::io::option_value::{count, yes_or_no};
use crate::io::pattern;
use crate::limits::{DELIMITER_BYTES_MAX, EXCLUDES_MAX, KEY_BYTES_MAX};

/// The input that stands for standard input.
pub(super) const STDIN: &str = "-";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Lines,
    Csv,
    Tsv,
    JsonLines,
    Parquet,
    Avro,
}

/// How a quote is written inside a quoted field, if fields are quoted at all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Quotes {
    Double,
    Backslash,
    None,
}

/// Inputs and the options for reading them. What is not set is detected in each file.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Source {
    /// Files, folders, globs, URLs of objects, or `-` for standard input.
    pub(crate) inputs: Vec<String>,
    /// A program whose output is read in place of any inputs.
    pub(crate) command: Option<Command>,
    /// What relative paths start from. It is kept apart so that it is never taken for a glob.
    pub(crate) folder: PathBuf,
    /// Globs of files to leave out.
    pub(super) excludes: Vec<String>,
    pub(super) columns: PerRole<Option<Column>>,
    /// Each row is a scope, and its item is empty.
    pub(crate) is_of_scopes: bool,
    pub(super) scope: Option<String>,
    pub(super) conditions: Vec<Condition>,
    pub(super) skip_empty: bool,
    pub(super) time_format: Option<String>,
    pub(super) time_zone: Option<TimeZone>,
    pub(super) format: Option<Format>,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) delimiter: Option<String>,
    pub(super) quotes: Option<Quotes>,
    /// Whether a backslash starts an escape. Unless it is given, it does not.
    pub(super) escapes: Option<bool>,
    pub(super) header: Option<bool>,
    pub(super) skip_lines: u64,
    pub(super) ragged_rows: bool,
    pub(super) ids: IdRules,
    /// For the item and the scope.
    pub(super) spellings: [Option<Spelling>; 2],
    pub(super) max_bad_rows: u64,
    /// The options of the object store, such as `endpoint` or `region`.
    pub(crate) store: StoreOptions,
    /// For the fingerprint: the sum of the options' hashes, which does not depend on their order.
    pub(super) options_hash: u64,
}

/// It leaves out whatever may hold a secret.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inputs: Vec<_> = self.inputs.iter().map(|input| without_secrets(input)).collect();
        let mut source = f.debug_struct("Source");
        source.field("inputs", &inputs).field("columns", &self.columns).finish_non_exhaustive()
    }
}

impl Source {
    /// The keys of [`set`](Self::set) that apply to a topic's events too.
    pub(super) const ROW_KEYS: [&str; 13] = [
        "item_column",
        "scope_column",
        "scope",
        "time_column",
        "time_format",
        "time_zone",
        "where",
        "skip_empty",
        "encoding",
        "trim_ids",
        "keep_odd_ids",
        "item_as",
        "scope_as",
    ];

    /// Those that apply only to files.
    const FILE_KEYS: [&str; 9] = [
        "exclude",
        "format",
        "delimiter",
        "quotes",
        "escapes",
        "header",
        "skip_lines",
        "ragged_rows",
        "max_bad_rows",
    ];

    /// The keys of a source or a topic that may be set several times, each adding to the others.
    pub(crate) const LIST_KEYS: [&str; 3] = ["where", "exclude", "skip_schema"];

    /// The keys that [`set`](Self::set) takes.
    pub(crate) fn keys() -> Vec<&'static str> {
        [&Self::ROW_KEYS[..], &Self::FILE_KEYS].concat()
    }

    /// Sets an option. The message of a refusal leaves naming the key to the caller.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        match key {
            "item_column" => self.columns[Role::Item as usize] = Some(Column::parse(value)?),
            "scope_column" => self.columns[Role::Scope as usize] = Some(Column::parse(value)?),
            "time_column" => self.columns[Role::Time as usize] = Some(Column::parse(value)?),
            "scope" if value.len() > KEY_BYTES_MAX => {
                return Err(format!("a scope may have at most {KEY_BYTES_MAX} bytes"));
            }
            "scope" => self.scope = Some(value.into()),
            "where" => Condition::add(&mut self.conditions, value)?,
            "exclude" if self.excludes.len() == EXCLUDES_MAX => {
                return Err(format!("the limit is {EXCLUDES_MAX} globs"));
            }
            "exclude" => self.excludes.push(exclude(value)?),
            "skip_empty" => self.skip_empty = yes_or_no(value)?,
            "time_format" => self.time_format = Some(time::checked_format(value)?),
            "time_zone" => self.time_zone = Some(time::zone(value)?),
            "format" => self.format = Some(format(value)?),
            "encoding" => self.encoding = Some(encoding(value)?),
            "delimiter" => self.delimiter = Some(delimiter(value)?),
            "quotes" => self.quotes = Some(quotes(value)?),
            "escapes" => self.escapes = Some(escapes(value)?),
            "item_as" => self.spellings[Role::Item as usize] = Some(Spelling::parse(value)?),
            "scope_as" => self.spellings[Role::Scope as usize] = Some(Spelling::parse(value)?),
            "header" => self.header = Some(yes_or_no(value)?),
            "skip_lines" => self.skip_lines = count(value)?,
            "ragged_rows" => self.ragged_rows = yes_or_no(value)?,
            "trim_ids" => self.ids.trim = yes_or_no(value)?,
            "keep_odd_ids" => self.ids.keep_odd = yes_or_no(value)?,
            "max_bad_rows" => self.max_bad_rows = count(value)?,
            _ => {
                return Err(format!("unknown option; expected one of {}", Self::keys().join(", ")));
            }
        }
        // A new fingerprint causes a rebuild. Raising `max_bad_rows` only gets a failed run through,
        // so it is no reason to repeat one that succeeded.
        if key != "max_bad_rows" {
            self.options_hash = self.options_hash.wrapping_add(hash_texts([key, value], 0));
        }
        Ok(())
    }

    /// Changes with what is read and how, but not with credentials or the config file's place. It
    /// is never 0.
    pub(crate) fn fingerprint(&self) -> u64 {
        let places = self.inputs.iter().map(String::as_str).chain(self.store.endpoints());
        let words =
            self.command.iter().flat_map(|it| [&it.program].into_iter().chain(&it.arguments));
        hash_texts(places.chain(words.map(String::as_str)), self.options_hash).max(1)
    }

    /// Whether rows carry their own times.
    pub(crate) fn has_times(&self) -> bool {
        self.has(Role::Time)
    }

    /// Whether rows carry their own scopes.
    pub(crate) fn has_scopes(&self) -> bool {
        self.has(Role::Scope)
    }

    /// What a whole line is, and so the column that any table needs.
    pub(super) fn main_role(&self) -> Role {
        if self.is_of_scopes { Role::Scope } else { Role::Item }
    }

    /// Finds the mistakes that show without reading anything.
    pub(crate) fn check(&self) -> Result<(), String> {
        match (self.inputs.is_empty(), &self.command) {
            (true, None) => return Err("name at least one file, folder or URL to read".into()),
            (false, Some(_)) => return Err("read files or a program's output, not both".into()),
            (true, Some(_)) if !self.excludes.is_empty() => {
                return Err("a program's output has no files for --exclude to leave out".into());
            }
            _ => {}
        }
        self.check_options()?;
        let mut providers = Vec::new();
        for input in &self.inputs {
            if input.is_empty() {
                return Err("an input's name is empty".into());
            }
            providers.extend(Location::parse(input)?.map(|location| location.provider));
        }
        self.store.check(&providers)
    }

    pub(super) fn check_options(&self) -> Result<(), String> {
        let [item, scope, time] = ROLES.map(|role| self.has(role));
        let table_options = self.delimiter.is_some() || self.quotes.is_some() || self.ragged_rows;
        let is_table = matches!(self.format, None | Some(Format::Csv | Format::Tsv));
        let is_lines = self.format == Some(Format::Lines);
        let has_columns = scope || time || !self.conditions.is_empty();
        let needs_column = has_columns || table_options || (self.format.is_some() && !is_lines);
        let mistake = if self.inputs.iter().filter(|input| *input == STDIN).count() > 1 {
            "standard input can be read only once"
        } else if scope && self.scope.is_some() {
            "give --scope or --scope-column, not both"
        } else if self.scope.is_some() && self.spellings[Role::Scope as usize].is_some() {
            "--scope-as is for scopes that are read; write --scope as the application does"
        } else if self.is_escaped() && self.delimiter.as_ref().is_some_and(|it| it.contains('\\')) {
            "with --escapes backslash, the delimiter cannot have a backslash"
        } else if is_lines && (item || has_columns) {
            "--format lines has no columns to choose"
        } else if table_options && !is_table {
            "--delimiter, --quotes and --ragged-rows are for CSV and TSV only"
        } else if needs_column && !self.has(self.main_role()) {
            let role = self.main_role();
            return Err(format!("name the column of the {role}s with --{role}-column"));
        } else if !time && (self.time_format.is_some() || self.time_zone.is_some()) {
            "--time-format and --time-zone need --time-column"
        } else if !self.lists_are_nested() {
            "the item and the scope cannot be in different lists, and --time-column and --where \
             can name only lists that one of those is in"
        } else {
            return Ok(());
        };
        Err(mistake.into())
    }

    pub(super) fn has(&self, role: Role) -> bool {
        self.columns[role as usize].is_some()
    }

    pub(super) fn is_escaped(&self) -> bool {
        self.escapes == Some(true)
    }

    /// Whether each element of the innermost list makes one row, with one value for each column.
    fn lists_are_nested(&self) -> bool {
        let lists: Vec<_> = self.wanted("").map(|it| (it.role, it.column.lists())).collect();
        let of_ids = lists.iter().filter(|(role, _)| matches!(role, Role::Item | Role::Scope));
        let deepest = of_ids.map(|(_, lists)| &lists[..]).max_by_key(|lists| lists.len());
        lists.iter().all(|(_, lists)| deepest.unwrap_or_default().starts_with(lists))
    }

    /// The columns to look for in the file at `path`.
    pub(super) fn columns_of(&self, path: &str) -> Columns {
        Columns::new(self.wanted(path).collect())
    }

    fn wanted(&self, path: &str) -> impl Iterator<Item = Wanted> {
        let parts = ROLES.into_iter().zip(&self.columns);
        let parts =
            parts.filter_map(|(role, column)| Some(Wanted::new(role, column.as_ref()?, path)));
        let conditions = self.conditions.iter().enumerate().map(|(condition, it)| Wanted {
            condition,
            ..Wanted::new(Role::Where, &it.column, path)
        });
        parts.chain(conditions)
    }
}

fn hash_texts<'a>(texts: impl IntoIterator<Item = &'a str>, seed: u64) -> u64 {
    texts.into_iter().fold(seed, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed))
}

fn format(value: &str) -> Result<Format, String> {
    match &*value.to_ascii_lowercase() {
        "lines" => Ok(Format::Lines),
        "csv" => Ok(Format::Csv),
        "tsv" => Ok(Format::Tsv),
        "jsonl" | "ndjson" | "json" => Ok(Format::JsonLines),
        "parquet" => Ok(Format::Parquet),
        "avro" => Ok(Format::Avro),
        _ => Err("expected lines, csv, tsv, jsonl, parquet or avro".into()),
    }
}

fn encoding(value: &str) -> Result<&'static Encoding, String> {
    let labels = [value.into(), value.replace('_', "-"), value.replace(['-', '_'], "")];
    let known =
        labels.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    known.ok_or_else(|| "expected an encoding such as utf-8, utf-16le or windows-1252".into())
}

fn delimiter(value: &str) -> Result<String, String> {
    let delimiter = match value {
        "tab" | "\\t" => "\t",
        "space" => " ",
        "\\x01" | "\\001" | "\\u0001" => "\x01",
        other => other,
    };
    if !(1..=DELIMITER_BYTES_MAX).contains(&delimiter.len())
        || delimiter.contains(['"', '\n', '\r'])
    {
        return Err(format!(
            "expected 1 to {DELIMITER_BYTES_MAX} bytes with no quote or line break, such as ; or \
             :: or tab"
        ));
    }
    Ok(delimiter.into())
}

fn quotes(value: &str) -> Result<Quotes, String> {
    match value {
        "double" => Ok(Quotes::Double),
        "backslash" => Ok(Quotes::Backslash),
        "none" => Ok(Quotes::None),
        _ => Err("expected double, backslash or none".into()),
    }
}

fn escapes(value: &str) -> Result<bool, String> {
    match value {
        "backslash" => Ok(true),
        "none" => Ok(false),
        _ => Err("expected backslash or none".into()),
    }
}

fn exclude(glob: &str) -> Result<String, String> {
    if glob.is_empty() || glob.ends_with('/') {
        return Err("expected a glob of files, such as *.crc, or old/** for a folder".into());
    }
    let glob = glob.trim_start_matches("./");
    pattern::compile(glob).map(|_| glob.into())
}
