//! The lock that keeps two servers off one data folder. The system lets go of it when the process
//! ends, however that happens.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::store::Error;

const LOCK: &str = "lock";

pub(crate) struct FolderLock {
    /// Absolute, so that messages name the folder beyond doubt.
    pub(super) root: PathBuf,
    _file: Option<File>,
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
        match File::open(&path) {
            Ok(file) => Self::checked(file.try_lock_shared(), root, file),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self { root, _file: None }),
            Err(error) => Err(Error::disk("open", &path, &error)),
        }
    }

    fn checked(locked: Result<(), TryLockError>, root: PathBuf, file: File) -> Result<Self, Error> {
        match locked {
            Ok(()) => Ok(Self { root, _file: Some(file) }),
            Err(TryLockError::WouldBlock) => Err(Error::FolderInUse(root)),
            Err(TryLockError::Error(error)) => Err(Error::disk("lock", &root, &error)),
        }
    }
}
