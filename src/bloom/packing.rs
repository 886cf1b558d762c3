//! How slots lie in a line, and which of them a hash may use. Stored data depends on all of this.
//!
//! Each of a line's eight words is cut into equal slots from its lowest bit on. A slot has its
//! fingerprint in the low bits and its tag above. The first slot of the first word is the spill
//! mark, whose fingerprint bits are a bitmap.
//!
//! Words `i` and `i + 4` are a pair, and a key may use one word of each pair. Looking at half of
//! the line halves the false-positive rate, and halves that overlap still fill the line evenly.

/// A fingerprint's lowest byte chooses its words and its bit in the mark.
const FINGERPRINT_BITS_MIN: u32 = 8;
/// More tags than this would not fit in the `u16` that names one.
const TAG_BITS_MAX: u32 = 15;
/// Stands for the fingerprint 0, which is an empty slot. Its lowest three bits are 0 too.
const IN_PLACE_OF_ZERO: u64 = 8;

/// For each [`Place::half`], all ones for the pairs of which it has the second word.
pub(super) static SECOND_WORDS: [[u64; 4]; 16] = {
    let (mut masks, mut index) = ([[0; 4]; 16], 0);
    while index < 16 * 4 {
        let (half, pair) = (index / 4, index % 4);
        masks[half][pair] = if word_of(half, pair) == pair { 0 } else { u64::MAX };
        index += 1;
    }
    masks
};

/// The word that a half has of a pair. Bit 0 of the half swaps the choice in all four pairs.
#[inline(always)]
pub(super) const fn word_of(half: usize, pair: usize) -> usize {
    pair + 4 * ((half ^ ((half & !1) >> pair)) & 1)
}

/// The widths of a table's slots, and the masks that follow from them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packing {
    pub(crate) slots_per_word: u32,
    pub(crate) tag_bits: u32,
    pub(super) slot_bits: u32,
    pub(super) fingerprint_bits: u32,
    /// The lowest bit of every slot in a word.
    lowest: u64,
    /// The bits of every fingerprint in a word.
    pub(super) fingerprints: u64,
    /// The bit above every fingerprint in a word.
    pub(super) carries: u64,
}

/// A key within its line.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) fingerprint: u64,
    /// Which four words it may use, from 0 to 15.
    pub(super) half: usize,
}

impl Packing {
    /// `None` if such slots would leave too little for the fingerprint.
    pub(crate) fn new(slots_per_word: u32, tag_bits: u32) -> Option<Self> {
        let slot_bits = u64::BITS.checked_div(slots_per_word)?;
        let fingerprint_bits = slot_bits.checked_sub(tag_bits)?;
        if fingerprint_bits < FINGERPRINT_BITS_MIN || !(1..=TAG_BITS_MAX).contains(&tag_bits) {
            return None;
        }
        let lowest: u64 = (0..slots_per_word).map(|slot| 1 << (slot * slot_bits)).sum();
        let carries = lowest << fingerprint_bits;
        let fingerprints = carries - lowest;
        Some(Self {
            slots_per_word,
            tag_bits,
            slot_bits,
            fingerprint_bits,
            lowest,
            fingerprints,
            carries,
        })
    }

    /// The slots of a line that can hold keys: all but the mark.
    pub(super) fn slots_per_line(self) -> u32 {
        8 * self.slots_per_word - 1
    }

    #[inline(always)]
    pub(super) fn place(self, hash: u64) -> Place {
        let fingerprint = self.fingerprint(hash >> 1);
        let fingerprint = if fingerprint == 0 { IN_PLACE_OF_ZERO } else { fingerprint };
        Place { fingerprint, half: hash as usize % 16 }
    }

    /// The place of every key that matches a slot in this word with this fingerprint.
    pub(super) fn place_of_slot(word: usize, fingerprint: u64) -> Place {
        let half = (fingerprint << 1) as usize % 16;
        Place { fingerprint, half: half + usize::from(word_of(half, word % 4) != word) }
    }

    /// Which bit of the spill mark stands for a key.
    #[inline(always)]
    pub(super) fn mark_bit(self, place: Place) -> u32 {
        (u32::from(place.fingerprint as u8) * self.fingerprint_bits) >> 8
    }

    /// A word with this fingerprint in every slot.
    #[inline(always)]
    pub(super) fn repeated(self, fingerprint: u64) -> u64 {
        fingerprint * self.lowest
    }

    /// The bit above the fingerprint of each slot in which `word` and `repeated` agree. Adding all
    /// ones to a difference carries into that bit unless the difference is zero.
    #[inline(always)]
    pub(super) fn agreeing(self, word: u64, repeated: u64) -> u64 {
        !(((word ^ repeated) & self.fingerprints) + self.fingerprints) & self.carries
    }

    /// The fingerprint of the slot in the lowest bits.
    #[inline(always)]
    pub(super) fn fingerprint(self, slot: u64) -> u64 {
        slot & ((1 << self.fingerprint_bits) - 1)
    }

    /// The tag of the slot in the lowest bits.
    #[inline(always)]
    pub(super) fn tag(self, slot: u64) -> u16 {
        (slot >> self.fingerprint_bits) as u16 & ((1 << self.tag_bits) - 1)
    }

    /// `word`, with another fingerprint and tag in the slot that starts at bit `start`.
    #[inline(always)]
    pub(super) fn with_slot(self, word: u64, start: u32, fingerprint: u64, tag: u16) -> u64 {
        let slot = fingerprint | u64::from(tag) << self.fingerprint_bits;
        word & !(u64::MAX >> (u64::BITS - self.slot_bits) << start) | slot << start
    }

    /// The bit at which each slot of a word starts.
    #[inline(always)]
    pub(super) fn starts(self) -> impl Iterator<Item = u32> {
        (0..self.slots_per_word).map(move |slot| slot * self.slot_bits)
    }
}
