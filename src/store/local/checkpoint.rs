//! Checkpoints: snapshot the filters that have changed, write a manifest, and let old files go.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::AcqRel, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{info, warn};

use super::folder::{Folder, MANIFEST, SNAPSHOTS, SnapshotName, log_path};
use super::jumps::Jumps;
use super::kept_log::Mark;
use super::manifest::{Manifest, RecoveryPlan, Saved, overlap};
use super::recovery::ExpiredReview;
use super::space::Reserve;
use super::wal::Wal;
use crate::filter::{Millis, Now};
use crate::store::log::{Log, Position};
use crate::store::{DiskOptions, Entry, Error, FolderLock, JUMP_MIN, NamedFilter, Problem, Store};

/// The least log between two checkpoints, where no size is set.
pub(in crate::store) const LOG_BYTES_MIN: u64 = 64 << 20;

/// The part of a store that is on disk.
pub(in crate::store) struct LocalBackend {
    pub(in crate::store) folder: Folder,
    pub(in crate::store) wal: Arc<Wal>,
    pub(in crate::store) reserve: Arc<Reserve>,
    pub(in crate::store) options: DiskOptions,
    /// The option of that name, which a reload can change. `Relaxed`.
    pub(in crate::store) log_retention: AtomicI64,
    /// Where this process began to write. What lies before may have gaps, and no checkpoint may
    /// come to say that those are old.
    pub(in crate::store) resumed: Mark,
    /// The jumps before this process, whose own clock cannot tell of them.
    pub(in crate::store) earlier_jumps: Jumps,
    /// Held through a checkpoint, and taken before the control lock.
    pub(in crate::store) last: Mutex<LastCheckpoint>,
    /// Bytes of snapshots that may have become useless since the last checkpoint. `Relaxed`.
    pub(in crate::store) stale_bytes: AtomicU64,
    /// Some snapshot holds keys that have expired. A hint, which each round of rotations renews: `Relaxed`.
    pub(in crate::store) has_expired_keys: AtomicBool,
    /// Taken after `last`, and before the control lock.
    pub(in crate::store) expired: Mutex<ExpiredReview>,
    /// Damaged files that could not be given a second name, and so must keep their first.
    pub(in crate::store) unpreserved: Vec<String>,
    pub(in crate::store) counts: CheckpointCounts,
    pub(in crate::store) lock: Mutex<Option<FolderLock>>,
}

/// The last checkpoint.
pub(in crate::store) struct LastCheckpoint {
    pub(in crate::store) position: Position,
    /// No manifest, even one whose writing failed, names a snapshot beyond this position.
    pub(in crate::store) named_until: Position,
    pub(in crate::store) attempted: Instant,
    pub(in crate::store) failed: bool,
    /// When files that are kept only for a time were last looked over.
    pub(in crate::store) trimmed: Option<Instant>,
    /// How far the wall clock had jumped by then.
    pub(in crate::store) jump: Millis,
    /// What its manifest says of them all.
    pub(in crate::store) jumps: Jumps,
    /// No log has been removed from here on.
    pub(in crate::store) mark: Mark,
}

/// For metrics only: `Relaxed`.
#[derive(Default)]
pub(in crate::store) struct CheckpointCounts {
    pub(in crate::store) successes: AtomicU64,
    pub(in crate::store) failures: AtomicU64,
    pub(in crate::store) finished_at: AtomicI64,
    pub(in crate::store) duration_millis: AtomicU64,
    /// The bytes of log that the last one covered.
    pub(in crate::store) position: AtomicU64,
    /// Why the last one failed, if it did.
    pub(in crate::store) problem: Mutex<Option<Problem>>,
}

impl CheckpointCounts {
    /// Counts and logs an attempt that covered the log up to `position`.
    pub(in crate::store) fn note(
        &self,
        result: &Result<Checkpoint, Error>,
        position: u64,
        started: Instant,
        now: Now,
    ) {
        match result {
            Ok(Checkpoint { filters_written, filters_unchanged, bytes_written }) => {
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

/// What a checkpoint did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub(crate) filters_written: u32,
    pub(crate) filters_unchanged: u32,
    pub(crate) bytes_written: u64,
}

/// How long to leave a disk alone after a checkpoint has failed on it.
pub(in crate::store) const RETRY_SECONDS: u64 = 5;
/// How late a file that is kept only for a time may be removed.
const TRIM_INTERVAL: Duration = Duration::from_secs(2);

impl Store {
    /// Takes a checkpoint now. Lookups and inserts go on. Blocks.
    pub(crate) fn checkpoint(&self) -> Result<Checkpoint, Error> {
        if let Some(replica) = &self.replica {
            return replica.snapshot(self);
        }
        let local = self.local.as_ref().ok_or(Error::InMemory)?;
        self.run_checkpoint(local, &mut local.last.lock())
    }

    /// Takes a checkpoint if time, the size of the log, a full disk or a jump of the clock calls
    /// for one. Blocks.
    pub(crate) fn checkpoint_if_due(&self) {
        if let Some(replica) = &self.replica {
            return replica.snapshot_if_due(self);
        }
        let Some(local) = &self.local else {
            return;
        };
        let mut last = local.last.lock();
        if last.trimmed.is_none_or(|time| time.elapsed() >= TRIM_INTERVAL) {
            // The next checkpoint tries again, and reports a failure.
            let _ = local.trim_kept_log(last.mark, self.now());
            // A failure that matters is among the store's problems.
            let _ = self.review_expired(local);
            last.trimmed = Some(Instant::now());
        }
        let (waited, logged) = (last.attempted.elapsed(), local.wal.position() - last.position);
        // Tying the size to the filters' keeps both the writing and the replay in proportion.
        let most = local
            .options
            .snapshot_log_bytes
            .unwrap_or(LOG_BYTES_MIN.max(self.budget.used_bytes() / 4));
        let is_large = logged + local.stale_bytes.load(Relaxed) >= most;
        let due = is_large || local.options.snapshot_every.is_some_and(|every| waited >= every);
        if last.failed && waited.as_secs() < RETRY_SECONDS {
            return;
        }
        // A crash may have left files that the checkpoint before this start had made useless.
        let may_free_space = logged > 0 || local.counts.successes.load(Relaxed) == 0;
        if may_free_space && local.wal.state().is_full.load(Relaxed) {
            self.checkpoint_on_full_disk(local, &mut last);
        } else if local.holds_expired_keys() && !is_large {
            // The operator may yet find that the clock is wrong.
        } else if due && local.has_changed(&last) || self.has_jumped(&last) {
            // A failure is logged and counted, and the log still has everything.
            let _ = self.run_checkpoint(local, &mut last);
        }
    }

    /// Snapshots date keys by the wall clock as it was then, so a jump makes them out of date.
    pub(in crate::store) fn has_jumped(&self, last: &LastCheckpoint) -> bool {
        (self.now().jump() - last.jump).abs() >= JUMP_MIN
    }

    pub(in crate::store) fn run_checkpoint(
        &self,
        local: &LocalBackend,
        last: &mut LastCheckpoint,
    ) -> Result<Checkpoint, Error> {
        let (started, counts) = (Instant::now(), &local.counts);
        let result = self.write_checkpoint(local, last);
        (last.attempted, last.failed) = (Instant::now(), result.is_err());
        counts.note(&result, last.position, started, self.now());
        result
    }

    fn write_checkpoint(
        &self,
        local: &LocalBackend,
        last: &mut LastCheckpoint,
    ) -> Result<Checkpoint, Error> {
        let (stale_bytes, mut draft) = (local.stale_bytes.load(Relaxed), Draft::default());
        let had_expired_keys = local.has_expired_keys.swap(false, Relaxed);
        let result = self.write_files(local, last, &mut draft);
        local.has_expired_keys.fetch_or(had_expired_keys && result.is_err(), Relaxed);
        for (named, snapshot) in &draft.written {
            match (&result, named.upgrade()) {
                (Ok(()), Some(named)) => named.note_saved(Saved::from(snapshot)),
                (Err(_), Some(named)) => named.mark_changed(),
                (_, None) => {}
            }
            // Or each new attempt would leave less room for the next.
            if result.is_err() && snapshot.position > last.named_until {
                let _ = local.folder.remove(&snapshot.path());
            }
        }
        result?;

        (last.position, last.jump) =
            (draft.manifest.checkpoint, draft.new_jump.unwrap_or(last.jump));
        last.jumps = draft.manifest.jumps;
        local.stale_bytes.fetch_sub(stale_bytes, Relaxed);
        let now = self.now();
        let previous = std::mem::replace(&mut last.mark, Mark::at(last.position, now));
        local.remove_unneeded(&draft.manifest, previous, now)?;
        Ok(draft.report)
    }

    fn write_files(
        &self,
        local: &LocalBackend,
        last: &mut LastCheckpoint,
        draft: &mut Draft,
    ) -> Result<(), Error> {
        let (checkpoint, names) = {
            let _control = self.control.lock();
            (local.wal.roll()?, self.catalog.names())
        };
        // After the roll, so that it covers every jump whose record this checkpoint lets go.
        draft.new_jump = self.has_jumped(last).then(|| self.now().jump());
        let forward = draft.new_jump.map_or(0, |jump| jump.max(0) - last.jump.max(0));
        let jumps = last.jumps.and(forward, self.now());
        draft.manifest = Manifest { log: local.wal.id(), checkpoint, plans: Vec::new(), jumps };
        for name in names {
            let plan = self.save(local, name, draft)?;
            draft.manifest.plans.extend(plan);
        }
        local.folder.sync(SNAPSHOTS)?;
        let (folder, manifest) = (&local.folder, draft.manifest.encode());
        let written = folder.with_room(|| folder.write(MANIFEST, |file| file.write_all(&manifest)));
        // A rename that fails for want of room has not happened. Of any other, there is no knowing.
        if !matches!(written, Err(Error::Disk { full: true, .. })) {
            last.named_until = local.wal.position();
        }
        written?;
        local.folder.sync("")
    }

    /// Snapshots one filter if it needs it. Returns its plan, unless it has been dropped.
    fn save(
        &self,
        local: &LocalBackend,
        name: Arc<str>,
        draft: &mut Draft,
    ) -> Result<Option<RecoveryPlan>, Error> {
        // With the lock, the position, the version and the list belong together. Every insert
        // logged before the position has set its bits in this list, and has marked the filter.
        let control = self.control.lock();
        let named = match self.catalog.entry(&name) {
            Ok(Entry::Ready(named)) => named,
            Ok(Entry::Unavailable(unavailable)) => return Ok(Some(unavailable.plan.clone())),
            Err(_) => return Ok(None),
        };
        let position = local.wal.sync()?;
        let (version, spec, saved) = (named.version(), named.filter.spec(), *named.saved.lock());
        let snapshot = SnapshotName { filter: name, version, position };
        named.limit_first_arrival(self.now());
        let has_expired_keys = named.filter.take_expired_keys(self.now());
        let changed = named.changed.swap(false, AcqRel)
            || has_expired_keys
            || saved.epoch != version.epoch
            || (draft.new_jump.is_some() && spec.retention.is_some());
        let plan = RecoveryPlan::from_snapshot(snapshot.clone(), Some(spec));
        if !changed {
            draft.report.filters_unchanged += 1;
            return Ok(Some(RecoveryPlan { saved, ..plan }));
        }
        let image = named.filter.image(snapshot.origin(local.wal.id()), self.now());
        draft.written.push((Arc::downgrade(&named), snapshot.clone()));
        drop((named, control));

        // So that a cleared filter needs next to no room.
        let image = image.without_empty_segments();
        local.folder.write_snapshot(&snapshot, &image, &self.yield_to_lookups)?;
        draft.report.filters_written += 1;
        draft.report.bytes_written += image.file_bytes();
        Ok(Some(plan))
    }
}

/// A checkpoint in the making.
#[derive(Default)]
struct Draft {
    manifest: Manifest,
    /// The snapshots that it has begun. They count only once its manifest is durable.
    written: Vec<(Weak<NamedFilter>, SnapshotName)>,
    /// How far the wall clock has jumped, if that has changed.
    new_jump: Option<Millis>,
    report: Checkpoint,
}

impl NamedFilter {
    /// Called between setting an insert's bits and logging it. Both this and the checkpoint's
    /// reset are read-modify-writes, so the checkpoint that clears the mark sees the bits.
    pub(in crate::store) fn mark_changed(&self) {
        self.changed.swap(true, AcqRel);
    }

    /// Called before the log gets a new mark. A replay skips the log up to any mark that is older
    /// than the filter's first insert, so that insert must not be dated after a mark that follows it.
    pub(in crate::store) fn limit_first_arrival(&self, now: Now) {
        if self.filter.history.limit_first_arrival(now.steady) {
            self.mark_changed();
        }
    }

    /// A merge or a rebuild may have saved a later epoch while a checkpoint was writing an earlier one.
    pub(in crate::store) fn note_saved(&self, snapshot: Saved) {
        let mut saved = self.saved.lock();
        *saved = snapshot.max(*saved);
    }
}

impl LocalBackend {
    /// Whether a checkpoint would have anything to write.
    pub(in crate::store) fn has_changed(&self, last: &LastCheckpoint) -> bool {
        self.wal.position() > last.position || self.has_expired_keys.load(Relaxed)
    }

    /// Removes what a durable manifest has made useless. Later files may belong to changes that
    /// it does not know of.
    fn remove_unneeded(&self, manifest: &Manifest, previous: Mark, now: Now) -> Result<(), Error> {
        let held: Vec<_> = manifest.plans.iter().filter(|plan| plan.is_held()).collect();
        let is_held = |range| held.iter().any(|plan| overlap(&range, &plan.records));
        let current: HashSet<_> = manifest.plans.iter().map(RecoveryPlan::snapshot).collect();

        let snapshots = self.folder.snapshots()?.into_iter().filter(|name| {
            name.position < manifest.checkpoint
                && !current.contains(name)
                && !is_held(name.position..name.position + 1)
        });
        let starts = self.folder.log_files()?;
        let logs = starts.windows(2).map(|file| file[0]..file[1]).filter(|file| {
            file.end <= manifest.checkpoint
                && !is_held(file.clone())
                && !self.unpreserved.contains(&log_path(file.start))
        });
        // One file that cannot go must not keep the rest.
        let removals: Vec<_> = snapshots
            .map(|name| name.path())
            .filter(|path| !self.unpreserved.contains(path))
            .map(|path| self.folder.remove(&path))
            .collect();
        let retired = self.retire_log(logs, previous, now);
        let trimmed = self.trim_kept_log(Mark::at(manifest.checkpoint, now), now);
        retired.and(trimmed).and(removals.into_iter().collect())
    }
}
