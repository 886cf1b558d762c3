//! What an ingest has done, for metrics and summaries.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use jiff::Timestamp;
use parking_lot::Mutex;

/// The atomics guard no other data, so all access is `Relaxed`.
#[derive(Default)]
pub(crate) struct Progress {
    /// Events that the server has acknowledged, the expired ones included. Each element of a list
    /// counts as one.
    pub(crate) events: AtomicU64,
    pub(crate) expired: AtomicU64,
    /// Events that were not after the cut-off of a removal.
    pub(crate) skipped_removed: AtomicU64,
    /// Events without a time that were of a removed key or a forgotten scope.
    pub(crate) revived: AtomicU64,
    pub(crate) unreadable: AtomicU64,
    /// Events that `--where` or `--skip-empty` has left out, or whose list is empty.
    pub(crate) passed_over: AtomicU64,
    /// Whether any unreadable event is new. One that an earlier ingest skipped while it could read
    /// other events does not count.
    pub(super) has_new_unreadable: AtomicBool,
    pub(crate) stopped: AtomicBool,
    /// Why a declared ingest last stopped, even if it runs again by now.
    pub(crate) last_failure: Mutex<Option<String>>,
    pub(crate) lag: AtomicU64,
    /// The time of the newest acknowledged event, in Unix milliseconds; 0 before the first.
    pub(super) newest: AtomicI64,
    /// When the ingest began. It stands in for `newest`, so that an ingest that never gets an event
    /// can be noticed.
    began: i64,
}

impl Progress {
    pub(crate) fn new() -> Self {
        Self { began: Timestamp::now().as_millisecond(), ..Self::default() }
    }

    /// Whether there were events and none was readable, which points to wrong options.
    pub(crate) fn found_nothing_readable(&self) -> bool {
        self.has_new_unreadable.load(Relaxed) && self.events.load(Relaxed) == 0
    }

    /// Whether there were events and the options have left out all.
    pub(crate) fn chose_nothing(&self) -> bool {
        self.passed_over.load(Relaxed) > 0 && self.events.load(Relaxed) == 0
    }

    /// The seconds since the newest acknowledged event, or since the ingest began if it has none.
    pub(crate) fn newest_event_age(&self) -> f64 {
        let newest = Some(self.newest.load(Relaxed)).filter(|&time| time > 0).unwrap_or(self.began);
        (Timestamp::now().as_millisecond() - newest).max(0) as f64 / 1e3
    }
}
