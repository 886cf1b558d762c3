//! Union and intersection of whole filters.

use std::sync::Arc;

use super::budget::Tier;
use super::intersectable::{Parts, check_single_parts};
use super::plan::Sizing;
use super::replacement::Replacement;
use super::segment::Segment;
use super::slots::Chain;
use super::writer::Writer;
use super::{Difference, Entry, Error, Filter, Live, Now, Spec};
use crate::bloom::{Bits, MergeOp};
use crate::limits::SEGMENTS_MAX;

impl Filter {
    /// Makes this filter the union or the intersection of itself and `sources`, at one moment.
    /// Lookups and inserts go on, and no insert is lost. It needs memory for a second copy.
    ///
    /// All must have the same seed, retention and rotation period. A union ORs two segments
    /// together where the result is within capacity, and otherwise keeps both, so that their rates
    /// add up. An intersection needs filters of one segment each and of one shape. If this filter
    /// is empty and there are several sources, it receives the intersection of those alone.
    ///
    /// A removed key stays removed unless the result is to have it from a filter in which it is
    /// live. Filters that differ in the scopes that they have forgotten cannot be merged.
    ///
    /// A union keeps the layers from Redis of all. An intersection of a filter with any is refused.
    ///
    /// Slots go into this filter's tables if all of them fit, and are otherwise kept beside those
    /// until they expire. An intersection of slots needs tables of one shape that have not spilled.
    pub fn merge(&self, op: MergeOp, sources: &[&Self], now: Now) -> Result<(), Error> {
        self.prepare_merge(op, sources, now)?.commit(now)
    }

    /// Builds the result of [`Filter::merge`] without swapping it in.
    pub(crate) fn prepare_merge(
        &self,
        op: MergeOp,
        sources: &[&Self],
        now: Now,
    ) -> Result<Replacement<'_>, Error> {
        self.prepare_merge_of(op, sources, true, now)
    }

    /// Prepares a union with an earlier state of this same filter. This filter's removals are the
    /// later ones, so they hold for the keys of both.
    pub(crate) fn prepare_union_with_past(
        &self,
        past: &Self,
        now: Now,
    ) -> Result<Replacement<'_>, Error> {
        let union = self.prepare_merge_of(MergeOp::Union, &[past], false, now)?;
        union.filter().note_old_bits();
        Ok(union)
    }

    fn prepare_merge_of(
        &self,
        op: MergeOp,
        sources: &[&Self],
        merges_removals: bool,
        now: Now,
    ) -> Result<Replacement<'_>, Error> {
        if sources.is_empty() {
            return Err(Error::invalid("sources", "is empty; it must name at least one filter"));
        }
        let spec = self.spec();
        for (source, other) in sources.iter().map(|source| source.spec()).enumerate() {
            let Spec { retention, rotate_every, seed, .. } = other;
            let relevant = Spec { retention, rotate_every, seed, ..spec.clone() };
            if let Some(Difference { field, existing, requested }) = spec.difference(&relevant) {
                let problem = format!(
                    "its {field} is {requested}, but the destination's is {existing}; create one like the other"
                );
                return Err(Error::Unmergeable { source_index: Some(source), problem });
            }
        }

        // The result starts as empty segments like the present ones.
        let mut pairs = Vec::new();
        let mut own_chains = Vec::new();
        let prepare = |old: &Live, new: &mut Live| {
            if op == MergeOp::Intersection {
                check_single_parts(&Parts::of(old), &lists(sources))?;
            }
            new.removals =
                old.removals_to_merge(&lists(if merges_removals { sources } else { &[] }))?;
            for Entry { generation, segment } in &old.entries {
                let successor = Segment::allocate(segment.sizing, &old.plan, &old.reservation)?;
                // Counted now, or inserts would be granted the room that the old keys will need.
                successor.raise_count(if op == MergeOp::Union { segment.room.keys() } else { 0 });
                new.add(*generation, successor);
            }
            pairs.extend(old.entries.iter().cloned().zip(new.entries.iter().cloned()));
            Ok(())
        };
        let copy = |old: &Live, new: &Self, writer: &mut Writer| {
            if op == MergeOp::Intersection {
                own_chains.clone_from(&old.chains);
            } else {
                let copies =
                    old.chains.iter().map(|it| it.copy(it.is_own, |_| false, &old.reservation));
                let chains = copies.filter_map(Result::transpose).collect::<Result<_, _>>()?;
                new.edit(|live| live.chains = chains);
            }
            // Opened now, so that a lack of memory for it fails the merge and not an insert.
            old.plan.slots.map_or(Ok(()), |plan| new.open_own_chain(writer, &plan))
        };
        let replacement = self.begin_replacement(now, prepare, copy)?;
        #[cfg(test)]
        super::tests::pause_point();

        // The sources are read only now that inserts go to the result too. A key that was put in a
        // source and then in this filter is therefore in the source as read, or in the result.
        let (new, sources) = (replacement.filter(), lists(sources));
        if merges_removals {
            self.merge_layers(new, op, &sources)?;
            self.settle_removals(new, op, &sources)?;
        }
        match op {
            MergeOp::Union => new.unite(&pairs, &sources, now)?,
            MergeOp::Intersection => {
                // A source may have grown since it was first checked.
                let entries: Vec<_> = pairs.iter().map(|(old, _)| old.clone()).collect();
                check_single_parts(&Parts { entries: &entries, chains: &own_chains }, &sources)?;
                new.intersect(pairs.first(), &sources)?;
                new.intersect_slots(own_chains.first(), &sources, now)?;
            }
        }
        // Read after the bits, so that they cover every key among them.
        let result = new.live.get();
        sources.iter().chain([&self.live.get()]).for_each(|it| result.scopes.note(it.scopes.get()));
        Ok(replacement)
    }

    /// `pairs` holds each old segment of the destination, and its place in this result.
    fn unite(
        &self,
        pairs: &[(Entry, Entry)],
        sources: &[Arc<Live>],
        now: Now,
    ) -> Result<(), Error> {
        for (old, new) in pairs {
            new.segment.bits.absorb(MergeOp::Union, &[&old.segment.bits]);
            self.record_merged(&new.segment, old.segment.room.keys(), old);
        }
        let window = self.live.read(|live| live.plan.window());
        let wanted = |entry: &&Entry| {
            !entry.segment.bits.blocks.is_clear()
                && !window.is_some_and(|window| window.has_expired(entry.generation, now))
        };
        let incoming = sources.iter().flat_map(|source| &source.entries);
        incoming.filter(wanted).try_for_each(|entry| self.unite_with(entry))?;
        let chains = sources.iter().flat_map(|source| &source.chains);
        chains
            .zip(window.into_iter().cycle())
            .try_for_each(|(it, window)| self.unite_with_chain(it, window, now))
    }

    fn unite_with(&self, incoming: &Entry) -> Result<(), Error> {
        let (live, theirs) = (self.live.get(), &incoming.segment);
        let is_alike = |entry: &&Entry| {
            entry.generation.end == incoming.generation.end
                && entry.segment.sizing.shape == theirs.sizing.shape
        };
        let alike = live.entries.iter().filter(is_alike);
        let fitting =
            alike.filter_map(|entry| Some((entry, keys_if_united(&entry.segment, theirs)?)));
        // Choose the one that gains the fewest keys, so that merging a segment twice adds nothing.
        match fitting.min_by_key(|(entry, keys)| keys.saturating_sub(entry.segment.room.keys())) {
            Some((Entry { segment, .. }, keys)) => {
                segment.bits.absorb(MergeOp::Union, &[&theirs.bits]);
                self.record_merged(segment, keys, incoming);
                Ok(())
            }
            None => self.append(incoming, MergeOp::Union, &[]),
        }
    }

    fn intersect(&self, own: Option<&(Entry, Entry)>, sources: &[Arc<Live>]) -> Result<(), Error> {
        let held = own.filter(|(old, _)| !old.segment.bits.blocks.is_clear());
        let Some(entries) =
            sources.iter().map(|source| source.entries.first()).collect::<Option<Vec<_>>>()
        else {
            return Ok(());
        };
        let mut arrays: Vec<&Bits> = entries.iter().map(|entry| &entry.segment.bits).collect();
        let newest = entries.iter().copied().max_by_key(|entry| entry.generation.end);
        let lasting = match (held, newest) {
            (Some((old, _)), _) => {
                arrays.push(&old.segment.bits);
                old
            }
            (None, Some(newest)) if entries.len() >= 2 => newest,
            (None, _) => return Ok(()),
        };
        match own.filter(|(_, new)| new.generation.end == lasting.generation.end) {
            Some((_, Entry { segment, .. })) => {
                segment.bits.absorb(MergeOp::Intersection, &arrays);
                self.record_merged(segment, segment.keys_at(segment.count_ones()), lasting);
                Ok(())
            }
            None => self.append(lasting, MergeOp::Intersection, &arrays),
        }
    }

    fn intersect_slots(
        &self,
        own: Option<&Chain>,
        sources: &[Arc<Live>],
        now: Now,
    ) -> Result<(), Error> {
        let chains = sources.iter().map(|source| source.chains.first()).collect::<Option<Vec<_>>>();
        let Some((chains, window)) = chains.zip(self.live.read(|live| live.plan.window())) else {
            return Ok(());
        };
        match own.filter(|own| own.has_live_keys(window, now)) {
            Some(own) => self.intersect_chains(own, &chains, window, now),
            // A key stays as long as any source has it. Its slot gets the latest of their tags.
            None if chains.len() >= 2 => {
                chains.iter().try_for_each(|kept| self.intersect_chains(kept, &chains, window, now))
            }
            None => Ok(()),
        }
    }

    /// Records that `segment` now holds `keys`, and keeps it as long as `origin`, where some came
    /// from.
    fn record_merged(&self, segment: &Arc<Segment>, keys: u64, origin: &Entry) {
        let _writer = self.writer.lock();
        segment.room.revoke();
        segment.raise_count(keys);
        self.edit(|live| {
            let entries =
                live.entries.iter_mut().filter(|entry| Arc::ptr_eq(&entry.segment, segment));
            entries.for_each(|entry| entry.generation.extend_to(origin.generation));
        });
    }

    /// Adds a copy of another filter's segment, combined with `others`.
    fn append(&self, original: &Entry, op: MergeOp, others: &[&Bits]) -> Result<(), Error> {
        let live = self.live.get();
        // The memory that a filter of slots has set aside is for its tables alone.
        let tier =
            if live.plan.slots.is_some() { Tier::Growth } else { original.segment.sizing.tier };
        let sizing = Sizing { tier, ..original.segment.sizing };
        let mut segment = Segment::allocate(sizing, &live.plan, &live.reservation)?;
        segment.bits.combine(MergeOp::Union, &original.segment.bits);
        others.iter().for_each(|other| segment.bits.combine(op, other));
        segment.raise_count(if others.is_empty() {
            original.segment.room.keys()
        } else {
            segment.keys_at(segment.count_ones())
        });

        let _writer = self.writer.lock();
        if self.live.read(|live| live.entries.len()) >= SEGMENTS_MAX {
            let problem = format!(
                "the result would have more than {SEGMENTS_MAX} segments, which is the limit"
            );
            return Err(Error::Unmergeable { source_index: None, problem });
        }
        self.edit(|live| live.add(original.generation, segment));
        Ok(())
    }
}

fn lists(filters: &[&Filter]) -> Vec<Arc<Live>> {
    filters.iter().map(|filter| filter.live.get()).collect()
}

/// The keys that `ours` would hold with `theirs` ORed in, unless that would spoil its rate: two
/// full segments at 1% give 17%.
fn keys_if_united(ours: &Segment, theirs: &Segment) -> Option<u64> {
    let united = ours.bits.count_ones_in_union(&theirs.bits);
    // Where one side has all the other's bits, the result is no worse than that side.
    if let Some(superset) = [ours, theirs].into_iter().find(|side| side.count_ones() == united) {
        return Some(superset.room.keys());
    }
    let keys = ours.keys_at(united).min(ours.room.keys() + theirs.room.keys());
    (keys <= ours.sizing.capacity).then_some(keys)
}
