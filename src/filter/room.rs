//! A segment's room for keys, counted per shard so that writers do not share a counter.
//!
//! Room is taken before bits are set. Counting afterwards would let one large batch, or many
//! racing small ones, flood a small segment.
//!
//! All access is `Relaxed`: each counter stands alone, and no bit's visibility depends on one.

use std::sync::atomic::Ordering::Relaxed;

use super::sync::AtomicU64;

/// A cache line to itself.
#[repr(align(64))]
struct Shard(AtomicU64);

pub(super) struct Room {
    /// Keys held, plus room not yet used.
    claimed: AtomicU64,
    unused: Box<[Shard]>,
}

impl Room {
    /// No room, in a segment that already holds `keys`.
    pub(super) fn new(shards: u32, keys: u64) -> Self {
        let unused = (0..shards).map(|_| Shard(AtomicU64::new(0))).collect();
        Self { claimed: AtomicU64::new(keys), unused }
    }

    /// Takes room for up to `wanted` keys, from the writer's own shard while that lasts.
    pub(super) fn take(&self, writer: usize, wanted: usize) -> usize {
        let (before, own_and_after) = self.unused.split_at(writer % self.unused.len());
        let take = |unused: u64| (unused > 0).then(|| unused.saturating_sub(wanted as u64));
        let mut shards = own_and_after.iter().chain(before);
        let had = shards.find_map(|shard| shard.0.fetch_update(Relaxed, Relaxed, take).ok());
        had.map_or(0, |had| had.min(wanted as u64) as usize)
    }

    /// Returns room that was taken for keys that turned out to be there already.
    pub(super) fn give_back(&self, writer: usize, keys: usize) {
        if keys > 0 {
            self.unused[writer % self.unused.len()].0.fetch_add(keys as u64, Relaxed);
        }
    }

    /// Counts keys that went in without room.
    pub(super) fn overfill(&self, keys: u64) {
        self.claimed.fetch_add(keys, Relaxed);
    }

    /// Adds room, spread over the shards.
    pub(super) fn grant(&self, keys: u64) {
        self.claimed.fetch_add(keys, Relaxed);
        let shards = self.unused.len() as u64;
        for (nth, shard) in (0..).zip(&self.unused) {
            shard.0.fetch_add((keys + nth) / shards, Relaxed);
        }
    }

    /// Takes back all unused room, for another segment to have.
    pub(super) fn revoke(&self) {
        let revoked = self.unused.iter().map(|shard| shard.0.swap(0, Relaxed)).sum();
        self.claimed.fetch_sub(revoked, Relaxed);
    }

    pub(super) fn claimed(&self) -> u64 {
        self.claimed.load(Relaxed)
    }

    pub(super) fn unused(&self) -> u64 {
        self.unused.iter().map(|shard| shard.0.load(Relaxed)).sum()
    }

    /// The keys counted so far, those on their way in included.
    pub(super) fn keys(&self) -> u64 {
        self.claimed().saturating_sub(self.unused())
    }

    pub(super) fn shards(&self) -> u32 {
        self.unused.len() as u32
    }
}
