//! A [`SnapshotStore`] under a prefix of a bucket.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};
use tokio_util::sync::CancellationToken;

use super::{SnapshotStore, WriteObject, checked_name, is_name, too_many_names};
use crate::io::object_store::{
    Bucket, Error, Location, Object, ObjectStream, ObjectWriter, Reason, StoreOptions,
};
use crate::io::pattern::WILDCARDS;
use crate::limits::SOURCE_FILES_MAX;

pub(super) struct BucketSnapshots {
    location: String,
    bucket: Arc<Bucket>,
    /// Empty, or ending in a slash.
    prefix: String,
}

impl BucketSnapshots {
    pub(super) fn open(url: &Location<'_>, options: &StoreOptions) -> Result<Self, String> {
        if url.key.contains(WILDCARDS) {
            return Err("the URL must name one prefix, without wildcards".into());
        }
        let bucket = Bucket::connect(url, options, CancellationToken::new());
        let bucket = bucket.map_err(|error| error.to_string())?;
        let prefix = url.key.split_terminator('/').map(|level| format!("{level}/")).collect();
        Ok(Self { location: format!("{}/{prefix}", bucket.url), bucket, prefix })
    }

    fn path(&self, name: &str) -> io::Result<Path> {
        Path::parse(format!("{}{}", self.prefix, checked_name(name)?)).map_err(io::Error::other)
    }
}

impl SnapshotStore for BucketSnapshots {
    fn location(&self) -> &str {
        &self.location
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        let is_complete = self.bucket.list(&self.prefix, false, |object| {
            let name = object.location.as_ref().strip_prefix(&self.prefix);
            names.extend(name.filter(|name| is_name(name)).map(String::from));
            if names.len() > SOURCE_FILES_MAX { Err(too_many_names()) } else { Ok(()) }
        })?;
        if is_complete { Ok(names) } else { Err(too_many_names()) }
    }

    fn put(&self, name: &str, write: WriteObject<'_>) -> io::Result<()> {
        let mut writer = ObjectWriter::new(&self.bucket, self.path(name)?);
        write(&mut writer)?;
        Ok(writer.finish()?)
    }

    fn get(&self, name: &str) -> io::Result<Box<dyn Read + '_>> {
        let path = self.path(name)?;
        let object = Object::new(&self.bucket, head(&self.bucket, path.clone())?);
        let stream = ObjectStream::new(object, Bytes::new());
        Ok(Box::new(Download { bucket: &self.bucket, path, stream, failure: None }))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        let path = self.path(name)?;
        match self.bucket.start(|store| async move { store.delete(&path).await }).wait() {
            Err(error) if error.reason == Reason::NotFound => Ok(()),
            answer => Ok(answer?),
        }
    }
}

fn head(bucket: &Bucket, path: Path) -> Result<ObjectMeta, Error> {
    bucket.start(|store| async move { store.head(&path).await }).wait()
}

struct Download<'a> {
    bucket: &'a Bucket,
    path: Path,
    stream: ObjectStream,
    /// Kept, since the stream would go on after the range that failed.
    failure: Option<Error>,
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone().into());
        }
        let mut error = match self.stream.read(buffer) {
            Ok(count) => return Ok(count),
            Err(error) => error.downcast::<Error>()?,
        };
        // Some stores say of a deleted object only that its tag no longer matches.
        if error.reason == Reason::Changed {
            error = head(self.bucket, self.path.clone()).err().unwrap_or(error);
        }
        self.failure = Some(error.clone());
        Err(error.into())
    }
}
