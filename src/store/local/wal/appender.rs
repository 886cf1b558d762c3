//! Writes the log's files, on one thread.
//!
//! A file in which a write or a sync has failed is never touched again. The log goes on in a new
//! file from the last synced position, and a reader takes each file only up to where the next
//! starts. Recovery from a crash, a full disk and a failed sync are all that one step.

use super::format::{self, FileHeader, HEADER_BYTES, Head};
use crate::store::Error;
use crate::store::local::disk::File;
use crate::store::local::folder::{Folder, HEAD, LOG, log_path};
use crate::store::record::{Position, Record};

/// The end of the log, where writing goes on.
#[derive(Default)]
pub(in crate::store) struct Tail {
    pub(in crate::store) synced: Position,
    /// Records after `synced`. They count as committed, but may be in the page cache only.
    pub(in crate::store) unsynced: Vec<u8>,
    /// The highest format version that any of those needs.
    pub(in crate::store) unsynced_version: u32,
    /// Where the last file before position `synced` starts, if there is one.
    pub(in crate::store) follows: Option<Position>,
}

impl Tail {
    pub(in crate::store) fn end(&self) -> Position {
        self.synced + self.unsynced.len() as u64
    }
}

struct Open {
    start: Position,
    version: u32,
    file: Box<dyn File>,
    head: Box<dyn File>,
}

pub(super) struct Appender {
    folder: Folder,
    log: u64,
    file_bytes: u64,
    tail: Tail,
    /// `None` at first and after a failure.
    open: Option<Open>,
}

impl Appender {
    pub(super) fn new(folder: Folder, log: u64, file_bytes: u64, tail: Tail) -> Self {
        Self { folder, log, file_bytes, tail, open: None }
    }

    pub(super) fn tail(&self) -> &Tail {
        &self.tail
    }

    /// Writes all of the records or none, and pushes the position after each onto `ends`.
    pub(super) fn commit<'a>(
        &mut self,
        records: impl Iterator<Item = &'a Record> + Clone,
        sync: bool,
        ends: &mut Vec<Position>,
    ) -> Result<(), Error> {
        // An earlier release would take a newer record in an older file for damage.
        let version = records.clone().map(Record::format_version).fold(1, u32::max);
        let suits =
            |open: &Open| self.tail.end() - open.start < self.file_bytes && open.version >= version;
        let open = match self.open.take().filter(suits) {
            Some(open) => open,
            None => self.start_file(version)?,
        };
        let Tail { synced, unsynced, .. } = &mut self.tail;
        let committed = unsynced.len();
        let offset = HEADER_BYTES as u64 + (*synced - open.start) + committed as u64;
        for record in records {
            format::append(unsynced, self.log, *synced, record);
            ends.push(*synced + unsynced.len() as u64);
        }

        let sync = sync && !unsynced.is_empty();
        let written = self.folder.attempt("write", &log_path(open.start), |_| {
            open.file.write_all_at(&unsynced[committed..], offset)?;
            if sync { open.file.sync() } else { Ok(()) }
        });
        if written.is_err() {
            unsynced.truncate(committed);
            // So that a crash does not bring back a change whose caller was told that it failed.
            let _ = open.file.set_len(offset);
            return written;
        }
        self.tail.unsynced_version = self.tail.unsynced_version.max(version);
        if sync {
            self.mark_synced(&open);
            // Not synced, and only a lower bound: a stale head costs some certainty at recovery.
            let _ = self.write_head(&open);
        }
        self.open = Some(open);
        Ok(())
    }

    /// Makes all that is committed durable, and has the next record start a file.
    pub(super) fn roll(&mut self) -> Result<(), Error> {
        self.commit(std::iter::empty(), true, &mut Vec::new())?;
        if self.open.as_ref().is_some_and(|open| open.start < self.tail.synced) {
            // Once a new file may exist, what is added to the old one would not be read.
            self.open = None;
            self.open = Some(self.start_file(1)?);
        }
        Ok(())
    }

    /// Starts a file at the synced position, with the unsynced records written anew.
    fn start_file(&mut self, version: u32) -> Result<Open, Error> {
        let (start, version) = (self.tail.synced, version.max(self.tail.unsynced_version));
        let header =
            FileHeader { log: self.log, start, follows: self.tail.follows.unwrap_or(start) };
        let file = self.folder.write(&log_path(start), |file| {
            file.write_all(&header.encode(version))?;
            file.write_all(&self.tail.unsynced)
        })?;
        let head = self.folder.attempt("open", HEAD, |path| self.folder.disk.create(path))?;
        self.folder.sync(LOG)?;

        // The head names the file before any record goes in, so that the file's loss is noticed.
        let open = Open { start, version, file, head };
        self.folder
            .attempt("write", HEAD, |_| self.write_head(&open).and_then(|()| open.head.sync()))?;
        self.mark_synced(&open);
        Ok(open)
    }

    fn mark_synced(&mut self, open: &Open) {
        if !self.tail.unsynced.is_empty() {
            self.tail.synced = self.tail.end();
            self.tail.unsynced.clear();
            self.tail.unsynced_version = 1;
            self.tail.follows = Some(open.start);
        }
    }

    fn write_head(&self, open: &Open) -> std::io::Result<()> {
        let head = Head { log: self.log, newest: open.start, synced: self.tail.synced };
        open.head.write_all_at(&head.encode(), 0)
    }
}
