//! All filters at one moment, the troubled ones first: what a scrape and the status page show.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use crate::filter::{MeasuredRate, Spec, Stats};
use crate::limits::SURVEY_LINES_MAX;
use crate::rebuild::RebuildStatus;
use crate::store::{Entry, NamedFilter, Store};

// The thresholds of the alerts in rules.yml.
const NEAR_CAPACITY: f64 = 0.9;
const REBUILD_OVERDUE: Duration = Duration::from_secs(3_600);
const REPORTED_OVER_TARGET: f64 = 2.0;
const REPORTED_FALSE_POSITIVES_MIN: u64 = 20;

/// What an operator should look into, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Trouble {
    FalseAbsent,
    Unavailable,
    OverTarget,
    ReportedOverTarget,
    RebuildFailed,
    RebuildOverdue,
    NearCapacity,
}

/// One filter's figures. It does not hold the filter, whose memory a drop must free.
pub(super) struct Row {
    pub(super) name: Arc<str>,
    pub(super) spec: Option<Spec>,
    pub(super) unavailable: Option<String>,
    pub(super) memory_bytes: u64,
    /// `None` if the filter is unavailable, or its turn to be read has not come.
    pub(super) stats: Option<Arc<Stats>>,
    pub(super) counts: Counts,
    pub(super) rebuild: RebuildStatus,
    /// The worst first.
    pub(super) troubles: Vec<Trouble>,
}

#[derive(Default)]
pub(super) struct Counts {
    pub(super) checked: u64,
    pub(super) maybes: u64,
    pub(super) inserted: u64,
    pub(super) skipped: u64,
    pub(super) true_absents: u64,
    pub(super) false_maybes: u64,
    pub(super) false_absents: u64,
    pub(super) sampled: MeasuredRate,
    pub(super) reported: MeasuredRate,
}

/// A row for each filter: by its worst trouble, and then the largest first. Blocks.
pub(super) fn survey(store: &Store) -> Vec<Row> {
    let entries = store.catalog().entries();
    read_oldest_stats(store, &entries);
    let mut rows: Vec<_> =
        entries.into_iter().map(|(name, entry)| Row::new(store, name, &entry)).collect();
    rows.sort_by_cached_key(|row| {
        (row.troubles.is_empty(), row.troubles.first().copied(), Reverse(row.memory_bytes))
    });
    rows
}

/// Statistics read bits. Where there are too many for one survey, the rest keep their last.
fn read_oldest_stats(store: &Store, entries: &[(Arc<str>, Entry)]) {
    let answering = entries.iter().filter(|(_, entry)| entry.why_unavailable().is_none());
    let mut filters: Vec<_> = answering.filter_map(|(_, entry)| entry.named()).collect();
    filters.sort_by_cached_key(|named| named.last_stats().map(|(at, _)| at));
    let mut spent = 0;
    for named in filters {
        spent += named.read_stats(store.now());
        if spent >= SURVEY_LINES_MAX {
            break;
        }
    }
}

impl Row {
    fn new(store: &Store, name: Arc<str>, entry: &Entry) -> Self {
        let (unavailable, named) = (entry.why_unavailable().map(String::from), entry.named());
        let stats = named.filter(|_| unavailable.is_none()).and_then(NamedFilter::last_stats);
        let mut row = Self {
            spec: entry.spec(),
            unavailable,
            memory_bytes: named.map_or(0, |named| named.filter.memory_bytes()),
            stats: stats.map(|(_, stats)| stats),
            counts: named.map(Counts::of).unwrap_or_default(),
            rebuild: store.rebuild_status(&name, entry),
            troubles: Vec::new(),
            name,
        };
        row.troubles = row.troubles_at(SystemTime::now());
        row
    }

    fn troubles_at(&self, now: SystemTime) -> Vec<Trouble> {
        let Self { counts: Counts { sampled, reported, false_absents, .. }, rebuild, .. } = self;
        let target = self.spec.as_ref().map_or(1.0, |spec| spec.false_positive_rate);
        let (estimated, load) = self.stats.as_ref().map_or((0.0, 0.0), |stats| {
            let load = stats.estimated_keys as f64 / stats.provisioned_keys as f64;
            (stats.estimated_false_positive_rate, load)
        });
        let callers_suffer = reported.false_positives >= REPORTED_FALSE_POSITIVES_MIN
            && reported.rate() > Some(REPORTED_OVER_TARGET * target);
        let mut due = rebuild.next_run.into_iter().chain(rebuild.running.map(|run| run.began));
        let is_overdue =
            due.any(|time| now.duration_since(time).is_ok_and(|late| late > REBUILD_OVERDUE));
        let troubles = [
            (Trouble::FalseAbsent, *false_absents > 0),
            (Trouble::Unavailable, self.unavailable.is_some()),
            (Trouble::OverTarget, estimated > target || *sampled.bounds().start() > target),
            (Trouble::ReportedOverTarget, callers_suffer),
            (Trouble::RebuildFailed, rebuild.last_failure.is_some()),
            (Trouble::RebuildOverdue, is_overdue),
            (Trouble::NearCapacity, load > NEAR_CAPACITY),
        ];
        troubles.into_iter().filter_map(|(trouble, holds)| holds.then_some(trouble)).collect()
    }
}

impl Counts {
    fn of(named: &NamedFilter) -> Self {
        let (traffic, now) = (&named.traffic, Instant::now());
        Self {
            checked: traffic.checked.load(Relaxed),
            maybes: traffic.maybes.load(Relaxed),
            inserted: traffic.inserted.load(Relaxed),
            skipped: traffic.skipped_expired.load(Relaxed),
            true_absents: traffic.true_absents.load(Relaxed),
            false_maybes: traffic.false_maybes.load(Relaxed),
            false_absents: traffic.false_absents.load(Relaxed),
            sampled: named.sampled(now),
            reported: named.reported(now),
        }
    }
}
