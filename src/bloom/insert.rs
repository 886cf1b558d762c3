//! Setting bits: atomically in a shared array, or with plain stores in one that a thread owns.
//!
//! A shared insert skips each word that has its bit already, and the key is as safe as if it had
//! written. A bit never goes back to 0, so by read-read coherence whoever reads the word after
//! this thread saw the bit, as a snapshot does after the insert is logged, sees it too. The fences
//! around a swap of the segment list order such a load just as they order a store.

use std::sync::atomic::Ordering::Relaxed;

use super::block::Block;
use super::key::BatchHasher;
use super::layout::{WORDS, bit_number, block_hashes, block_index, mask};
use super::simd::{InstructionSet, dispatch};
use super::{Bits, CHUNK_KEYS, Key, KeyHash, KeyHasher};
use crate::limits::BLOCKS_PER_KEY_MAX;

/// How far the prefetches run ahead: enough keys that setting them outlasts a cache miss.
const SHARED_LEAD_KEYS: usize = 16;
const EXCLUSIVE_LEAD_KEYS: usize = 32;

/// Blocks whose missing words fit one `u64`. A loop over its set bits mispredicts once per group,
/// where a test per word would on every third word.
const GROUP_BLOCKS: usize = u64::BITS as usize / WORDS;

const _: () = assert!(BLOCKS_PER_KEY_MAX as usize <= GROUP_BLOCKS);

impl Bits {
    /// Sets a key's bits, and tells whether any was clear before.
    #[inline]
    pub(super) fn insert(&self, hash: KeyHash) -> bool {
        let set = |new, hash| self.block(hash).set(mask(hash)) | new;
        block_hashes(hash, self.shape.blocks_per_key()).fold(false, set)
    }

    /// Inserts every hash, and returns how many of them changed a bit. Meanwhile it prefetches
    /// the first blocks of the `upcoming` ones.
    pub(crate) fn insert_all(&self, hashes: &[KeyHash], upcoming: &[KeyHash]) -> usize {
        // A constant lets the compiler drop the loops over a key's blocks in the usual case.
        dispatch!(self.kernel, |set| match self.shape.blocks_per_key() {
            1 => self.insert_all_with(set, 1, hashes, upcoming),
            per_key => self.insert_all_with(set, per_key, hashes, upcoming),
        })
    }

    #[inline(always)]
    fn insert_all_with(
        &self,
        set: impl InstructionSet,
        per_key: u32,
        hashes: &[KeyHash],
        upcoming: &[KeyHash],
    ) -> usize {
        let blocks = &*self.blocks;
        let block = |hash| &blocks[block_index(hash, blocks.len())];
        let (mut ahead, mut upcoming) = (hashes.iter(), upcoming.iter());
        for &hash in ahead.by_ref().take(SHARED_LEAD_KEYS) {
            fetch(blocks, per_key, hash);
        }

        let mut new = 0;
        let mut visits = [(&blocks[0], KeyHash::default(), 0); GROUP_BLOCKS];
        for group in hashes.chunks(GROUP_BLOCKS / per_key as usize) {
            let (mut missing, mut visit) = (0_u64, 0);
            for (key, &hash) in group.iter().enumerate() {
                if let Some(&hash) = ahead.next() {
                    fetch(blocks, per_key, hash);
                }
                if let Some(&hash) = upcoming.next() {
                    block(hash).prefetch();
                }
                for hash in block_hashes(hash, per_key) {
                    visits[visit] = (block(hash), hash, key);
                    missing |= u64::from(set.missing_words(block(hash), hash)) << (visit * WORDS);
                    visit += 1;
                }
            }
            let mut new_keys = 0_u32;
            while missing != 0 {
                let place = missing.trailing_zeros() as usize;
                missing &= missing - 1;
                let (block, hash, key) = visits[place / WORDS];
                let (word, bit) = (&block.0[place % WORDS], 1 << bit_number(hash, place % WORDS));
                // Read again, so that a key that is in the group twice counts once.
                new_keys |= u32::from(word.load(Relaxed) & bit == 0) << key;
                word.fetch_or(bit, Relaxed);
            }
            new += new_keys.count_ones() as usize;
        }
        new
    }

    /// Hashes and inserts every item, and returns how many of them changed a bit.
    pub(super) fn insert_items<K: Key>(&self, hasher: KeyHasher, items: &[K]) -> usize {
        let mut hashes = [KeyHash::default(); CHUNK_KEYS];
        let insert_chunk = |items: &[K]| {
            let mut batch = BatchHasher::new(hasher, self.kernel);
            for (nth, hash) in hashes[..items.len()].iter_mut().enumerate() {
                *hash = K::hash_nth(items, nth, &mut batch);
            }
            self.insert_all(&hashes[..items.len()], &[])
        };
        items.chunks(CHUNK_KEYS).map(insert_chunk).sum()
    }

    /// [`Self::insert_items`] without atomics, for an array that one thread owns.
    pub(super) fn insert_items_exclusive<K: Key>(
        &mut self,
        hasher: KeyHasher,
        items: &[K],
    ) -> usize {
        let (kernel, per_key, blocks) =
            (self.kernel, self.shape.blocks_per_key(), &mut *self.blocks);
        dispatch!(kernel, |set| match per_key {
            1 => insert_exclusive(set, blocks, 1, hasher, items),
            _ => insert_exclusive(set, blocks, per_key, hasher, items),
        })
    }
}

#[inline(always)]
fn insert_exclusive<K: Key>(
    set: impl InstructionSet,
    blocks: &mut [Block],
    per_key: u32,
    hasher: KeyHasher,
    items: &[K],
) -> usize {
    let mut new = 0;
    let mut ring = [KeyHash::default(); EXCLUSIVE_LEAD_KEYS];
    let lead = items.len().min(ring.len());
    for (slot, item) in ring.iter_mut().zip(items) {
        *slot = fetch(blocks, per_key, item.hash_with(hasher));
    }
    for nth in 0..items.len() {
        let slot = &mut ring[nth % EXCLUSIVE_LEAD_KEYS];
        let mut is_new = false;
        for hash in block_hashes(*slot, per_key) {
            is_new |= set.set_exclusive(&mut blocks[block_index(hash, blocks.len())], hash);
        }
        new += usize::from(is_new);
        if let Some(item) = items.get(nth + lead) {
            *slot = fetch(blocks, per_key, item.hash_with(hasher));
        }
    }
    new
}

/// Prefetches all of a key's blocks, and passes its hash on.
#[inline(always)]
fn fetch(blocks: &[Block], per_key: u32, first: KeyHash) -> KeyHash {
    block_hashes(first, per_key)
        .for_each(|hash| blocks[block_index(hash, blocks.len())].prefetch());
    first
}
