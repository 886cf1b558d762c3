//! A filter's statistics. They take no writer lock and read at most a sample of the bits.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::budget::Tier;
use super::plan::{collision_rate, either, with_uncounted};
use super::slots::Chain;
use super::window::{Generation, Window, system_time};
use super::{Entry, Filter, Live, Now};
use crate::bloom::SAMPLE_BLOCKS;

/// The arithmetic for one segment takes about as long as reading this many cache lines.
const SEGMENT_LINES: u64 = 64;
/// The same for one generation in slots.
const TAG_LINES: u64 = 8;

/// The state of a whole filter.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The memory that the live segments' bits take.
    pub memory_bytes: u64,
    /// What the filter counts for in the memory budget.
    pub reserved_bytes: u64,
    /// The fraction of its bits that are set, or of its slots that are taken.
    pub fill: f64,
    /// Its keys. The `bloom` layout counts each once per generation that holds it.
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
    /// Keys that were removed and have not been inserted since, for as long as they are remembered.
    pub removed_keys: u64,
    /// Scopes that were forgotten, for as long as they are remembered.
    pub forgotten_scopes: u64,
    /// What all removals count for in `reserved_bytes`, with those of keys that have come back.
    pub removal_bytes: u64,
    /// Keys that were imported from Redis, and are read-only layers now.
    pub layers: u64,
    /// What the layers count for in `reserved_bytes`, with those that are still being loaded.
    pub layer_bytes: u64,
    /// What the layers add to `estimated_false_positive_rate`, in the scope where that is most.
    pub layer_false_positive_rate: f64,
    /// The number of live segments.
    pub segment_count: usize,
    /// The live segments, oldest generation first. A server's listing leaves them out.
    pub segments: Vec<SegmentStats>,
}

/// The state of one segment. In the `slots` layout, that is one generation's share of the tables.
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
        let Parts { segments, rate, set_bytes } = live.parts(now);
        let segments: Vec<_> = segments.into_iter().map(|(_, segment)| segment).collect();
        let memory_bytes = live.memory_bytes();
        let estimated_keys = segments.iter().map(|segment| segment.estimated_keys).sum();
        let layer_rate = live.layers().map_or(0.0, |layers| layers.worst_rate());
        Stats {
            memory_bytes,
            reserved_bytes: live.reservation.charged_bytes(),
            fill: if memory_bytes == 0 { 0.0 } else { set_bytes / memory_bytes as f64 },
            estimated_keys,
            provisioned_keys: live.plan.provided_keys(),
            estimated_false_positive_rate: either(
                either(collision_rate(estimated_keys), rate),
                layer_rate,
            ),
            next_rotation: self.next_rotation(now),
            rotations: self.counters.rotations.load(Relaxed),
            growths: self.counters.growths.load(Relaxed),
            removed_keys: live.removals.as_ref().map_or(0, |it| it.removed_keys()),
            forgotten_scopes: live.removals.as_ref().map_or(0, |it| it.scopes.len()),
            removal_bytes: live.removal_bytes(),
            layers: live.layers().map_or(0, |layers| layers.totals.layers),
            layer_bytes: live.layer_bytes(),
            layer_false_positive_rate: layer_rate,
            segment_count: segments.len(),
            segments,
        }
    }

    /// [`Stats::memory_bytes`] alone, which reads no bits.
    pub(crate) fn memory_bytes(&self) -> u64 {
        self.live.read(Live::memory_bytes)
    }

    /// The same for [`Stats::next_rotation`].
    pub(crate) fn next_rotation(&self, now: Now) -> Option<SystemTime> {
        system_time(self.live.read(|live| live.plan.window())?.generation(now.wall, now).end)
    }

    /// The work that [`Filter::stats`] takes, in cache lines.
    pub(crate) fn stats_lines(&self) -> u64 {
        self.live.read(|live| {
            let tables =
                live.chains.iter().flat_map(|chain| &chain.tables).map(|it| it.table().shape.lines);
            let arrays = live.bits().map(|bits| bits.shape.blocks()).chain(tables);
            let tags: usize = live.chains.iter().map(|chain| chain.tags.live().len()).sum();
            let sampled: u64 =
                arrays.map(|lines| SEGMENT_LINES + lines.min(SAMPLE_BLOCKS as u64)).sum();
            SEGMENT_LINES + sampled + TAG_LINES * tags as u64
        })
    }

    /// The most arrays that a lookup reads.
    pub(crate) fn array_count(&self) -> usize {
        self.live.read(|live| live.entries.len() + live.table_count())
    }
}

/// What a filter's segments and chains add up to.
pub(super) struct Parts {
    /// Oldest generation first.
    pub(super) segments: Vec<(Generation, SegmentStats)>,
    rate: f64,
    /// Each part's memory, times its fill.
    set_bytes: f64,
}

impl Live {
    pub(super) fn parts(&self, now: Now) -> Parts {
        let window = self.plan.window();
        let segments: Vec<_> =
            self.entries.iter().map(|entry| (entry.generation, entry.stats(window, now))).collect();
        let rate =
            segments.iter().map(|(_, it)| it.estimated_false_positive_rate).fold(0.0, either);
        let set_bytes = segments.iter().map(|(_, it)| it.fill * it.memory_bytes as f64).sum();
        let mut parts = Parts { segments, rate, set_bytes };
        for (chain, window) in self.chains.iter().filter_map(|chain| Some((chain, window?))) {
            let (rate, fill) = chain.rate_and_fill();
            parts.segments.extend(chain.generations(rate, window, now));
            parts.rate = either(parts.rate, rate);
            parts.set_bytes += fill * chain.memory_bytes() as f64;
        }
        parts.segments.sort_by_key(|(generation, _)| generation.end);
        parts
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        let of_chains = self.chains.iter().map(Chain::memory_bytes);
        self.bits().map(|bits| bits.shape.bytes()).chain(of_chains).sum()
    }
}

impl SegmentStats {
    /// The times of a generation, and no figures.
    pub(super) fn of(generation: Generation, window: Option<Window>, now: Now) -> Self {
        let expiry = |window: Window| {
            generation.end.max(generation.steady_end + now.jump()) + window.retention
        };
        Self {
            generation_end: window.and_then(|_| system_time(generation.end)),
            expires_at: window.map(expiry).and_then(system_time),
            ..Self::default()
        }
    }
}

impl Entry {
    fn stats(&self, window: Option<Window>, now: Now) -> SegmentStats {
        let (bits, sizing) = (&self.segment.bits, self.segment.sizing);
        let (fill, counted) = (bits.fill(), self.segment.room.keys());
        // The count misses keys that matched by chance. Past capacity those are too many to correct
        // for, and the share of set bits gives a better estimate.
        let estimated_keys = if counted <= sizing.capacity {
            with_uncounted(counted, sizing.shape.false_positive_rate(counted) / 2.0)
        } else {
            sizing.shape.keys_at_fill(fill).max(counted)
        };
        SegmentStats {
            growth: sizing.tier == Tier::Growth,
            capacity: sizing.capacity,
            shards: self.segment.room.shards(),
            blocks_per_key: sizing.shape.blocks_per_key(),
            memory_bytes: sizing.shape.bytes(),
            fill,
            estimated_keys,
            estimated_false_positive_rate: bits.false_positive_rate(estimated_keys),
            ..SegmentStats::of(self.generation, window, now)
        }
    }
}
