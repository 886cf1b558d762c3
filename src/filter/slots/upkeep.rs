//! The slow path of an insert into slots, and the sweep. The functions here that take a [`Writer`]
//! must be called without holding a list, since that would keep its tags from being freed.

use std::sync::atomic::Ordering::Relaxed;

use super::tags::Tags;
use super::{Chain, ChainTable, TableMemory, extend};
use crate::bloom::KeyHash;
use crate::bloom::slots::{Table, Tag};
use crate::filter::budget::Tier;
use crate::filter::slot_plan::{PlannedTable, SlotPlan};
use crate::filter::window::Generation;
use crate::filter::writer::Writer;
use crate::filter::{Error, Filter, Live};
use crate::limits::TABLES_MAX;

impl Live {
    /// The chain that takes inserts, once it has been opened.
    pub(in crate::filter) fn own_chain(&self) -> Option<&Chain> {
        self.chains.first().filter(|chain| chain.is_own)
    }

    pub(in crate::filter) fn table_count(&self) -> usize {
        self.chains.iter().map(|chain| chain.tables.len()).sum()
    }
}

impl Filter {
    /// Takes one step towards a place for a key that found none.
    pub(in crate::filter) fn make_slot_room(
        &self,
        writer: &mut Writer,
        plan: &SlotPlan,
        hash: KeyHash,
        generation: Generation,
    ) -> Result<(), Error> {
        self.open_generation(writer, plan, generation)?;
        // Racing inserts queue on the lock, and those after the first find the room that it made.
        let fits =
            |live: &Live| live.own_chain().is_some_and(|own| own.insert(&[hash], generation) == 1);
        if !self.live.read(fits) && !self.sweep_locked(writer) {
            self.extend_chain(writer, plan, generation);
        }
        Ok(())
    }

    /// Makes sure that the filter has its own chain, with a tag for this generation.
    pub(in crate::filter) fn open_generation(
        &self,
        writer: &mut Writer,
        plan: &SlotPlan,
        generation: Generation,
    ) -> Result<(), Error> {
        self.open_own_chain(writer, plan)?;
        if self.live.read(|live| live.chains[0].tags.tag_for(generation).is_none()) {
            if self.live.read(|live| live.chains[0].tags.reusable().is_none()) {
                self.sweep_locked(writer);
            }
            self.edit(|live| Tags::open(&mut live.chains[0].tags, generation));
        }
        Ok(())
    }

    pub(in crate::filter) fn open_own_chain(
        &self,
        writer: &mut Writer,
        plan: &SlotPlan,
    ) -> Result<(), Error> {
        if self.live.read(|live| live.own_chain().is_none()) {
            writer.free_retired();
            let reservation = self.live.read(|live| live.reservation.clone());
            let memory = TableMemory::new(plan.first, Tier::Base, &reservation, Table::new)?;
            let tags = Tags::new(plan.first.packing.tag_bits, Vec::new());
            let chain = Chain { is_own: true, tags, tables: vec![ChainTable::new(memory, None)] };
            self.edit(|live| live.chains.insert(0, chain));
        }
        Ok(())
    }

    /// Gives the generation one more table. Where there can be none, its keys overfill the last,
    /// which raises the false-positive rate and loses nothing.
    fn extend_chain(&self, writer: &mut Writer, plan: &SlotPlan, generation: Generation) {
        writer.free_retired();
        let live = self.live.get();
        let tables = &live.chains[0].tables;
        let may_grow = !live.plan.spec().no_grow;
        if let Some(closed) =
            tables.iter().position(|it| !it.is_open_to(generation)).filter(|_| may_grow)
        {
            return self
                .edit(|live| extend(&mut live.chains[0].tables[closed].grown_for, generation));
        }
        let planned = |it: &ChainTable| PlannedTable {
            shape: it.table().shape,
            is_growth: it.grown_for.is_some(),
        };
        let choices = plan.next_tables(&tables.iter().map(planned).collect::<Vec<_>>(), may_grow);
        let allocate = |PlannedTable { shape, is_growth }| {
            let tier = if is_growth { Tier::Growth } else { Tier::Base };
            let memory = TableMemory::new(shape, tier, &live.reservation, Table::new).ok()?;
            self.counters.growths.fetch_add(is_growth.into(), Relaxed);
            Some(ChainTable::new(memory, is_growth.then_some(generation)))
        };
        let next =
            choices.into_iter().filter(|_| live.table_count() < TABLES_MAX).find_map(allocate);
        self.edit(|live| {
            let tables = &mut live.chains[0].tables;
            match (next, tables.last_mut()) {
                (None, Some(last)) => extend(&mut last.overfilled_for, generation),
                (next, _) => tables.extend(next),
            }
        });
    }

    /// Empties the slots of expired generations, without holding up inserts that need the lock.
    /// `pause` is called often.
    pub(in crate::filter) fn sweep(&self, pause: &dyn Fn()) {
        for (chain, tags) in self.sweep_tables(pause) {
            self.free_tags(&mut self.writer.lock(), &chain, &tags);
        }
    }

    /// The same under the lock. Returns whether there was anything to sweep.
    pub(in crate::filter) fn sweep_locked(&self, writer: &mut Writer) -> bool {
        let swept = self.sweep_tables(&|| {});
        swept.iter().for_each(|(chain, tags)| self.free_tags(writer, chain, tags));
        !swept.is_empty()
    }

    /// Whether expired slots wait for a sweep.
    pub(in crate::filter) fn awaits_sweep(&self) -> bool {
        self.live.read(|live| live.chains.iter().any(|chain| chain.tags.expired().next().is_some()))
    }

    /// Holding the chains that it returns keeps their swept tags from being used again, should
    /// another sweep free them first.
    fn sweep_tables(&self, pause: &dyn Fn()) -> Vec<(Chain, Vec<Tag>)> {
        let due = |chain: &Chain| {
            Some(chain.tags.sweepable())
                .filter(|tags| !tags.is_empty())
                .map(|tags| (chain.clone(), tags))
        };
        let chains: Vec<_> = self.live.read(|live| live.chains.iter().filter_map(due).collect());
        for (chain, tags) in &chains {
            let mut new_tags: Vec<_> =
                (0..1 << chain.tables[0].table().shape.packing.tag_bits).map(Some).collect();
            tags.iter().for_each(|&tag| new_tags[usize::from(tag)] = None);
            for table in &chain.tables {
                if table.table().retag(&new_tags, pause) {
                    self.counters.has_expired_keys.store(true, Relaxed);
                }
            }
        }
        chains
    }

    fn free_tags(&self, _: &mut Writer, swept: &Chain, tags: &[Tag]) {
        self.edit(|live| {
            let same = live.chains.iter_mut().filter(|chain| chain.is(swept));
            same.for_each(|chain| Tags::free(&mut chain.tags, tags));
        });
    }
}
