//! Writing one object, of a size that is not known beforehand.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStoreExt};
use tokio::sync::Mutex;

use super::bucket::{Bucket, Pending};
use super::error::{Error, Reason};

/// S3's limit on the parts of one object.
const PARTS_MAX: usize = 10_000;
/// Parts double in size after every so many, so that an object may have 960 GiB.
const PARTS_OF_ONE_SIZE: usize = 2_000;
const FIRST_PART_BYTES: usize = 16 << 20;
const PARTS_IN_FLIGHT: usize = 2;
/// The longest that one `write` waits for the store, whose requests are retried for a minute.
const WAIT_STEP: Duration = Duration::from_millis(100);

type Multipart = Arc<Mutex<Box<dyn MultipartUpload>>>;

/// Dropping it unfinished aborts the upload, whose parts a store would keep and charge for.
pub(crate) struct ObjectWriter<'a> {
    bucket: &'a Bucket,
    path: Path,
    part: Vec<u8>,
    parts_sent: usize,
    in_flight: VecDeque<Pending<()>>,
    /// The request that begins the multipart upload.
    beginning: Option<Pending<Box<dyn MultipartUpload>>>,
    /// The multipart upload. It is begun only once there is more than one part.
    multipart: Option<Multipart>,
    /// Kept, so that a caller that ignores an error cannot finish an object with a part missing.
    failure: Option<Error>,
}

impl<'a> ObjectWriter<'a> {
    pub(crate) fn new(bucket: &'a Bucket, path: Path) -> Self {
        let (part, in_flight, beginning, multipart) = Default::default();
        Self { bucket, path, part, parts_sent: 0, in_flight, beginning, multipart, failure: None }
    }

    pub(crate) fn finish(mut self) -> Result<(), Error> {
        self.failure.take().map_or(Ok(()), Err)?;
        let Some(multipart) = self.multipart.clone() else {
            let (path, bytes) = (self.path.clone(), std::mem::take(&mut self.part).into());
            let put = self.bucket.start(|store| async move { store.put(&path, bytes).await });
            return put.wait().map(drop);
        };
        while !self.try_send_part()? {}
        while let Some(part) = self.in_flight.pop_front() {
            part.wait()?;
        }
        self.bucket.start(|_| async move { multipart.lock().await.complete().await }).wait()?;
        self.multipart = None;
        Ok(())
    }

    fn room(&self) -> usize {
        (FIRST_PART_BYTES << (self.parts_sent / PARTS_OF_ONE_SIZE)) - self.part.len()
    }

    /// Returns `false` if the store is not ready for the part yet, after a short wait.
    fn try_send_part(&mut self) -> Result<bool, Error> {
        if self.parts_sent == PARTS_MAX {
            return Err(Reason::Failed.detailed("an object may have at most 960 GiB"));
        }
        let multipart = match self.multipart.clone() {
            Some(multipart) => multipart,
            None => {
                let beginning = self.beginning.get_or_insert_with(|| {
                    let path = self.path.clone();
                    self.bucket.start(|store| async move { store.put_multipart(&path).await })
                });
                let Some(begun) = beginning.wait_at_most(WAIT_STEP) else { return Ok(false) };
                Arc::clone(self.multipart.insert(Arc::new(Mutex::new(begun?))))
            }
        };
        if self.in_flight.len() == PARTS_IN_FLIGHT {
            let Some(sent) = self.in_flight[0].wait_at_most(WAIT_STEP) else { return Ok(false) };
            self.in_flight.pop_front();
            sent?;
        }
        // Parts are numbered here, in order. Only completing and aborting hold the lock longer.
        let mut multipart = multipart.try_lock().map_err(|_| Reason::Failed)?;
        let request = multipart.put_part(std::mem::take(&mut self.part).into());
        self.in_flight.push_back(self.bucket.start(|_| request));
        self.parts_sent += 1;
        Ok(true)
    }
}

impl Write for ObjectWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.failure.is_none() && self.room() == 0 && !bytes.is_empty() {
            match self.try_send_part() {
                // `write_all` retries on this error. It gives a snapshot the chance to stop instead,
                // and so to free its memory.
                Ok(false) => return Err(io::ErrorKind::Interrupted.into()),
                sent => self.failure = sent.err(),
            }
        }
        self.failure.clone().map_or(Ok(()), Err)?;
        let count = bytes.len().min(self.room());
        self.part.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for ObjectWriter<'_> {
    fn drop(&mut self) {
        // Wait for the parts in flight: the store would keep one that arrived after the abort.
        self.in_flight.drain(..).for_each(|part| drop(part.wait()));
        if let Some(multipart) = self.multipart.take() {
            let abort = self.bucket.start(|_| async move { multipart.lock().await.abort().await });
            let _ = abort.wait();
        }
    }
}
