//! How many lines a table needs, what it spills, and its false-positive rate.

use crate::bloom::block::BLOCK_BYTES;
use crate::bloom::layout::remix;
use crate::bloom::packing::Packing;
use crate::bloom::{Error, KeyHash};
use crate::limits::BLOCKS_MAX;

/// The narrowest slots that still have room for a fingerprint and a tag.
const SLOTS_PER_WORD_MAX: u32 = 6;
/// The most of its keys that a table spills at its capacity. At 1% with 25 generations, a chain then
/// takes 22.0 bits per key, and 18% of absent keys go on to its second table under even traffic.
/// A share of 4% gives 23.2 bits and 8% of the keys, and one of 12% gives 21.6 bits and 30%.
const SPILLED_SHARE: f64 = 0.08;
/// A mark keeps the bits of expired keys until a whole window passes without a spill from its line.
/// Under even traffic it was measured to have up to this many times the bits of the live ones.
const MARK_BITS_PER_LIVE_BIT: f64 = 1.3;

/// A key may use only half of its line, which spills as much as a line would that had this many
/// fewer slots, all of them open to it.
///
/// The figures are from a simulation of even traffic in its worst window: the second, which follows
/// a first that spilled little. With 25 generations, lines of 7 to 47 slots lost 1.2 to 1.8, and
/// with 200, lines of 7 to 31 lost 1.3 to 2.1. Fewer generations and later windows lose less.
fn slots_lost(tag_bits: u32) -> f64 {
    if tag_bits <= 5 { 1.5 } else { 2.0 }
}

/// The size of a table, the widths of its slots, and how it hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TableShape {
    pub(crate) lines: u64,
    pub(crate) packing: Packing,
    /// Differs for each table of a chain, so that keys which meet in one part again in the next.
    pub(crate) level: u32,
}

impl TableShape {
    pub(crate) fn new(lines: u64, packing: Packing, level: u32) -> Result<Self, Error> {
        let is_sound = (1..=BLOCKS_MAX).contains(&lines);
        if is_sound { Ok(Self { lines, packing, level }) } else { Err(Error::Blocks(lines)) }
    }

    /// The smallest table for `keys` that stays within `rate` however many more it is offered.
    /// Where no slots are that strict, it has the widest.
    pub(crate) fn for_keys(keys: u64, tag_bits: u32, rate: f64, level: u32) -> Result<Self, Error> {
        let packings =
            (1..=SLOTS_PER_WORD_MAX).rev().filter_map(|slots| Packing::new(slots, tag_bits));
        let mut shapes = packings.map(|packing| Self { lines: 1, packing, level });
        let line =
            shapes.find(|line| line.rate_when_full() <= rate || line.packing.slots_per_word == 1);
        let line = line.ok_or(Error::Rate(rate))?;
        Self::new((keys as f64 / line.keys_per_line()).ceil() as u64, line.packing, level)
    }

    /// The same table with as many lines as fit in `bytes`.
    pub(crate) fn with_bytes(self, bytes: u64) -> Result<Self, Error> {
        Self::new(bytes / BLOCK_BYTES as u64, self.packing, self.level)
    }

    pub(crate) fn bytes(self) -> u64 {
        self.lines * BLOCK_BYTES as u64
    }

    pub(crate) fn slots(self) -> u64 {
        self.lines * u64::from(self.packing.slots_per_line())
    }

    /// The keys that it is meant to be offered, those that it spills included.
    pub(crate) fn capacity(self) -> u64 {
        (self.lines as f64 * self.keys_per_line()) as u64
    }

    /// The chance that an absent key matches one of this many slots. It looks at half of a line.
    pub(crate) fn false_positive_rate(self, slots: f64) -> f64 {
        slots / (2.0 * self.lines as f64 * self.packing.fingerprint(u64::MAX) as f64)
    }

    /// The most that its rate can be. Kernels compare a mark as if it were a slot.
    pub(crate) fn rate_when_full(self) -> f64 {
        self.false_positive_rate((self.slots() + self.lines) as f64)
    }

    /// How many of `keys` it spills at most while keys come and go evenly. Bursts spill fewer.
    pub(crate) fn spilled(self, keys: f64) -> f64 {
        keys * self.spilled_share(keys / self.lines as f64)
    }

    /// The share of absent keys that find their bit set in a mark, with this many keys spilled.
    pub(crate) fn marked_share(self, spilled: f64) -> f64 {
        let per_bit = spilled / (self.lines * u64::from(self.packing.fingerprint_bits)) as f64;
        -(-MARK_BITS_PER_LIVE_BIT * per_bit).exp_m1()
    }

    /// The hash that places a key in this table.
    #[inline(always)]
    pub(super) fn hash(self, key: KeyHash) -> KeyHash {
        if self.level == 0 { key } else { remix(KeyHash(key.0.wrapping_add(self.level.into()))) }
    }

    /// Erlang's loss formula: a line is a set of servers, and a key that finds them all busy is lost
    /// to it. For a fraction of a slot, the result lies between those of its two neighbours.
    fn spilled_share(self, keys_per_line: f64) -> f64 {
        let open = f64::from(self.packing.slots_per_line()) - slots_lost(self.packing.tag_bits);
        let (mut fewer, mut lost) = (1.0, 1.0);
        for slots in 1..=open.ceil() as u32 {
            fewer = lost;
            lost = keys_per_line * lost / (f64::from(slots) + keys_per_line * lost);
        }
        lost + (fewer - lost) * (open.ceil() - open)
    }

    fn keys_per_line(self) -> f64 {
        let (mut low, mut high) = (0.0, f64::from(self.packing.slots_per_line()));
        for _ in 0..12 {
            let middle = f64::midpoint(low, high);
            *if self.spilled_share(middle) <= SPILLED_SHARE { &mut low } else { &mut high } =
                middle;
        }
        low
    }
}
