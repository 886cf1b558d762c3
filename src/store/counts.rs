//! The figures of the log and of checkpoints, for metrics.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::Store;
use super::checkpoint::{CheckpointCounts, Storage};
use super::log::Log;
use crate::filter::system_time;

/// Counts are since the store was opened.
#[derive(Default)]
pub(crate) struct DiskCounts {
    pub(crate) log_written_bytes: u64,
    pub(crate) log_syncs: u64,
    pub(crate) log_failures: u64,
    /// The last attempt to write failed.
    pub(crate) log_failing: bool,
    pub(crate) log_since_snapshot_bytes: u64,
    pub(crate) snapshots: u64,
    pub(crate) snapshot_failures: u64,
    /// When it ended, and how long it took.
    pub(crate) last_snapshot: Option<(SystemTime, Duration)>,
}

impl Store {
    /// `None` in a store that takes no snapshots. It does not wait for a checkpoint under way.
    pub(crate) fn disk_counts(&self) -> Option<DiskCounts> {
        if let Some(replica) = &self.replica {
            return Some(snapshot_counts(&replica.snapshot_counts, replica.applied_bytes()?));
        }
        let Storage { wal, counts, .. } = self.storage.as_ref()?;
        let log = wal.state();
        Some(DiskCounts {
            log_written_bytes: log.written_bytes.load(Relaxed),
            log_syncs: log.syncs.load(Relaxed),
            log_failures: log.failures.load(Relaxed),
            log_failing: log.failing.load(Relaxed),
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
