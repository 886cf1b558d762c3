//! Inserts into a chain of tables.

use super::Link;
use super::line::{self, Put, Stamp};
use crate::bloom::simd::dispatch;
use crate::bloom::{CHUNK_KEYS, KeyHash};

/// Inserts hashes in turn until one finds no room, and returns how many did. The first table must
/// be open.
pub(crate) fn insert_into_chain<'a>(
    chain: impl Iterator<Item = Link<'a>> + Clone,
    hashes: &[KeyHash],
    stamp: Stamp<'_>,
) -> usize {
    let mut tables = chain.clone().map(|link| link.table);
    let (Some(first), second) = (tables.next(), tables.next()) else {
        return 0;
    };
    let packing = first.shape.packing;
    let (mut inserted, mut gained) = (0, 0);
    let (inserted_so_far, gained_so_far) = (&mut inserted, &mut gained);
    hashes.iter().take(CHUNK_KEYS).for_each(|&hash| first.find(hash).0.prefetch());
    dispatch!(first.kernel, |_set| for chunk in hashes.chunks(CHUNK_KEYS) {
        // Keys that the first table cannot settle wait while their next lines are fetched.
        let (mut waiting, mut count) = ([0_u8; CHUNK_KEYS], 0);
        for (nth, &hash) in chunk.iter().enumerate() {
            if let Some(&upcoming) = hashes.get(*inserted_so_far + CHUNK_KEYS + nth) {
                first.find(upcoming).0.prefetch();
            }
            let (line, place) = first.find(hash);
            if !line::is_marked(&line.0, packing, place) {
                let put = line::put(&line.0, packing, place, stamp, None);
                *gained_so_far += first.gain(put);
                if put != Put::NoRoom {
                    continue;
                }
            }
            second.iter().for_each(|second| second.find(hash).0.prefetch());
            waiting[count] = nth as u8;
            count += 1;
        }
        for nth in waiting[..count].iter().copied().map(usize::from) {
            if !insert_one(chain.clone(), chunk[nth], stamp) {
                *inserted_so_far += nth;
                return;
            }
        }
        *inserted_so_far += chunk.len();
    });
    first.add_to_count(stamp.tag, gained);
    inserted
}

/// Renews a key where it is, so that it takes no second slot, or else puts it in the first table
/// with room. Either way it marks every table before that one: a mark that was set for the key's
/// old tag would be swept with that tag.
#[inline(always)]
fn insert_one<'a>(
    chain: impl Iterator<Item = Link<'a>> + Clone,
    hash: KeyHash,
    stamp: Stamp<'_>,
) -> bool {
    let mut first_to_try = 0;
    for (depth, Link { table, is_open, .. }) in chain.clone().enumerate() {
        let ((line, place), packing) = (table.find(hash), table.shape.packing);
        if is_open && line::holds(&line.0, packing, place) {
            first_to_try = depth;
            break;
        }
        if !line::is_marked(&line.0, packing, place) {
            break;
        }
    }
    let mut is_in_marks = false;
    for (depth, Link { table, is_open, is_overfilled }) in chain.enumerate() {
        if is_open && depth >= first_to_try {
            let (line, place) = table.find(hash);
            let put = line::put(&line.0, table.shape.packing, place, stamp, None);
            if put != Put::NoRoom {
                table.add_to_count(stamp.tag, table.gain(put));
                return true;
            }
        }
        table.mark(hash, stamp);
        is_in_marks |= is_overfilled;
    }
    is_in_marks
}
