//! One filter's snapshot file, in the data folder.

use std::sync::atomic::{AtomicBool, Ordering::AcqRel};

use parking_lot::Mutex;

use super::disk::{File, Reader};
use super::folder::{Folder, SnapshotName};
use super::manifest::Saved;
use crate::filter::format::Malformed;
use crate::filter::{Filter, Header, MemoryBudget, Now, ReadError, Spec};

/// How one filter stands to its snapshot. Every filter has this, and only a data folder reads it.
pub(in crate::store) struct SnapshotState {
    pub(in crate::store) saved: Mutex<Saved>,
    /// Whether the filter has had inserts since that snapshot.
    pub(in crate::store) changed: AtomicBool,
}

impl SnapshotState {
    /// Called between setting an insert's bits and logging it. Both this and the checkpoint's
    /// reset are read-modify-writes, so the checkpoint that clears the mark sees the bits.
    pub(in crate::store) fn mark_changed(&self) {
        self.changed.swap(true, AcqRel);
    }

    /// Called before the log gets a new `Mark`. A replay skips the log up to any mark that is older
    /// than the filter's first insert, so an insert dated in the future must be dated back to now.
    pub(super) fn limit_first_arrival(&self, filter: &Filter, now: Now) {
        if filter.history.limit_first_arrival(now.steady) {
            self.mark_changed();
        }
    }

    /// A merge or a rebuild may have saved a later epoch while a checkpoint was writing an earlier one.
    pub(in crate::store) fn note_saved(&self, snapshot: Saved) {
        let mut saved = self.saved.lock();
        *saved = snapshot.max(*saved);
    }
}

impl Folder {
    /// Opens a snapshot whose header is sound and whose length is what the header implies.
    /// With a `log`, it must also be the very snapshot that its name says.
    pub(super) fn open_snapshot(
        &self,
        name: &SnapshotName,
        log: Option<u64>,
    ) -> Result<Snapshot, ReadError> {
        let file = self.disk.open(&self.path(&name.path())).map_err(ReadError::Io)?;
        let mut reader = Reader { file: &*file, offset: 0 };
        let header = Header::read(&mut reader)?;
        let expected =
            log.is_none_or(|log| header.origin == name.version.origin(log, name.position));
        Malformed::unless(expected, "it is another snapshot than its name says")?;
        if file.len()? < header.file_bytes() {
            return Err(ReadError::Cut);
        }
        Ok(Snapshot { chunks_start: reader.offset, file, header })
    }
}

pub(super) struct Snapshot {
    file: Box<dyn File>,
    pub(super) header: Header,
    chunks_start: u64,
}

impl Snapshot {
    /// Loads the filter, under a spec that may have been updated since.
    pub(super) fn load(
        &self,
        spec: &Spec,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Filter, ReadError> {
        let stored = &self.header.spec;
        let same_keys = (stored.seed, stored.rotate_every) == (spec.seed, spec.rotate_every);
        Malformed::unless(same_keys, "its spec is not the filter's")?;
        Filter::read_in_parallel(&self.header, |offset| self.reader(offset), spec, budget, now)
    }

    pub(super) fn verify(&self) -> Result<(), ReadError> {
        self.header.verify_rest(self.reader(self.chunks_start))
    }

    fn reader(&self, offset: u64) -> Reader<'_> {
        Reader { file: &*self.file, offset }
    }
}
