//! The slow path of an insert: finding room for a generation that has none.

use std::sync::atomic::Ordering::Relaxed;

use super::budget::Tier;
use super::growth::{self, Claim};
use super::plan::Sizing;
use super::room::Room;
use super::segment::Segment;
use super::window::{Generation, Millis};
use super::writer::Writer;
use super::{Entry, Error, Filter, Live, Now};
use crate::bloom::KeyHash;
use crate::limits::SEGMENTS_MAX;

/// The least room worth a trip through the lock, where that much is left.
const GRANT_KEYS_MIN: u64 = 256;

impl Filter {
    /// Called for a `hash` that found no room in the generation of `time`. Returns `false` if there
    /// is only a segment that the generation's keys can overfill.
    pub(super) fn make_room(&self, hash: KeyHash, time: Millis, now: Now) -> Result<bool, Error> {
        let mut writer = self.writer.lock();
        self.expire(&mut writer, now);
        let Some(generation) = self.live.read(|live| live.generation(time, now)) else {
            return Ok(true);
        };
        if let Some(plan) = self.live.read(|live| live.plan.slots) {
            return self.make_slot_room(&mut writer, &plan, hash, generation).map(|()| true);
        }
        self.extend_lagging(generation);

        // Racing inserts queue on the lock, and those after the first find the room that it made.
        let has_room =
            self.live.read(|live| live.segments_of(generation).any(|own| own.room.unused() > 0))
                || self.grant_within_capacity(&mut writer, generation)
                || self.grow(generation)
                || self.use_reserve(&mut writer, generation);
        if !has_room {
            self.ensure_overfill_target(&mut writer, generation)?;
            debug_assert!(self.live.read(|live| live.overfill_target(generation).is_some()));
        }
        self.saturated.store(!has_room, Relaxed);
        Ok(has_room)
    }

    /// Opens the present generation, unless a racing insert already has.
    pub(super) fn open_first_segment(&self, writer: &mut Writer, now: Now) -> Result<(), Error> {
        let (generation, slots) =
            self.live.read(|live| (live.generation(now.wall, now), live.plan.slots));
        if let Some((generation, plan)) = generation.zip(slots) {
            return self.open_generation(writer, &plan, generation);
        }
        let live = self.live.get();
        if let Some(generation) = generation.filter(|_| live.entries.is_empty()) {
            self.open(generation, self.base_segment(writer, &live)?);
            self.grant_within_capacity(writer, generation);
        }
        Ok(())
    }

    /// After the wall clock has gone back, a generation's segments must be kept for longer before
    /// they can take new keys.
    fn extend_lagging(&self, generation: Generation) {
        let lags = |other: Generation| other.end == generation.end && !other.outlasts(generation);
        if self.live.read(|live| live.entries.iter().any(|entry| lags(entry.generation))) {
            self.edit(|live| {
                let lagging = live.entries.iter_mut().filter(|entry| lags(entry.generation));
                lagging.for_each(|entry| entry.generation.extend_to(generation));
            });
        }
    }

    /// Grants room that the error budget already provides for, in a new base segment if need be.
    fn grant_within_capacity(&self, writer: &mut Writer, generation: Generation) -> bool {
        let live = self.live.get();
        let part_filled = |tier| {
            live.segments_of(generation).find(|own| own.sizing.tier == tier && own.unclaimed() > 0)
        };
        if let Some(segment) = part_filled(Tier::Growth) {
            segment.room.grant(segment.unclaimed());
            return true;
        }

        let part_filled = part_filled(Tier::Base);
        let sizing = part_filled.map_or(live.plan.base, |segment| segment.sizing);
        let free = live.base_room(&sizing);
        if free == 0 {
            return false;
        }
        // Only a share of the free room is granted. Otherwise generations that fill side by side
        // would keep revoking the same room from each other.
        let share = free.div_ceil(live.plan.generations().into()).max(GRANT_KEYS_MIN).min(free);
        let grant = |segment: &Segment| segment.room.grant(share.min(segment.unclaimed()));
        if let Some(segment) = part_filled {
            grant(segment);
            return true;
        }
        self.open_base(writer, &live, generation, grant)
    }

    /// Opens a segment past capacity, if the spec, the limits and the memory budget allow.
    fn grow(&self, generation: Generation) -> bool {
        let live = self.live.get();
        if live.plan.spec().no_grow || live.entries.len() >= SEGMENTS_MAX {
            return false;
        }
        let expansion = live.redis.as_ref().and_then(|it| it.attributes.expansion);
        let segment = growth::next_segments(
            &live.plan,
            &live.claims(Room::claimed),
            generation.end,
            expansion,
        )
        .find_map(|sizing| Segment::allocate(sizing, &live.plan, &live.reservation).ok());
        let Some(segment) = segment else {
            return false;
        };
        segment.room.grant(segment.sizing.capacity);
        self.open(generation, segment);
        self.counters.growths.fetch_add(1, Relaxed);
        true
    }

    /// Grants room beyond the error budget, in memory that the filter has reserved.
    fn use_reserve(&self, writer: &mut Writer, generation: Generation) -> bool {
        let live = self.live.get();
        let fill = |segment: &Segment| segment.room.grant(segment.unclaimed());
        if let Some(segment) = live.segments_of(generation).find(|own| own.unclaimed() > 0) {
            fill(segment);
            return true;
        }
        growth::reserve_has_segment(&live.plan, &live.claims(Room::keys), generation.end)
            && self.open_base(writer, &live, generation, fill)
    }

    /// Returns whether a base segment could be opened. `grant` gives it room before it is published.
    fn open_base(
        &self,
        writer: &mut Writer,
        live: &Live,
        generation: Generation,
        grant: impl FnOnce(&Segment),
    ) -> bool {
        if live.entries.len() < SEGMENTS_MAX
            && let Ok(segment) = self.base_segment(writer, live)
        {
            grant(&segment);
            self.open(generation, segment);
            return true;
        }
        false
    }

    /// Makes sure that some segment lasts as long as the generation. If no new one can be opened,
    /// the newest is kept for longer: that costs false positives, where refusing would lose keys.
    fn ensure_overfill_target(
        &self,
        writer: &mut Writer,
        generation: Generation,
    ) -> Result<(), Error> {
        let live = self.live.get();
        if live.segments_of(generation).next().is_some() {
            return Ok(());
        }
        if live.entries.len() < SEGMENTS_MAX {
            match self.base_segment(writer, &live) {
                Ok(segment) => {
                    self.open(generation, segment);
                    return Ok(());
                }
                Err(error) if live.entries.is_empty() => return Err(error),
                Err(_) => {}
            }
        }
        if live.overfill_target(generation).is_none() {
            self.edit(|live| {
                if let Some(newest) = live.entries.last_mut() {
                    newest.generation.extend_to(generation);
                }
            });
        }
        Ok(())
    }

    fn base_segment(&self, writer: &mut Writer, live: &Live) -> Result<Segment, Error> {
        match writer.spare.take().filter(|spare| spare.sizing == live.plan.base) {
            Some(spare) => Ok(*spare),
            None => {
                writer.free_retired();
                Segment::allocate(live.plan.base, &live.plan, &live.reservation)
            }
        }
    }

    fn open(&self, generation: Generation, segment: Segment) {
        self.edit(|live| live.add(generation, segment));
    }
}

impl Live {
    /// The segments as the error budget sees them, with base ones counted by `base_keys`.
    fn claims(&self, base_keys: fn(&Room) -> u64) -> Vec<Claim> {
        let claim = |Entry { generation, segment }: &Entry| {
            let count = if segment.sizing.tier == Tier::Base { base_keys } else { Room::keys };
            Claim { end: generation.end, sizing: segment.sizing, keys: count(&segment.room) }
        };
        self.entries.iter().map(claim).collect()
    }

    /// The room left within capacity. If all of it has been granted but not all used, it is taken back.
    fn base_room(&self, sizing: &Sizing) -> u64 {
        let room = |base_keys| growth::base_room(&self.plan, &self.claims(base_keys), sizing);
        if room(Room::claimed) == 0 && room(Room::keys) > 0 {
            let base = self.entries.iter().filter(|entry| entry.segment.sizing.tier == Tier::Base);
            base.for_each(|entry| entry.segment.room.revoke());
        }
        room(Room::claimed)
    }
}
