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
/// Spilled keys come in clusters, so their number varies by about twice its square root. The table
/// that takes them allows for three times that.
const SPILL_MARGIN: f64 = 6.0;
/// Base tables after the second have room for this many times their keys. They are small, and a
/// few more keys than expected in one table are many more in the next.
const LATER_ROOM: f64 = 1.5;
/// A single key that no base table takes opens a growth table, so the last must be nearly empty.
/// It has room for at least this many keys.
const BASE_KEYS_MIN: u64 = 32;
/// Base tables end with one that is expected to spill fewer keys than this in a window.
const SPILLED_NEGLIGIBLE: f64 = 0.001;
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
        let later_bytes: u64 = plan.later_tables()?.iter().map(|(shape, _)| shape.bytes()).sum();
        Ok(Self { reserved_bytes: first.bytes() + later_bytes, ..plan })
    }

    /// The base tables after the first, each with the keys that it is sized for.
    fn later_tables(&self) -> Result<Vec<(TableShape, u64)>, bloom::Error> {
        let mut chain = vec![PlannedTable { shape: self.first, is_growth: false }];
        let (mut later, mut spilled) = (Vec::new(), self.first.spilled(self.keys as f64));
        while spilled >= SPILLED_NEGLIGIBLE {
            let room = if later.is_empty() { 1.0 } else { LATER_ROOM };
            let offered = room * spilled + SPILL_MARGIN * spilled.sqrt();
            let keys = (offered.ceil() as u64).max(BASE_KEYS_MIN);
            let shape = self.table_after(&chain, keys)?;
            chain.push(PlannedTable { shape, is_growth: false });
            later.push((shape, keys));
            spilled = shape.spilled(offered);
        }
        Ok(later)
    }

    /// The base table to follow these. It takes the memory that is set aside, but for that of the
    /// tables after it. That is more than planned where an update has raised the reservation.
    fn next_base_table(&self, chain: &[PlannedTable]) -> Option<TableShape> {
        let base = chain.iter().filter(|it| !it.is_growth);
        let spare =
            self.reserved_bytes.checked_sub(base.clone().map(|it| it.shape.bytes()).sum())?;
        let later = self.later_tables().ok()?;
        let mut ahead = later.iter().skip(base.count() - 1);
        let &(planned, keys) = ahead.next().or(later.last())?;
        let left: u64 = ahead.map(|(shape, _)| shape.bytes()).sum();
        let bytes = if spare > left { spare - left } else { spare };
        // Only the width of its slots follows from this estimate.
        let keys = (bytes as f64 / planned.bytes() as f64 * keys as f64) as u64;
        self.table_after(chain, keys).and_then(|shape| shape.with_bytes(bytes)).ok()
    }

    /// The tables that a chain with these could open next, best first. The later ones are smaller,
    /// for when memory is short.
    pub(super) fn next_tables(&self, chain: &[PlannedTable], may_grow: bool) -> Vec<PlannedTable> {
        // Each growth table is 1.5 times the one before.
        let least = (self.keys / 4).max(GROWTH_KEYS_MIN);
        let grown: u64 = chain.iter().filter(|it| it.is_growth).map(|it| it.shape.capacity()).sum();
        let halved =
            |keys: &u64| Some(keys / 2).filter(|&half| half >= GROWTH_KEYS_MIN.max(least / 16));
        let sizes = std::iter::successors(may_grow.then_some(least + grown / 2), halved);
        let growth = sizes.filter_map(|keys| self.table_after(chain, keys).ok());
        let base =
            self.next_base_table(chain).map(|shape| PlannedTable { shape, is_growth: false });
        base.into_iter()
            .chain(growth.map(|shape| PlannedTable { shape, is_growth: true }))
            .collect()
    }

    /// A table for `keys` to follow these. Wide slots cost little in a small table, so that leaves
    /// more of the budget to the large ones.
    fn table_after(&self, chain: &[PlannedTable], keys: u64) -> Result<TableShape, bloom::Error> {
        let left = self.budget - chain.iter().map(|it| it.shape.rate_when_full()).sum::<f64>();
        let share = (keys as f64 / self.keys as f64).cbrt().min(LATER_SHARE);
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
