//! The data folder: its lock, its files' names, and how they come and go. See `docs/formats.md`.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use super::disk::{Disk, File, Reader};
use crate::store::record::{FilterId, POSITION_MAX, Position, Version};
use crate::store::{Error, check_name};

pub(super) const MANIFEST: &str = "manifest";
pub(super) const LOG: &str = "log";
pub(super) const HEAD: &str = "log/head";
pub(in crate::store) const RESERVE: &str = "log/reserve";
pub(super) const SNAPSHOTS: &str = "snapshots";
const LOCK: &str = "lock";
const DAMAGED: &str = "damaged";
const UNFINISHED: &str = ".tmp";

/// A large file is synced in steps of this size. One huge sync at its end would hold up the log's.
pub(super) const SYNC_STEP_BYTES: u64 = 32 << 20;

/// All paths given to a `Folder` are relative to its root.
#[derive(Clone)]
pub(in crate::store) struct Folder {
    pub(in crate::store) disk: Arc<dyn Disk>,
    pub(in crate::store) root: PathBuf,
}

/// The log file whose first record is at `start`.
pub(in crate::store) fn log_path(start: Position) -> String {
    format!("{LOG}/{start:020}.log")
}

/// A snapshot's file name. It includes the filter's name, in case the manifest or the log is lost.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::store) struct SnapshotName {
    pub(in crate::store) filter: Arc<str>,
    pub(super) version: Version,
    pub(super) position: Position,
}

impl SnapshotName {
    pub(in crate::store) fn path(&self) -> String {
        let Self { filter, version: Version { id: FilterId(id), epoch }, position } = self;
        format!("{SNAPSHOTS}/{filter}@{position}-{epoch}-{id:016x}.snapshot")
    }

    fn parse(name: &str) -> Option<Self> {
        let (filter, numbers) = name.strip_suffix(".snapshot")?.split_once('@')?;
        let [position, epoch, id] = numbers.split('-').collect::<Vec<_>>().try_into().ok()?;
        let version =
            Version { id: FilterId(u64::from_str_radix(id, 16).ok()?), epoch: epoch.parse().ok()? };
        let position = position.parse().ok().filter(|&position| position <= POSITION_MAX)?;
        check_name(filter).ok().map(|()| Self { filter: filter.into(), version, position })
    }
}

impl Folder {
    pub(in crate::store) fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }

    /// Makes the root and its folders durable, and removes what a crash left half written.
    pub(super) fn prepare(&self) -> Result<(), Error> {
        // If we may not sync the parent, we have not just made the root in it either.
        if let Some(parent) = self.root.parent()
            && let Err(error) = self.disk.sync_folder(parent)
            && !is_foreign(&error)
        {
            return Err(Error::disk("sync", parent, &error));
        }
        for folder in [LOG, SNAPSHOTS] {
            self.attempt("create", folder, |path| self.disk.create_folder(path))?;
            for name in self.list(folder)?.iter().filter(|name| name.ends_with(UNFINISHED)) {
                self.remove(&format!("{folder}/{name}"))?;
            }
        }
        self.sync("")
    }

    /// Runs one operation on a path, and names both if it fails.
    pub(super) fn attempt<T>(
        &self,
        action: &str,
        relative: &str,
        operation: impl FnOnce(&Path) -> io::Result<T>,
    ) -> Result<T, Error> {
        let path = self.path(relative);
        operation(&path).map_err(|error| Error::disk(action, &path, &error))
    }

    /// `None` if there is no such file.
    pub(super) fn open(&self, relative: &str) -> Result<Option<Box<dyn File>>, Error> {
        self.attempt("open", relative, |path| unless_missing(self.disk.open(path)))
    }

    /// Up to `most` bytes of a file, and whether the disk failed before its end.
    pub(in crate::store) fn read(
        &self,
        relative: &str,
        most: usize,
    ) -> Result<Option<(Vec<u8>, bool)>, Error> {
        let Some(file) = self.open(relative)? else { return Ok(None) };
        let length = self.attempt("read", relative, |_| file.len())?.min(most as u64);
        let mut bytes = Vec::with_capacity(length as usize);
        let failed =
            Reader { file: &*file, offset: 0 }.take(length).read_to_end(&mut bytes).is_err();
        Ok(Some((bytes, failed)))
    }

    pub(in crate::store) fn list(&self, folder: &str) -> Result<Vec<String>, Error> {
        let names = self.attempt("list", folder, |path| unless_missing(self.disk.list(path)))?;
        Ok(names.unwrap_or_default())
    }

    /// Where each log file starts, in order. Files with other names are left alone.
    pub(in crate::store) fn log_files(&self) -> Result<Vec<Position>, Error> {
        let start = |name: &String| {
            let start = name.strip_suffix(".log")?.parse().ok()?;
            (start <= POSITION_MAX && log_path(start) == format!("{LOG}/{name}")).then_some(start)
        };
        let mut starts: Vec<_> = self.list(LOG)?.iter().filter_map(start).collect();
        starts.sort_unstable();
        Ok(starts)
    }

    /// The snapshot files, oldest first.
    pub(in crate::store) fn snapshots(&self) -> Result<Vec<SnapshotName>, Error> {
        let mut names: Vec<_> =
            self.list(SNAPSHOTS)?.iter().filter_map(|name| SnapshotName::parse(name)).collect();
        names.sort_by_cached_key(|name| {
            (name.position, name.version.epoch, Arc::clone(&name.filter))
        });
        Ok(names)
    }

    /// Writes a file under another name, syncs it and renames it, so that it is there whole or not
    /// at all. The new name is durable only once its folder has been synced too.
    pub(super) fn write(
        &self,
        relative: &str,
        contents: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Box<dyn File>, Error> {
        let file = self.write_unfinished(relative, contents)?;
        let finished =
            self.attempt("write", relative, |_| file.sync()).and_then(|()| self.finish(relative));
        finished.inspect_err(|_| self.abandon(relative)).map(|()| file)
    }

    /// The first step of [`Folder::write`]: the file is not synced, and has its other name.
    pub(super) fn write_unfinished(
        &self,
        relative: &str,
        contents: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Box<dyn File>, Error> {
        let written = self.attempt("write", relative, |_| {
            let file = self.disk.create(&self.unfinished(relative))?;
            // ext4 writes out a file that has been truncated as soon as it is closed.
            if file.len()? > 0 {
                file.set_len(0)?;
            }
            contents(&mut SteppedWriter { file: &*file, offset: 0 })?;
            Ok(file)
        });
        written.inspect_err(|_| self.abandon(relative))
    }

    /// Gives an unfinished file, which has been synced, its own name.
    pub(super) fn finish(&self, relative: &str) -> Result<(), Error> {
        self.attempt("write", relative, |path| self.disk.rename(&self.unfinished(relative), path))
    }

    /// Removes an unfinished file. If that fails, the next start does it.
    pub(super) fn abandon(&self, relative: &str) {
        let _ = self.disk.remove(&self.unfinished(relative));
    }

    fn unfinished(&self, relative: &str) -> PathBuf {
        self.path(&format!("{relative}{UNFINISHED}"))
    }

    #[track_caller]
    pub(super) fn sync(&self, folder: &str) -> Result<(), Error> {
        let path = self.path(folder);
        self.disk.sync_folder(&path).map_err(|error| Error::disk("sync", &path, &error))
    }

    pub(in crate::store) fn remove(&self, relative: &str) -> Result<(), Error> {
        self.attempt("remove", relative, |path| unless_missing(self.disk.remove(path))).map(drop)
    }

    /// Gives a damaged file a second name under `damaged/`, which nothing ever removes. A number
    /// tells apart different files that have had the same name.
    pub(super) fn preserve(&self, relative: &str) -> Result<(), Error> {
        self.attempt("create", DAMAGED, |path| self.disk.create_folder(path))?;
        let name = relative.rsplit('/').next().unwrap_or(relative);
        let names =
            std::iter::once(name.to_owned()).chain((2..).map(|nth| format!("{name}.{nth}")));
        self.attempt("keep a copy of", relative, |path| {
            for copy in names.map(|name| self.path(DAMAGED).join(name)) {
                match unless_missing(self.disk.link(path, &copy)) {
                    Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                        return Err(error);
                    }
                    Err(_) if self.digest(path)? != self.digest(&copy)? => {}
                    _ => break,
                }
            }
            Ok(())
        })?;
        self.sync(DAMAGED)
    }

    fn digest(&self, path: &Path) -> io::Result<u64> {
        let (file, mut digest, mut buffer) =
            (self.disk.open(path)?, Xxh3::new(), vec![0; 64 << 10]);
        let mut reader = Reader { file: &*file, offset: 0 };
        loop {
            match reader.read(&mut buffer)? {
                0 => return Ok(digest.digest()),
                read => digest.update(&buffer[..read]),
            }
        }
    }
}

/// Returns the first error, but tries every file: one that cannot be removed must not keep the rest.
pub(super) fn try_all<T>(
    files: impl Iterator<Item = T>,
    remove: impl Fn(T) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut result = Ok(());
    for file in files {
        result = result.and(remove(file));
    }
    result
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Whether a folder is someone else's, or on a file system that cannot be synced.
fn is_foreign(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    matches!(error.kind(), PermissionDenied | InvalidInput | ReadOnlyFilesystem | Unsupported)
}

struct SteppedWriter<'a> {
    file: &'a dyn File,
    offset: u64,
}

impl Write for SteppedWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_all_at(bytes, self.offset)?;
        let step = self.offset / SYNC_STEP_BYTES;
        self.offset += bytes.len() as u64;
        if self.offset / SYNC_STEP_BYTES > step {
            // `write_all` would repeat an interrupted call, and a sync must never be repeated.
            self.file.sync().map_err(|error| match error.kind() {
                io::ErrorKind::Interrupted => io::Error::other(error),
                _ => error,
            })?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The lock that keeps two servers off one data folder. The system lets go of it when the process
/// ends, however that happens.
pub(crate) struct FolderLock {
    /// Absolute, so that messages name the folder beyond doubt.
    pub(super) root: PathBuf,
    _file: Option<fs::File>,
}

impl FolderLock {
    /// Takes a folder for a server, creating it if need be.
    pub(crate) fn for_serving(root: &Path) -> Result<Self, Error> {
        // What users have seen is personal data, so only the owner may read it.
        let created = DirBuilder::new().recursive(true).mode(0o700).create(root);
        let created = created.and_then(|()| root.canonicalize());
        let root = created.map_err(|error| Error::disk("create the data folder", root, &error))?;
        let path = root.join(LOCK);
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(|error| Error::disk("open", &path, &error))?;
        Self::checked(file.try_lock(), root, file)
    }

    /// Takes a folder for reading, and changes nothing in it.
    pub(super) fn for_reading(root: &Path) -> Result<Self, Error> {
        let root = root
            .canonicalize()
            .map_err(|error| Error::disk("open the data folder", root, &error))?;
        let path = root.join(LOCK);
        match fs::File::open(&path) {
            Ok(file) => Self::checked(file.try_lock_shared(), root, file),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self { root, _file: None }),
            Err(error) => Err(Error::disk("open", &path, &error)),
        }
    }

    fn checked(
        locked: Result<(), TryLockError>,
        root: PathBuf,
        file: fs::File,
    ) -> Result<Self, Error> {
        match locked {
            Ok(()) => Ok(Self { root, _file: Some(file) }),
            Err(TryLockError::WouldBlock) => Err(Error::FolderInUse(root)),
            Err(TryLockError::Error(error)) => Err(Error::disk("lock", &root, &error)),
        }
    }
}
