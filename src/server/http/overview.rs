//! All filters at one moment, the troubled ones first: what a scrape and the status page show.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::Monitor;
use super::problem::{Problem, Trouble};
use crate::filter::{KeyScopes, MeasuredRate, Spec, Stats};
use crate::io::show::{counted, percent};
use crate::limits::OVERVIEW_LINES_MAX;
use crate::model::{Erasure, RebuildStatus};
use crate::store::{Entry, FalseAbsentReports, NamedFilter, Store};

// The thresholds of the alerts in rules.yml.
const NEAR_CAPACITY: f64 = 0.9;
const REBUILD_OVERDUE: Duration = Duration::from_secs(3_600);
const REPORTED_OVER_TARGET: f64 = 2.0;
const REPORTED_FALSE_POSITIVES_MIN: u64 = 20;

/// How long after the last such lookup the page says that callers use the wrong kind of key.
const WRONG_SCOPE_SHOWN: Duration = Duration::from_secs(5 * 60);

/// One filter's figures. It does not hold the filter, whose memory a drop must free.
pub(super) struct Row {
    pub(super) name: Arc<str>,
    pub(super) spec: Option<Spec>,
    pub(super) unavailable: Option<String>,
    pub(super) memory_bytes: u64,
    /// `None` if the filter is unavailable, or its turn to be read has not come.
    pub(super) stats: Option<Arc<Stats>>,
    /// Worked out afresh, since `stats` may be from before the last rotation.
    pub(super) next_rotation: Option<SystemTime>,
    pub(super) counts: Counts,
    pub(super) rebuild: RebuildStatus,
    pub(super) erasure: Option<Erasure>,
    /// The worst first.
    pub(super) problems: Vec<Problem>,
}

#[derive(Default)]
pub(super) struct Counts {
    pub(super) checked: u64,
    pub(super) maybes: u64,
    pub(super) inserted: u64,
    pub(super) skipped: u64,
    pub(super) skipped_removed: u64,
    pub(super) true_absents: u64,
    pub(super) false_maybes: u64,
    pub(super) false_absents: u64,
    pub(super) false_absents_since_rebuild: Option<FalseAbsentReports>,
    pub(super) scope_mismatches: u64,
    pub(super) sampled: MeasuredRate,
    pub(super) reported: MeasuredRate,
}

/// A row for each filter: the most harmful first, and then the largest. Blocks.
pub(super) fn list_rows(store: &Store, monitor: &Monitor) -> Vec<Row> {
    let entries = store.catalog().entries();
    read_oldest_stats(store, &entries);
    let mut rows: Vec<_> =
        entries.into_iter().map(|(name, entry)| Row::new(store, monitor, name, &entry)).collect();
    rows.sort_by_cached_key(|row| (row.problems.is_empty(), row.rank(), Reverse(row.memory_bytes)));
    rows
}

/// Reading statistics scans bits, so one overview reads a bounded amount, the oldest figures first.
/// The other filters show their last figures.
fn read_oldest_stats(store: &Store, entries: &[(Arc<str>, Entry)]) {
    let answering = entries.iter().filter(|(_, entry)| entry.why_unavailable().is_none());
    let mut filters: Vec<_> = answering.filter_map(|(_, entry)| entry.named()).collect();
    filters.sort_by_cached_key(|named| named.last_stats().map(|(at, _)| at));
    let mut spent = 0;
    for named in filters {
        spent += named.read_stats(store.now());
        if spent >= OVERVIEW_LINES_MAX {
            break;
        }
    }
}

impl Row {
    /// Also tells `monitor` of the filter's problems, so that it knows when they began.
    pub(super) fn new(store: &Store, monitor: &Monitor, name: Arc<str>, entry: &Entry) -> Self {
        let (unavailable, named) = (entry.why_unavailable().map(String::from), entry.named());
        let answering = named.filter(|_| unavailable.is_none());
        let mut row = Self {
            spec: entry.spec(),
            unavailable,
            memory_bytes: named.map_or(0, |named| named.filter.memory_bytes()),
            stats: answering.and_then(NamedFilter::last_stats).map(|(_, stats)| stats),
            next_rotation: answering.and_then(|named| named.filter.next_rotation(store.now())),
            counts: named.map(Counts::of).unwrap_or_default(),
            rebuild: store.rebuild_status(&name, entry),
            erasure: answering.and_then(|named| store.erasure(&named.filter)),
            problems: Vec::new(),
            name,
        };
        let now = SystemTime::now();
        row.problems = row.problems_at(now);
        // A partition cannot tell whether another has the kind of key that it lacks.
        let whole = answering.filter(|_| store.partition().count == 1);
        row.problems.extend(whole.and_then(|named| wrong_scope(named, now)));
        monitor.complete(&row.name, &mut row.problems);
        row
    }

    fn problems_at(&self, now: SystemTime) -> Vec<Problem> {
        let problem = |trouble, reason| Problem::new(trouble, reason, now);
        let over = |trouble, whose: &str, rate: f64| {
            let (rate, target) = (percent(rate), percent(self.target()));
            problem(trouble, format!("{whose} {rate} false positives; the target is {target}"))
        };
        let problems = [
            self.false_absents(),
            self.unavailable.clone().map(|reason| problem(Trouble::Unavailable, reason)),
            self.rate_over_target().map(|rate| over(Trouble::OverTarget, "it gives", rate)),
            self.reported_over_target()
                .map(|rate| over(Trouble::ReportedOverTarget, "callers report", rate)),
            self.failed_rebuild(),
            self.source_warning(now),
            self.overdue_rebuild(now),
            self.near_capacity(now),
        ];
        problems.into_iter().flatten().collect()
    }

    /// Lower is more harmful: by the kind of the worst problem, and then by its size.
    fn rank(&self) -> Option<(Trouble, Reverse<u64>)> {
        let rate = self.rate_over_target().unwrap_or(0.0);
        let excess_rate = rate.max(self.reported_over_target().unwrap_or(0.0)) - self.target();
        let (trouble, size) = match self.problems.first()?.trouble {
            // Both cost callers the same, whoever has measured the rate.
            Trouble::OverTarget | Trouble::ReportedOverTarget => (Trouble::OverTarget, excess_rate),
            trouble @ Trouble::FalseAbsent => {
                (trouble, self.counts.false_absents_since_rebuild.map_or(0, |it| it.count) as f64)
            }
            trouble @ Trouble::NearCapacity => (trouble, self.load()),
            trouble => (trouble, excess_rate),
        };
        // The bits of floats above zero sort as their values do.
        Some((trouble, Reverse(if size > 0.0 { size.to_bits() } else { 0 })))
    }

    fn target(&self) -> f64 {
        self.spec.as_ref().map_or(1.0, |spec| spec.false_positive_rate)
    }

    /// The keys held, as a share of those that the filter is sized for.
    fn load(&self) -> f64 {
        let load = |stats: &Stats| stats.estimated_keys as f64 / stats.provisioned_keys as f64;
        self.stats.as_deref().map_or(0.0, load)
    }

    /// The estimated rate, or the least that the samples allow if that is more.
    fn rate_over_target(&self) -> Option<f64> {
        let estimated = self.stats.as_ref().map_or(0.0, |it| it.estimated_false_positive_rate);
        Some(estimated.max(*self.counts.sampled.bounds().start())).filter(|&it| it > self.target())
    }

    fn reported_over_target(&self) -> Option<f64> {
        let reported = self.counts.reported;
        let is_evidence = reported.false_positives >= REPORTED_FALSE_POSITIVES_MIN;
        reported.rate().filter(|&rate| is_evidence && rate > REPORTED_OVER_TARGET * self.target())
    }

    fn false_absents(&self) -> Option<Problem> {
        let reports = self.counts.false_absents_since_rebuild?;
        let reason = format!(
            "callers have reported {}. Treat its answers as “maybe” until it is rebuilt",
            counted(reports.count, "false “absent”"),
        );
        let problem = Problem::new(Trouble::FalseAbsent, reason, reports.first);
        Some(Problem { last: Some(reports.last), ..problem })
    }

    fn near_capacity(&self, now: SystemTime) -> Option<Problem> {
        let load = Some(self.load()).filter(|&load| load > NEAR_CAPACITY)?;
        let reason = format!("it holds {} of the keys that it is sized for", percent(load));
        let problem = Problem::new(Trouble::NearCapacity, reason, now);
        Some(if load > 1.0 { Problem { title: "Past capacity", ..problem } } else { problem })
    }

    fn failed_rebuild(&self) -> Option<Problem> {
        let failure = self.rebuild.last_failure.as_ref()?;
        let problem = Problem::new(Trouble::RebuildFailed, &failure.reason, failure.time);
        Some(Problem { last: Some(failure.time), ..problem })
    }

    fn source_warning(&self, now: SystemTime) -> Option<Problem> {
        let (first, others) = self.rebuild.warnings.split_first()?;
        let reason = match others.len() as u64 {
            0 => first.clone(),
            more => format!("{first} (bloomgate info shows {})", counted(more, "more warning")),
        };
        Some(Problem::new(Trouble::SourceWarning, reason, now))
    }

    fn overdue_rebuild(&self, now: SystemTime) -> Option<Problem> {
        let began = self.rebuild.running.map(|run| run.began);
        let times = [
            (began, "a rebuild has run for over an hour"),
            (self.rebuild.next_run, "a scheduled rebuild has waited over an hour for its turn"),
        ];
        times.into_iter().find_map(|(time, reason)| {
            let time = time?;
            let is_overdue = now.duration_since(time).ok()? > REBUILD_OVERDUE;
            is_overdue.then(|| Problem::new(Trouble::RebuildOverdue, reason, time))
        })
    }
}

pub(super) fn wrong_scope(named: &NamedFilter, now: SystemTime) -> Option<Problem> {
    let held = named.filter.key_scopes();
    let (keys, last) = named.traffic.scope_mismatches.against(held)?;
    if now.duration_since(last).unwrap_or_else(|ahead| ahead.duration()) > WRONG_SCOPE_SHOWN {
        return None;
    }
    let (kind, given, way_on) = match held {
        KeyScopes::Scoped => {
            ("every", "without", "send the scope that the keys were inserted with")
        }
        _ => ("no", "with", "leave the scope out, or rebuild the filter with scopes"),
    };
    let reason = format!(
        "{kind} key in it has a scope, but callers have looked up {} {given} one, which finds \
         nothing. Have them {way_on}",
        counted(keys, "key"),
    );
    Some(Problem { last: Some(last), ..Problem::new(Trouble::WrongScope, reason, last) })
}

impl Counts {
    fn of(named: &NamedFilter) -> Self {
        let (traffic, now) = (&named.traffic, Instant::now());
        Self {
            checked: traffic.checked.load(Relaxed),
            maybes: traffic.maybes.load(Relaxed),
            inserted: traffic.inserted.load(Relaxed),
            skipped: traffic.skipped_expired.load(Relaxed),
            skipped_removed: traffic.skipped_removed.load(Relaxed),
            true_absents: traffic.true_absents.load(Relaxed),
            false_maybes: traffic.false_maybes.load(Relaxed),
            false_absents: traffic.false_absents.load(Relaxed),
            false_absents_since_rebuild: named.false_absents_since_rebuild(),
            scope_mismatches: traffic.scope_mismatches.total(),
            sampled: named.sampled(now),
            reported: named.reported(now),
        }
    }
}
