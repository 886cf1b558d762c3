//! Counts of the lookups that could find nothing, because they had a scope and the filter's keys
//! have none, or the reverse.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::SystemTime;

use crate::filter::{KeyScopes, system_time, unix_millis};

/// The two mistakes are counted apart, so that those made before a clear or a rebuild are not held
/// against keys of the other kind. For monitoring only: `Relaxed`.
#[derive(Default)]
pub(crate) struct ScopeMismatches {
    with_scope: Tally,
    without_scope: Tally,
}

#[derive(Default)]
struct Tally {
    keys: AtomicU64,
    last: AtomicI64,
}

impl ScopeMismatches {
    /// Takes note of a lookup in a filter whose keys are `held`. `count` gives the number of its
    /// keys that are of some kind. A correct lookup writes nothing.
    #[inline]
    pub(crate) fn note(&self, held: KeyScopes, count: impl FnOnce(KeyScopes) -> usize) {
        if let Some((tally, keys @ 1..)) = self.tally(held).zip(held.lacking().map(count)) {
            tally.last.store(unix_millis(SystemTime::now()), Relaxed);
            tally.keys.fetch_add(keys as u64, Relaxed);
        }
    }

    /// How many keys were looked up of the kind that a filter with these keys lacks, and when the
    /// last was. `None` if there were none.
    pub(crate) fn against(&self, held: KeyScopes) -> Option<(u64, SystemTime)> {
        let Tally { keys, last } = self.tally(held)?;
        Some(keys.load(Relaxed)).filter(|&keys| keys > 0).zip(system_time(last.load(Relaxed)))
    }

    /// The keys of both mistakes, whatever the filter holds now.
    pub(crate) fn total(&self) -> u64 {
        self.with_scope.keys.load(Relaxed).saturating_add(self.without_scope.keys.load(Relaxed))
    }

    #[inline]
    fn tally(&self, held: KeyScopes) -> Option<&Tally> {
        let has_scope = held.lacking()? == KeyScopes::Scoped;
        Some(if has_scope { &self.with_scope } else { &self.without_scope })
    }
}
