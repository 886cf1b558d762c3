//! A [`SnapshotStore`] in a folder on a shared volume.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::Builder;

use super::{SnapshotStore, WriteObject, checked_name, is_name, too_many_names};
use crate::limits::SOURCE_FILES_MAX;

const BUFFER_BYTES: usize = 256 << 10;
const TEMPORARY_PREFIX: &str = ".unfinished-";
/// A temporary file that nobody has written to for so long was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(86_400);

pub(super) struct FolderSnapshots {
    location: String,
    path: PathBuf,
}

impl FolderSnapshots {
    pub(super) fn open(location: &str) -> io::Result<Self> {
        let path = std::path::absolute(location)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&path)?;
        path.ancestors().skip(1).take(missing).try_for_each(sync_folder)?;
        Ok(Self { location: location.into(), path })
    }

    fn remove_abandoned(&self) {
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let idle = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
            if entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX)
                && idle().is_some_and(|idle| idle > ABANDONED_AFTER)
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

impl SnapshotStore for FolderSnapshots {
    fn location(&self) -> &str {
        &self.location
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                names.extend(entry.file_name().into_string().ok().filter(|name| is_name(name)));
            }
            if names.len() > SOURCE_FILES_MAX {
                return Err(too_many_names());
            }
        }
        Ok(names)
    }

    fn put(&self, name: &str, write: WriteObject<'_>) -> io::Result<()> {
        let path = self.path.join(checked_name(name)?);
        self.remove_abandoned();
        // The name is random, because replicas in different containers can have the same process
        // id. After a failure, dropping the file removes it.
        let temporary = Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .make_in(&self.path, |path| File::create_new(path))?;
        let mut file = BufWriter::with_capacity(BUFFER_BYTES, temporary.as_file());
        write(&mut file)?;
        file.into_inner()?.sync_all()?;
        temporary.persist(path)?;
        sync_folder(&self.path)
    }

    fn get(&self, name: &str) -> io::Result<Box<dyn Read + '_>> {
        let file = File::open(self.path.join(checked_name(name)?))?;
        Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, file)))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path.join(checked_name(name)?)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
