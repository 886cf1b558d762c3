//! A file that takes its name only once it is whole and durable.

#![cfg_attr(not(feature = "bindings"), allow(unreachable_pub))]

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tempfile::{Builder, NamedTempFile, TempPath};

/// As many symbolic links as Linux follows.
const LINKS_MAX: usize = 40;

/// Dropping it before [`StagedFile::commit`] removes what was written.
pub struct StagedFile {
    temporary: NamedTempFile,
    target: PathBuf,
}

impl StagedFile {
    /// Starts a file that is to be `path`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let target = follow_links(path)?;
        let permissions = fs::metadata(&target).ok().map(|old| old.permissions());
        // A rename would replace a read-only file without complaint.
        if permissions.as_ref().is_some_and(fs::Permissions::readonly) {
            return Err(io::Error::other("it is read-only"));
        }
        // Private, since an export tells what users have seen. `tempfile_in` would do the same,
        // but its errors name the temporary file, which means nothing to the user.
        let create =
            |path: &Path| OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        // Not made from the target's name, which may be as long as a name can be.
        let prefix = format!(".bloomgate-{}-", std::process::id());
        let temporary =
            Builder::new().prefix(&prefix).suffix(".tmp").make_in(folder_of(&target), create)?;
        if let Some(permissions) = permissions {
            // This fails on file systems without permissions, where there are none to keep.
            let _ = temporary.as_file().set_permissions(permissions);
        }
        Ok(Self { temporary, target })
    }

    /// The file to write to.
    pub fn file(&self) -> &File {
        self.temporary.as_file()
    }

    /// Syncs the file and gives it its name.
    pub fn commit(self) -> io::Result<()> {
        self.sync()?.commit()
    }

    /// The slow half of a commit. It closes the file, so any number can wait for their names.
    pub(crate) fn sync(self) -> io::Result<SyncedFile> {
        self.file().sync_all()?;
        Ok(SyncedFile { temporary: self.temporary.into_temp_path(), target: self.target })
    }
}

/// A staged file that lacks only its name. Dropping it removes it.
pub(crate) struct SyncedFile {
    temporary: TempPath,
    target: PathBuf,
}

impl SyncedFile {
    pub(crate) fn temporary_path(&self) -> &Path {
        &self.temporary
    }

    pub(crate) fn commit(self) -> io::Result<()> {
        self.temporary.persist(&self.target)?;
        sync_name(&self.target)
    }
}

/// Makes a file's or a folder's name durable.
pub(crate) fn sync_name(path: &Path) -> io::Result<()> {
    match File::open(folder_of(path)).and_then(|folder| folder.sync_all()) {
        Err(error) if cannot_be_synced(&error) => Ok(()),
        synced => synced,
    }
}

/// A rename would replace the link itself. Unlike with `canonicalize`, its target need not exist.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..LINKS_MAX {
        match fs::read_link(&path) {
            Ok(next) => path = folder_of(&path).join(next),
            Err(_) => return Ok(path),
        }
    }
    Err(io::Error::other("it leads through too many symbolic links"))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A folder that may be written but not read, or a file system that does not sync folders.
fn cannot_be_synced(error: &io::Error) -> bool {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported)
}
