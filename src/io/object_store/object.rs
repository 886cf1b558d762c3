//! Reading one object.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta};

use super::bucket::{Bucket, Pending};

const RANGE_BYTES: u64 = 2 << 20;
const RANGES_IN_FLIGHT: usize = 4;
/// The size of the first request for a large object. It is small, because only parts of a Parquet
/// file are needed.
const START_BYTES: u64 = 4 << 10;

/// An object as it was listed.
#[derive(Clone)]
pub(crate) struct Object {
    pub(crate) bucket: Arc<Bucket>,
    pub(crate) path: Path,
    e_tag: Option<String>,
    size: u64,
}

impl Object {
    pub(crate) fn new(bucket: &Arc<Bucket>, listed: ObjectMeta) -> Self {
        let ObjectMeta { location: path, e_tag, size, .. } = listed;
        Self { bucket: Arc::clone(bucket), path, e_tag, size }
    }

    pub(crate) fn url(&self) -> String {
        format!("{}/{}", self.bucket.url, self.path)
    }

    /// Fetches the first bytes, or the whole of a small object.
    pub(crate) fn fetch_start(&self) -> Pending<Bytes> {
        self.fetch(0..if self.size <= RANGE_BYTES { self.size } else { START_BYTES })
    }

    /// Fetches a range of any size, in requests small enough to finish in time.
    pub(crate) fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        let whole = ObjectStream::new(self.clone(), Bytes::new());
        ObjectStream { unrequested: range, ..whole }.read_to_end(&mut bytes)?;
        Ok(bytes.into())
    }

    /// Gives exactly these bytes of the listed version, or an error.
    fn fetch(&self, range: Range<u64>) -> Pending<Bytes> {
        let (path, e_tag, size) = (self.path.clone(), self.e_tag.clone(), self.size);
        self.bucket.start(|store| async move {
            let length = (range.end - range.start) as usize;
            if length == 0 {
                return Ok(Bytes::new());
            }
            let options = GetOptions::new().with_range(Some(range)).with_if_match(e_tag.clone());
            let answer = store.get_opts(&path, options).await?;
            // Not every store honours `If-Match`.
            let tags = e_tag.as_deref().zip(answer.meta.e_tag.as_deref());
            let retagged = tags.is_some_and(|(a, b)| a.trim_matches('"') != b.trim_matches('"'));
            if retagged || answer.meta.size != size {
                let source = "its size or its tag differs from the listing".into();
                return Err(object_store::Error::Precondition { path: path.into(), source });
            }
            let (mut body, mut bytes) = (answer.into_stream(), Vec::with_capacity(length));
            while bytes.len() <= length
                && let Some(piece) = body.try_next().await?
            {
                bytes.extend_from_slice(&piece);
            }
            if bytes.len() != length {
                let source = format!("{} bytes came for a range of {length}", bytes.len()).into();
                return Err(object_store::Error::Generic { store: "object store", source });
            }
            Ok(bytes.into())
        })
    }
}

/// An object's bytes in order, fetched a few ranges ahead.
pub(crate) struct ObjectStream {
    object: Object,
    ready: Bytes,
    in_flight: VecDeque<Pending<Bytes>>,
    unrequested: Range<u64>,
}

impl ObjectStream {
    /// Nothing is requested until `start`, the object's first bytes, has been read.
    pub(crate) fn new(object: Object, start: Bytes) -> Self {
        let unrequested = start.len() as u64..object.size;
        Self { object, ready: start, in_flight: VecDeque::new(), unrequested }
    }
}

impl Read for ObjectStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.is_empty() {
            while self.in_flight.len() < RANGES_IN_FLIGHT && !self.unrequested.is_empty() {
                let Range { start, end } = self.unrequested;
                self.unrequested.start = end.min(start.saturating_add(RANGE_BYTES));
                self.in_flight.push_back(self.object.fetch(start..self.unrequested.start));
            }
            if let Some(range) = self.in_flight.pop_front() {
                self.ready = range.wait()?;
            }
        }
        let count = buffer.len().min(self.ready.len());
        self.ready.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}
