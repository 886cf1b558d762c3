//! Readers, writers and upkeep race through a thousand rotations and growths, and lose no key.
//!
//! The clock is the number of batches begun, so the counts do not depend on the machine's speed.
//! A thread that is put aside comes back with a stale time, as it would in a server.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bloomgate::filter::{Filter, Layout, MemoryBudget, Now, Spec};

const WRITERS: u64 = 4;
const READERS: u64 = 2;
/// More than the writers, so that no generation can pass while all its batches are held up.
const BATCHES_PER_SECOND: u64 = 20;
/// More than the filter takes in one step, so that a batch can straddle a change of segments.
const BATCH_KEYS: u64 = 150;
const BATCHES: u64 = 1200 * BATCHES_PER_SECOND;
const RETENTION: Duration = Duration::from_secs(4);
const RETENTION_BATCHES: u64 = RETENTION.as_secs() * BATCHES_PER_SECOND;

fn time_of(batch: u64) -> Now {
    let elapsed = Duration::from_millis(batch * 1000 / BATCHES_PER_SECOND);
    Now::at(UNIX_EPOCH + Duration::from_secs(1_767_225_600) + elapsed)
}

fn new_keys(batch: u64) -> Vec<u64> {
    (batch * BATCH_KEYS..(batch + 1) * BATCH_KEYS).collect()
}

/// Keys that come back just as their generation leaves, so that renewals meet its sweep. Every 20
/// seconds there is a lull, which is long enough for all growth to leave.
fn returning_keys(batch: u64) -> Vec<u64> {
    let is_lull = batch / BATCHES_PER_SECOND % 20 >= 12;
    new_keys(if is_lull { 0 } else { batch % (RETENTION_BATCHES + BATCHES_PER_SECOND) })
}

/// Everything is `SeqCst`: a verdict rests on the order of the clock and the filter's changes.
struct Race {
    filter: Filter,
    keys_of: fn(u64) -> Vec<u64>,
    /// The next batch to begin. No thread has told the filter a later time than this one's.
    clock: AtomicU64,
    acknowledged: Vec<AtomicBool>,
    checks: AtomicU64,
    /// The ends of the generations that were seen with a segment past its capacity.
    overfull: Mutex<BTreeSet<SystemTime>>,
    finished: AtomicBool,
}

impl Race {
    fn new(spec: &Spec, budget: &MemoryBudget, keys_of: fn(u64) -> Vec<u64>) -> Self {
        Self {
            filter: Filter::new(spec, budget, time_of(0)).unwrap(),
            keys_of,
            clock: 0.into(),
            acknowledged: (0..BATCHES).map(|_| false.into()).collect(),
            checks: 0.into(),
            overfull: Mutex::default(),
            finished: false.into(),
        }
    }

    fn run(&self) {
        thread::scope(|scope| {
            for seed in 0..READERS {
                scope.spawn(move || self.read(seed));
            }
            scope.spawn(|| self.maintain());
            let writers: Vec<_> = (0..WRITERS).map(|_| scope.spawn(|| self.write())).collect();
            // The other threads must be told to stop even if a writer has panicked.
            let failed = writers.into_iter().filter_map(|writer| writer.join().err()).count();
            self.finished.store(true, SeqCst);
            assert_eq!(failed, 0, "writers failed");
        });
        assert!(self.checks.load(SeqCst) >= BATCHES, "too few lookups were in time to count");
    }

    fn write(&self) {
        let batches = std::iter::repeat_with(|| self.clock.fetch_add(1, SeqCst));
        for batch in batches.take_while(|&batch| batch < BATCHES) {
            self.filter.insert_batch("user", &(self.keys_of)(batch), None, time_of(batch)).unwrap();
            self.acknowledged[batch as usize].store(true, SeqCst);
            self.check(batch);
            // The oldest batch that stays promised while each writer begins one more.
            self.check((batch + WRITERS).saturating_sub(RETENTION_BATCHES));
            if batch.is_multiple_of(BATCHES_PER_SECOND) {
                self.note_overfull(batch);
            }
        }
    }

    /// A finished generation is live for four of these looks, and at most three can be held up.
    fn note_overfull(&self, batch: u64) {
        let segments = self.filter.stats(time_of(batch)).segments;
        let overfull = segments.iter().filter(|segment| segment.estimated_keys > segment.capacity);
        self.overfull.lock().unwrap().extend(overfull.filter_map(|segment| segment.generation_end));
    }

    fn read(&self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        while !self.finished.load(SeqCst) {
            self.check(self.clock.load(SeqCst).saturating_sub(random.u64(..=RETENTION_BATCHES)));
        }
    }

    fn maintain(&self) {
        while !self.finished.load(SeqCst) {
            self.filter.maintain(time_of(self.clock.load(SeqCst)));
            thread::yield_now();
        }
    }

    /// Requires all of a batch, if it was acknowledged before the lookup and unexpired after it.
    fn check(&self, batch: u64) {
        if !self.acknowledged.get(batch as usize).is_some_and(|done| done.load(SeqCst)) {
            return;
        }
        let mut present = Vec::new();
        self.filter.contains_batch("user", &(self.keys_of)(batch), &mut present);
        if self.clock.load(SeqCst) <= batch + RETENTION_BATCHES {
            let lost = present.iter().filter(|&&present| !present).count();
            assert_eq!(lost, 0, "keys of batch {batch} answered \"absent\"");
            self.checks.fetch_add(1, SeqCst);
        }
    }
}

/// The rate is strict so that a false positive does not hide a lost key.
fn spec(layout: Layout, capacity: u64) -> Spec {
    Spec::new(capacity)
        .with_layout(layout)
        .with_false_positive_rate(1e-6)
        .with_retention(RETENTION)
        .with_rotate_every(Duration::from_secs(1))
        .with_shards(2)
        .with_seed(1)
}

/// Runs a race in a filter that each generation outgrows, and returns its growths.
fn race_with_growth(layout: Layout, keys_of: fn(u64) -> Vec<u64>) -> u64 {
    let budget = MemoryBudget::unlimited();
    let race = Race::new(&spec(layout, 400), &budget, keys_of);
    race.run();

    let stats = race.filter.stats(time_of(BATCHES));
    assert!(stats.rotations >= 1000, "{} rotations", stats.rotations);
    assert!(stats.estimated_false_positive_rate < 2e-6, "{stats:?}");
    // Slots are shared by all generations, so one may have more than its share.
    if layout == Layout::Bloom {
        race.note_overfull(BATCHES);
        assert_eq!(race.overfull.lock().unwrap().len(), 0, "generations were flooded");
    }
    drop(race);
    assert_eq!(budget.used_bytes(), 0);
    stats.growths
}

#[test]
fn a_thousand_rotations_and_growths_lose_nothing() {
    let growths = race_with_growth(Layout::Bloom, new_keys);
    assert!(growths >= 1000, "{growths} growths");
}

#[test]
fn a_thousand_sweeps_of_a_grown_chain_lose_nothing() {
    let growths = race_with_growth(Layout::Slots, new_keys);
    assert!(growths >= 4, "{growths} growths");
}

#[test]
fn keys_that_return_as_they_expire_are_kept_while_growth_comes_and_goes() {
    for layout in [Layout::Bloom, Layout::Slots] {
        let growths = race_with_growth(layout, returning_keys);
        assert!(growths >= 60, "{growths} growths in {layout}");
    }
}

#[test]
fn a_thousand_rotations_of_an_overfull_filter_lose_nothing() {
    for layout in [Layout::Bloom, Layout::Slots] {
        // Room runs out in every generation, even without the batches that are held up, so writers
        // race to take it back and to overfill.
        let generation_keys = (BATCHES_PER_SECOND - WRITERS) * BATCH_KEYS;
        let spec = spec(layout, RETENTION.as_secs() * generation_keys).with_no_grow(true);
        let race = Race::new(&spec, &MemoryBudget::unlimited(), new_keys);
        race.run();

        let stats = race.filter.stats(time_of(BATCHES));
        assert!(stats.rotations >= 1000, "{} rotations in {layout}", stats.rotations);
        assert_eq!(stats.growths, 0);
        // Bloom's reserve has a second segment for four generations in five. The fifth overfills.
        let overfull = race.overfull.lock().unwrap().len();
        assert!(overfull >= 200, "{overfull} generations were overfull in {layout}");
    }
}
