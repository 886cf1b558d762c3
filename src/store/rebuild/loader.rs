//! Filling a rebuild's new bits: from the log, and then from the source.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::runs::Run;
use crate::bloom::Key;
use crate::filter::{Filter, Grouped, Inherited, Millis, SourceCheck, show_duration, system_time};
use crate::model::{RebuildOptions, Rows};
use crate::store::log::{ReplayError, Span};
use crate::store::record::{Insert, Position, Record};
use crate::store::{Error, ROWS_PER_TURN, Store};

const UNKNOWN_SCOPES: &str = "the log of that time has rows from before the first removal, and does \
    not tell their scopes. With the removals dropped, they would bring forgotten scopes back: use a \
    shorter lag, or wait until those rows are older than the lag";

/// Puts a source's rows into a rebuild's new bits.
pub(crate) struct Loader<'a> {
    pub(super) store: &'a Store,
    pub(super) run: &'a Run,
    pub(super) options: &'a RebuildOptions,
    pub(super) new: &'a Filter,
    /// The live filter's lock, which keeps a removal from coming between a row's check and its bits.
    pub(super) order: Option<&'a RwLock<()>>,
    pub(super) inherited: Inherited,
    pub(super) check: SourceCheck,
    /// How many rows there were when the check last passed.
    pub(super) rows_checked: Option<u64>,
    pub(super) last_insert: Option<Millis>,
}

impl Loader<'_> {
    pub(crate) fn load(&mut self, rows: &Rows) -> Result<(), Error> {
        self.run.check_live()?;
        let (partition, now) = (self.store.partition, self.store.now());
        let own = (partition.count > 1).then(|| partition.own_rows(rows));
        let (given, rows) = (rows.len(), own.as_ref().unwrap_or(rows));
        self.check.elsewhere = self.check.elsewhere.saturating_add((given - rows.len()) as u64);
        let Grouped { groups, skipped_expired } =
            self.new.group_rows(rows.iter(), ROWS_PER_TURN, now)?;
        for mut group in groups {
            self.check.see(&group.hashes);
            let order = self.order.map(RwLock::blocking_read);
            let screened = self.inherited.screen_source(self.new, &mut group);
            self.new.insert_group(&group, 0, now)?;
            drop(order);
            self.new.sample(&group.hashes, group.time, 0);
            self.check.skipped_removed += screened.skipped.len() as u64;
            self.check.revived += screened.revived;
            self.store.yield_to_lookups.give_way();
        }
        if skipped_expired > 0 && !self.check.has_met_a_key() {
            let hasher = self.new.hasher;
            self.check.see_any(rows.iter().map(|(scope, item, _)| (scope, item).hash_with(hasher)));
        }
        self.check.expired += skipped_expired;
        self.run.rows.store(self.check.rows, Relaxed);
        Ok(())
    }

    /// Tells of rows that the source has for other partitions, and that were not given here.
    pub(crate) fn set_rows_elsewhere(&mut self, rows: u64) {
        self.check.elsewhere = self.check.elsewhere.max(rows);
    }

    /// Fails if the rows so far look like the wrong source. Once the check has passed, it is not
    /// repeated until more rows come: other partitions may already have swapped because of it.
    pub(crate) fn check_source(&mut self) -> Result<(), Error> {
        if self.rows_checked == Some(self.rows()) {
            return Ok(());
        }
        match self.check.verdict(self.store.now()) {
            Err(doubt) if !self.options.force => {
                let problem = format!("{doubt}. If that is as it should be, force the rebuild");
                return Err(Error::RebuildRefused { name: self.run.name.clone(), problem });
            }
            Err(doubt) => warn!(filter = self.run.name, %doubt, "a rebuild is forced"),
            Ok(()) => {}
        }
        self.rows_checked = Some(self.rows());
        Ok(())
    }

    /// Cancelled when the rebuild is ended from outside, so that a wait for the source can end too.
    pub(crate) fn stopped(&self) -> CancellationToken {
        self.run.stopped.clone()
    }

    /// The list of warnings that the filter's status shows once this rebuild has ended.
    pub(crate) fn warnings(&self) -> Arc<Mutex<Vec<String>>> {
        Arc::clone(&self.run.warnings)
    }

    /// The rows given so far for this partition, expired or not.
    pub(crate) fn rows(&self) -> u64 {
        self.check.rows + self.check.expired
    }

    /// When the filter last took an insert before the rebuild began.
    pub(crate) fn last_insert(&self) -> Option<SystemTime> {
        self.last_insert.and_then(system_time)
    }

    /// Adds the logged inserts of a span of time, or fails if any may be missing.
    /// Their events may be younger than they look by as much as the wall clock has `jumped`.
    pub(super) fn replay(&mut self, span: Span, jumped: Millis) -> Result<(), Error> {
        let Self { store, run, options, new, order, inherited, check, .. } = self;
        let lag = show_duration(options.source_lag);
        let refusal = |problem: &str| Error::RebuildRefused {
            name: run.name.clone(),
            problem: format!("the source lag is {lag}, but {problem}"),
        };
        // Whether a removal comes after an insert is known only once the log has been read to its end.
        // A damaged filter may have had removals too.
        let mut replayed = Ok(());
        if new.has_removals() || order.is_none() {
            let note = |record, position| {
                if let Record::Remove(_, removal) = record {
                    inherited.note_logged(removal, position);
                }
                Ok(())
            };
            replayed = replay_through_renames(store, run, span, note);
        }
        let insert = |record, position| {
            let Record::Insert(Insert { mut keys, scope_hash, arrival, .. }) = record else {
                return Ok(());
            };
            let (now, order) = (store.now(), order.map(RwLock::blocking_read));
            keys.time = keys.time.max((keys.time + jumped).min(now.wall));
            let screened = inherited.screen_logged(new, &mut keys, scope_hash, position, now);
            // A damaged filter is mended all the same, since it answers nothing until then.
            if screened.is_err() && order.is_some() {
                return Err(refusal(UNKNOWN_SCOPES));
            }
            new.insert_group_of(&keys, new.logged_scopes(scope_hash), 0, now)?;
            drop(order);
            new.sample(&keys.hashes, keys.time, arrival);
            check.replayed += keys.hashes.len() as u64;
            if check.replayed % (ROWS_PER_TURN as u64) < keys.hashes.len() as u64 {
                store.yield_to_lookups.give_way();
            }
            Ok(())
        };
        let problem = match replayed.and_then(|()| replay_through_renames(store, run, span, insert))
        {
            Ok(()) => return Ok(()),
            Err(ReplayError::Other(error)) => return Err(error),
            Err(ReplayError::NoLog) => {
                "a server that is in memory only has no log to take recent inserts from".into()
            }
            Err(ReplayError::Damaged(problem)) => format!(
                "the log of that time cannot be read: {problem}. A rebuild will not need that part \
                 once it is {lag} old"
            ),
            Err(ReplayError::ReachesBackTo(time, setting)) => {
                let seconds = (store.now().wall - time).max(0).unsigned_abs() / 1000;
                format!(
                    "the log reaches back only {}: use a shorter lag, or wait with {setting} at {lag} or more",
                    show_duration(Duration::from_secs(seconds)),
                )
            }
        };
        Err(refusal(&problem))
    }
}

/// Visits a span's records in order, with those under the ids that the filter had before renames.
/// Each rename costs two more readings of the log.
fn replay_through_renames(
    store: &Store,
    run: &Run,
    mut span: Span,
    mut visit: impl FnMut(Record, Position) -> Result<(), Error>,
) -> Result<(), ReplayError> {
    let mut later = Vec::new();
    loop {
        // A rename comes before all the records of the id that it gives.
        let mut earlier = None;
        let visit_if_first = |record, position| {
            if let Record::Rename(rename) = &record {
                earlier.get_or_insert(Span { id: rename.replaces.id, until: position, ..span });
            }
            if earlier.is_none() { visit(record, position) } else { Ok(()) }
        };
        store.replay(span, || run.check_live(), visit_if_first)?;
        let Some(earlier) = earlier else { break };
        later.push(std::mem::replace(&mut span, earlier));
    }
    later.into_iter().rev().try_for_each(|span| store.replay(span, || run.check_live(), &mut visit))
}
