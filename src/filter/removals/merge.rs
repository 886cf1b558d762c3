//! Removals through a merge, which must lose no key that is live.
//!
//! The result starts with every key hidden that any filter hides, before an insert can reach it.
//! Those that turn out to be live are then brought back, as an insert would bring them.

use std::sync::Arc;

use super::table::Entry;
use super::{ENTRY_BYTES, Removals};
use crate::bloom::{KeyHash, MergeOp};
use crate::filter::id::Id;
use crate::filter::{Error, Filter, Live};

impl Live {
    fn salts(&self) -> impl Iterator<Item = (Id, u64)> {
        self.removals.iter().flat_map(|it| it.scopes.iter_marked()).map(|it| (it.id(), it.mark))
    }

    fn hides(&self, key: Id) -> bool {
        self.removals.as_ref().and_then(|it| it.keys.get(key)).is_some_and(Entry::is_marked)
    }

    /// Whether it has the bits of a key whose scope and bytes are not known.
    fn may_have_bits(&self, key: Id) -> bool {
        self.removals.as_ref().is_some_and(|it| it.has_salts())
            || self.layers().is_some()
            || self.matches(KeyHash(key.hash))
    }

    fn check_salts(&self, sources: &[Arc<Self>]) -> Result<(), Error> {
        let has_salts = self.salts().next().is_some();
        for (index, source) in sources.iter().enumerate() {
            let problem = if !source.salts().eq(self.salts()) {
                "it and the destination differ in the scopes that they have forgotten"
            } else if has_salts
                && !source.removed().map(Entry::id).eq(self.removed().map(Entry::id))
            {
                "it and the destination have forgotten scopes, and differ in their removed keys"
            } else if sources.iter().map(Arc::as_ref).chain([self]).any(|it| it.layers().is_some())
                && !source.removed().map(Entry::id).eq(self.removed().map(Entry::id))
            {
                "there are layers from Redis, and it and the destination differ in their removed keys"
            } else {
                continue;
            };
            let problem =
                format!("{problem}; first rebuild each that has any with --drop-removals");
            return Err(Error::Unmergeable { source_index: Some(index), problem });
        }
        Ok(())
    }

    /// The removals for the result of a merge into this filter to start with.
    pub(in crate::filter) fn removals_to_merge(
        &self,
        sources: &[Arc<Self>],
    ) -> Result<Option<Arc<Removals>>, Error> {
        self.check_salts(sources)?;
        let mut merged = self.removals.clone();
        for source in sources.iter().filter(|source| source.removed().next().is_some()) {
            let Removals { keys, .. } = Arc::make_mut(merged.get_or_insert_default());
            // A source's cut-off stays behind, or it could later skip a key that is live here.
            let with_own = |theirs: &Entry| match keys.get(theirs.id()) {
                Some(own) => {
                    Entry { until: own.until.max(theirs.until), mark: theirs.mark, ..*own }
                }
                None => Entry { cut_off: 0, ..*theirs },
            };
            let entries: Vec<_> = source.removed().map(with_own).collect();
            keys.put(entries);
        }
        let entries =
            (merged.as_ref().map_or(0, |it| it.bytes()) - self.removal_bytes()) / ENTRY_BYTES;
        let room = self.reservation.free_bytes() / ENTRY_BYTES;
        if entries <= room { Ok(merged) } else { Err(Error::TooManyRemovals { entries, room }) }
    }
}

impl Filter {
    /// Completes the removals of `new`, the result of merging `sources` into this filter.
    pub(in crate::filter) fn settle_removals(
        &self,
        new: &Self,
        op: MergeOp,
        sources: &[Arc<Live>],
    ) -> Result<(), Error> {
        // With this lock, a removal has reached both filters or neither.
        let (_writer, mut new_writer) = (self.writer.lock(), new.writer.lock());
        let (own, result) = (self.live.get(), new.live.get());
        // A source may have been cleared or rebuilt since it was first checked.
        own.check_salts(sources)?;
        if result.removals.is_none() {
            return Ok(());
        }
        let all = || sources.iter().chain([&own]);
        let is_live = |entry: &&Entry| {
            let mut with_bits = all().filter(|it| it.may_have_bits(entry.id()));
            match op {
                MergeOp::Union => with_bits.any(|it| !it.hides(entry.id())),
                MergeOp::Intersection => {
                    sources.iter().all(|it| it.may_have_bits(entry.id()))
                        && with_bits.all(|it| !it.hides(entry.id()))
                }
            }
        };
        let live =
            result.removed().filter(is_live).map(|entry| Entry { mark: 0, ..*entry }).collect();
        new.edit_removals(&mut new_writer, |removals| {
            removals.keys.put(live);
            for theirs in sources.iter().filter_map(|source| source.removals.as_deref()) {
                let outlived = theirs.scopes.iter_marked().filter_map(|entry| {
                    let own =
                        removals.scopes.get(entry.id()).filter(|it| it.until < entry.until)?;
                    Some(Entry { until: entry.until, ..*own })
                });
                let outlived = outlived.collect();
                removals.scopes.put(outlived);
                theirs.last_forget.into_iter().for_each(|last| removals.note_forget(last));
            }
        });
        Ok(())
    }
}
