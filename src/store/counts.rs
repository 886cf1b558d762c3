//! The figures of the log and of checkpoints, and what is wrong with them, for monitoring.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use tracing::error;

use super::Store;
use super::local::checkpoint::{CheckpointCounts, LocalBackend};
use super::log::Log;
use crate::filter::system_time;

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
    /// It does not wait for a checkpoint under way.
    pub(crate) fn problems(&self) -> Vec<(ProblemKind, Problem)> {
        let local = self.local.as_ref();
        let snapshots = local.map(|local| &local.counts);
        let snapshots = snapshots.or(self.replica.as_ref().map(|it| &it.snapshot_counts));
        [
            (ProblemKind::LogFailing, local.and_then(|it| it.wal.state().problem.lock().clone())),
            (ProblemKind::SnapshotFailing, snapshots.and_then(|it| it.problem.lock().clone())),
            (ProblemKind::WindowExpiredAtStart, self.clock_doubt.lock().clone()),
        ]
        .into_iter()
        .filter_map(|(kind, problem)| Some((kind, problem?)))
        .collect()
    }

    /// Says loudly, once for each reason, that the clock may have cost keys.
    pub(super) fn doubt_clock(&self, reason: String) {
        let mut doubt = self.clock_doubt.lock();
        if doubt.as_ref().is_none_or(|doubt| doubt.reason != reason) {
            error!(reason, "check the clock");
            Problem::note(&mut doubt, reason);
        }
    }

    /// `None` in a store that takes no snapshots. It does not wait for a checkpoint under way.
    pub(crate) fn disk_counts(&self) -> Option<DiskCounts> {
        if let Some(replica) = &self.replica {
            return Some(snapshot_counts(&replica.snapshot_counts, replica.applied_bytes()?));
        }
        let LocalBackend { wal, counts, .. } = self.local.as_ref()?;
        let log = wal.state();
        Some(DiskCounts {
            log_written_bytes: log.written_bytes.load(Relaxed),
            log_syncs: log.syncs.load(Relaxed),
            log_failures: log.failures.load(Relaxed),
            log_failing: log.problem.lock().is_some(),
            ..snapshot_counts(counts, wal.position())
        })
    }
}

fn snapshot_counts(counts: &CheckpointCounts, log_bytes: u64) -> DiskCounts {
    let finished_at = counts.finished_at.load(Relaxed);
    let duration = Duration::from_millis(counts.duration_millis.load(Relaxed));
    DiskCounts {
        log_since_snapshot_bytes: log_bytes.saturating_sub(counts.position.load(Relaxed)),
        snapshots: counts.successes.load(Relaxed),
        snapshot_failures: counts.failures.load(Relaxed),
        last_snapshot: system_time(finished_at).filter(|_| finished_at > 0).zip(Some(duration)),
        ..DiskCounts::default()
    }
}
