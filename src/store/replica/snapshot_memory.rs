//! A snapshot keeps old bits in memory. It gives them up sooner than cost the replica a filter.

use std::io::{self, Write};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use crate::limits::KAFKA_REQUEST_TIME_MAX;

#[derive(Default)]
pub(super) struct SnapshotMemory {
    /// Held for as long as a snapshot has bits. It comes after the control lock.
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

/// Fails once the memory is wanted.
pub(super) struct Yielding<'a, W>(pub(super) W, pub(super) &'a SnapshotMemory);

impl<W: Write> Write for Yielding<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.1.is_wanted() {
            return Err(io::Error::other("its memory was needed for a change to a filter"));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
