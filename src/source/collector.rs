//! Where every format's rows end up: checked, counted and packed.

use super::error::{Error, Place, Reason};
use super::ids::{self, IdRules};
use super::options::Source;
use super::role::{PerRole, Role};
use super::time::{Stamp, TimeParser};
use crate::limits::SOURCE_WARNINGS_MAX;
use crate::model::Rows;

/// Counts of what a reader has read so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Summary {
    /// Files opened.
    pub(crate) files: u64,
    /// Rows, good and bad. Headers and empty rows do not count.
    pub(crate) read: u64,
    /// Bad rows.
    pub(crate) rejected: u64,
}

/// One cell of a row.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    /// No column was chosen for this role.
    Unused,
    /// Empty for a null. A number is its digits.
    Text(&'a [u8]),
    /// An id that skips the checks of text: it is binary, or is already known to pass them.
    Binary(&'a [u8]),
    Stamp(Stamp),
}

/// One open file.
pub(super) trait FileRows: Send {
    /// Adds rows until the collector is full, and returns whether the file may have more.
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error>;
}

/// A file's rows, and the format that was detected, in words for people.
pub(super) type OpenFile = (Box<dyn FileRows>, String);

pub(super) struct Collector {
    pub(super) rows: Rows,
    /// The most rows in a batch. [`Rows::is_full`] may end one sooner.
    pub(super) batch_rows: usize,
    pub(super) summary: Summary,
    /// The file being read, for messages.
    pub(super) file: String,
    pub(super) warnings: Vec<String>,
    warnings_given: usize,
    is_of_scopes: bool,
    fixed_scope: String,
    ids: IdRules,
    times: TimeParser,
    max_bad_rows: u64,
}

impl Collector {
    pub(super) fn new(source: &Source) -> Self {
        Self {
            rows: Rows::default(),
            batch_rows: usize::MAX,
            summary: Summary::default(),
            file: String::new(),
            warnings: Vec::new(),
            warnings_given: 0,
            is_of_scopes: source.is_of_scopes,
            fixed_scope: source.scope.clone().unwrap_or_default(),
            ids: source.ids,
            times: TimeParser::new(source.time_format.clone(), source.time_zone.clone()),
            max_bad_rows: source.max_bad_rows,
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.rows.is_full() || self.rows.len() >= self.batch_rows
    }

    /// Adds a row, or counts it as bad. It fails only once there are more bad rows than allowed.
    #[inline(always)]
    pub(super) fn add(&mut self, place: Place, values: PerRole<Value<'_>>) -> Result<(), Error> {
        self.push(values).or_else(|error| self.reject(place, error))
    }

    /// Adds a row. A bad one is an error, and is not counted.
    #[inline(always)]
    pub(super) fn push(&mut self, [item, scope, time]: PerRole<Value<'_>>) -> Result<(), Error> {
        let item = match item {
            Value::Unused if self.is_of_scopes => &[],
            item => self.id(Role::Item, item)?,
        };
        let scope = match scope {
            Value::Unused => self.fixed_scope.as_bytes(),
            scope => self.id(Role::Scope, scope)?,
        };
        let millis = match time {
            Value::Unused => None,
            Value::Text(text) | Value::Binary(text) => Some(self.times.parse(text)?),
            Value::Stamp(stamp) => Some(self.times.convert(stamp)?),
        };
        self.rows.push_millis(scope, item, millis);
        self.summary.read += 1;
        Ok(())
    }

    #[inline(always)]
    fn id<'a>(&self, role: Role, value: Value<'a>) -> Result<&'a [u8], Error> {
        match value {
            Value::Text(text) => self.ids.text(role, text),
            Value::Binary(bytes) => ids::check_length(role, bytes),
            Value::Unused | Value::Stamp(_) => Err(Reason::Empty(role).into()),
        }
    }

    /// Counts a bad row, and fails unless it is allowed.
    #[cold]
    pub(super) fn reject(&mut self, place: Place, error: Error) -> Result<(), Error> {
        self.summary.read += 1;
        self.summary.rejected += 1;
        if self.summary.rejected > self.max_bad_rows {
            return Err(error.at(place).too_many(self.max_bad_rows));
        }
        if self.warnings_given <= SOURCE_WARNINGS_MAX {
            // A server logs its warnings, so they must not quote the file.
            self.warn(format!("skipped {}", error.at(place).in_file(&self.file).without_values()));
        }
        Ok(())
    }

    pub(super) fn warn(&mut self, warning: String) {
        if self.warnings_given < SOURCE_WARNINGS_MAX {
            self.warnings.push(warning);
        } else if self.warnings_given == SOURCE_WARNINGS_MAX {
            self.warnings.push("further warnings about the source are not shown".into());
        }
        self.warnings_given += 1;
    }
}
