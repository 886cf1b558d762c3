//! What a filter remembers beside its bits, so that a rebuild can be checked and scheduled.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use parking_lot::Mutex;

use super::window::Millis;
use crate::bloom::KeyHash;
use crate::limits::SAMPLE_KEYS_MAX;

/// With a smaller sample, a source that lacks a fifth of the keys would too often seem to lack
/// most.
const SAMPLE_KEYS_MIN: u64 = 16;
/// One key is sampled per this much capacity, so the sample costs a tenth as much as the bits.
const KEYS_PER_SAMPLED: u64 = 200;

/// One key of the sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sampled {
    pub(crate) hash: KeyHash,
    /// Its latest event time and arrival. The arrival is zero for a key from a rebuild's source.
    pub(crate) event_time: Millis,
    pub(crate) arrival: Millis,
}

/// A rebuild that succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LastRebuild {
    pub(crate) began: Millis,
    pub(crate) duration: Millis,
    pub(crate) rows: u64,
    /// The fingerprint of the last declared source that the filter was built from; 0 for none.
    pub(crate) source: u64,
}

/// A [`History`] at one moment, as a file holds it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct SavedHistory {
    pub(super) awaits_build: bool,
    pub(super) arrivals: Option<RangeInclusive<Millis>>,
    pub(super) last_rebuild: Option<LastRebuild>,
    pub(super) sample: Vec<Sampled>,
}

pub(crate) struct History {
    /// Set with `Release` after the first build's list is published: whoever sees it set sees the
    /// list.
    built: AtomicBool,
    /// When the first and the last insert arrived. `Relaxed`: they are set before an insert is
    /// logged, and code that needs exact values reads them after a sync of the log.
    first_arrival: AtomicI64,
    last_arrival: AtomicI64,
    /// Hashes above this cannot enter the sample. Only a hint: `Relaxed`.
    threshold: AtomicU64,
    /// The keys with the lowest hashes, in order: a fair choice, however often each is inserted.
    sample: Mutex<Vec<Sampled>>,
    last_rebuild: Mutex<Option<Box<LastRebuild>>>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            built: true.into(),
            first_arrival: Millis::MAX.into(),
            last_arrival: Millis::MIN.into(),
            threshold: u64::MAX.into(),
            sample: Mutex::default(),
            last_rebuild: Mutex::default(),
        }
    }
}

impl History {
    /// Until its first build, a filter lacks keys that it ought to have and must not answer.
    #[inline]
    pub(crate) fn is_built(&self) -> bool {
        self.built.load(Acquire)
    }

    pub(crate) fn set_built(&self, built: bool) {
        self.built.store(built, Release);
    }

    /// From the first insert to the last, since the filter was created or cleared.
    pub(crate) fn arrivals(&self) -> Option<RangeInclusive<Millis>> {
        let (first, last) = (self.first_arrival.load(Relaxed), self.last_arrival.load(Relaxed));
        (first <= last).then_some(first..=last)
    }

    pub(crate) fn note_arrival(&self, arrival: Millis) {
        // Most calls change nothing, and reading first keeps the cache line shared between cores.
        if arrival < self.first_arrival.load(Relaxed) {
            self.first_arrival.fetch_min(arrival, Relaxed);
        }
        if arrival > self.last_arrival.load(Relaxed) {
            self.last_arrival.fetch_max(arrival, Relaxed);
        }
    }

    /// Moves the first arrival back to `latest` if a clock that was ahead has dated it later.
    /// Returns whether it moved.
    pub(crate) fn limit_first_arrival(&self, latest: Millis) -> bool {
        self.arrivals().is_some() && self.first_arrival.fetch_min(latest, Relaxed) > latest
    }

    pub(crate) fn last_rebuild(&self) -> Option<LastRebuild> {
        self.last_rebuild.lock().as_deref().copied()
    }

    pub(crate) fn set_last_rebuild(&self, last: Option<LastRebuild>) {
        *self.last_rebuild.lock() = last.map(Box::new);
    }

    /// Adds the keys whose hashes are low enough to the sample. If another thread holds the sample,
    /// they are skipped: an insert must not wait, and the sample need not be complete.
    pub(super) fn offer(
        &self,
        hashes: &[KeyHash],
        event_time: Millis,
        arrival: Millis,
        capacity: impl FnOnce() -> u64,
    ) {
        let mut threshold = self.threshold.load(Relaxed);
        let lowest = hashes.iter().fold(u64::MAX, |lowest, hash| lowest.min(hash.0));
        if lowest > threshold {
            return;
        }
        let Some(mut sample) = self.sample.try_lock() else { return };
        let most = (capacity() / KEYS_PER_SAMPLED).clamp(SAMPLE_KEYS_MIN, SAMPLE_KEYS_MAX as u64);
        for &hash in hashes {
            if hash.0 > threshold {
                continue;
            }
            match sample.binary_search_by_key(&hash.0, |key| key.hash.0) {
                Ok(place) => {
                    let key = &mut sample[place];
                    key.event_time = key.event_time.max(event_time);
                    key.arrival = key.arrival.max(arrival);
                }
                Err(place) if place < most as usize => {
                    sample.truncate(most as usize - 1);
                    sample.insert(place, Sampled { hash, event_time, arrival });
                }
                Err(_) => {}
            }
            threshold = sample.get(most as usize - 1).map_or(u64::MAX, |key| key.hash.0);
        }
        debug_assert!(
            sample.len() <= SAMPLE_KEYS_MAX && sample.is_sorted_by(|a, b| a.hash.0 < b.hash.0)
        );
        self.threshold.store(threshold, Relaxed);
    }

    pub(super) fn sample(&self) -> Vec<Sampled> {
        self.sample.lock().clone()
    }

    pub(super) fn set_sample(&self, keys: Vec<Sampled>) {
        let mut sample = self.sample.lock();
        *sample = keys;
        self.threshold.store(u64::MAX, Relaxed);
    }

    /// Makes room in the sample for newer keys.
    pub(super) fn drop_sampled(&self, expired: impl Fn(&Sampled) -> bool) {
        let mut sample = self.sample.lock();
        if sample.extract_if(.., |key| expired(key)).count() > 0 {
            self.threshold.store(u64::MAX, Relaxed);
        }
    }

    /// Forgets everything but whether the filter is built.
    pub(super) fn clear(&self) {
        self.restore(SavedHistory { awaits_build: !self.is_built(), ..SavedHistory::default() });
    }

    pub(super) fn save(&self) -> SavedHistory {
        SavedHistory {
            awaits_build: !self.is_built(),
            arrivals: self.arrivals(),
            last_rebuild: self.last_rebuild(),
            sample: self.sample(),
        }
    }

    pub(super) fn restore(&self, saved: SavedHistory) {
        let SavedHistory { awaits_build, arrivals, last_rebuild, sample } = saved;
        let (first, last) = arrivals.map_or((Millis::MAX, Millis::MIN), RangeInclusive::into_inner);
        self.first_arrival.store(first, Relaxed);
        self.last_arrival.store(last, Relaxed);
        self.set_last_rebuild(last_rebuild);
        self.set_sample(sample);
        self.set_built(!awaits_build);
    }
}
