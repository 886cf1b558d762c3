//! A filter in this process. One that was exported by a partitioned cluster has a part for each
//! partition, and each key must go to its own part.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use bloomgate::Clock;
use bloomgate::bindings::partition_of;
use bloomgate::bloom::Key;
use bloomgate::filter::{Error, Filter};
use pyo3::prelude::*;

use crate::errors::Failure;
use crate::keys::{Keys, with_items};
use crate::table::Table;

/// Keys are taken this many at a time, so that their hashes stay in the cache and Ctrl-C is heeded.
pub(crate) const STEP_KEYS: usize = 1024;

pub(crate) struct Parts {
    /// Never empty.
    pub(crate) filters: Vec<Filter>,
    pub(crate) clock: Clock,
    /// If not, it needs no upkeep, and reading the clock would slow a single lookup by a third.
    can_expire: bool,
    made: Instant,
    /// The second after `made` in which upkeep was last done. It is only a hint: `Relaxed`.
    maintained: AtomicU64,
}

#[derive(Clone, Copy)]
pub(crate) enum Action {
    LookUp,
    /// With the event's time.
    Insert(Option<SystemTime>),
    /// With the cut-off.
    Remove(Option<SystemTime>),
}

impl Parts {
    pub(crate) fn new(filters: Vec<Filter>, clock: Clock) -> Self {
        let can_expire = filters
            .iter()
            .any(|it| it.spec().retention.is_some() || it.stats(clock.now()).layers > 0);
        Self { filters, clock, can_expire, made: Instant::now(), maintained: 0.into() }
    }

    /// There is no thread to let old keys go, so calls do it, once a second at most.
    pub(crate) fn maintain(&self) {
        if !self.can_expire {
            return;
        }
        let second = self.made.elapsed().as_secs();
        if self.maintained.load(Relaxed) != second {
            self.maintained.store(second, Relaxed);
            self.filters.iter().for_each(|filter| filter.maintain(self.clock.now()));
        }
    }

    pub(crate) fn of(&self, scope: &[u8], item: &[u8]) -> &Filter {
        match &self.filters[..] {
            [whole] => whole,
            parts => &parts[partition_of(scope, item, parts.len())],
        }
    }

    /// Acts on the items of one scope.
    pub(crate) fn act_on_items(
        &self,
        py: Python<'_>,
        action: Action,
        scope: &[u8],
        keys: &Keys,
    ) -> PyResult<Outcome> {
        if scope.is_empty() && self.filters.len() > 1 {
            return self.act_on_rows(py, action, &Table::of_items(keys.clone()));
        }
        let (filter, mut outcome) = (self.of(scope, b""), self.begin(action, keys.len()));
        let mut answers = Vec::new();
        for start in (0..keys.len()).step_by(STEP_KEYS) {
            py.check_signals()?;
            let step = || start..keys.len().min(start + STEP_KEYS);
            outcome.skipped += with_items!(keys, step(), |items| {
                self.act(action, filter, scope, items, &mut answers)
            })
            .map_err(Failure::from)?;
            outcome.maybe_present.extend(&answers);
        }
        Ok(outcome)
    }

    pub(crate) fn act_on_rows(
        &self,
        py: Python<'_>,
        action: Action,
        table: &Table,
    ) -> PyResult<Outcome> {
        let (mut outcome, mut answers) = (self.begin(action, table.len()), Vec::new());
        let mut start = 0;
        while start < table.len() {
            py.check_signals()?;
            // A run of rows that one call can take.
            let place = |row| {
                let (scope, item) = table.key(row);
                (std::ptr::from_ref(self.of(scope, item)), table.time(row))
            };
            let (first @ (_, time), (scope, item)) = (place(start), table.key(start));
            let run = (start..table.len()).take(STEP_KEYS).take_while(|&row| place(row) == first);
            let keys: Vec<_> = run.map(|row| table.key(row)).collect();
            let action = time.map_or(action, |time| Action::Insert(Some(time)));
            let skipped = self.act(action, self.of(scope, item), b"", &keys, &mut answers);
            outcome.skipped += skipped.map_err(Failure::from)?;
            outcome.maybe_present.extend(&answers);
            start += keys.len();
        }
        Ok(outcome)
    }

    fn begin(&self, action: Action, keys: usize) -> Outcome {
        self.maintain();
        let answers = if matches!(action, Action::LookUp) { keys } else { 0 };
        Outcome { keys, maybe_present: Vec::with_capacity(answers), skipped: 0 }
    }

    /// Returns the number of keys that were skipped.
    fn act<K: Key>(
        &self,
        action: Action,
        filter: &Filter,
        scope: &[u8],
        items: &[K],
        answers: &mut Vec<bool>,
    ) -> Result<usize, Error> {
        match action {
            Action::LookUp => filter.contains_batch(scope, items, answers),
            Action::Insert(time) => {
                let inserted = filter.insert_batch(scope, items, time, self.clock.now())?;
                return Ok(inserted.skipped_expired + inserted.skipped_removed);
            }
            Action::Remove(cut_off) => filter.remove(scope, items, cut_off, self.clock.now())?,
        }
        Ok(0)
    }
}

pub(crate) struct Outcome {
    keys: usize,
    /// Only of a lookup.
    pub(crate) maybe_present: Vec<bool>,
    skipped: usize,
}

impl Outcome {
    pub(crate) fn inserted(&self) -> usize {
        self.keys - self.skipped
    }
}
