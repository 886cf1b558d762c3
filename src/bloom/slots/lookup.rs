//! Lookups in a chain of tables.

use super::Link;
use super::line::is_marked;
use crate::bloom::key::BatchHasher;
use crate::bloom::lookup::{LEAD_BLOCKS, SMALL_BATCH_KEYS, stream};
use crate::bloom::simd::{InstructionSet, dispatch};
use crate::bloom::{Key, KeyHash, KeyHasher};

/// Keys that go through the chain together. A byte has to hold a key's position among them.
const CHUNK_KEYS: usize = 256;

/// Sets `present[i]` where the chain may hold `items[i]`, and leaves the rest alone. Its first table
/// must be of level 0.
#[inline]
pub(crate) fn mark_present_in_chain<'a, K: Key>(
    chain: impl Iterator<Item = Link<'a>> + Clone,
    hasher: KeyHasher,
    items: &[K],
    present: &mut [bool],
) {
    if items.len() <= SMALL_BATCH_KEYS {
        return mark_chunk::<SMALL_BATCH_KEYS, SMALL_BATCH_KEYS, K>(chain, hasher, items, present);
    }
    for (items, present) in items.chunks(CHUNK_KEYS).zip(present.chunks_mut(CHUNK_KEYS)) {
        mark_chunk::<CHUNK_KEYS, LEAD_BLOCKS, K>(chain.clone(), hasher, items, present);
    }
}

/// Probes up to `MOST` keys in the first table. Those whose bit is set in the mark go on together,
/// so that their cache misses in the next table overlap too.
#[inline]
fn mark_chunk<'a, const MOST: usize, const LEAD: usize, K: Key>(
    mut chain: impl Iterator<Item = Link<'a>>,
    hasher: KeyHasher,
    items: &[K],
    present: &mut [bool],
) {
    let Some(first @ Link { table, .. }) = chain.next() else {
        return;
    };
    debug_assert_eq!(table.shape.level, 0);
    let (packing, lines, kernel) = (table.shape.packing, &*table.lines, table.kernel);
    let (mut hashes, mut positions) = ([KeyHash::default(); MOST], [0_u8; MOST]);
    let (marked_hashes, marked_positions, answers) =
        (&mut hashes, &mut positions, &mut present[..items.len()]);
    let count = dispatch!(kernel, |set| {
        let mut count = 0;
        stream::<LEAD, K>(
            lines,
            BatchHasher::new(hasher, kernel),
            items,
            #[inline(always)]
            |nth, line, hash| {
                let place = packing.place(hash.0);
                answers[nth] |= set.has_fingerprint(line, packing, place);
                // Every key is written, and only a marked one is kept: a branch could not be predicted.
                (marked_hashes[count % MOST], marked_positions[count % MOST]) = (hash, nth as u8);
                count += usize::from(is_marked(&line.0, packing, place));
            },
        );
        count
    });
    follow_marks(first, chain, &mut hashes[..count], &mut positions, present);
}

/// Takes the hashes and positions of the keys whose bit is set in the table before `rest`.
fn follow_marks<'a>(
    mut previous: Link<'a>,
    mut rest: impl Iterator<Item = Link<'a>>,
    mut hashes: &mut [KeyHash],
    positions: &mut [u8],
    present: &mut [bool],
) {
    while !hashes.is_empty() {
        if previous.is_overfilled {
            return positions[..hashes.len()]
                .iter()
                .for_each(|&nth| present[usize::from(nth)] = true);
        }
        let Some(link @ Link { table, .. }) = rest.next() else {
            return;
        };
        hashes.iter().for_each(|&hash| table.find(hash).0.prefetch());
        let (packing, marked, positions, answers) =
            (table.shape.packing, &mut *hashes, &mut *positions, &mut *present);
        let count = dispatch!(table.kernel, |set| {
            let mut count = 0;
            for index in 0..marked.len() {
                let (hash, nth) = (marked[index], positions[index]);
                let (line, place) = table.find(hash);
                answers[usize::from(nth)] |= set.has_fingerprint(line, packing, place);
                (marked[count], positions[count]) = (hash, nth);
                count += usize::from(is_marked(&line.0, packing, place));
            }
            count
        });
        (previous, hashes) = (link, &mut hashes[..count]);
    }
}

const _: () = assert!(CHUNK_KEYS <= u8::MAX as usize + 1);
