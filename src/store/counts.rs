//! The figures of the log and of checkpoints, and what is wrong with them, for monitoring.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::{Error, Store};
use crate::filter::{Now, system_time};
use crate::model::SnapshotReport;

/// Counts are since the store was opened.
#[derive(Default)]
pub(crate) struct DiskCounts {
    pub(crate) log_written_bytes: u64,
    pub(crate) log_syncs: u64,
    pub(crate) log_failures: u64,
    /// A write has failed, and none like it has succeeded since.
    pub(crate) log_failing: bool,
    pub(crate) log_since_snapshot_bytes: u64,
    pub(crate) snapshots: u64,
    pub(crate) snapshot_failures: u64,
    /// When it ended, and how long it took.
    pub(crate) last_snapshot: Option<(SystemTime, Duration)>,
}

/// Something that has been wrong for a while, and still is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) reason: String,
    pub(crate) since: SystemTime,
}

impl Problem {
    /// Records the latest reason, and keeps the time at which the run of failures began.
    pub(super) fn note(problem: &mut Option<Self>, reason: impl ToString) {
        let since = problem.as_ref().map_or_else(SystemTime::now, |problem| problem.since);
        *problem = Some(Self { reason: reason.to_string(), since });
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProblemKind {
    LogFailing,
    SnapshotFailing,
    /// The start expired every key of a filter, so the clock may be wrong.
    WindowExpiredAtStart,
}

impl Store {
    /// Logs an error, once for each reason, that a wrong clock may have expired keys.
    pub(super) fn doubt_clock(&self, reason: String) {
        let mut doubt = self.clock_doubt.lock();
        if doubt.as_ref().is_none_or(|doubt| doubt.reason != reason) {
            error!(reason, "check the clock");
            Problem::note(&mut doubt, reason);
        }
    }
}

/// For metrics only: `Relaxed`.
#[derive(Default)]
pub(super) struct CheckpointCounts {
    pub(super) successes: AtomicU64,
    pub(super) failures: AtomicU64,
    pub(super) finished_at: AtomicI64,
    pub(super) duration_millis: AtomicU64,
    /// The bytes of log that the last checkpoint covered.
    pub(super) position: AtomicU64,
    /// Why the last checkpoint failed, if it did.
    pub(super) problem: Mutex<Option<Problem>>,
}

impl CheckpointCounts {
    /// The figures of checkpoints, for a log that has reached `log_bytes`.
    pub(super) fn read(&self, log_bytes: u64) -> DiskCounts {
        let finished_at = self.finished_at.load(Relaxed);
        let duration = Duration::from_millis(self.duration_millis.load(Relaxed));
        DiskCounts {
            log_since_snapshot_bytes: log_bytes.saturating_sub(self.position.load(Relaxed)),
            snapshots: self.successes.load(Relaxed),
            snapshot_failures: self.failures.load(Relaxed),
            last_snapshot: system_time(finished_at).filter(|_| finished_at > 0).zip(Some(duration)),
            ..DiskCounts::default()
        }
    }

    /// Counts and logs an attempt that covered the log up to `position`.
    pub(super) fn note(
        &self,
        result: &Result<SnapshotReport, Error>,
        position: u64,
        started: Instant,
        now: Now,
    ) {
        match result {
            Ok(SnapshotReport { filters_written, filters_unchanged, bytes_written }) => {
                let millis = started.elapsed().as_millis() as u64;
                self.successes.fetch_add(1, Relaxed);
                *self.problem.lock() = None;
                self.position.store(position, Relaxed);
                self.finished_at.store(now.wall, Relaxed);
                self.duration_millis.store(millis, Relaxed);
                info!(filters_written, filters_unchanged, bytes_written, millis, "snapshot taken");
            }
            Err(error) => {
                self.failures.fetch_add(1, Relaxed);
                Problem::note(&mut self.problem.lock(), error);
                warn!(%error, "a snapshot failed; the log keeps every change until one succeeds");
            }
        }
    }
}
