//! The backend that keeps a store in a data folder: a write-ahead log, checkpoints and recovery.
//!
//! Its locks are taken in this order: `last`, `expired`, and the store's control lock.

mod checkpoint;
pub(super) mod disk;
pub(super) mod folder;
mod kept_log;
mod manifest;
pub(super) mod recovery;
mod snapshot;
mod snapshot_writer;
mod space;
mod wal;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

pub(super) use manifest::Saved;
pub(super) use snapshot::SnapshotState;

use super::apply::{Install, NewBits};
use super::counts::CheckpointCounts;
use super::log::Log;
use super::record::{Position, Record, Rename};
use super::{DiskCounts, Error, FolderLock, JUMP_MIN, Store};
use crate::Clock;
use crate::filter::{Filter, Millis};
use crate::limits::LOG_FILE_BYTES;
use checkpoint::LastCheckpoint;
use folder::{Folder, SnapshotName};
use kept_log::Mark;
use manifest::{Jumps, RecoveryPlan};
use recovery::ExpiredReview;
use snapshot_writer::SnapshotWriter;
use space::Reserve;
use wal::Wal;

/// What even the smallest file takes on disk.
const FILE_BYTES_MIN: u64 = 4096;

/// How a store uses its data folder.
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
    /// Snapshots that are synced one by one, before the others of a checkpoint share a sync.
    pub(crate) single_syncs: usize,
    /// Closing takes no checkpoint unless this process has logged something.
    pub(crate) skips_idle_checkpoint: bool,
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
            single_syncs: 16,
            skips_idle_checkpoint: false,
        }
    }
}

pub(super) struct LocalBackend {
    folder: Folder,
    pub(super) wal: Wal,
    reserve: Arc<Reserve>,
    options: DiskOptions,
    /// The option of that name, which a reload can change. `Relaxed`.
    pub(super) log_retention: AtomicI64,
    /// Where this process began to write. The log before may have gaps, and this mark dates them.
    resumed: Mark,
    /// The wall clock's jumps before this process started, which its own clock cannot show.
    pub(super) earlier_jumps: Jumps,
    /// How far the wall clock had jumped when the log was last told.
    logged_jump: Mutex<Millis>,
    /// Held through a checkpoint.
    last: Mutex<LastCheckpoint>,
    /// Bytes of snapshots that may have become useless since the last checkpoint. `Relaxed`.
    pub(super) stale_bytes: AtomicU64,
    /// Some snapshot holds keys that have expired. A hint, which each round of rotations renews: `Relaxed`.
    pub(super) has_expired_keys: AtomicBool,
    expired: Mutex<ExpiredReview>,
    /// When the last folder under `expired/` goes. It has a lock of its own, since a review is slow.
    pub(super) set_aside_until: Mutex<Option<Millis>>,
    /// The plan of every unavailable filter. In a data folder, only recovery makes one unavailable.
    held_plans: HashMap<Arc<str>, RecoveryPlan>,
    /// Damaged files that could not be linked under `damaged/`, and so must not be removed.
    unpreserved: Vec<String>,
    pub(super) counts: CheckpointCounts,
    lock: Mutex<Option<FolderLock>>,
}

impl LocalBackend {
    /// Makes snapshots of new bits durable, and returns their position for the records that name them.
    pub(super) fn write_bits(
        &self,
        store: &Store,
        installs: &[Install<'_>],
    ) -> Result<Position, Error> {
        // Clearing a damaged filter installs an empty one, and may use the reserve for that.
        if !self.reserve.is_spent() {
            self.reserve.refill()?;
        }
        let (position, mut writer) = (self.wal.sync()?, self.snapshot_writer(store));
        for &Install { name, version, ref bits } in installs {
            let origin = version.origin(self.wal.id(), position);
            let image = if let NewBits::Beside(_, replacement) = bits {
                // An ended replacement is empty. Ending one takes the control lock, which is held here.
                assert!(replacement.is_live(), "an ended replacement is being installed");
                replacement.image(origin, store.now())
            } else {
                bits.filter().image(origin, store.now())
            };
            // The file stays if the rest fails: the record may have reached the disk all the same.
            writer.write(&SnapshotName { filter: name.into(), version, position }, &image)?;
            self.stale_bytes.fetch_add(image.file_bytes().max(FILE_BYTES_MIN), Relaxed);
        }
        writer.finish().map(|()| position)
    }

    /// The same for a filter that is about to be renamed, since a snapshot's file has its name.
    pub(super) fn write_renamed(
        &self,
        store: &Store,
        filter: &Filter,
        &Rename { ref name, ref key, version, .. }: &Rename,
    ) -> Result<Position, Error> {
        self.reserve.refill()?;
        let (position, mut writer) = (self.wal.sync()?, self.snapshot_writer(store));
        let image = filter.image(version.origin(self.wal.id(), position), store.now());
        let image = image.with_key(key.clone()).without_empty_segments();
        writer.write(&SnapshotName { filter: Arc::clone(name), version, position }, &image)?;
        writer.finish().map(|()| position)
    }

    fn snapshot_writer<'a>(&'a self, store: &'a Store) -> SnapshotWriter<'a> {
        SnapshotWriter::new(&self.folder, &store.yield_to_lookups, self.options.single_syncs)
    }

    /// Logs a forward jump of the wall clock. That keeps a crash from expiring keys early, until
    /// a checkpoint has put the jump in the snapshots.
    pub(super) fn log_jump(&self, clock: &Clock) {
        let (mut logged, jump) = (self.logged_jump.lock(), clock.now().jump());
        let forward = jump - *logged;
        if forward >= JUMP_MIN && self.wal.append(Record::Jump { forward }, None).block().is_err() {
            return;
        }
        if forward.abs() >= JUMP_MIN {
            *logged = jump;
        }
    }

    pub(super) fn disk_counts(&self) -> DiskCounts {
        let log = &self.wal.state;
        DiskCounts {
            log_written_bytes: log.written_bytes.load(Relaxed),
            log_syncs: log.syncs.load(Relaxed),
            log_failures: log.failures.load(Relaxed),
            log_failing: self.wal.problem().is_some(),
            ..self.counts.read(self.wal.position())
        }
    }

    /// Takes a last checkpoint so that the next start is quick, syncs the log, and unlocks the folder.
    pub(super) fn close(&self, store: &Store) -> Result<(), Error> {
        let mut last = self.last.lock();
        let mut synced = Ok(());
        let is_idle = self.wal.position() == self.resumed.position;
        let is_skipped = is_idle && self.options.skips_idle_checkpoint;
        if self.has_changed(&last) && !is_skipped || last.has_jumped(store.now()) {
            let failed =
                self.holds_expired_keys() || self.run_checkpoint(store, &mut last).is_err();
            if failed && self.options.sync_interval.is_some() {
                synced = self.wal.sync().map(drop);
            }
        }
        let _control = store.control.lock();
        self.wal.close();
        self.lock.lock().take();
        synced
    }
}
