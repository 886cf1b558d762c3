//! A snapshot under way keeps old bits in memory. It is failed if a filter needs that memory.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use crate::limits::KAFKA_REQUEST_TIME_MAX;

#[derive(Default)]
pub(super) struct SnapshotMemory {
    /// Held for as long as a snapshot refers to bits. It is taken after the control lock.
    held: Mutex<()>,
    /// The threads that wait for that. A hint: `Relaxed`.
    waiting: AtomicUsize,
}

impl SnapshotMemory {
    pub(super) fn hold(&self) -> MutexGuard<'_, ()> {
        self.held.lock()
    }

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
