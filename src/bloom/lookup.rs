//! Lookups, arranged so that the cache misses of a batch overlap.
//!
//! Every block is prefetched well before it is probed, and hashing and probing fill the wait. On
//! a large filter that overlap is most of the speed.

use super::block::Block;
use super::layout::{block_hashes, block_index};
use super::simd::{InstructionSet, dispatch};
use super::{Bits, Kernel, Key, KeyHash, KeyHasher};

/// How far prefetches run ahead of probes. On Zen 3, 32 is 6% slower and 16 is 20% slower.
const LEAD_BLOCKS: usize = 64;
/// Keys that are hashed and prefetched between two runs of probes: four vectors of ids.
const STEP_KEYS: usize = 16;
/// The most keys that one [`stream`] takes.
pub(super) const STREAM_KEYS: usize = 256;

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
        let (kernel, blocks) = (first.kernel, &*first.blocks);
        let hashes = &mut [KeyHash::default(); STREAM_KEYS];
        dispatch!(kernel, |set| {
            for (items, present) in items.chunks(STREAM_KEYS).zip(present.chunks_mut(STREAM_KEYS)) {
                stream(
                    kernel,
                    blocks,
                    hasher,
                    items,
                    hashes,
                    #[inline(always)]
                    |nth, block, hash| {
                        present[nth] |= set.matches(block, hash);
                    },
                );
            }
        });
    } else {
        mark_in_chunks(first, arrays, hasher, items, present);
    }
}

/// The lookup of one block per key. It calls `probe` with each item's position, block and hash, and
/// leaves all the hashes in `hashes`. Hashing and prefetching stay [`LEAD_BLOCKS`] ahead.
#[inline(always)]
pub(super) fn stream<K: Key>(
    kernel: Kernel,
    blocks: &[Block],
    hasher: KeyHasher,
    items: &[K],
    hashes: &mut [KeyHash; STREAM_KEYS],
    mut probe: impl FnMut(usize, &Block, KeyHash),
) {
    let hashes = &mut hashes[..items.len()];
    let block = |hash| &blocks[block_index(hash, blocks.len())];
    let (mut hashed, mut probed) = (0, 0);
    while hashed < items.len() {
        let step = hashed..items.len().min(hashed + STEP_KEYS);
        hashed = step.end;
        K::hash_each(&items[step.clone()], hasher, kernel, &mut hashes[step.clone()]);
        for &hash in &hashes[step] {
            block(hash).prefetch();
        }
        let due = if hashed == items.len() { hashed } else { hashed.saturating_sub(LEAD_BLOCKS) };
        for (nth, &hash) in (probed..).zip(&hashes[probed..due]) {
            probe(nth, block(hash), hash);
        }
        probed = due;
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
        for (items, hashes) in items.chunks(STEP_KEYS).zip(hashes.chunks_mut(STEP_KEYS)) {
            K::hash_each(items, hasher, first.kernel, hashes);
            hashes.iter().for_each(|&hash| first.block(hash).prefetch());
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
