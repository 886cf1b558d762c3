//! A chain apart from its slots, as a file's header has it, and making a chain from copied slots.
//!
//! Slots are copied while inserts go on, so the copy may have tags that were opened after it began.
//! Such a slot may be shared with a key that was acknowledged before, so it counts as the newest.

use std::sync::Arc;

use super::tags::{LiveTag, Tags};
use super::{Chain, ChainTable, TableMemory};
use crate::bloom::Blocks;
use crate::bloom::slots::{Table, TableShape, Tag};
use crate::filter::Error;
use crate::filter::budget::{Reservation, Tier};
use crate::filter::window::Generation;

/// `G` is a [`Generation`], or its form in a file.
#[derive(Clone)]
pub(in crate::filter) struct SavedChain<G = Generation> {
    pub(in crate::filter) is_own: bool,
    pub(in crate::filter) has_keys: bool,
    /// In the order in which they expire.
    pub(in crate::filter) live: Vec<(Tag, G)>,
    pub(in crate::filter) expired: Vec<Tag>,
    pub(in crate::filter) tables: Vec<SavedTable<G>>,
}

#[derive(Clone, Copy)]
pub(in crate::filter) struct SavedTable<G> {
    pub(in crate::filter) shape: TableShape,
    pub(in crate::filter) grown_for: Option<G>,
    pub(in crate::filter) overfilled_for: Option<G>,
}

impl<G: Copy> SavedChain<G> {
    pub(in crate::filter) fn map<H>(&self, convert: impl Fn(G) -> H) -> SavedChain<H> {
        let table = |&SavedTable { shape, grown_for, overfilled_for }: &SavedTable<G>| SavedTable {
            shape,
            grown_for: grown_for.map(&convert),
            overfilled_for: overfilled_for.map(&convert),
        };
        SavedChain {
            is_own: self.is_own,
            has_keys: self.has_keys,
            live: self.live.iter().map(|&(tag, generation)| (tag, convert(generation))).collect(),
            expired: self.expired.clone(),
            tables: self.tables.iter().map(table).collect(),
        }
    }

    pub(in crate::filter) fn tag_bits(&self) -> u32 {
        self.tables[0].shape.packing.tag_bits
    }
}

impl SavedChain {
    /// The tags that are still live, and for each tag in a copied slot the one that it counts as.
    pub(super) fn tags_to_keep(
        &self,
        is_expired: impl Fn(Generation) -> bool,
    ) -> (Vec<LiveTag>, Vec<Option<Tag>>) {
        let (gone, live) =
            self.live.split_at(self.live.iter().take_while(|it| is_expired(it.1)).count());
        let mut new_tags = vec![live.last().map(|&(newest, _)| newest); 1 << self.tag_bits()];
        let expired = gone.iter().map(|(tag, _)| tag).chain(&self.expired);
        expired.for_each(|&tag| new_tags[usize::from(tag)] = None);
        live.iter().for_each(|&(tag, _)| new_tags[usize::from(tag)] = Some(tag));
        (live.iter().map(|&(tag, generation)| LiveTag { tag, generation }).collect(), new_tags)
    }

    /// Makes the chain, less what has expired. `fill` is called for each table in turn, with the
    /// memory to overwrite unless the table is left out. Also returns whether keys were left out.
    pub(in crate::filter) fn restore<E: From<Error>>(
        &self,
        is_expired: impl Fn(Generation) -> bool,
        reservation: &Arc<Reservation>,
        mut fill: impl FnMut(usize, Option<&mut Blocks>) -> Result<(), E>,
    ) -> Result<(Option<Chain>, bool), E> {
        let (live, new_tags) = self.tags_to_keep(&is_expired);
        let (mut tables, mut has_expired_keys) = (Vec::new(), false);
        for (nth, &SavedTable { shape, grown_for, overfilled_for }) in
            self.tables.iter().enumerate()
        {
            let overfilled_for = overfilled_for.filter(|&generation| !is_expired(generation));
            if live.is_empty() || (grown_for.is_some_and(&is_expired) && overfilled_for.is_none()) {
                has_expired_keys |= self.has_keys;
                fill(nth, None)?;
                continue;
            }
            // The memory that is set aside is for the filter's own chain alone.
            let tier = if self.is_own && grown_for.is_none() { Tier::Base } else { Tier::Growth };
            let mut memory = TableMemory::new(shape, tier, reservation, Table::lazy)?;
            fill(nth, Some(&mut memory.table.lines))?;
            has_expired_keys |= memory.table.adopt(&new_tags);
            tables.push(ChainTable { memory: Arc::new(memory), grown_for, overfilled_for });
        }
        let chain = Chain { is_own: self.is_own, tags: Tags::new(self.tag_bits(), live), tables };
        Ok((Some(chain).filter(|chain| !chain.tables.is_empty()), has_expired_keys))
    }
}

impl Chain {
    /// The chain itself must be held until its slots have been copied. That keeps these tags from
    /// being swept, and from being given another meaning.
    pub(in crate::filter) fn saved(&self) -> SavedChain {
        let table = |it @ &ChainTable { grown_for, overfilled_for, .. }: &ChainTable| SavedTable {
            shape: it.table().shape,
            grown_for,
            overfilled_for,
        };
        SavedChain {
            is_own: self.is_own,
            has_keys: self.has_keys(),
            live: self.tags.live().iter().map(|live| (live.tag, live.generation)).collect(),
            expired: self.tags.expired().collect(),
            tables: self.tables.iter().map(table).collect(),
        }
    }

    /// A copy in new memory; `None` if all its keys have expired.
    pub(in crate::filter) fn copy(
        &self,
        is_own: bool,
        is_expired: impl Fn(Generation) -> bool,
        reservation: &Arc<Reservation>,
    ) -> Result<Option<Self>, Error> {
        let fill = |nth: usize, lines: Option<&mut Blocks>| {
            lines.into_iter().for_each(|lines| lines.copy_from(&self.tables[nth].table().lines));
            Ok::<_, Error>(())
        };
        Ok(SavedChain { is_own, ..self.saved() }.restore(is_expired, reservation, fill)?.0)
    }
}
