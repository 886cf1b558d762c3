//! The `slots` layout: a whole window in one chain of tables.
//!
//! Like the list that it is part of, a [`Chain`] is never changed once published, only replaced.
//! The tables that it points to are shared between its versions.

mod merge;
pub(super) mod saved;
mod stats;
pub(super) mod tags;
mod upkeep;

use std::sync::Arc;

use super::budget::{Charge, Reservation, Tier};
use super::window::{Generation, Window};
use super::{Error, Now};
use crate::bloom::slots::{Link, Table, TableShape, insert_into_chain, mark_present_in_chain};
use crate::bloom::{self, Key, KeyHash, KeyHasher};
use tags::Tags;

/// Tables whose keys spill from each into the next, and what their tags stand for.
#[derive(Clone)]
pub(super) struct Chain {
    /// It takes the filter's inserts. Any other was brought by a union, and goes with its last key.
    pub(super) is_own: bool,
    pub(super) tags: Arc<Tags>,
    /// Never empty. The first is a base table, and stays as long as the chain.
    pub(super) tables: Vec<ChainTable>,
}

#[derive(Clone)]
pub(super) struct ChainTable {
    pub(super) memory: Arc<TableMemory>,
    /// A growth table takes only keys that this generation outlasts, and leaves with it. So it
    /// goes once the keys fit in the tables before it again. `None` is a base table.
    pub(super) grown_for: Option<Generation>,
    /// Until this generation leaves, the table has keys that are only in its spill marks.
    pub(super) overfilled_for: Option<Generation>,
}

pub(super) struct TableMemory {
    pub(super) table: Table,
    /// After `table`, so that the memory is freed before the budget is credited.
    _charge: Charge,
}

impl TableMemory {
    /// With [`Table::lazy`], for a table that is about to be overwritten, memory is taken as it fills.
    pub(super) fn new(
        shape: TableShape,
        tier: Tier,
        reservation: &Arc<Reservation>,
        allocate: fn(TableShape) -> Result<Table, bloom::Error>,
    ) -> Result<Self, Error> {
        let _charge = reservation.charge(tier, shape.bytes())?;
        Ok(Self { table: allocate(shape)?, _charge })
    }
}

impl ChainTable {
    fn new(memory: TableMemory, grown_for: Option<Generation>) -> Self {
        Self { memory: Arc::new(memory), grown_for, overfilled_for: None }
    }

    pub(super) fn table(&self) -> &Table {
        &self.memory.table
    }

    fn is_open_to(&self, generation: Generation) -> bool {
        self.grown_for.is_none_or(|grown_for| grown_for.outlasts(generation))
    }
}

impl Chain {
    /// Sets `present[i]` where the chain may hold `items[i]`, and leaves the rest alone.
    #[inline]
    pub(super) fn mark_present<K: Key>(
        &self,
        hasher: KeyHasher,
        items: &[K],
        present: &mut [bool],
    ) {
        let links = self.tables.iter().map(|it| Link {
            table: it.table(),
            is_open: true,
            is_overfilled: it.overfilled_for.is_some(),
        });
        mark_present_in_chain(links, hasher, items, present);
    }

    /// The live generations of the slots that match a key.
    pub(super) fn generations_with(&self, hash: KeyHash) -> Vec<Generation> {
        let mut generations = Vec::new();
        for table in &self.tables {
            let (tags, has_spilled) = table.table().tags_of(hash);
            let live = self.tags.live().iter().filter(|live| tags.contains(&live.tag));
            generations.extend(live.map(|live| live.generation));
            if !has_spilled {
                break;
            }
            generations.extend(table.overfilled_for);
        }
        generations
    }

    /// Inserts hashes in turn until one lacks a tag or a slot, and returns how many went in.
    ///
    /// A slot whose tag this version does not know is left alone. A later version has been
    /// published in that case, so the caller must be one that repeats its insert on that.
    pub(super) fn insert(&self, hashes: &[KeyHash], generation: Generation) -> usize {
        let Some(tag) = self.tags.tag_for(generation) else {
            return 0;
        };
        let links = self.tables.iter().map(|it| Link {
            table: it.table(),
            is_open: it.is_open_to(generation),
            is_overfilled: it.overfilled_for.is_some_and(|until| until.outlasts(generation)),
        });
        insert_into_chain(links, hashes, self.tags.stamp(tag))
    }

    /// Whether both are versions of one chain.
    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.tables[0].memory, &other.tables[0].memory)
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.tables.iter().map(|it| it.table().shape.bytes()).sum()
    }

    /// Whether it counts any key, expired or not.
    pub(super) fn has_keys(&self) -> bool {
        self.tables.iter().any(|it| it.table().keys() > 0)
    }

    /// Whether [`Chain::expire`] has anything to do.
    pub(super) fn has_expired_parts(&self, window: Window, now: Now) -> bool {
        let of_tables =
            self.tables.iter().flat_map(|it| [it.grown_for, it.overfilled_for]).flatten();
        let oldest = self.tags.live().first().map(|live| live.generation);
        of_tables.chain(oldest).any(|generation| window.has_expired(generation, now))
    }

    /// Marks expired tags for the next sweep, and returns the tables that have left.
    pub(super) fn expire(&mut self, window: Window, now: Now) -> Vec<ChainTable> {
        let is_expired = |generation: Generation| window.has_expired(generation, now);
        Tags::expire(&mut self.tags, is_expired);
        for table in &mut self.tables {
            table.overfilled_for.take_if(|generation| is_expired(*generation));
        }
        // A table's marks are all that the next one needs of it, and without it none are needed.
        let has_left = |it: &mut ChainTable| {
            it.grown_for.is_some_and(is_expired) && it.overfilled_for.is_none()
        };
        let mut gone: Vec<_> = self.tables.extract_if(.., has_left).collect();
        if !self.is_own && self.tags.live().is_empty() {
            gone.append(&mut self.tables);
        }
        gone
    }
}

/// Makes `until` outlast `generation`.
fn extend(until: &mut Option<Generation>, generation: Generation) {
    until.get_or_insert(generation).extend_to(generation);
}
