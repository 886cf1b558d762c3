//! Long work that shares a core with lookups, and gives way to them.
//!
//! The kernel lets a busy thread run for milliseconds before one that has woken. A lower priority
//! would cure that, but could starve a thread that holds a lock.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Rows that take about a tenth of a millisecond to read, or to insert.
pub(crate) const ROWS_PER_TURN: usize = 1_024;

/// Tells whether lookups are coming in. Its fields are only hints: `Relaxed`.
#[derive(Default)]
pub(crate) struct YieldToLookups {
    has_looked_up: AtomicBool,
    is_serving: AtomicBool,
}

impl YieldToLookups {
    #[inline]
    pub(crate) fn note_lookup(&self) {
        // Reading first keeps the cache line shared between cores.
        if !self.has_looked_up.load(Relaxed) {
            self.has_looked_up.store(true, Relaxed);
        }
    }

    /// Called a few times a second.
    pub(super) fn observe(&self) {
        self.is_serving.store(self.has_looked_up.swap(false, Relaxed), Relaxed);
    }

    /// Yields the core if lookups are coming in. Otherwise only other programs would gain.
    pub(crate) fn give_way(&self) {
        if self.is_serving.load(Relaxed) {
            std::thread::yield_now();
        }
    }
}

/// Runs a function before each write, which may give way to lookups or end the writing.
pub(super) struct PacedWriter<W, F>(pub(super) W, pub(super) F);

impl<W: Write, F: FnMut() -> io::Result<()>> Write for PacedWriter<W, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.1)()?;
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
