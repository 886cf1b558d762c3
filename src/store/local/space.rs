//! The disk space that is held back for getting out of a full disk.
//!
//! Freeing space takes space: a drop needs a record, and removing log needs a checkpoint. So any
//! write may remove the log kept for rebuilds, and those two may also remove a reserve file.

use std::sync::Arc;

use parking_lot::Mutex;
use tracing::warn;
use xxhash_rust::xxh3::xxh3_64;

use super::folder::{Folder, RESERVE};
use crate::store::Error;

/// A file that only holds space, for when the disk has no other.
pub(super) struct Reserve {
    folder: Folder,
    pub(super) bytes: u64,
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
pub(super) struct Spent<'a>(&'a Reserve);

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

    pub(super) fn spend(&self) -> Spent<'_> {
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
