//! A filter in the catalog, and what is known of its health: measured rates, false "absent"s and
//! its last statistics.
//!
//! Work here is counted in the cache lines that it reads, so that callers can bound it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::RwLock;

use super::mismatches::ScopeMismatches;
use crate::bloom::KeyHasher;
use crate::filter::{Filter, MeasuredRate, Millis, Now, Stats, random_u64};
use crate::store::local::{Saved, SnapshotState};
use crate::store::record::{FilterId, Version};

/// A measured rate covers this many spans, each of at most `SPAN_LONGEST`.
const SPANS: u32 = 5;
const SPAN_LONGEST: Duration = Duration::from_secs(120);
/// A span of samples ends early once it has this many false positives, so that the rate is as
/// recent as its precision allows: four such spans give it to 15%.
const SPAN_FALSE_POSITIVES: u64 = 100;
/// The factor by which the estimated rate must change to make samples out of date.
const ESTIMATE_MOVED: f64 = 1.25;
const SAMPLE_KEYS_MIN: u64 = 64;

/// A filter in the catalog.
pub(crate) struct NamedFilter {
    /// These two change only under the control lock, which orders them. The id changes in a rename,
    /// which takes `order` too. Whoever sees the new id also sees that the old name has gone.
    id: AtomicU64,
    epoch: AtomicU64,
    pub(crate) filter: Filter,
    pub(crate) traffic: Traffic,
    health: Health,
    pub(in crate::store) snapshot: SnapshotState,
    /// Keeps the filter and its log in one order. Inserts share it from their bits to their record,
    /// since their order among themselves changes no answer. So does a rebuild while it loads rows.
    /// A removal, an exclusive insert and the beginning of a rebuild each take it alone. It is taken
    /// after the control lock.
    pub(in crate::store) order: Arc<RwLock<()>>,
    /// Held by the one insert that is allocating a segment for this filter.
    pub(in crate::store) allocating: Arc<tokio::sync::Mutex<()>>,
    /// Held by a replica from planning amendments until they have come back.
    pub(in crate::store) amending: Mutex<()>,
}

/// Counts of keys, for metrics only: `Relaxed`, and added to once per batch.
#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) checked: AtomicU64,
    pub(crate) maybes: AtomicU64,
    pub(crate) inserted: AtomicU64,
    pub(crate) skipped_expired: AtomicU64,
    pub(crate) skipped_removed: AtomicU64,
    pub(crate) true_absents: AtomicU64,
    pub(crate) false_maybes: AtomicU64,
    pub(crate) false_absents: AtomicU64,
    pub(crate) scope_mismatches: ScopeMismatches,
}

/// Separate locks, so that a caller's report never waits for bits to be read.
#[derive(Default)]
struct Health {
    sampled: Mutex<Samples>,
    reported: Mutex<Recent>,
    stats: Mutex<Option<(Instant, Arc<Stats>)>>,
    /// Boxed, since nearly every filter has none.
    false_absents: Mutex<Option<Box<FalseAbsentReports>>>,
}

/// The false "absent"s that callers have reported of a filter's present bits.
#[derive(Clone, Copy)]
pub(crate) struct FalseAbsentReports {
    pub(crate) count: u64,
    pub(crate) first: SystemTime,
    pub(crate) last: SystemTime,
    /// When the rebuild that made the present bits began, if a rebuild made them.
    rebuild_began: Option<Millis>,
}

impl NamedFilter {
    pub(in crate::store) fn new(version: Version, filter: Filter, saved: Saved) -> Arc<Self> {
        Arc::new(Self {
            id: version.id.0.into(),
            epoch: version.epoch.into(),
            filter,
            traffic: Traffic::default(),
            health: Health::default(),
            snapshot: SnapshotState { saved: saved.into(), changed: false.into() },
            order: Arc::default(),
            allocating: Arc::default(),
            amending: Mutex::default(),
        })
    }

    /// Called under the control lock once the filter's bits or spec have changed.
    pub(in crate::store) fn advance_to(&self, version: Version) {
        let old = self.version();
        assert!(version == old || version == old.next(), "a filter has skipped a version");
        self.epoch.store(version.epoch, Relaxed);
        // The figures are about other bits. Whoever reads bits for one holds its lock meanwhile, so
        // no old figure can be added afterwards.
        *self.health.sampled.lock() = Samples::default();
        *self.health.reported.lock() = Recent::default();
        *self.health.stats.lock() = None;
        // Only a rebuild brings missing keys back, so these reports outlast an update or a merge.
        if let began @ Some(_) = self.rebuild_began() {
            self.health.false_absents.lock().take_if(|reports| reports.rebuild_began != began);
        }
    }

    /// For a rename, which leaves the bits as they are.
    pub(in crate::store) fn take_version(&self, version: Version) {
        self.id.store(version.id.0, Release);
        self.epoch.store(version.epoch, Relaxed);
    }

    pub(in crate::store) fn id(&self) -> FilterId {
        FilterId(self.id.load(Acquire))
    }

    pub(in crate::store) fn version(&self) -> Version {
        Version { id: self.id(), epoch: self.epoch.load(Relaxed) }
    }

    /// Measures the false-positive rate on random hashes, which stand for keys that were never
    /// inserted. Reads about `lines` cache lines, and returns how many it did.
    pub(crate) fn sample(&self, lines: u64, now: Instant) -> u64 {
        let segments = self.filter.array_count().max(1) as u64;
        let (keys, hasher) =
            ((lines / segments).max(SAMPLE_KEYS_MIN), KeyHasher::new(random_u64()));
        let hashes: Vec<_> = (0..keys).map(|key| hasher.hash_bytes(&key.to_le_bytes())).collect();
        let estimate = self.last_stats().map(|(_, stats)| stats.estimated_false_positive_rate);
        let mut sampled = self.health.sampled.lock();
        let false_positives = self.filter.matches(&hashes).into_iter().map(u64::from).sum();
        sampled.add(MeasuredRate { keys, false_positives }, estimate, now);
        keys * segments
    }

    /// Adds a caller's counts. They come in bursts and repeat keys, so their spans never end early.
    pub(crate) fn report(&self, true_absents: u64, false_maybes: u64, now: Instant) {
        self.traffic.true_absents.fetch_add(true_absents, Relaxed);
        self.traffic.false_maybes.fetch_add(false_maybes, Relaxed);
        let counts =
            MeasuredRate { keys: true_absents + false_maybes, false_positives: false_maybes };
        self.health.reported.lock().add(counts, u64::MAX, now);
    }

    /// Takes a caller's report, and returns how many the filter has had since it was loaded.
    pub(crate) fn report_false_absents(&self, count: u64, now: SystemTime) -> u64 {
        let mut reports = self.health.false_absents.lock();
        let reports = reports.get_or_insert_with(|| {
            let rebuild_began = self.rebuild_began();
            Box::new(FalseAbsentReports { count: 0, first: now, last: now, rebuild_began })
        });
        (reports.count, reports.last) = (reports.count.saturating_add(count), now);
        self.traffic.false_absents.fetch_add(count, Relaxed).saturating_add(count)
    }

    pub(crate) fn false_absents_since_rebuild(&self) -> Option<FalseAbsentReports> {
        self.health.false_absents.lock().as_deref().copied()
    }

    fn rebuild_began(&self) -> Option<Millis> {
        self.filter.history.last_rebuild().map(|rebuild| rebuild.began)
    }

    pub(crate) fn sampled(&self, now: Instant) -> MeasuredRate {
        self.health.sampled.lock().recent.total(now)
    }

    pub(crate) fn reported(&self, now: Instant) -> MeasuredRate {
        self.health.reported.lock().total(now)
    }

    /// Reads the statistics for `last_stats`, and returns the lines that it took.
    pub(crate) fn read_stats(&self, now: Now) -> u64 {
        let mut last = self.health.stats.lock();
        *last = Some((Instant::now(), Arc::new(self.filter.stats(now))));
        self.filter.stats_lines()
    }

    /// The statistics as last read, and when that was.
    pub(crate) fn last_stats(&self) -> Option<(Instant, Arc<Stats>)> {
        self.health.stats.lock().clone()
    }
}

#[derive(Default)]
struct Samples {
    recent: Recent,
    /// The estimated rate when they began.
    estimate: f64,
}

impl Samples {
    /// Discards the earlier samples if the estimated rate has moved measurably, as after an import,
    /// since they measured another rate. The estimate has no other effect.
    fn add(&mut self, counts: MeasuredRate, estimate: Option<f64>, now: Instant) {
        let (old, new) = (self.estimate, estimate.unwrap_or(self.estimate));
        let false_positives_apart = (new - old).abs() * self.recent.total(now).keys as f64;
        if false_positives_apart > 1.0 && old.max(new) > ESTIMATE_MOVED * old.min(new) {
            *self = Self { recent: Recent::default(), estimate: new };
        }
        self.recent.add(counts, SPAN_FALSE_POSITIVES, now);
    }
}

/// Counts by the span of time that they fell in, oldest first.
#[derive(Default)]
struct Recent(VecDeque<(Instant, MeasuredRate)>);

impl Recent {
    fn add(&mut self, counts: MeasuredRate, enough_false_positives: u64, now: Instant) {
        if let Some((began, span)) = self.0.back_mut()
            && now - *began < SPAN_LONGEST
            && span.false_positives < enough_false_positives
        {
            *span = *span + counts;
            return;
        }
        if self.0.len() == SPANS as usize {
            self.0.pop_front();
        }
        self.0.push_back((now, counts));
    }

    fn total(&self, now: Instant) -> MeasuredRate {
        let recent = self.0.iter().filter(|(began, _)| now - *began < SPANS * SPAN_LONGEST);
        recent.fold(MeasuredRate::default(), |total, &(_, span)| total + span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(false_positives: u64, keys: u64) -> MeasuredRate {
        MeasuredRate { keys, false_positives }
    }

    #[test]
    fn rare_false_positives_are_gathered_for_ten_minutes_and_no_longer() {
        let (mut recent, start) = (Recent::default(), Instant::now());
        let minute = |minutes: u64| start + Duration::from_secs(60 * minutes);
        (0..60).for_each(|at| recent.add(counts(1, 1_000), SPAN_FALSE_POSITIVES, minute(at)));
        assert_eq!((recent.total(minute(59)), recent.0.len()), (counts(10, 10_000), 5));
        assert_eq!(recent.total(minute(70)).rate(), None);
    }

    #[test]
    fn samples_start_afresh_only_when_the_estimate_moves_by_enough_to_show() {
        let (mut samples, now) = (Samples::default(), Instant::now());
        let keys_after = [0.0, 1e-12, 1e-9, 1e-3, 1.1e-3, 0.5e-3].map(|estimate| {
            samples.add(counts(0, 100_000), Some(estimate), now);
            samples.recent.total(now).keys / 100_000
        });
        assert_eq!(keys_after, [1, 2, 3, 1, 2, 1]);
    }

    #[test]
    fn a_long_clean_past_does_not_dilute_a_rate_that_has_risen() {
        let (mut recent, now) = (Recent::default(), Instant::now());
        recent.add(counts(0, 1_000_000_000), SPAN_FALSE_POSITIVES, now);
        (0..6).for_each(|_| recent.add(counts(100, 1_000), SPAN_FALSE_POSITIVES, now));
        assert_eq!(recent.total(now).rate(), Some(0.1));
    }
}
