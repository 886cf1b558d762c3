//! The local write-ahead log. One thread takes all that has queued up, writes it, syncs once, and
//! then answers everyone.

mod appender;
pub(super) mod format;
mod spacing;

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tracing::{error, info};

pub(super) use appender::Tail;

use super::folder::Folder;
use super::space::Reserve;
use crate::filter::ReadError;
use crate::filter::format::Malformed;
use crate::limits::{LOG_FILE_BYTES_MAX, LOG_GROUP_BYTES_MAX};
use crate::store::log::{Commit, Log};
use crate::store::record::{Position, Record};
use crate::store::{DiskOptions, Error, Problem};
use appender::Appender;
use format::{FileHeader, HEADER_BYTES};
use spacing::Spacing;

/// More than an install record takes, with the longest name.
const INSTALL_BYTES: usize = 256;

pub(in crate::store) struct Wal {
    id: u64,
    queue: mpsc::Sender<Request>,
    pub(super) state: Arc<State>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
pub(super) struct State {
    /// `Release` before a record's reply, so that its token is never ahead of this.
    position: AtomicU64,
    /// The last attempt to write failed. This and the counters are `Relaxed`: they guard nothing.
    failing: AtomicBool,
    /// The present run of failures is for want of room.
    pub(super) is_full: AtomicBool,
    pub(super) written_bytes: AtomicU64,
    pub(super) syncs: AtomicU64,
    pub(super) failures: AtomicU64,
    /// The present run of failures.
    problem: Mutex<Option<Problem>>,
}

struct Request {
    action: Action,
    queued_at: Instant,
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
        reserve: &Arc<Reserve>,
    ) -> Result<Self, Error> {
        let state = Arc::new(State { position: tail.end().into(), ..State::default() });
        let (queue, requests) = mpsc::channel();
        let root = folder.root.clone();
        let writer = Writer {
            appender: Appender::new(folder.clone(), id, options.log_file_bytes, tail),
            folder,
            reserve: Arc::clone(reserve),
            state: Arc::clone(&state),
            interval: options.sync_interval,
            sync_due: None,
            spacing: Spacing::new(),
            has_refused_record: false,
        };
        let builder = thread::Builder::new().name("bloomgate-log".into());
        let failed = |error| Error::disk("start the log's thread for", &root, &error);
        let thread = builder.spawn(move || writer.run(&requests)).map_err(failed)?;
        Ok(Self { id, queue, state, thread: Mutex::new(Some(thread)) })
    }

    /// The present run of failures, if there is one.
    pub(in crate::store) fn problem(&self) -> Option<Problem> {
        self.state.problem.lock().clone()
    }

    /// Makes every committed record durable, and returns the position after them. Blocks.
    pub(in crate::store) fn sync(&self) -> Result<Position, Error> {
        self.send(Action::Sync, None).block()
    }

    /// As [`Wal::sync`], and starts a file there, so that all earlier ones can go.
    pub(super) fn roll(&self) -> Result<Position, Error> {
        self.send(Action::Roll, None).block()
    }

    fn send(&self, action: Action, permit: Option<OwnedSemaphorePermit>) -> Commit {
        let (reply, receiver) = oneshot::channel();
        // If the thread has ended, the dropped reply says so.
        let _ =
            self.queue.send(Request { action, queued_at: Instant::now(), reply, _permit: permit });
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
        let is_failing = self.state.failing.load(Relaxed);
        if is_failing { self.send(Action::Sync, None) } else { Commit::Done(Ok(0)) }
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
    folder: Folder,
    reserve: Arc<Reserve>,
    state: Arc<State>,
    interval: Option<Duration>,
    /// When records that were acknowledged without a sync must have one.
    sync_due: Option<Instant>,
    spacing: Spacing,
    /// Whether the present run of failures has cost a record.
    has_refused_record: bool,
}

impl Writer {
    fn run(mut self, requests: &mpsc::Receiver<Request>) {
        let (mut group, mut ends) = (Vec::new(), Vec::new());
        loop {
            let wait = self
                .sync_due
                .map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            let first = match requests.recv_timeout(wait) {
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            let (mut bytes, mut urgent) = (self.appender.tail().unsynced.len(), false);
            gather(
                first.into_iter().chain(requests.try_iter()),
                &mut group,
                &mut bytes,
                &mut urgent,
            );
            let now = Instant::now();
            if !urgent
                && self.interval.is_none()
                && let Some(wait) = self.spacing.wait(group.len(), now)
            {
                // Asleep, the thread is not woken for each request that arrives.
                thread::sleep(wait);
                gather(requests.try_iter(), &mut group, &mut bytes, &mut urgent);
                self.spacing.waited(now, wait, group.last().map_or(now, |last| last.queued_at));
            }
            self.spacing.note_sync(Instant::now());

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
        let refusal = self.refuse_inserts_without_reserve(group);
        let records = group.iter().filter_map(|request| match &request.action {
            Action::Append(record) => Some(record),
            _ => None,
        });
        let (synced, end) = (self.appender.tail().synced, self.appender.tail().end());
        let committed = self.folder.with_room(|| {
            ends.clear();
            self.appender.commit(records.clone(), sync, ends)
        });
        let last = match group.last().map(|request| &request.action) {
            Some(Action::Roll) => {
                committed.clone().and_then(|()| self.folder.with_room(|| self.appender.roll()))
            }
            _ => committed.clone(),
        };

        let tail = self.appender.tail();
        assert!(!sync || committed.is_err() || tail.unsynced.is_empty(), "a sync left records out");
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
        let has_records = group.iter().any(|request| matches!(request.action, Action::Append(_)));
        match refusal {
            Ok(()) => self.report(&last, has_records),
            refusal => self.report(&refusal, true),
        }

        for (nth, request) in group.drain(..).enumerate() {
            let result = match request.action {
                Action::Append(_) => committed.clone().map(|()| ends[nth]),
                _ => last.clone().map(|()| synced),
            };
            // The caller may have gone; its record is applied all the same.
            let _ = request.reply.send(result);
        }
    }

    /// Inserts, removals and amendments must not use up the space that a clear or a drop would need.
    fn refuse_inserts_without_reserve(&self, group: &mut Vec<Request>) -> Result<(), Error> {
        let is_insert = |request: &Request| {
            matches!(
                request.action,
                Action::Append(Record::Insert(_) | Record::Remove(..) | Record::Amend(..))
            )
        };
        if group.iter().any(is_insert)
            && let Err(error) = self.reserve.refill()
        {
            for request in group.extract_if(.., |request| is_insert(request)) {
                let _ = request.reply.send(Err(error.clone()));
            }
            return Err(error);
        }
        Ok(())
    }

    /// Logs the start and the end of a run of failures, not each failure. A nearly full disk may
    /// have room for a new file but not for a record, so once a record has failed, one must
    /// succeed.
    fn report(&mut self, result: &Result<(), Error>, has_records: bool) {
        self.state.failures.fetch_add(u64::from(result.is_err()), Relaxed);
        self.state.failing.store(result.is_err(), Relaxed);
        let mut problem = self.state.problem.lock();
        match result {
            Err(error) => {
                if problem.is_none() {
                    error!(%error, "the log cannot be written; changes fail until it can");
                }
                Problem::note(&mut problem, error);
                self.has_refused_record |= has_records;
                self.state.is_full.store(matches!(error, Error::Disk { full: true, .. }), Relaxed);
            }
            Ok(()) if problem.is_some() && (has_records || !self.has_refused_record) => {
                info!("the log can be written again");
                (*problem, self.has_refused_record) = (None, false);
                self.state.is_full.store(false, Relaxed);
            }
            Ok(()) => {}
        }
    }
}

/// Adds requests to a group until it is full. Anything but an insert makes it urgent, so that it is
/// synced with no further wait. That also ends the group, unless it is one of perhaps many installs.
fn gather(
    requests: impl Iterator<Item = Request>,
    group: &mut Vec<Request>,
    bytes: &mut usize,
    urgent: &mut bool,
) {
    for request in requests {
        let (added, is_urgent, is_last) = match &request.action {
            Action::Append(Record::Insert(insert)) => (insert.queued_bytes(), false, false),
            Action::Append(Record::Install { .. }) => (INSTALL_BYTES, true, false),
            _ => (0, true, true),
        };
        group.push(request);
        *bytes += added;
        *urgent |= is_urgent || *bytes >= LOG_GROUP_BYTES_MAX;
        if is_last || *bytes >= LOG_GROUP_BYTES_MAX {
            return;
        }
    }
}

/// The bytes of a log file's records up to position `until`, and whether the disk failed before
/// their end. The inner error is damage, and the outer one a reason not to go on at all.
pub(super) fn read_records(
    folder: &Folder,
    path: &str,
    log: u64,
    start: Position,
    until: Option<Position>,
) -> Result<Result<(Vec<u8>, bool), ReadError>, Error> {
    let most =
        until.map_or(u64::MAX, |until| until - start).min(LOG_FILE_BYTES_MAX as u64) as usize;
    let Some((mut bytes, unreadable)) = folder.read(path, HEADER_BYTES + most)? else {
        return Ok(Err(ReadError::Io(io::ErrorKind::NotFound.into())));
    };
    Ok(match FileHeader::decode(&bytes) {
        Ok(header) if (header.log, header.start) == (log, start) => {
            bytes.drain(..HEADER_BYTES);
            Ok((bytes, unreadable))
        }
        Ok(_) => {
            Err(Malformed("it belongs to another log, or to another place in this one").into())
        }
        Err(error) => Err(error),
    })
}
