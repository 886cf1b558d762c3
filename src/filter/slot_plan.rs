//! The sizes of a chain of tables. Pure arithmetic: live filters and projections both follow it.
//!
//! A table's rate has a ceiling, which it reaches when every slot is taken. Each table is given
//! slots wide enough for that ceiling to fit in the error budget, so nothing has to count keys.
//!
//! The first table holds the keys within capacity but for those that it spills. The base tables
//! after it are opened as they are needed, out of the memory that is set aside with it. Growth
//! tables hold the keys past capacity.

use crate::bloom::{self, slots::TableShape};
use crate::limits::TABLES_MAX;

/// The first table's share of the error budget. At 1% and 5 tag bits, 16-bit slots just fit in it.
const FIRST_SHARE: f64 = 0.8;
/// The most that any later table takes of the budget that is left.
const LATER_SHARE: f64 = 0.25;
/// A base table leaves one part in so many of the memory set aside for the tables after it.
const LEFT_FOR_LATER: u64 = 32;
/// A base table takes all that is left of that memory rather than leave less than this.
const BASE_BYTES_MIN: u64 = 128;
/// Spilled keys come in clusters, so their number varies by about twice its square root. The
/// memory that is set aside allows for three times that.
const SPILL_MARGIN: f64 = 6.0;
/// The second table has room for this many times its keys, so that few lookups go on to a third.
const SECOND_ROOM: f64 = 1.2;
const GROWTH_KEYS_MIN: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct SlotPlan {
    pub(super) first: TableShape,
    /// The memory for all base tables.
    pub(super) reserved_bytes: u64,
    /// The keys that are live at capacity.
    pub(super) keys: u64,
    /// The rate that all tables together may have.
    budget: f64,
}

/// A table that a chain has or could open, and whether it is for keys past capacity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct PlannedTable {
    pub(super) shape: TableShape,
    pub(super) is_growth: bool,
}

/// Enough for every live generation, and for one that is being swept.
pub(super) const fn tag_bits_for(generations: u32) -> u32 {
    (generations + 1).next_power_of_two().ilog2()
}

impl SlotPlan {
    pub(super) fn new(keys: u64, tag_bits: u32, budget: f64) -> Result<Self, bloom::Error> {
        let first = TableShape::for_keys(keys, tag_bits, budget * FIRST_SHARE, 0)?;
        let plan = Self { first, reserved_bytes: 0, keys, budget };
        let spilled = first.spilled(keys as f64);
        let spilled = (SECOND_ROOM * spilled + SPILL_MARGIN * spilled.sqrt()).ceil() as u64;
        let second =
            plan.table_after(&[PlannedTable { shape: first, is_growth: false }], spilled)?;
        let later_bytes = second.bytes() * LEFT_FOR_LATER / (LEFT_FOR_LATER - 1);
        Ok(Self {
            reserved_bytes: first.bytes() + later_bytes.next_multiple_of(64) + BASE_BYTES_MIN,
            ..plan
        })
    }

    /// The tables that a chain with these could open next, best first. The later ones are smaller,
    /// for when memory is short.
    pub(super) fn next_tables(&self, chain: &[PlannedTable], may_grow: bool) -> Vec<PlannedTable> {
        let of_tier = |is_growth| chain.iter().filter(move |it| it.is_growth == is_growth);
        let spare =
            self.reserved_bytes.saturating_sub(of_tier(false).map(|it| it.shape.bytes()).sum());
        let left = spare / LEFT_FOR_LATER;
        let bytes = if left < BASE_BYTES_MIN { spare } else { spare - left };
        // Only the width of its slots follows from this estimate.
        let keys = (bytes as f64 / self.first.bytes() as f64 * self.keys as f64) as u64;
        let base = self.table_after(chain, keys).and_then(|shape| shape.with_bytes(bytes));

        // Each growth table is 1.5 times the one before.
        let least = (self.keys / 4).max(GROWTH_KEYS_MIN);
        let grown: u64 = of_tier(true).map(|it| it.shape.capacity()).sum();
        let halved =
            |keys: &u64| Some(keys / 2).filter(|&half| half >= GROWTH_KEYS_MIN.max(least / 16));
        let sizes = std::iter::successors(may_grow.then_some(least + grown / 2), halved);
        let growth = sizes.filter_map(|keys| self.table_after(chain, keys).ok());
        let base = base.into_iter().map(|shape| PlannedTable { shape, is_growth: false });
        base.chain(growth.map(|shape| PlannedTable { shape, is_growth: true })).collect()
    }

    /// A table for `keys` to follow these. Wide slots cost little in a small table, so that leaves
    /// more of the budget to the large ones.
    fn table_after(&self, chain: &[PlannedTable], keys: u64) -> Result<TableShape, bloom::Error> {
        let left = self.budget - chain.iter().map(|it| it.shape.rate_when_full()).sum::<f64>();
        let share = (keys as f64 / self.keys as f64).sqrt().min(LATER_SHARE);
        let level = chain.iter().map(|it| it.shape.level).max().unwrap_or(0).saturating_add(1);
        let tag_bits = chain.first().map_or(self.first, |it| it.shape).packing.tag_bits;
        TableShape::for_keys(keys.max(1), tag_bits, left * share, level)
    }

    /// The tables that `multiple` times the capacity opens, and their false-positive rate.
    pub(super) fn project(&self, multiple: u32, may_grow: bool) -> (Vec<PlannedTable>, f64) {
        let mut chain = vec![PlannedTable { shape: self.first, is_growth: false }];
        // The keys that are offered to the last table, and the share of lookups that reach it.
        let (mut keys, mut reached, mut rate) = (self.keys as f64 * f64::from(multiple), 1.0, 0.0);
        while let Some(&PlannedTable { shape, .. }) = chain.last() {
            let spilled = shape.spilled(keys);
            rate += reached * shape.false_positive_rate(keys - spilled);
            (keys, reached) = (spilled, reached * shape.marked_share(spilled));
            if spilled < 0.5 {
                break;
            }
            match self.next_tables(&chain, may_grow).first().filter(|_| chain.len() < TABLES_MAX) {
                Some(&next) => chain.push(next),
                None => return (chain, (rate + reached).min(1.0)),
            }
        }
        (chain, rate)
    }
}
