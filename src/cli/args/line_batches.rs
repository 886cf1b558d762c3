//! Standard input as requests, read ahead on a thread of its own.
//!
//! A batch is whatever has arrived since the last one was taken. So a slow writer's line goes at
//! once, and a fast writer fills a whole request during each call.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::{io, mem, thread};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use super::lines::{ItemLines, LongLines};
use crate::cli::Error;
use crate::limits::{BATCH_KEYS_MAX, MESSAGE_BYTES_MAX};
use crate::proto::EncodedBatch;

/// Each call waits for a sync of the log, so batches are large. The last line may go past this.
const FULL_BYTES: usize = MESSAGE_BYTES_MAX / 2;

pub(crate) struct Batch {
    pub(crate) request: Bytes,
    pub(crate) count: usize,
    /// The numbers of its first and last lines.
    pub(crate) lines: RangeInclusive<u64>,
}

pub(crate) struct LineBatches {
    shared: Arc<Shared>,
    /// A request without items, which each batch starts as.
    empty: EncodedBatch,
}

#[derive(Default)]
struct Shared {
    /// It is never held during a read.
    waiting: Mutex<Waiting>,
    arrived: Notify,
    taken: Condvar,
}

/// What has been read and not yet taken.
#[derive(Default)]
struct Waiting {
    request: EncodedBatch,
    count: usize,
    first_line: u64,
    last_line: u64,
    long_lines: LongLines,
    end: Option<Result<(), String>>,
}

impl LineBatches {
    /// A read cannot be cancelled, so the thread lasts until the input or the process ends.
    pub(crate) fn start(empty: EncodedBatch, raw: bool, skips_long: bool) -> Result<Self, Error> {
        let shared = Arc::new(Shared::default());
        shared.waiting.lock().request = empty.clone();
        let filled = Arc::clone(&shared);
        let spawned = thread::Builder::new().name("input".into()).spawn(move || {
            let mut lines = ItemLines::new(Box::new(io::stdin()), raw).skipping_long(skips_long);
            let end = filled.fill(&mut lines);
            let mut waiting = filled.waiting.lock();
            (waiting.end, waiting.long_lines) = (Some(end), lines.long_lines);
            filled.arrived.notify_one();
        });
        spawned.map_err(|cause| Error::Failed(format!("cannot start a thread: {cause}")))?;
        Ok(Self { shared, empty })
    }

    /// Waits for at least one line. An error comes after all the lines before it. Cancelling this
    /// loses nothing.
    pub(crate) async fn next(&self) -> Result<Option<Batch>, Error> {
        loop {
            if let Some(outcome) = self.take() {
                return outcome.map_err(Error::Failed);
            }
            self.shared.arrived.notified().await;
        }
    }

    pub(crate) fn long_lines(&self) -> LongLines {
        self.shared.waiting.lock().long_lines
    }

    fn take(&self) -> Option<Result<Option<Batch>, String>> {
        let mut waiting = self.shared.waiting.lock();
        if waiting.count == 0 {
            return waiting.end.clone().map(|end| end.map(|()| None));
        }
        // The next batch is likely to be as long, and growing would copy it.
        let mut next = self.empty.clone();
        next.0.reserve(waiting.request.0.len() + waiting.request.0.len() / 8);
        let request = mem::replace(&mut waiting.request, next).0.into();
        let (count, lines) =
            (mem::take(&mut waiting.count), waiting.first_line..=waiting.last_line);
        self.shared.taken.notify_one();
        Some(Ok(Some(Batch { request, count, lines })))
    }
}

impl Shared {
    fn fill(&self, lines: &mut ItemLines) -> Result<(), String> {
        loop {
            let has_more = lines.read()?;
            let mut waiting = self.waiting.lock();
            while lines.advance()? {
                while waiting.count == BATCH_KEYS_MAX
                    || (waiting.count > 0 && waiting.request.0.len() >= FULL_BYTES)
                {
                    self.arrived.notify_one();
                    self.taken.wait(&mut waiting);
                }
                if waiting.count == 0 {
                    waiting.first_line = lines.number();
                }
                waiting.request.push_raw(lines.item());
                (waiting.count, waiting.last_line) = (waiting.count + 1, lines.number());
            }
            if !has_more {
                return Ok(());
            }
            waiting.long_lines = lines.long_lines;
            drop(waiting);
            self.arrived.notify_one();
        }
    }
}
