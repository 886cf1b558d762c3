//! The slots' part in a union or an intersection.
//!
//! These run on the filter that is being built, under its writer lock. No tag is opened meanwhile,
//! so they know the order of every tag that they meet in it.

use std::sync::Arc;

use super::tags::Tags;
use super::{Chain, ChainTable, TableMemory, extend};
use crate::bloom::slots::{Table, Tag};
use crate::filter::budget::{Reservation, Tier};
use crate::filter::window::{Generation, Window};
use crate::filter::writer::Writer;
use crate::filter::{Error, Filter, Now};
use crate::limits::TABLES_MAX;

impl Chain {
    /// Whether it has keys other than those that await a sweep. A key in a later table has marked
    /// the first.
    pub(in crate::filter) fn has_live_keys(&self, window: Window, now: Now) -> bool {
        let (_, counts_as) = self.saved().tags_to_keep(|it| window.has_expired(it, now));
        self.tables[0].table().has_tag(|tag| counts_as[usize::from(tag)].is_some())
    }

    /// How many keys it would gain from `source`; `None` if their tables differ, or one would not fit.
    fn keys_gained_from(&self, source: &Self) -> Option<u64> {
        let kind = |it: &ChainTable| (it.table().shape, it.grown_for.is_some());
        let (pairs, further) =
            (self.tables.iter().zip(&source.tables), source.tables.iter().skip(self.tables.len()));
        pairs.clone().all(|(ours, theirs)| kind(ours) == kind(theirs)).then_some(())?;
        let gained = pairs.map(|(ours, theirs)| ours.table().keys_gained_from(theirs.table()));
        gained.chain(further.map(|it| Some(it.table().keys()))).sum()
    }

    /// Gives this chain the tables of `source`, and keeps each as long as its counterpart.
    fn extend_like(&mut self, source: &Self, reservation: &Arc<Reservation>) -> Result<(), Error> {
        for theirs in source.tables.iter().skip(self.tables.len()) {
            let tier =
                if self.is_own && theirs.grown_for.is_none() { Tier::Base } else { Tier::Growth };
            let memory = TableMemory::new(theirs.table().shape, tier, reservation, Table::new)?;
            self.tables.push(ChainTable::new(memory, theirs.grown_for));
        }
        for (ours, theirs) in self.tables.iter_mut().zip(&source.tables) {
            theirs.grown_for.into_iter().for_each(|until| extend(&mut ours.grown_for, until));
            theirs
                .overfilled_for
                .into_iter()
                .for_each(|until| extend(&mut ours.overfilled_for, until));
        }
        Ok(())
    }
}

impl Filter {
    /// Adds another filter's chain: to one of its own in which all the slots fit, or else as a copy.
    pub(in crate::filter) fn unite_with_chain(
        &self,
        source: &Chain,
        window: Window,
        now: Now,
    ) -> Result<(), Error> {
        if !source.has_live_keys(window, now) {
            return Ok(());
        }
        let (mut writer, is_expired) = (self.writer.lock(), |it| window.has_expired(it, now));
        let live = self.live.get();
        let fitting = live
            .chains
            .iter()
            .enumerate()
            .filter_map(|(nth, it)| Some((it.keys_gained_from(source)?, nth)));
        // The one that gains the fewest keys, so that merging a chain twice adds nothing.
        if let Some((_, nth)) = fitting.min()
            && self.absorb_chain(&mut writer, nth, source, &[], is_expired)?
        {
            return Ok(());
        }
        let copy = source.copy(false, is_expired, &live.reservation)?;
        self.add_chain(&mut writer, copy)
    }

    /// Adds the slots of `kept` that all the `others` have too. All have one table, of one shape.
    pub(in crate::filter) fn intersect_chains(
        &self,
        kept: &Chain,
        others: &[&Chain],
        window: Window,
        now: Now,
    ) -> Result<(), Error> {
        if !kept.has_live_keys(window, now) {
            return Ok(());
        }
        let (mut writer, is_expired) = (self.writer.lock(), |it| window.has_expired(it, now));
        let others: Vec<_> = others.iter().map(|chain| chain.tables[0].table()).collect();
        let (live, shape) = (self.live.get(), kept.tables[0].table().shape);
        if live.own_chain().is_some_and(|own| own.tables[0].table().shape == shape)
            && self.absorb_chain(&mut writer, 0, kept, &others, is_expired)?
        {
            return Ok(());
        }
        // Inserts have filled a line meanwhile. In an empty table every slot finds its own word.
        let table = ChainTable::new(
            TableMemory::new(shape, Tier::Growth, &live.reservation, Table::new)?,
            None,
        );
        let tags = Tags::new(shape.packing.tag_bits, Vec::new());
        self.add_chain(&mut writer, Some(Chain { is_own: false, tags, tables: vec![table] }))?;
        let fitted =
            self.absorb_chain(&mut writer, live.chains.len(), kept, &others, is_expired)?;
        assert!(fitted, "a table's slots do not fit in an empty one");
        Ok(())
    }

    fn add_chain(&self, _: &mut Writer, chain: Option<Chain>) -> Result<(), Error> {
        self.check_tables(chain.as_ref().map_or(0, |chain| chain.tables.len()))?;
        self.edit(|live| live.chains.extend(chain));
        Ok(())
    }

    fn check_tables(&self, more: usize) -> Result<(), Error> {
        // One is left for the filter's own chain, which it may have to open anew.
        if self.live.read(|live| live.table_count()) + more >= TABLES_MAX {
            let problem =
                format!("the result would have {TABLES_MAX} tables of slots, which is the limit");
            return Err(Error::Unmergeable { source_index: None, problem });
        }
        Ok(())
    }

    /// Puts the slots of `source` into the `nth` chain, and returns whether all found room.
    fn absorb_chain(
        &self,
        _: &mut Writer,
        nth: usize,
        source: &Chain,
        others: &[&Table],
        is_expired: impl Fn(Generation) -> bool,
    ) -> Result<bool, Error> {
        let live = self.live.get();
        let mut chain = live.chains[nth].clone();
        self.check_tables(source.tables.len().saturating_sub(chain.tables.len()))?;
        chain.extend_like(source, &live.reservation)?;

        // A slot's tag may have been raised from any earlier one, so it needs to outlast them all.
        let (their_tags, counts_as) = source.saved().tags_to_keep(is_expired);
        let (mut ours, mut longest) = (vec![None; counts_as.len()], None);
        for theirs in their_tags {
            extend(&mut longest, theirs.generation);
            ours[usize::from(theirs.tag)] =
                longest.map(|longest| Tags::open(&mut chain.tags, longest));
        }
        self.edit(|live| live.chains[nth] = chain.clone());

        let stamp_for =
            |tag: Tag| Some(chain.tags.stamp(ours[usize::from(counts_as[usize::from(tag)]?)]?));
        let mut pairs = chain.tables.iter().zip(&source.tables);
        Ok(pairs.all(|(ours, theirs)| ours.table().absorb(theirs.table(), others, stamp_for)))
    }
}
