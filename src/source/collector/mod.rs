//! Where every format's rows end up: checked, counted and packed.

mod choosing;
mod id_checks;

use super::columns::{EACH, Wanted};
use super::conditions::Chooser;
use super::error::{Error, Place, Reason};
use super::ids::IdRules;
use super::options::Source;
use super::role::{PerRole, ROLES, Role};
use super::row::Row;
use super::spelling::Spelling;
use super::time::TimeParser;
use super::value::Value;
use super::warnings::{Doubt, Warnings};
use crate::model::Rows;

/// Counts of what a reader has read so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Summary {
    /// Files opened.
    pub(crate) files: u64,
    /// Rows, good, bad and passed over. Each element of a list is one. Headers and blank lines are
    /// none.
    pub(crate) read: u64,
    /// Bad rows.
    pub(crate) rejected: u64,
    /// Rows that `--where` or `--skip-empty` has left out, or whose list is empty.
    pub(crate) passed_over: u64,
    /// Files and folders that `--exclude` or `--where` has left out.
    pub(crate) paths_left_out: u64,
}

impl Summary {
    pub(super) fn good_rows(self) -> u64 {
        self.read - self.rejected - self.passed_over
    }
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
    pub(super) warnings: Warnings,
    /// Whether the file is of a kind that may have backslash escapes, and no option says if it does.
    pub(super) may_have_escapes: bool,
    /// The first field, since this was taken, for the lack of which a row was passed over. It may have
    /// been renamed.
    pub(super) lacking: Option<String>,
    /// How many rows have been passed over for such a lack.
    pub(super) rows_lacking: u64,
    choosers: Vec<Chooser>,
    skip_empty: bool,
    is_of_scopes: bool,
    fixed_scope: String,
    ids: IdRules,
    has_trimmed_binary: bool,
    has_true_binary: bool,
    spellings: [Option<Spelling>; 2],
    /// Room for the item and the scope in their new spellings.
    spelled: [Vec<u8>; 2],
    times: TimeParser,
    /// `None` for a topic, which counts unreadable messages itself.
    pub(super) max_bad_rows: Option<u64>,
    /// Without `max_bad_rows`, the first bad row's fault since this was last taken.
    pub(super) first_fault: Option<Error>,
}

impl Collector {
    pub(super) fn new(source: &Source) -> Self {
        Self {
            rows: Rows::default(),
            batch_rows: usize::MAX,
            summary: Summary::default(),
            file: String::new(),
            warnings: Warnings::default(),
            may_have_escapes: false,
            choosers: source.conditions.iter().map(Chooser::new).collect(),
            lacking: None,
            rows_lacking: 0,
            skip_empty: source.skip_empty,
            is_of_scopes: source.is_of_scopes,
            fixed_scope: source.scope.clone().unwrap_or_default(),
            ids: source.ids,
            has_trimmed_binary: false,
            has_true_binary: false,
            spellings: source.spellings,
            spelled: Default::default(),
            times: TimeParser::new(source.time_format.clone(), source.time_zone.clone()),
            max_bad_rows: Some(source.max_bad_rows),
            first_fault: None,
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.rows.is_full() || self.rows.len() >= self.batch_rows
    }

    /// Whether rows may go to [`Self::add_as_it_is`], since no option chooses or respells them.
    pub(super) fn takes_rows_as_they_are(&self) -> bool {
        self.choosers.is_empty() && !self.skip_empty && self.spellings == [None; 2]
    }

    /// Gives the row one of its cells.
    #[inline(always)]
    pub(super) fn put<'a>(
        &mut self,
        row: &mut Row<'a>,
        wanted: &'a Wanted,
        cell: Result<Value<'a>, Error>,
    ) {
        match (cell, wanted.role) {
            (cell, Role::Where) => self.choose(row, wanted, cell),
            (Ok(Value::List), role) => {
                row.fault = Some(Reason::List(role, format!("{}{EACH}", wanted.name)).into());
            }
            (Ok(Value::Absent), role) => {
                row.values[role as usize] = Value::NULL;
                row.missing = row.missing.or((!row.is_left_out).then_some(wanted));
            }
            (Ok(value), role) => row.values[role as usize] = value,
            (Err(error), _) => row.fault = Some(error),
        }
    }

    /// Adds a row, passes over it, or counts it as bad. It fails only once there are more bad rows
    /// than allowed. The row is borrowed, since moving it just after its cells were written is slow.
    #[inline(always)]
    pub(super) fn add(&mut self, place: Place, row: &mut Row<'_>) -> Result<(), Error> {
        if row.is_left_out || (self.skip_empty && self.lacks_id(&row.values)) {
            row.missing.into_iter().for_each(|wanted| self.note_lack(wanted));
            self.pass_over();
            return Ok(());
        }
        let pushed = match (row.fault.take(), row.missing, self.spellings) {
            (None, None, [None, None]) => self.push_as_it_is(&row.values),
            (None, None, _) => self.push_respelled(row.values),
            (Some(fault), ..) => Err(fault),
            (None, Some(Wanted { name, role, .. }), _) => {
                let reason = Reason::NoSuchField(name.clone(), *role);
                Err(if row.event.is_empty() { reason.into() } else { reason.found(row.event) })
            }
        };
        pushed.or_else(|error| self.reject(place, error))
    }

    /// Like [`Self::add`], for the fast path.
    #[inline(always)]
    pub(super) fn add_as_it_is(
        &mut self,
        place: Place,
        values: PerRole<Value<'_>>,
    ) -> Result<(), Error> {
        self.push_as_it_is(&values).or_else(|error| self.reject(place, error))
    }

    pub(super) fn pass_over(&mut self) {
        self.summary.read += 1;
        self.summary.passed_over += 1;
    }

    #[inline(never)]
    fn push_respelled(&mut self, values: PerRole<Value<'_>>) -> Result<(), Error> {
        let mut spelled = std::mem::take(&mut self.spelled);
        let mut values = values;
        for ((role, spelling), id) in ROLES.into_iter().zip(self.spellings).zip(&mut spelled) {
            if let Some(spelling) = spelling {
                values[role as usize] = spelling.apply(role, values[role as usize], id)?;
            }
        }
        let pushed = self.push_as_it_is(&values);
        self.spelled = spelled;
        pushed
    }

    #[inline(always)]
    fn push_as_it_is(&mut self, [item, scope, time]: &PerRole<Value<'_>>) -> Result<(), Error> {
        let item = match item {
            Value::Absent if self.is_of_scopes => &[],
            item => self.id(Role::Item, item)?,
        };
        let scope = match scope {
            Value::Absent => self.fixed_scope.as_bytes(),
            scope => self.id(Role::Scope, scope)?,
        };
        let millis = match *time {
            Value::Absent => None,
            Value::Text(text) | Value::Plain(text) | Value::Binary(text) | Value::Float(text) => {
                Some(self.times.parse(text)?)
            }
            Value::Stamp(stamp) => Some(self.times.convert(stamp)?),
            Value::Boolean(_) | Value::List => {
                return Err(Reason::WrongType(Role::Time, "a boolean or a list").into());
            }
        };
        self.rows.push_millis(scope, item, millis);
        self.summary.read += 1;
        Ok(())
    }

    /// Counts a bad row, and fails unless it is allowed.
    #[cold]
    pub(super) fn reject(&mut self, place: Place, error: Error) -> Result<(), Error> {
        self.summary.read += 1;
        self.summary.rejected += 1;
        let Some(allowed) = self.max_bad_rows else {
            self.first_fault.get_or_insert(error);
            return Ok(());
        };
        if self.summary.rejected > allowed {
            return Err(error.at(place).too_many(allowed));
        }
        if self.warnings.has_room() {
            let problem = error.at(place).in_file(&self.file).without_values();
            self.warnings.add(format!("skipped {problem}"));
        }
        Ok(())
    }

    /// Judges the whole of a source, after its last row.
    pub(super) fn finish(&mut self) -> Result<(), Error> {
        self.warn_of_conditions();
        let passed_over = self.summary.passed_over;
        match passed_over > 0 && self.summary.good_rows() == 0 {
            true => Err(Reason::NothingChosen(passed_over).into()),
            false => Ok(()),
        }
    }

    pub(super) fn doubt(&mut self, doubt: Doubt) {
        self.warnings.doubt(&self.file, doubt);
    }
}
