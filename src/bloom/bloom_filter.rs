//! The fixed-size filter that library users hold.

use std::fmt;

use super::{Bits, Error, Kernel, Key, KeyHasher, MergeOp, Shape, default_shards, mark_present};

/// A Bloom filter of a fixed size that threads share without locks.
///
/// For one that rotates and grows, see [`Filter`](crate::filter::Filter).
pub struct BloomFilter {
    pub(super) bits: Bits,
    hasher: KeyHasher,
}

impl BloomFilter {
    /// Allocates an empty filter. Equal shapes, seeds and keys give equal bits on any machine.
    pub fn new(shape: Shape, seed: u64) -> Result<Self, Error> {
        Ok(Self { bits: Bits::new(shape)?, hasher: KeyHasher::new(seed) })
    }

    /// Uses `kernel` in place of [`Kernel::active`]. The answers stay the same.
    #[must_use]
    pub fn with_kernel(mut self, kernel: Kernel) -> Self {
        self.bits.kernel = kernel;
        self
    }

    /// The filter's size.
    pub fn shape(&self) -> Shape {
        self.bits.shape
    }

    /// The seed of its hashes.
    pub fn seed(&self) -> u64 {
        self.hasher.seed
    }

    /// Adds a key, and returns `true` if it was certainly absent before.
    #[inline]
    pub fn insert(&self, key: impl Key) -> bool {
        self.bits.insert(key.hash_with(self.hasher))
    }

    /// Adds each item within `scope` (`""` for none), and returns how many were certainly absent.
    pub fn insert_batch<K: Key>(&self, scope: impl Key, items: &[K]) -> usize {
        self.bits.insert_items(self.hasher.scoped(scope), items)
    }

    /// [`Self::insert_batch`] for a filter that one thread owns. It sets the same bits without
    /// atomic operations, which is several times faster.
    pub fn insert_batch_exclusive<K: Key>(&mut self, scope: impl Key, items: &[K]) -> usize {
        self.bits.insert_items_exclusive(self.hasher.scoped(scope), items)
    }

    /// Replaces this filter with its union or intersection with another of the same shape and
    /// seed. A union that holds more keys than the shape was made for has a higher rate.
    pub fn merge(&mut self, op: MergeOp, other: &Self) -> Result<(), Error> {
        if (self.shape(), self.hasher) != (other.shape(), other.hasher) {
            return Err(Error::Unmergeable);
        }
        self.bits.combine(op, &other.bits);
        Ok(())
    }

    /// Returns `false` if the key was certainly never inserted.
    #[inline]
    pub fn contains(&self, key: impl Key) -> bool {
        self.bits.contains(key.hash_with(self.hasher))
    }

    /// Starts fetching what [`Self::contains`] will read for this key.
    #[inline]
    pub(crate) fn prefetch(&self, key: impl Key) {
        self.bits.block(key.hash_with(self.hasher)).prefetch();
    }

    /// Looks up each item within `scope` (`""` for none), and replaces the contents of
    /// `maybe_present` with one answer per item.
    ///
    /// On a filter larger than the cache, this is several times faster than [`Self::contains`].
    pub fn contains_batch<K: Key>(
        &self,
        scope: impl Key,
        items: &[K],
        maybe_present: &mut Vec<bool>,
    ) {
        maybe_present.clear();
        maybe_present.resize(items.len(), false);
        mark_present(std::iter::once(&self.bits), self.hasher.scoped(scope), items, maybe_present);
    }

    /// Counts the set bits, on several threads if the filter is large.
    pub fn count_ones(&self) -> u64 {
        self.bits.count_ones(default_shards(self.shape().bytes()))
    }
}

impl fmt::Debug for BloomFilter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("BloomFilter").field("shape", &self.shape()).finish_non_exhaustive()
    }
}
