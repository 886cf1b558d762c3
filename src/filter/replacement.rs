//! New bits built beside a filter's old ones, and swapped in at one moment.
//!
//! From the beginning on, every insert goes to both. Lookups use the old bits until the swap, and
//! dropping the replacement leaves them as they were.

use std::sync::Arc;

use super::history::SavedHistory;
use super::window::Now;
use super::writer::Writer;
use super::{Error, Filter, Image, Live, Origin};

pub(crate) struct Replacement<'a> {
    old: &'a Filter,
    new: Arc<Filter>,
}

impl Filter {
    /// Begins a replacement under the same plan. `prepare` adds its first segments while the old
    /// list cannot change. An insert that misses the new bits has finished with the old ones, so a
    /// copy of those made after this call has its keys.
    ///
    /// Slots cannot be copied in among others, so `copy` comes before any insert that needs room in
    /// the replacement. Those wait until it has returned.
    pub(super) fn begin_replacement(
        &self,
        now: Now,
        prepare: impl FnOnce(&Live, &mut Live) -> Result<(), Error>,
        copy: impl FnOnce(&Live, &Self, &mut Writer) -> Result<(), Error>,
    ) -> Result<Replacement<'_>, Error> {
        let make = |old: &Live| {
            let new = Self::assemble(Arc::clone(&old.plan), Arc::clone(&old.reservation), now);
            new.history.restore(self.history.save());
            new.edit(|live| live.redis.clone_from(&old.redis));
            new.edit(|live| prepare(old, live))?;
            Ok(new)
        };
        self.begin(now, make, copy)
    }

    /// Begins a replacement by `new`, which has this filter's seed and is not shared yet. It gets
    /// this filter's layers and removals, but no salts if it `drops_removals`.
    pub(crate) fn begin_rebuild(
        &self,
        new: Self,
        drops_removals: bool,
        now: Now,
    ) -> Result<Replacement<'_>, Error> {
        debug_assert_eq!(new.spec().seed, self.spec().seed);
        let make = |old: &Live| {
            new.edit(|live| {
                live.redis.clone_from(&old.redis);
                live.removals = old.removals_to_inherit(&live.plan, drops_removals, now);
            });
            Ok(new)
        };
        self.begin(now, make, |_, _, _| Ok(()))
    }

    /// Swaps `new`, which has this filter's seed, in at once. Ends any replacement under way.
    pub(crate) fn supersede(&self, new: Self, now: Now) -> Result<(), Error> {
        debug_assert_eq!(new.spec().seed, self.spec().seed);
        let (new, mut writer) = (Arc::new(new), self.writer.lock());
        if let Some(other) = self.live.read(|live| live.successor.clone()) {
            self.discard(&mut writer, &other);
        }
        self.edit(|live| live.successor = Some(Arc::clone(&new)));
        drop(writer);
        Replacement { old: self, new }.commit(now)
    }

    fn begin(
        &self,
        now: Now,
        make: impl FnOnce(&Live) -> Result<Self, Error>,
        copy: impl FnOnce(&Live, &Self, &mut Writer) -> Result<(), Error>,
    ) -> Result<Replacement<'_>, Error> {
        let mut writer = self.writer.lock();
        self.expire(&mut writer, now);
        writer.free_retired();
        let old = self.live.get();
        if old.successor.is_some() {
            return Err(Error::Busy);
        }
        let new = Arc::new(make(&old)?);
        let mut new_writer = new.writer.lock();
        self.edit(|live| live.successor = Some(Arc::clone(&new)));
        let copied = copy(&old, &new, &mut new_writer);
        if copied.is_err() {
            // The inserts that are waiting would fail for the same reason.
            new.edit(|live| live.ended = true);
        }
        drop((new_writer, writer));
        let replacement = Replacement { old: self, new };
        copied.map(|()| replacement)
    }

    pub(crate) fn is_being_replaced(&self) -> bool {
        self.live.read(|live| live.successor.is_some())
    }

    /// Ends the replacement that is under way, if any, and frees its memory without waiting for
    /// its owner.
    pub(crate) fn end_replacement(&self) {
        let mut writer = self.writer.lock();
        if let Some(new) = self.live.read(|live| live.successor.clone()) {
            self.discard(&mut writer, &new);
        }
    }

    /// Swaps `new` in, if it is still the replacement under way.
    pub(crate) fn commit_replacement(&self, new: &Arc<Self>, now: Now) -> Result<(), Error> {
        let mut writer = self.writer.lock();
        if !self.is_replaced_by(new) {
            return Err(Error::Busy);
        }
        // The new filter's lock keeps its list from changing until the swap. Otherwise an insert
        // could open a segment there after the list was copied, and its keys would be lost.
        let _new_writer = new.writer.lock();
        let next = new.live.get();
        assert!(!next.ended, "a successor that ignores inserts is being swapped in");
        let previous = self.edit(|live| std::mem::replace(live, Live::clone(&next)));
        // An insert that still holds the old list must not open a tag there, which the same tables
        // may get here with another meaning.
        new.edit(|live| {
            (live.ended, live.chains, live.removals, live.redis) = (true, Vec::new(), None, None)
        });
        if !Arc::ptr_eq(&previous.reservation, &next.reservation) {
            previous.reservation.release_floor();
            writer.spare = None;
            self.counters.start_generation(&next.plan, now);
        }
        self.charge_entries(&writer);
        writer.retired.extend(previous.removals.map(|removals| removals as _));
        writer.retired.extend(previous.redis.map(|redis| redis as _));
        writer.retire(previous.entries);
        writer.retire_chains(previous.chains);
        self.history.set_sample(new.history.sample());
        self.history.set_last_rebuild(new.history.last_rebuild());
        self.history.set_built(new.history.is_built());
        Ok(())
    }

    fn is_replaced_by(&self, new: &Arc<Self>) -> bool {
        self.live.read(|live| live.successor.as_ref().is_some_and(|next| Arc::ptr_eq(next, new)))
    }

    /// Ends the successor `new`, and frees those of its segments that were not swapped in.
    fn discard(&self, writer: &mut Writer, new: &Arc<Self>) {
        if self.is_replaced_by(new) {
            self.edit(|live| live.successor = None);
        }
        // Inserts may still hold the new filter. Emptying it lets the memory be freed here.
        let mut new_writer = new.writer.lock();
        let (mut unused, chains, reservation) = new.edit(|live| {
            (live.ended, live.removals, live.redis) = (true, None, None);
            (
                std::mem::take(&mut live.entries),
                std::mem::take(&mut live.chains),
                Arc::clone(&live.reservation),
            )
        });
        let live = self.live.get();
        unused.retain(|entry| {
            !live.entries.iter().any(|kept| Arc::ptr_eq(&kept.segment, &entry.segment))
        });
        if !Arc::ptr_eq(&reservation, &live.reservation) {
            reservation.release_floor();
        }
        writer.retire(unused);
        writer.retire_chains(chains);
        writer.retired.append(&mut new_writer.retired);
        writer.free_retired();
    }
}

impl Replacement<'_> {
    /// The filter that holds the new bits. Another thread may swap it in before this is dropped.
    pub(crate) fn filter(&self) -> &Arc<Filter> {
        &self.new
    }

    /// The filter as it will be after the swap.
    pub(crate) fn image(&self, origin: Origin, now: Now) -> Image {
        let history =
            SavedHistory { arrivals: self.old.history.arrivals(), ..self.new.history.save() };
        self.new.image_with(history, origin, now)
    }

    /// Swaps the new bits in, unless something has ended the replacement.
    pub(crate) fn commit(self, now: Now) -> Result<(), Error> {
        self.old.commit_replacement(&self.new, now)
    }

    /// Whether the replacement is still under way. A clear or an update, for example, ends it.
    pub(crate) fn is_live(&self) -> bool {
        self.old.is_replaced_by(&self.new)
    }
}

impl Drop for Replacement<'_> {
    fn drop(&mut self) {
        self.old.discard(&mut self.old.writer.lock(), &self.new);
    }
}
