//! Finding memory for a change that the log has already decided on.
//!
//! A replica cannot refuse such a change: it would lose the filter. So whatever holds memory only
//! for a while gives it up first, starting with what costs least.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::upload::StagedUploads;
use crate::filter::{self, Filter};
use crate::limits::{KAFKA_REQUEST_TIME_MAX, ROOM_WAIT_MAX};
use crate::store::{Error, Stop, Store};

const POLL: Duration = Duration::from_millis(50);

/// A snapshot under way keeps old bits in memory. It is failed if a filter needs that memory.
#[derive(Default)]
pub(super) struct SnapshotMemory {
    /// Held for as long as a snapshot refers to bits. It is taken after the control lock.
    pub(super) held: Mutex<()>,
    /// The threads that wait for that. A hint: `Relaxed`.
    waiting: AtomicUsize,
}

impl SnapshotMemory {
    /// Fails the snapshot under way, and waits a while for it to let go.
    pub(super) fn release(&self) {
        self.waiting.fetch_add(1, Relaxed);
        drop(self.held.try_lock_for(KAFKA_REQUEST_TIME_MAX));
        self.waiting.fetch_sub(1, Relaxed);
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }
}

/// The bytes that a failed attempt needed, if memory was all that it lacked.
pub(super) fn bytes_needed<T>(result: &Result<T, Error>) -> Option<u64> {
    match result {
        Err(Error::Filter(filter::Error::OverBudget { needed, .. })) => Some(*needed),
        _ => None,
    }
}

impl StagedUploads<'_> {
    /// Repeats an attempt for as long as more memory can be had. The caller holds the control lock.
    pub(super) fn with_room<T>(
        &mut self,

        mut attempt: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        debug_assert!(self.store.control.is_locked());
        let (started, first) = (Instant::now(), attempt(self));
        if bytes_needed(&first).is_none() {
            return first;
        }
        self.make_room();
        let Self { store, replica, .. } = *self;
        loop {
            // Read before the attempt, or memory that came free just after it would be missed.
            let is_lent = store.budget.used_bytes() > store.reserved_bytes(|_| true);
            let result = attempt(self);
            let most = store.unreserved_bytes(|filter| !filter.is_being_replaced());
            let may_wait = started.elapsed() < ROOM_WAIT_MAX && replica.log.check_open().is_ok();
            if bytes_needed(&result).is_none_or(|needed| needed > most)
                || !(store.end_one_replacement() || is_lent && may_wait)
            {
                return result;
            }
            // Readers, an export or a restore of our own may still hold memory.
            thread::sleep(POLL);
            store.maintain();
        }
    }
}

impl Store {
    /// What the budget would have free if only some of the catalog's filters held memory.
    pub(super) fn unreserved_bytes(&self, is_counted: impl Fn(&Filter) -> bool) -> u64 {
        self.budget.limit_bytes().saturating_sub(self.reserved_bytes(is_counted))
    }

    /// What some of the catalog's filters count for in the budget.
    fn reserved_bytes(&self, is_counted: impl Fn(&Filter) -> bool) -> u64 {
        let entries = self.catalog.entries();
        let filters = entries.iter().filter_map(|(_, entry)| entry.filter());
        filters.filter(|filter| is_counted(filter)).map(Filter::reserved_bytes).sum()
    }

    /// Ends a rebuild or a merge, and returns whether there was one.
    fn end_one_replacement(&self) -> bool {
        for (name, entry) in self.catalog.entries() {
            if let Some(filter) = entry.filter().filter(|filter| filter.is_being_replaced()) {
                self.stop_rebuild(&name, Stop::NoRoom);
                filter.end_replacement();
                return true;
            }
        }
        false
    }
}
