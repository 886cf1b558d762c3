//! A sorted set of entries that is never changed, only replaced.
//!
//! It is a tree on the leading bits of the hashes. A new version shares all that it has not changed
//! with the old one, so a lookup needs no lock, and a snapshot has the entries of one exact moment.

use std::sync::Arc;

use crate::bloom::{BloomFilter, KeyHash, Shape};
use crate::filter::Millis;
use crate::filter::id::Id;

/// A change copies a leaf of up to 16 KiB. With smaller ones, the tree itself would take more
/// than two bytes for each entry.
const LEAF_ENTRIES_MAX: usize = 512;
const BITS_PER_LEVEL: u32 = 4;
const CHILDREN: usize = 1 << BITS_PER_LEVEL;
/// About 10 bits each, at which the summary passes 1% of other hashes.
const SUMMARY_KEYS_PER_BLOCK: u64 = 50;

/// A removed key or a forgotten scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::filter) struct Entry {
    // Not an `Id`, whose padding would make an entry a quarter larger.
    pub(in crate::filter) hash: u64,
    pub(in crate::filter) check: u32,
    /// In Unix seconds, the end of the last generation that needs this entry.
    pub(in crate::filter) until: u32,
    /// Events with a time up to this are skipped.
    pub(in crate::filter) cut_off: Millis,
    /// The random number of the last call, which for a scope is its salt. With 0, only the cut-off
    /// is left, as for a key that has been inserted again.
    pub(in crate::filter) mark: u64,
}

const _: () = assert!(size_of::<Entry>() == 32);

impl Entry {
    pub(in crate::filter) fn id(&self) -> Id {
        Id { hash: self.hash, check: self.check }
    }

    pub(super) fn is_marked(&self) -> bool {
        self.mark != 0
    }
}

#[derive(Clone, Default)]
pub(in crate::filter) struct Table {
    root: Node,
    len: u64,
    marked: u64,
    /// No entry's `until` is earlier.
    earliest: Option<u32>,
    /// Has the hash of every entry, and spares nearly all other hashes the cache misses of the tree.
    /// Versions share it and add to it, since a hash too many does no harm.
    summary: Option<Arc<BloomFilter>>,
}

#[derive(Clone)]
enum Node {
    Leaf(Arc<[Entry]>),
    Branch(Arc<[Node; CHILDREN]>),
}

impl Table {
    pub(in crate::filter) fn len(&self) -> u64 {
        self.len
    }

    /// The entries whose mark is not 0.
    pub(super) fn marked(&self) -> u64 {
        self.marked
    }

    pub(super) fn earliest_until(&self) -> Option<u32> {
        self.earliest
    }

    /// All entries with this hash: nearly always one or none.
    #[inline]
    pub(super) fn with_hash(&self, hash: u64) -> &[Entry] {
        match &self.summary {
            Some(summary) if !summary.contains(KeyHash(hash)) => &[],
            _ => self.root.with_hash(hash),
        }
    }

    /// Starts the cache miss of [`Table::with_hash`], so that it overlaps with other work.
    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.summary.iter().for_each(|summary| summary.prefetch(KeyHash(hash)));
    }

    /// For each hash, `false` if no entry has it. The cache misses overlap.
    pub(super) fn may_have(&self, hashes: &[KeyHash]) -> Vec<bool> {
        let mut answers = vec![self.len > 0; hashes.len()];
        if let Some(summary) = &self.summary {
            summary.contains_batch("", hashes, &mut answers);
        }
        answers
    }

    pub(super) fn get(&self, id: Id) -> Option<&Entry> {
        self.with_hash(id.hash).iter().find(|entry| entry.check == id.check)
    }

    /// As [`Table::get`], but an id without a check goes by its hash alone.
    #[inline]
    pub(super) fn find(&self, id: Id) -> Option<&Entry> {
        self.with_hash(id.hash).iter().find(|entry| entry.check == id.check || id.check == 0)
    }

    /// In the order of their ids.
    pub(in crate::filter) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.root.leaves().flatten()
    }

    pub(super) fn iter_marked(&self) -> impl Iterator<Item = &Entry> {
        self.iter().filter(|entry| entry.is_marked())
    }

    /// Adds entries, each in the place of any with its id.
    pub(in crate::filter) fn put(&mut self, mut entries: Vec<Entry>) {
        entries.sort_unstable_by_key(Entry::id);
        entries.dedup_by_key(|entry| entry.id());
        self.root = self.root.with(&entries, 0, &mut |old| {
            self.len -= 1;
            self.marked -= u64::from(old.is_marked());
        });
        entries.iter().for_each(|entry| self.count(entry));
        let has_room =
            |it: &&Arc<BloomFilter>| self.len <= it.shape().blocks() * SUMMARY_KEYS_PER_BLOCK;
        match self.summary.as_ref().filter(has_room) {
            Some(summary) => entries.iter().for_each(|it| _ = summary.insert(KeyHash(it.hash))),
            None => self.summarize(),
        }
    }

    /// Replaces each entry by what `change` makes of it, which must have the same id.
    pub(super) fn rewrite(&mut self, change: impl Fn(&Entry) -> Option<Entry>) {
        let root = self.root.rewritten(&change);
        *self = Self { root: root.clone(), ..Self::default() };
        root.leaves().flatten().for_each(|entry| self.count(entry));
        self.summarize();
    }

    fn count(&mut self, entry: &Entry) {
        self.len += 1;
        self.marked += u64::from(entry.is_marked());
        self.earliest = Some(self.earliest.map_or(entry.until, |it| it.min(entry.until)));
    }

    /// Makes a summary whose size is a power of two: it is then seldom made again, and a large one
    /// fills whole huge pages. If there is no memory for one, lookups are only slower.
    fn summarize(&mut self) {
        let blocks = self.len.div_ceil(SUMMARY_KEYS_PER_BLOCK).next_power_of_two();
        let summary = Shape::new(blocks, 1).and_then(|shape| BloomFilter::new(shape, 0)).ok();
        self.summary = summary.map(|mut summary| {
            for leaf in self.root.leaves() {
                let hashes: Vec<_> = leaf.iter().map(|entry| KeyHash(entry.hash)).collect();
                summary.insert_batch_exclusive("", &hashes);
            }
            Arc::new(summary)
        });
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Arc::default())
    }
}

impl Node {
    /// `used` is the number of leading bits that all the sorted entries have in common.
    fn of(entries: &[Entry], used: u32) -> Self {
        if entries.len() <= LEAF_ENTRIES_MAX || used == u64::BITS {
            return Self::Leaf(entries.into());
        }
        let child = |nth| Self::of(share(entries, used, nth), used + BITS_PER_LEVEL);
        Self::Branch(Arc::new(std::array::from_fn(child)))
    }

    fn with_hash(&self, hash: u64) -> &[Entry] {
        let (mut node, mut used) = (self, 0);
        loop {
            match node {
                Self::Branch(children) => node = &children[child_index(hash, used)],
                Self::Leaf(entries) => {
                    let rest = &entries[first_not_below(entries, hash, used)..];
                    return &rest[..rest.iter().take_while(|entry| entry.hash == hash).count()];
                }
            }
            used += BITS_PER_LEVEL;
        }
    }

    fn leaves(&self) -> Box<dyn Iterator<Item = &[Entry]> + '_> {
        match self {
            Self::Leaf(entries) => Box::new(std::iter::once(&entries[..])),
            Self::Branch(children) => Box::new(children.iter().flat_map(Self::leaves)),
        }
    }

    /// This node with the sorted `new` entries. `replaced` is told of those that they push out.
    fn with(&self, new: &[Entry], used: u32, replaced: &mut impl FnMut(&Entry)) -> Self {
        match self {
            _ if new.is_empty() => self.clone(),
            Self::Branch(children) => Self::Branch(Arc::new(std::array::from_fn(|nth| {
                children[nth].with(share(new, used, nth), used + BITS_PER_LEVEL, replaced)
            }))),
            Self::Leaf(old) => {
                let (mut all, mut rest) = (Vec::with_capacity(old.len() + new.len()), &old[..]);
                for entry in new {
                    let (before, after) =
                        rest.split_at(rest.partition_point(|it| it.id() < entry.id()));
                    let same = after.first().filter(|it| it.id() == entry.id());
                    rest = &after[same.inspect(|it| replaced(it)).map_or(0, |_| 1)..];
                    all.extend_from_slice(before);
                    all.push(*entry);
                }
                all.extend_from_slice(rest);
                Self::of(&all, used)
            }
        }
    }

    fn rewritten(&self, change: &impl Fn(&Entry) -> Option<Entry>) -> Self {
        match self {
            Self::Leaf(old) => {
                let new: Vec<_> = old.iter().filter_map(change).collect();
                if new[..] == old[..] { self.clone() } else { Self::Leaf(new.into()) }
            }
            Self::Branch(children) => {
                let node =
                    Self::Branch(Arc::new(children.each_ref().map(|it| it.rewritten(change))));
                let few: Vec<_> =
                    node.leaves().flatten().copied().take(LEAF_ENTRIES_MAX + 1).collect();
                if few.len() <= LEAF_ENTRIES_MAX { Self::Leaf(few.into()) } else { node }
            }
        }
    }
}

fn child_index(hash: u64, used: u32) -> usize {
    (hash << used >> (u64::BITS - BITS_PER_LEVEL)) as usize
}

/// Hashes are spread evenly, so a scan from where this one should be reads a few adjacent cache
/// lines. A binary search would wait for six scattered ones in turn.
fn first_not_below(leaf: &[Entry], hash: u64, used: u32) -> usize {
    let fraction = u128::from(hash.checked_shl(used).unwrap_or(0));
    let guess = ((fraction * leaf.len() as u128) >> u64::BITS) as usize;
    let earlier = leaf[..guess].iter().rev().take_while(|entry| entry.hash >= hash).count();
    guess - earlier + leaf[guess..].iter().take_while(|entry| entry.hash < hash).count()
}

/// Those of a node's sorted entries that belong to its `nth` child.
fn share(entries: &[Entry], used: u32, nth: usize) -> &[Entry] {
    let start = |nth| entries.partition_point(|entry| child_index(entry.hash, used) < nth);
    &entries[start(nth)..start(nth + 1)]
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn every_version_agrees_with_a_map_whatever_the_later_ones_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut table, mut map, mut versions) = (Table::default(), BTreeMap::new(), Vec::new());
        for round in 0..40 {
            // Few bits, so that ids repeat, hashes are shared and the tree gets deep.
            let bits = [0xf00f_0000_0000_0f0f, 0x3, u64::MAX][round % 3];
            let new: BTreeMap<_, _> = (0..random.usize(..2_000))
                .map(|_| {
                    let (hash, check) = (random.u64(..) & bits, random.u32(1..300));
                    let (until, mark) = (random.u32(..100), random.u64(..2));
                    (Id { hash, check }, Entry { hash, check, until, cut_off: round as i64, mark })
                })
                .collect();
            table.put(new.values().rev().copied().collect());
            map.extend(new);
            if round % 7 == 6 {
                table.rewrite(|entry| Some(*entry).filter(|entry| entry.until >= 90));
                map.retain(|_, entry| entry.until >= 90);
            }
            versions.push((table.clone(), map.clone()));
        }
        for (table, own) in &versions {
            assert!(table.iter().eq(own.values()));
            let marked = own.values().filter(|entry| entry.is_marked()).count();
            assert_eq!((table.len(), table.marked()), (own.len() as u64, marked as u64));
            assert!(table.earliest_until() <= own.values().map(|entry| entry.until).min());
            assert!(own.keys().chain(map.keys()).all(|&id| table.get(id) == own.get(&id)));
        }
    }
}
