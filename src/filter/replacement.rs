//! New bits built beside a filter's old ones, and swapped in at one moment.
//!
//! From the beginning on, every insert goes to both. Lookups use the old bits until the swap, and
//! dropping the replacement leaves them as they were.

use std::sync::Arc;

use super::window::Now;
use super::{Error, Filter, Live};

pub(crate) struct Replacement<'a> {
    old: &'a Filter,
    new: Arc<Filter>,
}

impl Filter {
    /// Begins a replacement, whose first segments `prepare` adds while the old list cannot change.
    /// Whatever is copied from the old bits afterwards has every insert that the new ones missed.
    pub(super) fn begin_replacement(
        &self,
        now: Now,
        prepare: impl FnOnce(&Live, &mut Live) -> Result<(), Error>,
    ) -> Result<Replacement<'_>, Error> {
        let mut writer = self.writer.lock();
        self.expire(&mut writer, now);
        writer.free_retired();
        let old = self.live.get();
        if old.successor.is_some() {
            return Err(Error::Busy);
        }
        let new =
            Arc::new(Self::assemble(Arc::clone(&old.plan), Arc::clone(&self.reservation), now));
        new.edit(|live| prepare(&old, live))?;
        self.edit(|live| live.successor = Some(Arc::clone(&new)));
        Ok(Replacement { old: self, new })
    }
}

impl Replacement<'_> {
    /// The filter that holds the new bits.
    pub(crate) fn filter(&self) -> &Filter {
        &self.new
    }

    /// Swaps the new bits in, unless a clear or an update has ended the replacement.
    pub(crate) fn commit(self) -> Result<(), Error> {
        let mut writer = self.old.writer.lock();
        if !self.is_running() {
            return Err(Error::Busy);
        }
        // An insert that opened a segment in the new filter between the copy of its list and the
        // swap would see no swap, and be lost.
        let _frozen = self.new.writer.lock();
        let slots = self.new.live.read(|live| live.slots.clone());
        writer.retire(self.old.edit(|live| {
            live.successor = None;
            std::mem::replace(&mut live.slots, slots)
        }));
        Ok(())
    }

    fn is_running(&self) -> bool {
        self.old
            .live
            .read(|live| live.successor.as_ref().is_some_and(|new| Arc::ptr_eq(new, &self.new)))
    }
}

impl Drop for Replacement<'_> {
    fn drop(&mut self) {
        let mut writer = self.old.writer.lock();
        if self.is_running() {
            self.old.edit(|live| live.successor = None);
        }
        // Inserts may still hold the new filter. Emptying it lets the memory be freed here.
        let _frozen = self.new.writer.lock();
        let mut unused = self.new.edit(|live| {
            live.ended = true;
            std::mem::take(&mut live.slots)
        });
        let live = self.old.live.get();
        unused.retain(|slot| {
            !live.slots.iter().any(|kept| Arc::ptr_eq(&kept.segment, &slot.segment))
        });
        writer.retire(unused);
        writer.free_retired();
    }
}
