//! Filters that rotate over a time window and grow past their capacity.
//!
//! A [`Filter`] is a list of fixed-size Bloom filters, its segments. Each belongs to a generation,
//! a span of event time, and leaves when that span has fallen out of the window. A generation
//! that fills up opens another segment. Readers load the list without a lock; every change
//! publishes a new one. Time is always passed in.
//!
//! Keys can be [removed](Filter::remove) and scopes [forgotten](Filter::forget), at no risk to others.
//!
//! With [`Layout::Slots`], the list has one chain of tables for all generations instead, and a
//! generation leaves by being swept out of it.
//!
//! ```
//! use std::time::{Duration, SystemTime};
//! use bloomgate::filter::{Filter, MemoryBudget, Now, Spec};
//!
//! let day = Duration::from_secs(86_400);
//! let today = SystemTime::now();
//! let spec = Spec::new(1_000_000).with_retention(day);
//! let seen = Filter::new(&spec, &MemoryBudget::unlimited(), Now::at(today))?;
//!
//! seen.insert_batch("user-1", &["article-7"], None, Now::at(today))?;
//! assert!(seen.contains(("user-1", "article-7")));
//!
//! seen.maintain(Now::at(today + 2 * day));
//! assert!(!seen.contains(("user-1", "article-7")));
//! # Ok::<(), bloomgate::filter::Error>(())
//! ```

#![forbid(unsafe_code)]

mod budget;
pub(crate) mod clock;
mod error;
mod expand;
mod explain;
mod file;
pub(crate) mod format;
mod group;
mod growth;
mod history;
mod id;
mod insert;
mod intersectable;
mod measured;
mod merge;
mod plan;
mod published;
mod rebuild;
mod redis;
mod removals;
mod replacement;
mod room;
mod scopes;
mod segment;
mod serials;
mod slot_plan;
mod slots;
mod spec;
mod stats;
#[cfg(test)]
mod tests;
mod upkeep;
mod window;
mod writer;

/// The primitives of `room` and `published`, which `tests/interleavings.rs` swaps for loom's.
mod sync {
    pub(super) use arc_swap::ArcSwap;
    pub(super) use std::sync::atomic::{AtomicU64, fence};
}

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

pub use crate::bloom::MergeOp;
pub use budget::MemoryBudget;
pub use error::Error;
pub use explain::{Explanation, Match};
pub use format::ReadError;
pub use growth::Projection;
pub use insert::Inserted;
pub use measured::MeasuredRate;
pub use plan::Plan;
pub use scopes::KeyScopes;
pub use spec::{Layout, Spec};
pub use stats::{SegmentStats, Stats};
pub use window::Now;

pub(crate) use file::{Header, Image, Origin};
pub(crate) use group::{Group, Grouped, Run, Runs};
pub(crate) use history::LastRebuild;
pub(crate) use id::Id;
pub(crate) use insert::Progress;
pub(crate) use plan::HEADROOM_DEFAULT;
pub(crate) use rebuild::SourceCheck;
pub(crate) use redis::{
    Amendment, Attributes, HalfLoaded, KeyInfo, NewLayer, RedisData, has_come, storable,
};
pub(crate) use removals::{Inherited, Removal, Removals, Screened, Target};
pub(crate) use replacement::Replacement;
pub(crate) use serials::Serial;
pub(crate) use spec::{Difference, show as show_duration};
pub(crate) use window::{
    MILLIS_MAX, Millis, check_time, millis, resolve_row_time, system_time, unix_millis,
};
pub(crate) use writer::wait_for_readers;

use crate::bloom::{Bits, Key, KeyHash, KeyHasher, mark_present};
use budget::Reservation;
use history::History;
use id::Hashers;
use published::Published;
use scopes::NotedScopes;
use segment::Segment;
use slots::Chain;
use upkeep::Counters;
use window::Generation;
use writer::Writer;

/// A membership filter with an optional time window, which keeps its false-positive rate as it grows.
///
/// Share it between threads by reference or in an `Arc`, and call [`Filter::maintain`] about once
/// a second so that old keys leave on time.
pub struct Filter {
    pub(crate) hasher: KeyHasher,
    live: Published<Live>,
    /// Held by whoever publishes. Lookups never take it, and inserts only to ask for room.
    writer: Mutex<Writer>,
    /// The last request for room was refused, so inserts overfill without asking again until the
    /// list changes or `maintain` runs. Only a hint: `Relaxed`.
    saturated: AtomicBool,
    counters: Counters,
    pub(crate) history: History,
}

/// "The list": the segments, and all else that a lookup or an insert needs. Once published it is
/// never changed, only replaced.
#[derive(Clone)]
struct Live {
    plan: Arc<Plan>,
    reservation: Arc<Reservation>,
    /// Oldest generation first.
    entries: Vec<Entry>,
    /// The filter's own first. Only a union gives a filter both these and `entries`.
    chains: Vec<Chain>,
    scopes: Arc<NotedScopes>,
    removals: Option<Arc<Removals>>,
    redis: Option<Arc<RedisData>>,
    /// The filter that a merge or a rebuild is building to replace this one. Inserts go to both.
    successor: Option<Arc<Filter>>,
    /// This filter was a successor, and has been swapped in or abandoned. It ignores inserts.
    ended: bool,
}

/// A segment in the list, with the generation that it belongs to.
#[derive(Clone)]
struct Entry {
    generation: Generation,
    segment: Arc<Segment>,
}

impl Live {
    fn bits(&self) -> impl Iterator<Item = &Bits> + Clone {
        self.entries.iter().map(|entry| &entry.segment.bits)
    }

    /// Answers a lookup. `present` must be all `false`. With the error, some are a mere "maybe".
    #[inline]
    fn look_up<K: Key>(
        &self,
        hasher: KeyHasher,
        scope: impl Key,
        items: &[K],
        present: &mut [bool],
    ) -> Result<(), HalfLoaded> {
        let removals = self.removals.as_deref().map(|it| (it, Hashers::new(hasher, &scope)));
        match removals.filter(|&(removals, hashers)| removals.may_salt(hashers, items)) {
            None => self.mark_present(hasher.scoped(&scope), items, present),
            Some((removals, hashers)) => self.mark_salted(removals, hashers, items, present),
        }
        let of_layers =
            self.redis.as_ref().map(|it| it.mark_present(hasher, &scope, items, present));
        if let Some((removals, hashers)) = removals {
            removals.hide(hashers, items, present);
        }
        of_layers.unwrap_or(Ok(()))
    }

    /// As [`Live::mark_present`], for hashes that have any salt in them already.
    fn mark_hashes(&self, hashes: &[KeyHash], present: &mut [bool]) {
        self.mark_present(KeyHasher::new(0), hashes, present);
    }

    /// Sets `present[i]` where the bits match `items[i]`. It knows nothing of removals.
    #[inline]
    fn mark_present<K: Key>(&self, hasher: KeyHasher, items: &[K], present: &mut [bool]) {
        mark_present(self.bits(), hasher, items, present);
        self.chains.iter().for_each(|chain| chain.mark_present(hasher, items, present));
    }

    fn add(&mut self, generation: Generation, segment: Segment) {
        let place = self.entries.partition_point(|entry| entry.generation.end <= generation.end);
        self.entries.reserve_exact(1);
        self.entries.insert(place, Entry { generation, segment: Arc::new(segment) });
    }
}

impl Filter {
    /// Creates an empty filter and allocates its first segment. The most memory that it can need
    /// within its capacity is set aside in `budget` first.
    pub fn new(spec: &Spec, budget: &MemoryBudget, now: Now) -> Result<Self, Error> {
        let filter = Self::without_segments(spec, budget, now)?;
        filter.warm_up(now)?;
        Ok(filter)
    }

    /// An empty filter that has its reservation, and allocates when the first key comes.
    pub(crate) fn without_segments(
        spec: &Spec,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Self, Error> {
        let plan = Plan::new(&spec.clone().with_seed(spec.seed.unwrap_or_else(random_u64)))?;
        Self::reserve(plan, budget, now)
    }

    fn reserve(plan: Plan, budget: &MemoryBudget, now: Now) -> Result<Self, Error> {
        let reservation = Reservation::new(budget, plan.reserved_bytes())?;
        Ok(Self::assemble(Arc::new(plan), reservation, now))
    }

    fn assemble(plan: Arc<Plan>, reservation: Arc<Reservation>, now: Now) -> Self {
        let counters = Counters::default();
        counters.start_generation(&plan, now);
        let live = Live {
            plan,
            reservation,
            entries: Vec::new(),
            chains: Vec::new(),
            scopes: Arc::default(),
            removals: None,
            redis: None,
            successor: None,
            ended: false,
        };
        Self {
            hasher: KeyHasher::new(live.plan.spec().seed.unwrap_or(0)),
            history: History::default(),
            counters,
            live: Published::new(live),
            writer: Mutex::default(),
            saturated: AtomicBool::new(false),
        }
    }

    /// Allocates the first segment of a filter that has none, so that no insert waits for it.
    pub(crate) fn warm_up(&self, now: Now) -> Result<(), Error> {
        self.open_first_segment(&mut self.writer.lock(), now)
    }

    /// The filter's spec, with its seed, rotation period and layout filled in.
    pub fn spec(&self) -> Spec {
        self.live.read(|live| live.plan.spec().clone())
    }

    /// Returns `false` if the key was certainly not inserted within the window, or was removed.
    pub fn contains(&self, key: impl Key) -> bool {
        let mut present = [false];
        let _ = self.live.read(|live| live.look_up(self.hasher, "", &[key], &mut present));
        present[0]
    }

    /// Looks up each item within `scope` (`""` for none), and replaces the contents of
    /// `maybe_present` with one answer per item. Takes no lock.
    pub fn contains_batch<K: Key>(
        &self,
        scope: impl Key,
        items: &[K],
        maybe_present: &mut Vec<bool>,
    ) {
        let _ = self.try_contains_batch(scope, items, maybe_present);
    }

    /// The same, for a caller who would rather have an error than a "maybe" for want of knowing.
    #[inline]
    pub(crate) fn try_contains_batch<K: Key>(
        &self,
        scope: impl Key,
        items: &[K],
        maybe_present: &mut Vec<bool>,
    ) -> Result<(), HalfLoaded> {
        maybe_present.clear();
        maybe_present.resize(items.len(), false);
        self.live.read(|live| live.look_up(self.hasher, scope, items, maybe_present))
    }

    /// Whether the bits match each hash as it is, whatever has been removed.
    pub(crate) fn matches(&self, hashes: &[KeyHash]) -> Vec<bool> {
        let mut present = vec![false; hashes.len()];
        self.live.read(|live| live.mark_hashes(hashes, &mut present));
        present
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Filter").field("spec", &self.spec()).finish_non_exhaustive()
    }
}

/// A seed or an id that no one can predict: the standard library keys its hashers at random.
pub(crate) fn random_u64() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(())
}
