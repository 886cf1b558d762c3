//! One filter's snapshot file, in the data folder.

use super::disk::{File, Reader};
use super::folder::{Folder, SnapshotName};
use crate::filter::format::Malformed;
use crate::filter::{Filter, Header, Image, MemoryBudget, Now, Origin, ReadError, Spec};
use crate::store::Error;
use crate::store::yield_to_lookups::{YieldToLookups, YieldingWriter};

impl SnapshotName {
    pub(in crate::store) fn origin(&self, log: u64) -> Origin {
        Origin {
            log,
            position: self.position,
            filter: self.version.id.0,
            epoch: self.version.epoch,
        }
    }
}

impl Folder {
    /// The file is durable once the folder of snapshots has been synced too.
    pub(in crate::store) fn write_snapshot(
        &self,
        name: &SnapshotName,
        image: &Image,
        yield_to_lookups: &YieldToLookups,
    ) -> Result<(), Error> {
        let write = || {
            self.write(&name.path(), |file| image.write_to(YieldingWriter(file, yield_to_lookups)))
        };
        self.with_room(write).map(drop)
    }

    /// Opens a snapshot whose header is sound and whose length is what the header implies.
    /// With a `log`, it must also be the very snapshot that its name says.
    pub(in crate::store) fn open_snapshot(
        &self,
        name: &SnapshotName,
        log: Option<u64>,
    ) -> Result<Snapshot, ReadError> {
        let file = self.disk.open(&self.path(&name.path())).map_err(ReadError::Io)?;
        let mut reader = Reader { file: &*file, offset: 0 };
        let header = Header::read(&mut reader)?;
        let expected = log.is_none_or(|log| header.origin == name.origin(log));
        Malformed::unless(expected, "it is another snapshot than its name says")?;
        if file.len()? < header.file_bytes() {
            return Err(ReadError::Cut);
        }
        Ok(Snapshot { chunks_start: reader.offset, file, header })
    }
}

pub(in crate::store) struct Snapshot {
    file: Box<dyn File>,
    pub(in crate::store) header: Header,
    chunks_start: u64,
}

impl Snapshot {
    /// Loads the filter, under a spec that may have been updated since.
    pub(in crate::store) fn load(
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

    pub(in crate::store) fn verify(&self) -> Result<(), ReadError> {
        self.header.verify_rest(&mut self.reader(self.chunks_start))
    }

    fn reader(&self, offset: u64) -> Reader<'_> {
        Reader { file: &*self.file, offset }
    }
}
