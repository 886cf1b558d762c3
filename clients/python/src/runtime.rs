//! A Tokio runtime that the calling thread drives, since a hand-off to another thread would cost
//! more CPU than a small call does.
//!
//! Between calls a background thread drives it, so that pings, reconnections and a cluster's changes
//! are seen to.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle};
use tokio::sync::Notify;

/// The background thread takes over once no blocking call has begun for this long.
const IDLE_AFTER: Duration = Duration::from_millis(20);
/// How often a blocking call lets Python run its signal handlers.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// Dropping it ends the background thread, and with that all tasks and connections.
pub(crate) struct Runtime(Arc<Shared>);

struct Shared {
    tokio: tokio::runtime::Runtime,
    /// Asks the background thread to stop driving.
    let_go: Notify,
    /// Read and written with the GIL held: `Relaxed`.
    has_thread: AtomicBool,
    /// `let_go` is notified afterwards, which orders it: `Relaxed`.
    is_dropped: AtomicBool,
}

impl Runtime {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(Shared {
            tokio: Builder::new_current_thread().enable_all().build()?,
            let_go: Notify::new(),
            has_thread: false.into(),
            is_dropped: false.into(),
        })))
    }

    pub(crate) fn handle(&self) -> &Handle {
        self.0.tokio.handle()
    }

    /// Waits without the GIL. An exception from a signal's handler, as for Ctrl-C, ends the call.
    pub(crate) fn block_on<T: Send>(
        &self,
        py: Python<'_>,
        mut future: impl Future<Output = T> + Send + Unpin,
    ) -> PyResult<T> {
        self.start_thread()?;
        loop {
            self.0.let_go.notify_one();
            let turn = async { tokio::time::timeout(SIGNAL_INTERVAL, &mut future).await };
            if let Ok(output) = py.detach(|| self.0.tokio.block_on(turn)) {
                return Ok(output);
            }
            if let Err(error) = py.check_signals() {
                // An unanswered call starts a health check as it is dropped.
                let _context = self.0.tokio.enter();
                drop(future);
                return Err(error);
            }
        }
    }

    /// It waits for the first call, so that a process which only makes a client and then forks
    /// has no threads.
    fn start_thread(&self) -> io::Result<()> {
        if !self.0.has_thread.load(Relaxed) {
            let shared = Arc::clone(&self.0);
            thread::Builder::new()
                .name("bloomgate".into())
                .spawn(move || shared.drive_when_idle())?;
            self.0.has_thread.store(true, Relaxed);
        }
        Ok(())
    }
}

impl Shared {
    fn drive_when_idle(&self) {
        while !self.is_dropped.load(Relaxed) {
            // If a call began during the sleep, its notification is waiting and this returns at once.
            self.tokio.block_on(self.let_go.notified());
            thread::sleep(IDLE_AFTER);
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.0.is_dropped.store(true, Relaxed);
        self.0.let_go.notify_one();
    }
}
