//! Checkpoints: snapshot the filters that have changed, write a manifest, and let old files go.

use std::collections::HashSet;
use std::sync::atomic::{Ordering::AcqRel, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::LocalBackend;
use super::folder::{MANIFEST, SnapshotName, log_path, try_all};
use super::kept_log::Mark;
use super::manifest::{Jumps, Manifest, RecoveryPlan, Saved, overlap};
use super::snapshot_writer::SMALL_BYTES_MAX;
use crate::filter::{Image, Millis, Now};
use crate::model::SnapshotReport;
use crate::store::log::Log;
use crate::store::record::Position;
use crate::store::{
    Entry, Error, JUMP_MIN, NamedFilter, RETRY_SECONDS, Store, default_snapshot_log_bytes,
};

/// The last checkpoint.
pub(super) struct LastCheckpoint {
    pub(super) position: Position,
    /// No manifest, even one whose writing failed, names a snapshot beyond this position.
    pub(super) named_until: Position,
    pub(super) attempted: Instant,
    pub(super) failed: bool,
    /// When `kept/` and `expired/` were last checked for files to remove.
    pub(super) trimmed: Option<Instant>,
    /// How far the wall clock had jumped at that checkpoint.
    pub(super) jump: Millis,
    /// The forward jumps that its manifest records.
    pub(super) jumps: Jumps,
    /// No log has been removed from here on.
    pub(super) mark: Mark,
}

impl LastCheckpoint {
    /// Snapshots date keys by the wall clock as it was then, so a jump makes them out of date.
    pub(super) fn has_jumped(&self, now: Now) -> bool {
        (now.jump() - self.jump).abs() >= JUMP_MIN
    }
}

/// How late a file that is kept only for a time may be removed.
const TRIM_INTERVAL: Duration = Duration::from_secs(2);

/// Filters that are looked at in one turn with the control lock.
const FILTERS_PER_TURN: usize = 256;

/// A checkpoint in the making.
#[derive(Default)]
struct Draft {
    manifest: Manifest,
    /// The snapshots begun so far. They count only once the manifest is durable.
    written: Vec<(Weak<NamedFilter>, SnapshotName)>,
    /// How far the wall clock has jumped, if that has changed.
    new_jump: Option<Millis>,
    filters_unchanged: u32,
    bytes_written: u64,
}

impl LocalBackend {
    pub(in crate::store) fn checkpoint(&self, store: &Store) -> Result<SnapshotReport, Error> {
        self.run_checkpoint(store, &mut self.last.lock())
    }

    pub(in crate::store) fn checkpoint_if_due(&self, store: &Store) {
        let mut last = self.last.lock();
        if last.trimmed.is_none_or(|time| time.elapsed() >= TRIM_INTERVAL) {
            // The next checkpoint tries again, and reports a failure.
            let _ = self.trim_kept_log(last.mark, store.now());
            // A failure that matters is among the store's problems.
            let _ = store.review_expired(self);
            last.trimmed = Some(Instant::now());
        }
        let (waited, logged) = (last.attempted.elapsed(), self.wal.position() - last.position);
        let proportional = default_snapshot_log_bytes(store.budget.used_bytes());
        let most = self.options.snapshot_log_bytes.unwrap_or(proportional);
        let is_large = logged + self.stale_bytes.load(Relaxed) >= most;
        let due = is_large || self.options.snapshot_every.is_some_and(|every| waited >= every);
        if last.failed && waited.as_secs() < RETRY_SECONDS {
            return;
        }
        // A crash may have left files that the checkpoint before this start had made useless.
        let may_free_space = logged > 0 || self.counts.successes.load(Relaxed) == 0;
        if may_free_space && self.wal.state.is_full.load(Relaxed) {
            // The log has filled the disk, so a checkpoint is tried with the reserve's space.
            let _spent = self.reserve.spend();
            self.reclaim(store, &mut last);
        } else if self.holds_expired_keys() && !is_large {
            // A checkpoint would remove keys that a wrong clock may have expired.
        } else if due && self.has_changed(&last) || last.has_jumped(store.now()) {
            // A failure is logged and counted, and the log still has everything.
            let _ = self.run_checkpoint(store, &mut last);
        }
    }

    pub(super) fn run_checkpoint(
        &self,
        store: &Store,
        last: &mut LastCheckpoint,
    ) -> Result<SnapshotReport, Error> {
        let started = Instant::now();
        let result = self.write_checkpoint(store, last);
        (last.attempted, last.failed) = (Instant::now(), result.is_err());
        self.counts.note(&result, last.position, started, store.now());
        result
    }

    fn write_checkpoint(
        &self,
        store: &Store,
        last: &mut LastCheckpoint,
    ) -> Result<SnapshotReport, Error> {
        let (stale_bytes, mut draft) = (self.stale_bytes.load(Relaxed), Draft::default());
        let had_expired_keys = self.has_expired_keys.swap(false, Relaxed);
        let result = self.write_files(store, last, &mut draft);
        self.has_expired_keys.fetch_or(had_expired_keys && result.is_err(), Relaxed);
        for (named, snapshot) in &draft.written {
            match (&result, named.upgrade()) {
                (Ok(()), Some(named)) => named.snapshot.note_saved(Saved::from(snapshot)),
                (Err(_), Some(named)) => named.snapshot.mark_changed(),
                (_, None) => {}
            }
            // Without this, each failed attempt would leave less room for the next.
            if result.is_err() && snapshot.position > last.named_until {
                let _ = self.folder.remove(&snapshot.path());
            }
        }
        result?;

        (last.position, last.jump) =
            (draft.manifest.checkpoint, draft.new_jump.unwrap_or(last.jump));
        last.jumps = draft.manifest.jumps;
        self.stale_bytes.fetch_sub(stale_bytes, Relaxed);
        let now = store.now();
        let previous = std::mem::replace(&mut last.mark, Mark::at(last.position, now));
        self.remove_unneeded(&draft.manifest, previous, now)?;
        let filters_written = draft.written.len() as u32;
        let Draft { filters_unchanged, bytes_written, .. } = draft;
        Ok(SnapshotReport { filters_written, filters_unchanged, bytes_written })
    }

    fn write_files(
        &self,
        store: &Store,
        last: &mut LastCheckpoint,
        draft: &mut Draft,
    ) -> Result<(), Error> {
        let (checkpoint, names) = {
            let _control = store.control.lock();
            (self.wal.roll()?, store.catalog.names())
        };
        // After the roll, so that it covers every jump whose record this checkpoint lets go.
        draft.new_jump = last.has_jumped(store.now()).then(|| store.now().jump());
        let forward = draft.new_jump.map_or(0, |jump| jump.max(0) - last.jump.max(0));
        let jumps = last.jumps.and(forward, store.now());
        draft.manifest = Manifest { log: self.wal.id(), checkpoint, plans: Vec::new(), jumps };
        let (mut names, mut writer) = (names.into_iter(), self.snapshot_writer(store));
        while names.len() > 0 {
            for (snapshot, image) in self.capture_some(store, &mut names, draft)? {
                // So that a cleared filter needs next to no room.
                let image = image.without_empty_segments();
                writer.write(&snapshot, &image)?;
                draft.bytes_written += image.file_bytes();
            }
        }
        writer.finish()?;
        let (folder, manifest) = (&self.folder, draft.manifest.encode());
        let written = folder.with_room(|| folder.write(MANIFEST, |file| file.write_all(&manifest)));
        // After any failure but a full disk, the new manifest may be in place all the same.
        if !matches!(written, Err(Error::Disk { full: true, .. })) {
            last.named_until = self.wal.position();
        }
        written?;
        self.folder.sync("")
    }

    /// Plans the next few filters, and returns the images of those that need a snapshot. It stops
    /// after a large one, since an image keeps its filter's memory until it has been written.
    fn capture_some(
        &self,
        store: &Store,
        names: &mut impl Iterator<Item = Arc<str>>,
        draft: &mut Draft,
    ) -> Result<Vec<(SnapshotName, Image)>, Error> {
        // Under the lock, the position, the version and the segments belong together. Every insert
        // logged before the position has set its bits in them, and has marked the filter as
        // changed.
        let _control = store.control.lock();
        let (position, mut images, mut bytes) = (self.wal.sync()?, Vec::new(), 0);
        debug_assert!(position >= draft.manifest.checkpoint, "the log has gone back");
        for name in names.take(FILTERS_PER_TURN) {
            match store.catalog.entry(&name) {
                Ok(Entry::Ready(named)) => {
                    let captured = self.capture(store, name, &named, position, draft);
                    bytes += captured.as_ref().map_or(0, |(_, image)| image.file_bytes());
                    images.extend(captured);
                }
                Ok(Entry::Unavailable(_)) => {
                    draft.manifest.plans.push(self.held_plans[&name].clone())
                }
                Err(_) => {}
            }
            if bytes > SMALL_BYTES_MAX {
                break;
            }
        }
        Ok(images)
    }

    fn capture(
        &self,
        store: &Store,
        name: Arc<str>,
        named: &Arc<NamedFilter>,
        position: Position,
        draft: &mut Draft,
    ) -> Option<(SnapshotName, Image)> {
        let (version, spec, saved) =
            (named.version(), named.filter.spec(), *named.snapshot.saved.lock());
        let snapshot = SnapshotName { filter: name, version, position };
        named.snapshot.limit_first_arrival(&named.filter, store.now());
        let has_expired_keys = named.filter.take_expired_keys(store.now());
        let changed = named.snapshot.changed.swap(false, AcqRel)
            || has_expired_keys
            || saved.epoch != version.epoch
            || (draft.new_jump.is_some() && spec.retention.is_some());
        let plan = RecoveryPlan::from_snapshot(snapshot.clone(), Some(spec));
        if !changed {
            draft.filters_unchanged += 1;
            draft.manifest.plans.push(RecoveryPlan { saved, ..plan });
            return None;
        }
        draft.manifest.plans.push(plan);
        draft.written.push((Arc::downgrade(named), snapshot.clone()));
        Some((snapshot, named.filter.image(version.origin(self.wal.id(), position), store.now())))
    }

    /// Whether a checkpoint would have anything to write.
    pub(super) fn has_changed(&self, last: &LastCheckpoint) -> bool {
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
        let paths = snapshots.map(|name| name.path()).filter(|it| !self.unpreserved.contains(it));
        let removed = try_all(paths, |path| self.folder.remove(&path));
        let retired = self.retire_log(logs, previous, now);
        let trimmed = self.trim_kept_log(Mark::at(manifest.checkpoint, now), now);
        retired.and(trimmed).and(removed)
    }

    /// Runs a clear or a drop. On a full disk it gets the reserve, and its filter's files go at once.
    pub(in crate::store) fn freeing_space<T>(
        &self,
        store: &Store,
        change: impl Fn() -> Result<T, Error>,
    ) -> Result<T, Error> {
        if self.reserve.bytes == 0 {
            return change();
        }
        // Once the reserve has been spent, the record fits although the disk is still full.
        if !self.wal.state.is_full.load(Relaxed) {
            match change() {
                Err(Error::Disk { full: true, .. }) => {}
                result => return result,
            }
        }
        let mut last = self.last.lock();
        let _spent = self.reserve.spend();
        let changed = change()?;
        self.reclaim(store, &mut last);
        Ok(changed)
    }

    fn reclaim(&self, store: &Store, last: &mut LastCheckpoint) {
        if let Err(error) = self.remove_obsolete_snapshots(store) {
            warn!(%error, "obsolete snapshots stay for now");
        }
        // A failure is logged and counted. Another clear or drop may make room for the next.
        let _ = self.run_checkpoint(store, last);
    }

    /// Removes the snapshots of filters that the log shows to have been dropped, cleared or
    /// replaced. They would otherwise wait for a checkpoint, which may need their space.
    fn remove_obsolete_snapshots(&self, store: &Store) -> Result<(), Error> {
        let _control = store.control.lock();
        // A failed change may have left a record that names one of these. This sync ends that
        // doubt.
        self.wal.sync()?;
        for name in self.folder.snapshots()? {
            let is_obsolete = match store.catalog.entry(&name.filter) {
                Ok(Entry::Unavailable(_)) => false,
                Ok(Entry::Ready(named)) if named.id() == name.version.id => {
                    Saved::from(&name) < *named.snapshot.saved.lock()
                }
                Ok(Entry::Ready(_)) | Err(_) => true,
            };
            if is_obsolete && !self.unpreserved.contains(&name.path()) {
                self.folder.remove(&name.path())?;
                info!(snapshot = name.path(), "removed an obsolete snapshot to make room");
            }
        }
        Ok(())
    }
}
