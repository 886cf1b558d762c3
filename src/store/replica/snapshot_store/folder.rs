//! Opening a [`SnapshotStore`], and the form of it that is a folder on a shared volume.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::bucket::BucketSnapshots;
use crate::io::object_store::{Location, StoreOptions};
use crate::limits::SOURCE_FILES_MAX;
use crate::store::SnapshotStore;

const BUFFER_BYTES: usize = 256 << 10;
const TEMPORARY: &str = ".unfinished-";
/// A temporary file that nobody has written to for so long was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(86_400);

/// Opens a prefix of a bucket, or a folder, which is created if need be. It sends no request, and
/// an error holds no secret.
pub(crate) fn open_snapshot_store(
    location: &str,
    options: &[(String, String)],
) -> Result<Arc<dyn SnapshotStore>, String> {
    let mut store = StoreOptions::default();
    for (key, value) in options {
        store.set(key, value).map_err(|problem| format!("the store option {key}: {problem}"))?;
    }
    match Location::parse(location)? {
        Some(url) => {
            store.check(&[url.provider])?;
            Ok(Arc::new(BucketSnapshots::open(&url, &store)?))
        }
        None if location.is_empty() => Err("give a folder, or an s3://, gs:// or az:// URL".into()),
        None if !options.is_empty() => Err("store options are for URLs, not for a folder".into()),
        None => match FolderSnapshots::open(location) {
            Ok(folder) => Ok(Arc::new(folder)),
            Err(error) => Err(format!("cannot use the folder {location}: {error}")),
        },
    }
}

/// Names that mean the same in a folder and in every store.
pub(super) fn is_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"/\\".contains(&byte);
    !name.is_empty() && !name.starts_with('.') && name.bytes().all(is_allowed)
}

pub(super) fn checked(name: &str) -> io::Result<&str> {
    let refusal = || io::Error::new(io::ErrorKind::InvalidInput, format!("{name:?} is no name"));
    is_name(name).then_some(name).ok_or_else(refusal)
}

pub(super) fn too_many_names() -> io::Error {
    io::Error::other(format!("it holds more than {SOURCE_FILES_MAX} objects"))
}

struct FolderSnapshots {
    location: String,
    path: PathBuf,
}

impl FolderSnapshots {
    fn open(location: &str) -> io::Result<Self> {
        let path = std::path::absolute(location)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&path)?;
        path.ancestors().skip(1).take(missing).try_for_each(sync_folder)?;
        Ok(Self { location: location.into(), path })
    }

    fn remove_abandoned(&self) {
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let idle = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
            if entry.file_name().to_string_lossy().starts_with(TEMPORARY)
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

    fn put(
        &self,
        name: &str,
        write: &mut dyn FnMut(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let path = self.path.join(checked(name)?);
        self.remove_abandoned();
        // Not the process id, which containers have in common.
        let unique = RandomState::new().hash_one(name);
        let temporary = self.path.join(format!("{TEMPORARY}{unique:016x}"));
        let mut file = BufWriter::with_capacity(BUFFER_BYTES, File::create_new(&temporary)?);
        write(&mut file)
            .and_then(|()| file.into_inner()?.sync_all())
            .and_then(|()| fs::rename(&temporary, path))
            .inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        sync_folder(&self.path)
    }

    fn get(&self, name: &str) -> io::Result<Box<dyn Read + '_>> {
        let file = File::open(self.path.join(checked(name)?))?;
        Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, file)))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path.join(checked(name)?)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
