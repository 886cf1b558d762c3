//! A filter's statistics. They take no writer lock and read at most a sample of the bits.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::budget::Tier;
use super::plan::{collision_rate, either, with_uncounted};
use super::window::{Window, system_time};
use super::{Entry, Filter, Now};
use crate::bloom::SAMPLE_BLOCKS;

/// The arithmetic for one segment takes about as long as reading this many cache lines.
const SEGMENT_LINES: u64 = 64;

/// The state of a whole filter.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The memory that the live segments' bits take.
    pub memory_bytes: u64,
    /// What the filter counts for in the memory budget.
    pub reserved_bytes: u64,
    /// The fraction of its bits that are set.
    pub fill: f64,
    /// Its keys, each counted once per generation that holds it.
    pub estimated_keys: u64,
    /// What `estimated_keys` can reach before the filter grows or overfills: its capacity, plus
    /// one generation's share, plus any room that a rebuild has added.
    pub provisioned_keys: u64,
    /// The chance that an absent key answers "maybe". It errs high where generations hold
    /// many of the same keys.
    pub estimated_false_positive_rate: f64,
    /// When the next generation starts; `None` without a window.
    pub next_rotation: Option<SystemTime>,
    /// Rotations since the filter was created or loaded.
    pub rotations: u64,
    /// Segments opened past capacity since the filter was created or loaded.
    pub growths: u64,
    /// The number of live segments.
    pub segment_count: usize,
    /// The live segments, oldest generation first. A server's listing leaves them out.
    pub segments: Vec<SegmentStats>,
}

/// The state of one segment.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SegmentStats {
    /// When its generation ends; `None` without a window.
    pub generation_end: Option<SystemTime>,
    /// When its keys leave; `None` without a window.
    pub expires_at: Option<SystemTime>,
    /// Whether it was opened past the filter's capacity.
    pub growth: bool,
    /// The keys that it is sized for.
    pub capacity: u64,
    /// Its shards.
    pub shards: u32,
    /// The cache lines that a key sets bits in.
    pub blocks_per_key: u32,
    /// The memory that its bits take.
    pub memory_bytes: u64,
    /// The fraction of its bits that are set.
    pub fill: f64,
    /// The keys that it holds.
    pub estimated_keys: u64,
    /// The chance that an absent key matches it.
    pub estimated_false_positive_rate: f64,
}

impl Filter {
    /// As in [`Stats`], without counting any bits.
    pub(crate) fn reserved_bytes(&self) -> u64 {
        self.live.read(|live| live.reservation.charged_bytes())
    }

    /// The filter's state, in all and per segment.
    pub fn stats(&self, now: Now) -> Stats {
        let live = self.live.get();
        let window = live.plan.window();
        let segments: Vec<_> = live.entries.iter().map(|entry| entry.stats(window, now)).collect();
        let memory_bytes = segments.iter().map(|segment| segment.memory_bytes).sum();
        let estimated_keys = segments.iter().map(|segment| segment.estimated_keys).sum();
        let set_bytes: f64 =
            segments.iter().map(|segment| segment.fill * segment.memory_bytes as f64).sum();
        let rates = segments.iter().map(|segment| segment.estimated_false_positive_rate);
        Stats {
            memory_bytes,
            reserved_bytes: live.reservation.charged_bytes(),
            fill: if memory_bytes == 0 { 0.0 } else { set_bytes / memory_bytes as f64 },
            estimated_keys,
            provisioned_keys: live.plan.provided_keys(),
            estimated_false_positive_rate: rates.fold(collision_rate(estimated_keys), either),
            next_rotation: self.next_rotation(now),
            rotations: self.counters.rotations.load(Relaxed),
            growths: self.counters.growths.load(Relaxed),
            segment_count: segments.len(),
            segments,
        }
    }

    /// [`Stats::memory_bytes`] alone, which reads no bits.
    pub(crate) fn memory_bytes(&self) -> u64 {
        self.live.read(|live| live.bits().map(|bits| bits.shape.bytes()).sum())
    }

    /// The same for [`Stats::next_rotation`].
    pub(crate) fn next_rotation(&self, now: Now) -> Option<SystemTime> {
        system_time(self.live.read(|live| live.plan.window())?.generation(now.wall, now).end)
    }

    /// The same for [`Stats::segment_count`].
    pub(crate) fn segment_count(&self) -> usize {
        self.live.read(|live| live.entries.len())
    }
}

impl Stats {
    /// The work that these took, in cache lines.
    pub(crate) fn lines_read(&self) -> u64 {
        let lines = self.segments.iter().map(|segment| segment.memory_bytes / 64);
        SEGMENT_LINES
            + lines.map(|lines| SEGMENT_LINES + lines.min(SAMPLE_BLOCKS as u64)).sum::<u64>()
    }
}

impl Entry {
    pub(super) fn stats(&self, window: Option<Window>, now: Now) -> SegmentStats {
        let (bits, sizing) = (&self.segment.bits, self.segment.sizing);
        let (fill, counted) = (bits.fill(), self.segment.room.keys());
        // The count misses keys that matched by chance. Past capacity those are too many to correct
        // for, and the share of set bits gives a better estimate.
        let estimated_keys = if counted <= sizing.capacity {
            with_uncounted(counted, sizing.shape.false_positive_rate(counted) / 2.0)
        } else {
            sizing.shape.keys_at_fill(fill).max(counted)
        };
        let expiry = |window: Window| {
            self.generation.end.max(self.generation.steady_end + now.jump()) + window.retention
        };
        SegmentStats {
            generation_end: window.and_then(|_| system_time(self.generation.end)),
            expires_at: window.map(expiry).and_then(system_time),
            growth: sizing.tier == Tier::Growth,
            capacity: sizing.capacity,
            shards: self.segment.room.shards(),
            blocks_per_key: sizing.shape.blocks_per_key(),
            memory_bytes: sizing.shape.bytes(),
            fill,
            estimated_keys,
            estimated_false_positive_rate: bits.false_positive_rate(estimated_keys),
        }
    }
}
