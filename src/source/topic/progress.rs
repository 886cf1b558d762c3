//! What an ingest has done, for metrics and summaries.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use jiff::Timestamp;
use metrics::{counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

/// The atomics guard no other data, so all access is `Relaxed`.
#[derive(Default)]
pub(crate) struct Progress {
    /// Events that the server has acknowledged, the expired ones included.
    pub(crate) events: AtomicU64,
    pub(crate) expired: AtomicU64,
    pub(crate) unreadable: AtomicU64,
    /// Whether any unreadable event is new. One that an earlier ingest skipped while it could read
    /// other events does not count.
    pub(super) has_new_unreadable: AtomicBool,
    pub(crate) stopped: AtomicBool,
    /// Why a declared ingest last stopped, even if it runs again by now.
    pub(crate) last_failure: Mutex<Option<String>>,
    pub(super) lag: AtomicU64,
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

    /// Writes the ingest's metrics to the thread's recorder.
    #[rustfmt::skip]
    pub(crate) fn record_series(&self, filter: &str) {
        let labels = [("filter", filter.to_owned())];
        let counters = [
            ("bloomgate_ingest_events_total", &self.events, "Events whose inserts were acknowledged."),
            ("bloomgate_ingest_unreadable_events_total", &self.unreadable, "Events that gave no key."),
        ];
        for (name, count, help) in counters {
            describe_counter!(name, help);
            counter!(name, &labels).absolute(count.load(Relaxed));
        }
        let newest = Some(self.newest.load(Relaxed)).filter(|&time| time > 0).unwrap_or(self.began);
        let age = (Timestamp::now().as_millisecond() - newest).max(0);
        let gauges = [
            ("bloomgate_ingest_stopped", self.stopped.load(Relaxed).into(), "Whether the ingest has stopped for a failure."),
            ("bloomgate_ingest_newest_event_age_seconds", age as f64 / 1e3, "The age of the newest acknowledged event."),
            ("bloomgate_ingest_lag_events", self.lag.load(Relaxed) as f64, "Events still to insert, in the partitions held."),
        ];
        for (name, value, help) in gauges {
            describe_gauge!(name, help);
            gauge!(name, &labels).set(value);
        }
    }
}
