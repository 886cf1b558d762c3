//! One fixed-size array of a filter, with its count of keys and its charge in the budget.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::budget::{Charge, Reservation};
use super::plan::Sizing;
use super::room::Room;
use super::{Error, Plan};
use crate::bloom::{self, Bits, KeyHash, Shape};

pub(super) struct Segment {
    pub(super) bits: Bits,
    pub(super) sizing: Sizing,
    pub(super) room: Room,
    /// After `bits`, so that the memory is freed before the budget is credited.
    _charge: Charge,
}

impl Segment {
    /// An empty segment with no room granted yet. Faulting in a large one takes a while.
    pub(super) fn allocate(
        sizing: Sizing,
        plan: &Plan,
        reservation: &Arc<Reservation>,
    ) -> Result<Self, Error> {
        Self::new(sizing, plan, reservation, Bits::new)
    }

    /// With [`Bits::lazy`], for a segment that is about to be loaded, memory is taken as it fills.
    pub(super) fn new(
        sizing: Sizing,
        plan: &Plan,
        reservation: &Arc<Reservation>,
        allocate: fn(Shape) -> Result<Bits, bloom::Error>,
    ) -> Result<Self, Error> {
        let _charge = reservation.charge(sizing.tier, sizing.shape.bytes())?;
        let room = Room::new(plan.shards_for(&sizing), 0);
        Ok(Self { bits: allocate(sizing.shape)?, sizing, room, _charge })
    }

    /// Counts keys whose bits were copied in, so that the segment holds at least `keys`.
    pub(super) fn raise_count(&self, keys: u64) {
        self.room.overfill(keys.saturating_sub(self.room.keys()));
    }

    /// The number of keys that would set this many of the segment's bits.
    pub(super) fn keys_at(&self, ones: u64) -> u64 {
        self.sizing.shape.keys_at_fill(ones as f64 / (self.sizing.shape.bytes() * 8) as f64)
    }

    pub(super) fn count_ones(&self) -> u64 {
        self.bits.count_ones(self.room.shards())
    }

    /// Inserts as many hashes as there is room for, and returns the rest. Meanwhile it prefetches
    /// the blocks of the `upcoming` ones.
    pub(super) fn admit<'a>(
        &self,
        mut hashes: &'a [KeyHash],
        upcoming: &[KeyHash],
    ) -> &'a [KeyHash] {
        let writer = writer_number();
        while !hashes.is_empty() {
            let taken = self.room.take(writer, hashes.len());
            if taken == 0 {
                break;
            }
            #[cfg(test)]
            super::tests::pause_point();
            let (admitted, rest) = hashes.split_at(taken);
            self.room.give_back(writer, taken - self.bits.insert_all(admitted, upcoming));
            hashes = rest;
        }
        hashes
    }

    /// Inserts the hashes without room for them, which raises the false-positive rate.
    pub(super) fn overfill(&self, hashes: &[KeyHash]) {
        self.room.overfill(self.bits.insert_all(hashes, &[]) as u64);
    }

    /// Its keys and its unused room together, as a share of its capacity.
    pub(super) fn load(&self) -> f64 {
        self.room.claimed() as f64 / self.sizing.capacity as f64
    }

    /// The room that the segment could still be granted.
    pub(super) fn unclaimed(&self) -> u64 {
        self.sizing.capacity.saturating_sub(self.room.claimed())
    }
}

/// A number for this thread, which spreads writers over the shards' counters.
fn writer_number() -> usize {
    static WRITERS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = WRITERS.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}
