//! Lookups in a chain of tables.

use super::Link;
use super::line::is_marked;
use crate::bloom::lookup::{STREAM_KEYS, stream};
use crate::bloom::simd::{InstructionSet, dispatch};
use crate::bloom::{Key, KeyHash, KeyHasher};

/// Sets `present[i]` where the chain may hold `items[i]`, and leaves the rest alone.
///
/// Every key is probed in the first table, which must be of level 0. Those whose bit is set in the
/// mark go on together, so that their cache misses in the next table overlap too.
#[inline]
pub(crate) fn mark_present_in_chain<'a, K: Key>(
    mut chain: impl Iterator<Item = Link<'a>> + Clone,
    hasher: KeyHasher,
    items: &[K],
    present: &mut [bool],
) {
    let Some(first @ Link { table, .. }) = chain.next() else {
        return;
    };
    debug_assert_eq!(table.shape.level, 0);
    let (packing, lines, kernel) = (table.shape.packing, &*table.lines, table.kernel);
    let (mut hashes, mut marked) = ([KeyHash::default(); STREAM_KEYS], [0_u8; STREAM_KEYS]);
    for (items, present) in items.chunks(STREAM_KEYS).zip(present.chunks_mut(STREAM_KEYS)) {
        let (all_hashes, all_marked, answers) = (&mut hashes, &mut marked, &mut *present);
        let count = dispatch!(kernel, |set| {
            let mut count = 0;
            stream(
                kernel,
                lines,
                hasher,
                items,
                all_hashes,
                #[inline(always)]
                |nth, line, hash| {
                    let place = packing.place(hash.0);
                    answers[nth] |= set.has_fingerprint(line, packing, place);
                    all_marked[count % STREAM_KEYS] = nth as u8;
                    count += usize::from(is_marked(&line.0, packing, place));
                },
            );
            count
        });
        follow_marks(first, chain.clone(), &hashes, &mut marked[..count], present);
    }
}

/// `marked` has the positions of the keys whose bit is set in the table before `rest`.
fn follow_marks<'a>(
    mut previous: Link<'a>,
    mut rest: impl Iterator<Item = Link<'a>>,
    hashes: &[KeyHash; STREAM_KEYS],
    mut marked: &mut [u8],
    present: &mut [bool],
) {
    while !marked.is_empty() {
        if previous.is_overfilled {
            return marked.iter().for_each(|&nth| present[usize::from(nth)] = true);
        }
        let Some(link @ Link { table, .. }) = rest.next() else {
            return;
        };
        marked.iter().for_each(|&nth| table.find(hashes[usize::from(nth)]).0.prefetch());
        let (packing, positions, answers) = (table.shape.packing, &mut *marked, &mut *present);
        let count = dispatch!(table.kernel, |set| {
            let mut count = 0;
            for index in 0..positions.len() {
                let nth = positions[index];
                let (line, place) = table.find(hashes[usize::from(nth)]);
                answers[usize::from(nth)] |= set.has_fingerprint(line, packing, place);
                positions[count] = nth;
                count += usize::from(is_marked(&line.0, packing, place));
            }
            count
        });
        (previous, marked) = (link, &mut marked[..count]);
    }
}

const _: () = assert!(STREAM_KEYS == u8::MAX as usize + 1);
