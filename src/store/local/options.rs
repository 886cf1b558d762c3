//! How a store uses its data folder.

use std::time::Duration;

use crate::limits::LOG_FILE_BYTES;

#[derive(Clone, Debug)]
pub(crate) struct DiskOptions {
    /// `None` syncs the log before every acknowledgement.
    pub(crate) sync_interval: Option<Duration>,
    /// `None` takes no snapshots by the clock.
    pub(crate) snapshot_every: Option<Duration>,
    /// `None` follows the size of the filters.
    pub(crate) snapshot_log_bytes: Option<u64>,
    /// How long the log is kept for rebuilds, after recovery has no more need of it.
    pub(crate) log_retention: Duration,
    /// A log file is ended once it is this long.
    pub(crate) log_file_bytes: u64,
    /// Disk space that is held back, so that a full disk can be freed.
    pub(crate) reserve_bytes: u64,
}

impl Default for DiskOptions {
    fn default() -> Self {
        Self {
            sync_interval: None,
            snapshot_every: None,
            snapshot_log_bytes: None,
            log_retention: Duration::ZERO,
            log_file_bytes: LOG_FILE_BYTES as u64,
            reserve_bytes: 0,
        }
    }
}
