//! Batched lookups, arranged so that their cache misses overlap.
//!
//! Hashing a chunk prefetches its blocks in the first array, and probing each array prefetches
//! them in the next. On a large filter that overlap is most of the speed.

use super::layout::remix;
use super::{Bits, Key, KeyHash, KeyHasher};

/// Keys in flight at once. Their blocks in two arrays take 16 KiB, half of a small L1 cache.
pub(crate) const CHUNK_KEYS: usize = 128;

/// Sets `present[i]` where any of the arrays may hold `items[i]`, and leaves the rest alone.
#[inline]
pub(crate) fn mark_present<'a, K: Key>(
    arrays: impl Iterator<Item = &'a Bits> + Clone,
    hasher: KeyHasher,
    items: &[K],
    present: &mut [bool],
) {
    let Some(first) = arrays.clone().next() else {
        return;
    };
    let mut hashes = [KeyHash::default(); CHUNK_KEYS];
    for (items, present) in items.chunks(CHUNK_KEYS).zip(present.chunks_mut(CHUNK_KEYS)) {
        let hashes = &mut hashes[..items.len()];
        for (hash, item) in hashes.iter_mut().zip(items) {
            *hash = item.hash_with(hasher);
            first.prefetch(*hash);
        }
        let mut arrays = arrays.clone().peekable();
        while let Some(array) = arrays.next() {
            probe_chunk(array, arrays.peek().copied(), hashes, present);
        }
    }
}

fn probe_chunk(array: &Bits, next: Option<&Bits>, hashes: &[KeyHash], present: &mut [bool]) {
    let ahead = next.map_or(&[][..], |next| &next.blocks);
    if array.shape().blocks_per_key() == 1 {
        return array.kernel.probe(&array.blocks, ahead, hashes, present);
    }

    // One round per block. A miss ends a key's lookup, so few absent keys see a second round.
    let mut matched = [false; CHUNK_KEYS];
    array.kernel.probe(&array.blocks, ahead, hashes, &mut matched);
    let mut candidates = [KeyHash::default(); CHUNK_KEYS];
    candidates[..hashes.len()].copy_from_slice(hashes);
    let mut positions: [u8; CHUNK_KEYS] = std::array::from_fn(|position| position as u8);
    let mut count = hashes.len();
    for _ in 1..array.shape().blocks_per_key() {
        let mut kept = 0;
        for candidate in 0..count {
            if std::mem::take(&mut matched[candidate]) {
                candidates[kept] = remix(candidates[candidate]);
                positions[kept] = positions[candidate];
                array.prefetch(candidates[kept]);
                kept += 1;
            }
        }
        count = kept;
        array.kernel.probe(&array.blocks, &[], &candidates[..count], &mut matched);
    }
    for (&position, matched) in positions[..count].iter().zip(matched) {
        present[usize::from(position)] |= matched;
    }
}

const _: () = assert!(CHUNK_KEYS <= u8::MAX as usize + 1);
