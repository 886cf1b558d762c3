//! Where replicas keep the snapshots that they share: a bucket, or a folder on a shared volume.

mod bucket;
mod folder;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};
use std::sync::Arc;

use crate::io::object_store::{Location, StoreOptions};
use crate::limits::SOURCE_FILES_MAX;
use bucket::BucketSnapshots;
use folder::FolderSnapshots;

/// Writes the contents of an object.
type WriteObject<'a> = &'a mut dyn FnMut(&mut dyn Write) -> io::Result<()>;

/// Named objects under one prefix of a store. Names have no `/`. Every method blocks, for a
/// bounded time, and no error holds a secret.
pub(crate) trait SnapshotStore: Send + Sync {
    /// Where it is, for messages.
    fn location(&self) -> &str;

    /// All names, in any order.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Makes an object of what `write` writes, in bounded memory. It appears whole and durable
    /// if this succeeds, and never in part.
    fn put(&self, name: &str, write: WriteObject<'_>) -> io::Result<()>;

    /// Streams an object. One that is not there is `NotFound`, here or at a read.
    fn get(&self, name: &str) -> io::Result<Box<dyn Read + '_>>;

    /// Deletes an object. It also succeeds if there is none.
    fn delete(&self, name: &str) -> io::Result<()>;
}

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

/// Only names that mean the same in a folder and in every object store are allowed.
fn is_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"/\\".contains(&byte);
    !name.is_empty() && !name.starts_with('.') && name.bytes().all(is_allowed)
}

fn checked_name(name: &str) -> io::Result<&str> {
    let refusal = || io::Error::new(io::ErrorKind::InvalidInput, format!("{name:?} is no name"));
    is_name(name).then_some(name).ok_or_else(refusal)
}

fn too_many_names() -> io::Error {
    io::Error::other(format!("it holds more than {SOURCE_FILES_MAX} objects"))
}
