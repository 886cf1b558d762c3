//! A [`SnapshotStore`] under a prefix of a bucket.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use object_store::list::PaginatedListOptions;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};
use tokio_util::sync::CancellationToken;

use super::folder::{checked, is_name, too_many_names};
use crate::io::object_store::{Bucket, Location, Object, ObjectStream, ObjectWriter, StoreOptions};
use crate::io::pattern::WILDCARDS;
use crate::limits::{SOURCE_FILES_MAX, STORE_PAGES_MAX};
use crate::source::error::Error;
use crate::source::remote::Stores;
use crate::store::SnapshotStore;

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
        let bucket = Stores::new(options, &CancellationToken::new()).bucket(url);
        let bucket = bucket.map_err(|error| error.to_string())?;
        let prefix = url.key.split_terminator('/').map(|level| format!("{level}/")).collect();
        Ok(Self { location: format!("{}/{prefix}", bucket.url), bucket, prefix })
    }

    fn path(&self, name: &str) -> io::Result<Path> {
        Path::parse(format!("{}{}", self.prefix, checked(name)?)).map_err(io::Error::other)
    }
}

impl SnapshotStore for BucketSnapshots {
    fn location(&self) -> &str {
        &self.location
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let (mut names, mut page_token) = (Vec::new(), None);
        for _ in 0..STORE_PAGES_MAX {
            let prefix = Some(self.prefix.clone()).filter(|prefix| !prefix.is_empty());
            let delimiter = Some("/".into());
            let options = PaginatedListOptions { page_token, delimiter, ..Default::default() };
            let request = self.bucket.start(|store| async move {
                store.list_paginated(prefix.as_deref(), options).await
            });
            let page = request.wait()?;
            let paths = page.result.objects.iter().map(|object| object.location.as_ref());
            let listed = paths.filter_map(|path: &str| path.strip_prefix(&self.prefix));
            names.extend(listed.filter(|name| is_name(name)).map(String::from));
            page_token = page.page_token.filter(|token| !token.is_empty());
            if names.len() > SOURCE_FILES_MAX {
                break;
            } else if page_token.is_none() {
                return Ok(names);
            }
        }
        Err(too_many_names())
    }

    fn put(
        &self,
        name: &str,
        write: &mut dyn FnMut(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut writer = ObjectWriter::new(&self.bucket, self.path(name)?);
        write(&mut writer)?;
        Ok(writer.finish()?)
    }

    fn get(&self, name: &str) -> io::Result<Box<dyn Read + '_>> {
        let path = self.path(name)?;
        let object = Object::new(&self.bucket, head(&self.bucket, path.clone())?);
        let stream = ObjectStream::from_start(object, Bytes::new());
        Ok(Box::new(Download { bucket: &self.bucket, path, stream, failure: None }))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        let path = self.path(name)?;
        let request = self.bucket.start(|store| async move {
            match store.delete(&path).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                answer => answer,
            }
        });
        Ok(request.wait()?)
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
        self.stream.read(buffer).map_err(|error| {
            let mut error = Error::from(error);
            // Some stores say of a deleted object only that its tag no longer matches.
            if error.is_change() {
                error = head(self.bucket, self.path.clone()).err().unwrap_or(error);
            }
            self.failure.insert(error).clone().into()
        })
    }
}
