//! Getting out of a full disk.
//!
//! Freeing space takes space: a drop needs a record, and removing log needs a checkpoint. So any
//! write may remove the log kept for rebuilds, and those two may also remove a reserve file.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tracing::{info, warn};
use xxhash_rust::xxh3::xxh3_64;

use super::LocalBackend;
use super::checkpoint::LastCheckpoint;
use super::folder::{Folder, RESERVE};
use super::manifest::Saved;
use crate::store::{Entry, Error, Store};

/// A file that only holds space, for when the disk has no other.
pub(super) struct Reserve {
    folder: Folder,
    bytes: u64,
    state: Mutex<State>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Whole,
    Missing,
    /// Its space is being used to free more.
    Spent,
}

/// Keeps inserts from taking the reserve's space, until it is dropped.
struct Spent<'a>(&'a Reserve);

impl Reserve {
    pub(super) fn new(folder: &Folder, bytes: u64) -> Arc<Self> {
        let found = folder.open(RESERVE).ok().flatten().and_then(|file| file.len().ok());
        let state = if found.unwrap_or(0) >= bytes { State::Whole } else { State::Missing };
        Arc::new(Self { folder: folder.clone(), bytes, state: state.into() })
    }

    /// Writes the file again if it has been used. Inserts and new snapshots call this first.
    pub(super) fn refill(&self) -> Result<(), Error> {
        let mut state = self.state.lock();
        match *state {
            State::Whole => {}
            State::Missing if self.bytes == 0 => {}
            State::Missing => {
                // Not zeros, which take no space on a file system that compresses.
                let words = (0..self.bytes / 8).map(|word| xxh3_64(&word.to_le_bytes()));
                let noise: Vec<_> = words.flat_map(u64::to_le_bytes).collect();
                self.folder
                    .with_room(|| self.folder.write(RESERVE, |file| file.write_all(&noise)))?;
                *state = State::Whole;
            }
            State::Spent => {
                let path = self.folder.path(RESERVE);
                let message =
                    format!("the disk is full, and {} is in use to free space", path.display());
                return Err(Error::Disk { full: true, message });
            }
        }
        Ok(())
    }

    pub(super) fn is_spent(&self) -> bool {
        *self.state.lock() == State::Spent
    }

    fn spend(&self) -> Spent<'_> {
        *self.state.lock() = State::Spent;
        if let Err(error) = self.folder.remove(RESERVE) {
            warn!(%error, "the reserve of disk space cannot be used");
        }
        Spent(self)
    }
}

impl Drop for Spent<'_> {
    fn drop(&mut self) {
        *self.0.state.lock() = State::Missing;
    }
}

impl LocalBackend {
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
        if !self.wal.state().is_full.load(Relaxed) {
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

    /// Tries a checkpoint with the reserve's space, since the log has filled the disk.
    pub(super) fn checkpoint_on_full_disk(&self, store: &Store, last: &mut LastCheckpoint) {
        let _spent = self.reserve.spend();
        self.reclaim(store, last);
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
                Ok(Entry::Ready(named)) if named.id == name.version.id => {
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
