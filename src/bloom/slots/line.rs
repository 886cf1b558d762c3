//! The changes to one line of slots. Each is one compare-and-swap of one word.
//!
//! Two keys may share a slot, and many share a mark, so a tag only ever moves later.
//!
//! Loads are `Relaxed`, as for Bloom bits: a live slot never loses its fingerprint, so coherence is
//! enough. Writes are `Release` for the sake of one who meets a tag that its list does not know.
//! After its own fence it is sure to see the writer's newer list, and so repeats its insert.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::sync::AtomicU64;
use crate::bloom::packing::{Packing, Place, word_of};

/// The number that stands for a generation in a slot.
pub(crate) type Tag = u16;

pub(super) type Line = [AtomicU64; 8];

/// The tag that an insert writes, and the order of all tags as it knows them.
#[derive(Clone, Copy)]
pub(crate) struct Stamp<'a> {
    pub(crate) tag: Tag,
    /// By tag. A tag of higher rank is swept no sooner, and is left as it is.
    pub(crate) ranks: &'a [u16],
}

impl Stamp<'_> {
    #[inline(always)]
    fn is_later_than(self, other: Tag) -> bool {
        self.ranks[usize::from(self.tag)] > self.ranks[usize::from(other)]
    }
}

/// What became of a key that was put in a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Put {
    /// It has a slot whose tag is late enough.
    Kept,
    /// Its slot had this earlier tag.
    Renewed(Tag),
    Added,
    NoRoom,
}

/// The slots of a word that can hold keys, each by the bit above its fingerprint.
#[inline(always)]
fn usable(packing: Packing, word: usize) -> u64 {
    packing.carries & (packing.carries - u64::from(word == 0))
}

/// Whether a key has a slot. Unlike a kernel, this never takes the mark for one.
#[inline(always)]
pub(super) fn holds(line: &Line, packing: Packing, place: Place) -> bool {
    let repeated = packing.repeated(place.fingerprint);
    let agreeing =
        |word: usize| packing.agreeing(line[word].load(Relaxed), repeated) & usable(packing, word);
    (0..4).fold(0, |any, pair| any | agreeing(word_of(place.half, pair))) != 0
}

/// The tags of the slots that have a key's fingerprint.
pub(super) fn tags(line: &Line, packing: Packing, place: Place) -> impl Iterator<Item = Tag> {
    let words = (0..4).map(move |pair| word_of(place.half, pair));
    let slots = words.flat_map(move |word| {
        let value = line[word].load(Relaxed);
        // The first slot of the first word is the mark.
        packing.starts().skip(usize::from(word == 0)).map(move |start| value >> start)
    });
    slots
        .filter(move |&slot| packing.fingerprint(slot) == place.fingerprint)
        .map(move |slot| packing.tag(slot))
}

/// Renews a key's slot, or else takes one: in the `preferred` word if that has room, and otherwise
/// in the emptiest of its words.
#[inline(always)]
pub(super) fn put(
    line: &Line,
    packing: Packing,
    place: Place,
    stamp: Stamp<'_>,
    preferred: Option<usize>,
) -> Put {
    let repeated = packing.repeated(place.fingerprint);
    loop {
        // Scores are compared without branches, which could not be predicted. Any slot of the
        // key's own beats an empty one.
        let (mut best, mut seen) = (0, [(0, 0); 4]);
        for (pair, seen) in seen.iter_mut().enumerate() {
            let word = word_of(place.half, pair);
            let value = line[word].load(Relaxed);
            let own = packing.agreeing(value, repeated) & usable(packing, word);
            let empty = packing.agreeing(value, 0) & usable(packing, word);
            let score = empty.count_ones() << (3 * u32::from(preferred == Some(word)));
            best = best.max((score | u32::from(own != 0) << 8) << 2 | pair as u32);
            *seen = (value, if own != 0 { own } else { empty });
        }
        let pair = best as usize % 4;
        let (value, slots) = seen[pair];
        if slots == 0 {
            return Put::NoRoom;
        }
        let start = slots.trailing_zeros() - packing.fingerprint_bits;
        let outcome = match (packing.fingerprint(value >> start), packing.tag(value >> start)) {
            (0, _) => Put::Added,
            (_, tag) if stamp.is_later_than(tag) => Put::Renewed(tag),
            _ => return Put::Kept,
        };
        let changed = packing.with_slot(value, start, place.fingerprint, stamp.tag);
        if line[word_of(place.half, pair)]
            .compare_exchange(value, changed, Release, Relaxed)
            .is_ok()
        {
            return outcome;
        }
    }
}

/// Whether a key may have spilled from this line.
#[inline(always)]
pub(super) fn is_marked(line: &Line, packing: Packing, place: Place) -> bool {
    line[0].load(Relaxed) >> packing.mark_bit(place) & 1 == 1
}

/// Sets `bits` in the spill mark, and keeps the whole mark for at least as long as `stamp`.
pub(super) fn mark(line: &Line, packing: Packing, bits: u64, stamp: Stamp<'_>) {
    let _ = line[0].fetch_update(Release, Relaxed, |value| {
        let (old_bits, old_tag) = (packing.fingerprint(value), packing.tag(value));
        let tag = if old_bits == 0 || stamp.is_later_than(old_tag) { stamp.tag } else { old_tag };
        Some(packing.with_slot(value, 0, old_bits | bits, tag)).filter(|&changed| changed != value)
    });
}

/// Gives each slot of a word the tag that `new_tags` has for its own, or empties it for `None`.
/// If that changed anything, it returns the word as it was.
#[inline(always)]
pub(super) fn retag(word: &AtomicU64, packing: Packing, new_tags: &[Option<Tag>]) -> Option<u64> {
    let retagged = |value: u64| {
        packing.starts().fold(value, |changed, start| {
            let fingerprint = packing.fingerprint(value >> start);
            match new_tags[usize::from(packing.tag(value >> start))] {
                Some(tag) if fingerprint != 0 => {
                    packing.with_slot(changed, start, fingerprint, tag)
                }
                _ => packing.with_slot(changed, start, 0, 0),
            }
        })
    };
    word.fetch_update(Release, Relaxed, |value| Some(retagged(value)).filter(|&it| it != value))
        .ok()
}
