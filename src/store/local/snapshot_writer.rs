//! Writing snapshots, so that many small ones share a sync.

use std::io::{self, BufWriter, Write};

use super::disk::FileSystem;
use super::folder::{Folder, SNAPSHOTS, SYNC_STEP_BYTES, SnapshotName};
use crate::filter::Image;
use crate::store::Error;
use crate::store::yield_to_lookups::{PacedWriter, YieldToLookups};

/// A larger snapshot takes longer to write than to sync.
pub(super) const SMALL_BYTES_MAX: u64 = 1 << 20;
/// Holds the whole of a tiny snapshot, so that it takes one write.
const BUFFER_BYTES: usize = 16 << 10;

/// Dropping it removes the files that have not got their names.
pub(super) struct SnapshotWriter<'a> {
    folder: &'a Folder,
    yield_to_lookups: &'a YieldToLookups,
    /// A sync of the whole file system also waits for what other programs have written. So this
    /// many more snapshots are synced one by one before that is tried.
    single_syncs: usize,
    file_system: Option<Box<dyn FileSystem>>,
    /// The paths that wait for that sync, and their bytes.
    unsynced: Vec<String>,
    unsynced_bytes: u64,
}

impl<'a> SnapshotWriter<'a> {
    pub(super) fn new(
        folder: &'a Folder,
        yield_to_lookups: &'a YieldToLookups,
        single_syncs: usize,
    ) -> Self {
        Self {
            folder,
            yield_to_lookups,
            single_syncs,
            file_system: None,
            unsynced: Vec::new(),
            unsynced_bytes: 0,
        }
    }

    /// The snapshot is durable once [`SnapshotWriter::finish`] has succeeded.
    pub(super) fn write(&mut self, name: &SnapshotName, image: &Image) -> Result<(), Error> {
        let Self { folder, yield_to_lookups, .. } = *self;
        if self.single_syncs == 0 {
            self.file_system =
                folder.attempt("open", SNAPSHOTS, |path| folder.disk.open_file_system(path))?;
        }
        // Wrapping round keeps the file system from being opened a second time.
        self.single_syncs = self.single_syncs.wrapping_sub(1);
        let pace = || {
            yield_to_lookups.give_way();
            Ok(())
        };
        let contents = |file: &mut dyn Write| -> io::Result<()> {
            let mut writer = BufWriter::with_capacity(BUFFER_BYTES, PacedWriter(file, pace));
            let written = image.write_to(&mut writer).and_then(|()| writer.flush());
            // Dropping it whole would try a failed write again.
            drop(writer.into_parts());
            written
        };
        let path = name.path();
        if self.file_system.is_none() || image.file_bytes() > SMALL_BYTES_MAX {
            return folder.with_room(|| folder.write(&path, contents)).map(drop);
        }
        folder.with_room(|| folder.write_unfinished(&path, contents))?;
        self.unsynced.push(path);
        self.unsynced_bytes += image.file_bytes();
        if self.unsynced_bytes >= SYNC_STEP_BYTES { self.sync_unsynced() } else { Ok(()) }
    }

    pub(super) fn finish(mut self) -> Result<(), Error> {
        self.sync_unsynced()?;
        self.folder.sync(SNAPSHOTS)
    }

    fn sync_unsynced(&mut self) -> Result<(), Error> {
        if let Some(file_system) = self.file_system.as_ref().filter(|_| !self.unsynced.is_empty()) {
            self.folder.attempt("sync", SNAPSHOTS, |_| file_system.sync())?;
        }
        while let Some(path) = self.unsynced.last() {
            self.folder.finish(path)?;
            self.unsynced.pop();
        }
        self.unsynced_bytes = 0;
        Ok(())
    }
}

impl Drop for SnapshotWriter<'_> {
    fn drop(&mut self) {
        self.unsynced.iter().for_each(|path| self.folder.abandon(path));
    }
}
