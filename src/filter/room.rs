//! A segment's room for keys, counted per shard so that writers do not share a counter.
//!
//! Room is taken before bits are set. Counting afterwards would let one large batch, or many
//! racing small ones, flood a small segment.
//!
//! No bit's visibility depends on a counter, so inserts use `Relaxed`. Granting and revoking change
//! two counters, and publish the second with `Release` so that `keys` can err on the safe side.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::AtomicU64;

/// Shards' counters are a cache line apart. With no padding after the last, one shard costs 8 bytes.
const STRIDE: usize = 64 / size_of::<u64>();

pub(super) struct Room {
    /// Keys held, plus room not yet used.
    claimed: AtomicU64,
    unused: Box<[AtomicU64]>,
}

impl Room {
    /// No room, in a segment that already holds `keys`.
    pub(super) fn new(shards: u32, keys: u64) -> Self {
        let unused = (0..=(shards as usize - 1) * STRIDE).map(|_| AtomicU64::new(0)).collect();
        Self { claimed: AtomicU64::new(keys), unused }
    }

    /// Takes room for up to `wanted` keys, from the writer's own shard while that lasts.
    pub(super) fn take(&self, writer: usize, wanted: usize) -> usize {
        let take = |unused: u64| (unused > 0).then(|| unused.saturating_sub(wanted as u64));
        let mut shards = (0..self.shards() as usize).map(|nth| self.shard(writer + nth));
        let had = shards.find_map(|shard| shard.fetch_update(Relaxed, Relaxed, take).ok());
        had.map_or(0, |had| had.min(wanted as u64) as usize)
    }

    /// Returns room that was taken for keys that turned out to be there already.
    pub(super) fn give_back(&self, writer: usize, keys: usize) {
        if keys > 0 {
            self.shard(writer).fetch_add(keys as u64, Relaxed);
        }
    }

    /// Counts keys that went in without room.
    pub(super) fn overfill(&self, keys: u64) {
        self.claimed.fetch_add(keys, Relaxed);
    }

    /// Adds room, spread over the shards.
    pub(super) fn grant(&self, keys: u64) {
        self.claimed.fetch_add(keys, Relaxed);
        let shards = u64::from(self.shards());
        for (nth, shard) in (0..).zip(self.counters()) {
            shard.fetch_add((keys + nth) / shards, Release);
        }
    }

    /// Takes back all unused room, for another segment to have.
    pub(super) fn revoke(&self) {
        let revoked = self.counters().map(|shard| shard.swap(0, Relaxed)).sum();
        let claimed = self.claimed.fetch_sub(revoked, Release);
        debug_assert!(revoked <= claimed, "there was more room than was granted");
    }

    pub(super) fn claimed(&self) -> u64 {
        self.claimed.load(Acquire)
    }

    pub(super) fn unused(&self) -> u64 {
        self.counters().map(|shard| shard.load(Acquire)).sum()
    }

    /// The keys counted so far, including those whose bits are still being set. During a grant or a
    /// revocation it may be too high, but never too low: a segment that was saved with a low count
    /// would be overfilled after loading.
    pub(super) fn keys(&self) -> u64 {
        let (before, unused) = (self.claimed(), self.unused());
        before.max(self.claimed()).saturating_sub(unused)
    }

    pub(super) fn shards(&self) -> u32 {
        self.unused.len().div_ceil(STRIDE) as u32
    }

    fn shard(&self, number: usize) -> &AtomicU64 {
        &self.unused[number % self.shards() as usize * STRIDE]
    }

    fn counters(&self) -> impl Iterator<Item = &AtomicU64> {
        self.unused.iter().step_by(STRIDE)
    }
}
