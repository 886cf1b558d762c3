//! A file that takes its name only once it is whole and durable.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// As many as Linux follows.
const LINKS_MAX: usize = 40;
/// Killed processes leave their files, and in containers they all have the same id.
const NAMES_MAX: u32 = 10_000;

/// Dropping it before [`Staged::commit`] removes what was written.
pub(crate) struct Staged {
    pub(crate) file: File,
    /// `None` once it has been renamed.
    temporary: Option<PathBuf>,
    target: PathBuf,
}

impl Staged {
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        let target = follow_links(path)?;
        let permissions = fs::metadata(&target).ok().map(|old| old.permissions());
        // A rename would pay no heed to it.
        if permissions.as_ref().is_some_and(fs::Permissions::readonly) {
            return Err(io::Error::other("it is read-only"));
        }
        let (file, temporary) = create_in(folder_of(&target))?;
        if let Some(permissions) = permissions {
            // Some file systems have none, and the file is then no more open than it was.
            let _ = file.set_permissions(permissions);
        }
        Ok(Self { file, temporary: Some(temporary), target })
    }

    pub(crate) fn commit(mut self) -> io::Result<()> {
        self.file.sync_all()?;
        if let Some(temporary) = &self.temporary {
            fs::rename(temporary, &self.target)?;
        }
        self.temporary = None;
        match File::open(folder_of(&self.target)).and_then(|folder| folder.sync_all()) {
            Err(error) if cannot_be_synced(&error) => Ok(()),
            synced => synced,
        }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            let _ = fs::remove_file(temporary);
        }
    }
}

/// A rename would replace a link itself. Unlike `canonicalize`, this takes a link to a new file.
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

fn create_in(folder: &Path) -> io::Result<(File, PathBuf)> {
    for nth in 0..NAMES_MAX {
        // Not made from the target's name, which may be as long as a name can be.
        let path = folder.join(format!(".bloomgate-{}-{nth}.tmp", std::process::id()));
        // Like the data folder, it tells what users have seen.
        match OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            opened => return opened.map(|file| (file, path)),
        }
    }
    Err(io::Error::other("its folder is full of old .bloomgate-*.tmp files; remove them"))
}

/// A folder that may be written but not read, or a file system that does not sync folders.
fn cannot_be_synced(error: &io::Error) -> bool {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported)
}
