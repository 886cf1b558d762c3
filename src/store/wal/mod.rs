//! The local write-ahead log. One thread takes all that has queued up, writes it, syncs once, and
//! then answers everyone.

mod appender;
pub(super) mod format;
mod read;

use std::sync::atomic::{
    AtomicBool, AtomicU64, Ordering::Acquire, Ordering::Relaxed, Ordering::Release,
};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tracing::{error, info};

pub(super) use appender::Tail;

use super::folder::Folder;
use super::log::{Commit, Log, Position};
use super::record::Record;
use super::{DiskOptions, Error};
use crate::limits::LOG_GROUP_BYTES_MAX;
use appender::Appender;
pub(super) use read::read_records;

pub(super) struct Wal {
    id: u64,
    queue: mpsc::Sender<Request>,
    state: Arc<State>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
pub(crate) struct State {
    /// `Release` before a record's reply, so that its token is never ahead of this.
    position: AtomicU64,
    /// The last attempt to write failed. This and the counters are `Relaxed`: they guard nothing.
    pub(crate) failing: AtomicBool,
    pub(crate) written_bytes: AtomicU64,
    pub(crate) syncs: AtomicU64,
    pub(crate) failures: AtomicU64,
}

struct Request {
    action: Action,
    reply: oneshot::Sender<Result<Position, Error>>,
    _permit: Option<OwnedSemaphorePermit>,
}

enum Action {
    Append(Record),
    Sync,
    Roll,
    Close,
}

impl Wal {
    /// Touches no file before the first request, so a store opens for reading on a full disk.
    pub(super) fn start(
        folder: Folder,
        id: u64,
        tail: Tail,
        options: &DiskOptions,
    ) -> Result<Self, Error> {
        let state = Arc::new(State { position: tail.end().into(), ..State::default() });
        let (queue, requests) = mpsc::channel();
        let root = folder.root.clone();
        let writer = Writer {
            appender: Appender::new(folder, id, options.log_file_bytes, tail),
            state: Arc::clone(&state),
            interval: options.sync_interval,
            sync_due: None,
            complained: false,
        };
        let thread = thread::Builder::new()
            .name("bloomgate-log".into())
            .spawn(move || writer.run(&requests));
        let thread =
            thread.map_err(|error| Error::disk("start the log's thread for", &root, &error))?;
        Ok(Self { id, queue, state, thread: Mutex::new(Some(thread)) })
    }

    pub(super) fn state(&self) -> &State {
        &self.state
    }

    /// Makes every committed record durable, and returns the position after them. Blocks.
    pub(super) fn sync(&self) -> Result<Position, Error> {
        self.send(Action::Sync, None).block()
    }

    /// As [`Wal::sync`], and starts a file there, so that all earlier ones can go.
    pub(super) fn roll(&self) -> Result<Position, Error> {
        self.send(Action::Roll, None).block()
    }

    fn send(&self, action: Action, permit: Option<OwnedSemaphorePermit>) -> Commit {
        let (reply, receiver) = oneshot::channel();
        // If the thread has ended, the dropped reply says so.
        let _ = self.queue.send(Request { action, reply, _permit: permit });
        Commit::Pending(receiver)
    }
}

impl Log for Wal {
    fn id(&self) -> u64 {
        self.id
    }

    fn position(&self) -> Position {
        self.state.position.load(Acquire)
    }

    fn append(&self, record: Record, permit: Option<OwnedSemaphorePermit>) -> Commit {
        self.send(Action::Append(record), permit)
    }

    fn probe(&self) -> Commit {
        if self.state.failing.load(Relaxed) {
            self.send(Action::Sync, None)
        } else {
            Commit::Done(Ok(0))
        }
    }

    fn close(&self) {
        if let Some(thread) = self.thread.lock().take() {
            self.send(Action::Close, None);
            let _ = thread.join();
        }
    }
}

impl Drop for Wal {
    fn drop(&mut self) {
        self.close();
    }
}

struct Writer {
    appender: Appender,
    state: Arc<State>,
    interval: Option<Duration>,
    /// When records that were acknowledged without a sync must have one.
    sync_due: Option<Instant>,
    complained: bool,
}

impl Writer {
    fn run(mut self, requests: &mpsc::Receiver<Request>) {
        let (mut group, mut ends) = (Vec::new(), Vec::new());
        loop {
            let wait = self
                .sync_due
                .map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            let mut next = match requests.recv_timeout(wait) {
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            // Anything but an insert ends the group, and has it synced.
            let (mut bytes, mut urgent) = (self.appender.tail().unsynced.len(), false);
            while let Some(request) = next {
                match &request.action {
                    Action::Append(Record::Insert(insert)) => bytes += insert.queued_bytes(),
                    _ => urgent = true,
                }
                urgent |= bytes >= LOG_GROUP_BYTES_MAX;
                group.push(request);
                next = if urgent { None } else { requests.try_recv().ok() };
            }

            let closing = matches!(group.last(), Some(Request { action: Action::Close, .. }));
            if !closing || group.len() > 1 || self.sync_due.is_some() {
                self.commit(&mut group, urgent, &mut ends);
            }
            if closing {
                return;
            }
        }
    }

    fn commit(&mut self, group: &mut Vec<Request>, urgent: bool, ends: &mut Vec<Position>) {
        let sync = urgent
            || self.interval.is_none()
            || self.sync_due.is_some_and(|due| due <= Instant::now());
        let records = group.iter().filter_map(|request| match &request.action {
            Action::Append(record) => Some(record),
            _ => None,
        });
        ends.clear();
        let (synced, end) = (self.appender.tail().synced, self.appender.tail().end());
        let committed = self.appender.commit(records, sync, ends);
        let last = match group.last().map(|request| &request.action) {
            Some(Action::Roll) => committed.clone().and_then(|()| self.appender.roll()),
            _ => committed.clone(),
        };

        let tail = self.appender.tail();
        self.state.position.store(tail.end(), Release);
        self.state.written_bytes.fetch_add(tail.end() - end, Relaxed);
        self.state.syncs.fetch_add(u64::from(tail.synced > synced), Relaxed);
        self.sync_due = match self.interval.filter(|_| !tail.unsynced.is_empty()) {
            Some(interval) if sync || self.sync_due.is_none() => {
                Instant::now().checked_add(interval)
            }
            Some(_) => self.sync_due,
            None => None,
        };
        let synced = tail.synced;
        self.report(&last, !ends.is_empty());

        for (nth, request) in group.drain(..).enumerate() {
            let result = match request.action {
                Action::Append(_) => committed.clone().map(|()| ends[nth]),
                _ => last.clone().map(|()| synced),
            };
            // The caller may have gone; its record is applied all the same.
            let _ = request.reply.send(result);
        }
    }

    /// Logs the start and the end of a run of failures, and not each one. A nearly full disk may
    /// have room for a new file and none for a record, so only a record ends the run.
    fn report(&mut self, result: &Result<(), Error>, wrote_records: bool) {
        self.state.failures.fetch_add(u64::from(result.is_err()), Relaxed);
        self.state.failing.store(result.is_err(), Relaxed);
        match result {
            Err(error) if !self.complained => {
                error!(%error, "the log cannot be written; changes fail until it can")
            }
            Ok(()) if self.complained && wrote_records => info!("the log can be written again"),
            _ => return,
        }
        self.complained = result.is_err();
    }
}
