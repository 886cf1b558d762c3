//! One table of slots, with its count of keys for each tag.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::line::{self, Put, Stamp, Tag};
use super::sizing::TableShape;
use crate::bloom::block::{Block, Blocks};
use crate::bloom::layout::block_index;
use crate::bloom::packing::Place;
use crate::bloom::shards::{default_shards, map_shards};
use crate::bloom::{Error, Kernel, KeyHash, SAMPLE_BLOCKS};

/// Lines that a sweep passes in about a twentieth of a millisecond.
const LINES_PER_TURN: usize = 1_024;

pub(crate) struct Table {
    pub(crate) lines: Blocks,
    pub(crate) shape: TableShape,
    pub(super) kernel: Kernel,
    /// By tag. For statistics only: `Relaxed`, and below zero while a change is half counted.
    keys: Box<[AtomicI64]>,
}

impl Table {
    /// An empty table with all its pages in memory.
    pub(crate) fn new(shape: TableShape) -> Result<Self, Error> {
        let mut table = Self::lazy(shape)?;
        table.lines.fault_in();
        Ok(table)
    }

    /// An empty table that, if it is large, takes up memory only as it is written to.
    pub(crate) fn lazy(shape: TableShape) -> Result<Self, Error> {
        let keys = (0..1 << shape.packing.tag_bits).map(|_| AtomicI64::new(0)).collect();
        Ok(Self { lines: Blocks::zeroed(shape.lines)?, shape, kernel: Kernel::active(), keys })
    }

    /// A key's line, and its place there.
    #[inline(always)]
    pub(super) fn find(&self, key: KeyHash) -> (&Block, Place) {
        let hash = self.shape.hash(key);
        (&self.lines[block_index(hash, self.lines.len())], self.shape.packing.place(hash.0))
    }

    /// The tags of the slots that match a key, and whether it may have spilled from this table.
    pub(crate) fn tags_of(&self, key: KeyHash) -> (Vec<Tag>, bool) {
        let ((Block(line), place), packing) = (self.find(key), self.shape.packing);
        (line::tags(line, packing, place).collect(), line::is_marked(line, packing, place))
    }

    /// The slots that have this tag.
    pub(crate) fn keys_of(&self, tag: Tag) -> u64 {
        self.keys[usize::from(tag)].load(Relaxed).max(0).unsigned_abs()
    }

    /// The slots in use, whatever their tags.
    pub(crate) fn keys(&self) -> u64 {
        (0..self.keys.len()).map(|tag| self.keys_of(tag as Tag)).sum()
    }

    /// Whether any slot or mark has a wanted tag. Unlike the counts, this is exact beside inserts.
    pub(crate) fn has_tag(&self, is_wanted: impl Fn(Tag) -> bool) -> bool {
        let (words, packing) = (self.lines.iter().flat_map(Block::load), self.shape.packing);
        let mut slots = words.flat_map(|word| packing.starts().map(move |start| word >> start));
        slots.any(|slot| packing.fingerprint(slot) != 0 && is_wanted(packing.tag(slot)))
    }

    pub(super) fn add_to_count(&self, tag: Tag, keys: i64) {
        self.keys[usize::from(tag)].fetch_add(keys, Relaxed);
    }

    /// Takes a renewed slot off its old tag's count. Returns what the new tag has gained, for the
    /// caller to add, since a batch need do that only once.
    #[inline(always)]
    pub(super) fn gain(&self, put: Put) -> i64 {
        if let Put::Renewed(old) = put {
            self.add_to_count(old, -1);
        }
        i64::from(matches!(put, Put::Renewed(_) | Put::Added))
    }

    /// Sets a key's bit in its line's spill mark.
    pub(super) fn mark(&self, key: KeyHash, stamp: Stamp<'_>) {
        let ((line, place), packing) = (self.find(key), self.shape.packing);
        line::mark(&line.0, packing, 1 << packing.mark_bit(place), stamp);
    }

    /// The chance that an absent key matches a slot, and that its bit is set in a mark. The second
    /// is sampled in a large table.
    pub(crate) fn rates(&self) -> (f64, f64) {
        let (sample, packing) =
            (&self.lines[..self.lines.len().min(SAMPLE_BLOCKS)], self.shape.packing);
        let marks =
            sample.iter().map(|line| packing.fingerprint(line.0[0].load(Relaxed)).count_ones());
        let (marked, bits) =
            marks.fold((0, 0), |(marked, all), bits| (marked + bits.min(1), all + bits));
        let per_line = |count: u32| f64::from(count) / sample.len() as f64;
        let slots = self.keys() as f64 + per_line(marked) * self.lines.len() as f64;
        (
            self.shape.false_positive_rate(slots),
            per_line(bits) / f64::from(packing.fingerprint_bits),
        )
    }

    /// Gives each slot and mark the tag that `new_tags` has for its own, or empties it for `None`.
    /// Lookups and inserts may go on, and `pause` is called often. Returns whether it emptied a slot.
    pub(crate) fn retag(&self, new_tags: &[Option<Tag>], pause: &dyn Fn()) -> bool {
        let packing = self.shape.packing;
        let changes: Vec<_> = (0..).zip(new_tags).map(|(tag, &new)| new != Some(tag)).collect();
        let mut changed = vec![0; new_tags.len()];
        for turn in self.lines.chunks(LINES_PER_TURN) {
            for line in turn {
                // Few words change, and no branch could predict which.
                let mut words = 0_u32;
                for (word, value) in line.0.iter().enumerate() {
                    let value = value.load(Relaxed);
                    let has = |start: u32| {
                        changes[usize::from(packing.tag(value >> start))]
                            & (packing.fingerprint(value >> start) != 0)
                    };
                    words |= u32::from(packing.starts().fold(false, |any, start| any | has(start)))
                        << word;
                }
                while words != 0 {
                    let word = words.trailing_zeros() as usize;
                    words &= words - 1;
                    if let Some(before) = line::retag(&line.0[word], packing, new_tags) {
                        self.count_slots(word, before, &mut changed);
                    }
                }
            }
            pause();
        }
        let mut has_emptied = false;
        for ((tag, &new), keys) in
            (0..).zip(new_tags).zip(changed).filter(|((tag, new), _)| **new != Some(*tag))
        {
            self.add_to_count(tag, -keys);
            new.into_iter().for_each(|new| self.add_to_count(new, keys));
            has_emptied |= new.is_none() && keys > 0;
        }
        has_emptied
    }

    /// Counts the keys of a table whose lines were copied in, and then does as [`Table::retag`].
    pub(crate) fn adopt(&mut self, new_tags: &[Option<Tag>]) -> bool {
        let (bytes, packing) = (self.shape.bytes(), self.shape.packing);
        let shards = self.lines.chunks(self.lines.len().div_ceil(default_shards(bytes) as usize));
        let changes = |tag: Tag| new_tags[usize::from(tag)] != Some(tag);
        let any_change = map_shards(shards, bytes, |shard| {
            let (mut counts, mut mark_changes) = (vec![0; self.keys.len()], false);
            for words in shard.iter().map(Block::load) {
                mark_changes |=
                    (packing.fingerprint(words[0]) != 0) & changes(packing.tag(words[0]));
                (0..)
                    .zip(words)
                    .for_each(|(word, value)| self.count_slots(word, value, &mut counts));
            }
            (0..).zip(&counts).for_each(|(tag, &keys)| self.add_to_count(tag, keys));
            mark_changes || (0..).zip(counts).any(|(tag, keys)| keys > 0 && changes(tag))
        });
        any_change.contains(&true) && self.retag(new_tags, &|| {})
    }

    /// Adds the keys in the `word`th word of a line to their tags' counts.
    #[inline(always)]
    fn count_slots(&self, word: usize, value: u64, counts: &mut [i64]) {
        let packing = self.shape.packing;
        for start in packing.starts() {
            let is_key = (packing.fingerprint(value >> start) != 0) & (word != 0 || start != 0);
            counts[usize::from(packing.tag(value >> start))] += i64::from(is_key);
        }
    }
}
