//! Putting one table's slots into another of the same shape.
//!
//! A slot does not tell its key's hash, so one that finds its line full cannot spill.

use std::sync::atomic::AtomicU64;

use super::line::{self, Put, Stamp, Tag};
use super::table::Table;
use crate::bloom::block::Block;
use crate::bloom::packing::Packing;

impl Table {
    /// How many more keys this table would hold after [`Table::absorb`]; `None` if they do not fit.
    pub(crate) fn keys_gained_from(&self, source: &Self) -> Option<u64> {
        // Tags make no difference to that, so all are given one.
        let tags = 1 << self.shape.packing.tag_bits.max(source.shape.packing.tag_bits);
        let (stamp, mut gained) = (Stamp { tag: 0, ranks: &vec![0; tags] }, 0);
        for (index, line) in self.lines.iter().enumerate() {
            let copy = Block(line.load().map(AtomicU64::new));
            let count = |put, _| gained += u64::from(put == Put::Added);
            source.put_line(index, &copy, &[], |_| Some(stamp), count)?;
        }
        Some(gained)
    }

    /// Adds those slots of `source` that all of `others` have too, and its marks. `stamp_for` gives
    /// each its new tag, or leaves it out. Inserts may go on in all the tables.
    ///
    /// It stops at the first slot that finds no room, and then returns `false`.
    pub(crate) fn absorb<'a>(
        &self,
        source: &Self,
        others: &[&Self],
        stamp_for: impl Fn(Tag) -> Option<Stamp<'a>>,
    ) -> bool {
        for table in others.iter().chain([&source]) {
            assert_eq!(self.shape, table.shape, "their keys are in different places");
        }
        let count = |put, tag| self.add_to_count(tag, self.gain(put));
        let mut lines = self.lines.iter().enumerate();
        lines.all(|(index, line)| source.put_line(index, line, others, &stamp_for, count).is_some())
    }

    /// Puts the slots of one of this table's lines into `target`. Each prefers the word that it
    /// comes from, so a line always fits into an earlier copy of itself.
    fn put_line<'a>(
        &self,
        index: usize,
        target: &Block,
        others: &[&Self],
        stamp_for: impl Fn(Tag) -> Option<Stamp<'a>>,
        mut count: impl FnMut(Put, Tag),
    ) -> Option<()> {
        let packing = self.shape.packing;
        for (word, value) in self.lines[index].load().into_iter().enumerate() {
            for start in packing.starts() {
                let fingerprint = packing.fingerprint(value >> start);
                let Some(stamp) =
                    stamp_for(packing.tag(value >> start)).filter(|_| fingerprint != 0)
                else {
                    continue;
                };
                let place = Packing::place_of_slot(word, fingerprint);
                if (word, start) == (0, 0) {
                    line::mark(&target.0, packing, fingerprint, stamp);
                } else if others
                    .iter()
                    .all(|other| line::holds(&other.lines[index].0, packing, place))
                {
                    let put = line::put(&target.0, packing, place, stamp, Some(word));
                    count(Some(put).filter(|&put| put != Put::NoRoom)?, stamp.tag);
                }
            }
        }
        Some(())
    }
}
