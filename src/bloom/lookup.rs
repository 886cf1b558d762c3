//! Lookups, arranged so that the cache misses of a batch overlap.
//!
//! Every block is prefetched well before it is probed, and hashing and probing fill the wait. On
//! a large filter that overlap is most of the speed.

use super::block::Block;
use super::key::BatchHasher;
use super::layout::{block_hashes, block_index};
use super::simd::{InstructionSet, dispatch};
use super::{Bits, Key, KeyHash, KeyHasher};

/// How far prefetches run ahead of probes. On Zen 3, 32 is 6% slower and 16 is 20% slower.
pub(super) const LEAD_BLOCKS: usize = 64;
/// Up to this many keys, setting up a ring of the full lead would cost more than probing them.
pub(super) const SMALL_BATCH_KEYS: usize = 8;

/// Keys in flight at once. Their blocks in two arrays take 16 KiB, half of a small L1 cache.
pub(crate) const CHUNK_KEYS: usize = 128;

impl Bits {
    #[inline]
    pub(super) fn contains(&self, hash: KeyHash) -> bool {
        match self.shape.blocks_per_key() {
            1 => self.matches(hash),
            per_key => block_hashes(hash, per_key).all(|hash| self.matches(hash)),
        }
    }

    /// Only the block and the hash go into the kernel's function, so that they go in registers.
    #[inline(always)]
    fn matches(&self, hash: KeyHash) -> bool {
        let block = self.block(hash);
        dispatch!(self.kernel, |set| set.matches(block, hash))
    }
}

/// Sets `present[i]` where any of the arrays may hold `items[i]`, and leaves the rest alone.
#[inline]
pub(crate) fn mark_present<'a, K: Key>(
    arrays: impl Iterator<Item = &'a Bits> + Clone,
    hasher: KeyHasher,
    items: &[K],
    present: &mut [bool],
) {
    debug_assert!(present.len() >= items.len());
    let mut rest = arrays.clone();
    let Some(first) = rest.next() else {
        return;
    };
    if let ([item], [present]) = (items, &mut *present) {
        let hash = item.hash_with(hasher);
        rest.for_each(|array| array.block(hash).prefetch());
        *present |= arrays.clone().any(|array| array.contains(hash));
    } else if first.shape.blocks_per_key() == 1 && rest.next().is_none() {
        let (blocks, present) = (&*first.blocks, &mut present[..items.len()]);
        dispatch!(first.kernel, |set| {
            let batch = BatchHasher::new(hasher, first.kernel);
            match items.len() {
                ..=SMALL_BATCH_KEYS => stream::<SMALL_BATCH_KEYS, K>(
                    blocks,
                    batch,
                    items,
                    #[inline(always)]
                    |nth, block, hash| present[nth] |= set.matches(block, hash),
                ),
                _ => stream::<LEAD_BLOCKS, K>(
                    blocks,
                    batch,
                    items,
                    #[inline(always)]
                    |nth, block, hash| present[nth] |= set.matches(block, hash),
                ),
            }
        });
    } else {
        mark_in_chunks(first, arrays, hasher, items, present);
    }
}

/// The lookup of one block per key. Each turn of the loop calls `probe` with one key's position,
/// block and hash, and hashes and prefetches the key `LEAD` places later.
#[inline(always)]
pub(super) fn stream<const LEAD: usize, K: Key>(
    blocks: &[Block],
    mut batch: BatchHasher,
    items: &[K],
    mut probe: impl FnMut(usize, &Block, KeyHash),
) {
    let fetch = |hash| {
        let block = &blocks[block_index(hash, blocks.len())];
        block.prefetch();
        (block, hash)
    };
    let lead = items.len().min(LEAD);
    let mut ring = [(&blocks[0], KeyHash::default()); LEAD];
    for (nth, slot) in ring[..lead].iter_mut().enumerate() {
        *slot = fetch(K::hash_nth(items, nth, &mut batch));
    }
    for nth in LEAD..items.len() {
        let slot = &mut ring[nth % LEAD];
        probe(nth - LEAD, slot.0, slot.1);
        *slot = fetch(K::hash_nth(items, nth, &mut batch));
    }
    for nth in items.len() - lead..items.len() {
        let (block, hash) = ring[nth % LEAD];
        probe(nth, block, hash);
    }
}

/// The lookup in several arrays, or with several blocks per key. Hashing a chunk prefetches its
/// blocks in the first array. Probing each array prefetches them in the next, or for a small chunk
/// in one far enough ahead to keep the lead.
fn mark_in_chunks<'a, K: Key>(
    first: &Bits,
    arrays: impl Iterator<Item = &'a Bits> + Clone,
    hasher: KeyHasher,
    items: &[K],
    present: &mut [bool],
) {
    let mut hashes = [KeyHash::default(); CHUNK_KEYS];
    for (items, present) in items.chunks(CHUNK_KEYS).zip(present.chunks_mut(CHUNK_KEYS)) {
        let hashes = &mut hashes[..items.len()];
        let mut batch = BatchHasher::new(hasher, first.kernel);
        for (nth, hash) in hashes.iter_mut().enumerate() {
            *hash = K::hash_nth(items, nth, &mut batch);
            first.block(*hash).prefetch();
        }
        let mut ahead = arrays.clone().skip(1);
        for array in ahead.by_ref().take(LEAD_BLOCKS / hashes.len()) {
            hashes.iter().for_each(|&hash| array.block(hash).prefetch());
        }
        let mut unconfirmed = None;
        for array in arrays.clone() {
            if array.shape.blocks_per_key() == 1 {
                probe(array, ahead.next(), hashes, present);
            } else {
                let candidates = Candidates::find(array, ahead.next(), hashes);
                if let Some(earlier) = unconfirmed.replace(candidates) {
                    earlier.confirm(hashes, present);
                }
            }
        }
        if let Some(last) = unconfirmed {
            last.confirm(hashes, present);
        }
    }
}

/// Sets `matched[i]` where `hashes[i]` matches its first block, and prefetches that in `ahead`.
fn probe(array: &Bits, ahead: Option<&Bits>, hashes: &[KeyHash], matched: &mut [bool]) {
    let (blocks, ahead) = (&*array.blocks, ahead.map(|ahead| &*ahead.blocks));
    dispatch!(array.kernel, |set| for (&hash, matched) in hashes.iter().zip(matched) {
        if let Some(ahead) = ahead {
            ahead[block_index(hash, ahead.len())].prefetch();
        }
        *matched |= set.matches(&blocks[block_index(hash, blocks.len())], hash);
    });
}

/// The keys of a chunk that match the first of their several blocks, which few absent keys do.
/// Their other blocks arrive while the next array is probed.
struct Candidates<'a> {
    array: &'a Bits,
    positions: [u8; CHUNK_KEYS],
    count: usize,
}

impl<'a> Candidates<'a> {
    fn find(array: &'a Bits, ahead: Option<&Bits>, hashes: &[KeyHash]) -> Self {
        let mut matched = [false; CHUNK_KEYS];
        probe(array, ahead, hashes, &mut matched);
        let (mut positions, mut count) = ([0; CHUNK_KEYS], 0);
        for (nth, eight) in matched.as_chunks::<8>().0.iter().enumerate() {
            let mut flags = u64::from_le_bytes(eight.map(u8::from));
            while flags != 0 {
                let position = 8 * nth + flags.trailing_zeros() as usize / 8;
                flags &= flags - 1;
                positions[count] = position as u8;
                count += 1;
                for hash in block_hashes(hashes[position], array.shape.blocks_per_key()).skip(1) {
                    array.block(hash).prefetch();
                }
            }
        }
        Self { array, positions, count }
    }

    fn confirm(&self, hashes: &[KeyHash], present: &mut [bool]) {
        for position in self.positions[..self.count].iter().copied().map(usize::from) {
            present[position] |= self.array.contains(hashes[position]);
        }
    }
}

const _: () = assert!(CHUNK_KEYS <= u8::MAX as usize + 1 && CHUNK_KEYS.is_multiple_of(8));
