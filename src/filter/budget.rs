//! The memory budget. Memory is charged before it is allocated, and credited once it is freed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Error;

/// A limit on the memory that the bits of one or more filters may take. Clones share it.
#[derive(Clone, Debug)]
pub struct MemoryBudget(Arc<Account>);

#[derive(Debug)]
struct Account {
    /// Both are `Relaxed`: they guard no other data.
    limit: AtomicU64,
    used: AtomicU64,
}

impl MemoryBudget {
    /// A budget of this many bytes.
    pub fn new(limit_bytes: u64) -> Self {
        Self(Arc::new(Account { limit: limit_bytes.into(), used: AtomicU64::new(0) }))
    }

    /// A budget that refuses nothing.
    pub fn unlimited() -> Self {
        Self::new(u64::MAX)
    }

    /// The size of the budget.
    pub fn limit_bytes(&self) -> u64 {
        self.0.limit.load(Relaxed)
    }

    /// Lowers the limit to `bytes`, or to what is in use if that is more.
    #[cfg(feature = "server")]
    pub(crate) fn lower_to(&self, bytes: u64) {
        self.0.limit.fetch_min(bytes.max(self.used_bytes()), Relaxed);
    }

    /// The bytes that filters have allocated or set aside.
    pub fn used_bytes(&self) -> u64 {
        self.0.used.load(Relaxed)
    }

    /// Moves a charge from `old` bytes to `new`. Lowering one cannot fail.
    fn recharge(&self, old: u64, new: u64) -> Result<(), Error> {
        debug_assert!(old <= self.used_bytes(), "more is credited than was charged");
        let limit = self.limit_bytes();
        let moved =
            |used: u64| (used - old).checked_add(new).filter(|&total| total <= limit.max(used));
        let Err(used) = self.0.used.fetch_update(Relaxed, Relaxed, moved) else { return Ok(()) };
        Err(Error::OverBudget { needed: new - old, free: limit.saturating_sub(used), limit })
    }
}

/// One filter's share of a budget.
///
/// `floor` bytes are set aside for base segments whether or not they exist yet, so that no other
/// filter, nor this one's growth, can leave a rotation without memory.
pub(super) struct Reservation {
    budget: MemoryBudget,
    bytes: Mutex<Bytes>,
}

#[derive(Clone, Copy, Default)]
struct Bytes {
    floor: u64,
    base: u64,
    growth: u64,
    /// Removals and layers.
    entries: u64,
}

impl Bytes {
    fn charged(self) -> u64 {
        self.floor.max(self.base) + self.growth + self.entries
    }

    fn of(&mut self, tier: Tier) -> &mut u64 {
        match tier {
            Tier::Base => &mut self.base,
            Tier::Growth => &mut self.growth,
        }
    }
}

/// Whether a segment holds keys within the filter's capacity or past it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tier {
    Base,
    Growth,
}

impl Reservation {
    pub(super) fn new(budget: &MemoryBudget, floor: u64) -> Result<Arc<Self>, Error> {
        let reservation = Self { budget: budget.clone(), bytes: Mutex::default() };
        reservation.set_floor(floor)?;
        Ok(Arc::new(reservation))
    }

    pub(super) fn set_floor(&self, floor: u64) -> Result<(), Error> {
        self.change(|bytes| bytes.floor = floor)
    }

    /// Gives back the bytes that were set aside, and those of removals and layers. Segments that still exist
    /// stay charged.
    pub(super) fn release_floor(&self) {
        self.lower(|bytes| (bytes.floor, bytes.entries) = (0, 0));
    }

    /// Sets the bytes of removals and layers, unless the budget lacks them.
    pub(super) fn try_set_entries(&self, entries: u64) -> Result<(), Error> {
        self.change(|bytes| bytes.entries = entries)
    }

    /// The same, whatever the budget has left.
    pub(super) fn set_entries(&self, entries: u64) {
        let mut bytes = self.bytes.lock();
        let old = std::mem::replace(&mut bytes.entries, entries);
        // Adding wraps round, so this subtracts where the new value is the lower.
        self.budget.0.used.fetch_add(entries.wrapping_sub(old), Relaxed);
    }

    /// What the whole budget has left.
    pub(super) fn free_bytes(&self) -> u64 {
        self.budget.limit_bytes().saturating_sub(self.budget.used_bytes())
    }

    /// Fails if the whole budget has fewer bytes left.
    pub(super) fn check_room(&self, needed: u64) -> Result<(), Error> {
        let (free, limit) = (self.free_bytes(), self.budget.limit_bytes());
        if needed <= free { Ok(()) } else { Err(Error::OverBudget { needed, free, limit }) }
    }

    /// Charges for one segment, until the result is dropped.
    pub(super) fn charge(self: &Arc<Self>, tier: Tier, bytes: u64) -> Result<Charge, Error> {
        self.change(|totals| *totals.of(tier) += bytes)?;
        Ok(Charge { reservation: Arc::clone(self), tier, bytes })
    }

    /// All that this filter counts for in the budget.
    pub(super) fn charged_bytes(&self) -> u64 {
        self.bytes.lock().charged()
    }

    fn lower(&self, edit: impl FnOnce(&mut Bytes)) {
        let lowered = self.change(edit);
        debug_assert!(lowered.is_ok(), "the budget refused to take memory back");
    }

    fn change(&self, edit: impl FnOnce(&mut Bytes)) -> Result<(), Error> {
        let mut bytes = self.bytes.lock();
        let mut edited = *bytes;
        edit(&mut edited);
        self.budget.recharge(bytes.charged(), edited.charged())?;
        *bytes = edited;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release_floor();
        debug_assert_eq!(self.charged_bytes(), 0, "memory stays charged for ever");
    }
}

/// One segment's bytes in a reservation.
pub(super) struct Charge {
    reservation: Arc<Reservation>,
    tier: Tier,
    bytes: u64,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.reservation.lower(|totals| *totals.of(self.tier) -= self.bytes);
    }
}
