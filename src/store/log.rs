//! The interface of the ordered log, and its form for a store that keeps nothing.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::Error;
use super::record::{FilterId, Position, Record};
use crate::filter::{Millis, random_u64};

pub(super) trait Log: Send + Sync {
    /// Tells this log from every other.
    fn id(&self) -> u64;

    /// The position after the last committed record.
    fn position(&self) -> Position;

    /// Queues a record without blocking. Records commit in the order of these calls, whether or
    /// not anyone waits. `permit` is held until the record has left the queue.
    fn append(&self, record: Record, permit: Option<OwnedSemaphorePermit>) -> Commit;

    /// Fails if the log is known to be unable to commit, so that an insert can be refused before
    /// it has set any bits.
    fn probe(&self) -> Commit {
        Commit::Done(Ok(0))
    }

    /// Commits what is queued and refuses the rest. Blocks.
    fn close(&self);
}

/// The result of an append: the position after the record, or why it did not commit.
pub(super) enum Commit {
    Done(Result<Position, Error>),
    Pending(oneshot::Receiver<Result<Position, Error>>),
}

impl Commit {
    pub(super) async fn wait(self) -> Result<Position, Error> {
        match self {
            Self::Done(result) => result,
            Self::Pending(receiver) => receiver.await.unwrap_or(Err(Error::Closed)),
        }
    }

    pub(super) fn block(self) -> Result<Position, Error> {
        match self {
            Self::Done(result) => result,
            Self::Pending(receiver) => receiver.blocking_recv().unwrap_or(Err(Error::Closed)),
        }
    }
}

/// The logged inserts that a rebuild replays, the removals among them, and the rename that
/// gave the filter its id.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) id: FilterId,
    /// Inserts that arrived at this time or later are replayed.
    pub(super) first: Millis,
    /// Where a rename took the id away. A shared log refused any later record that has it.
    pub(super) until: Position,
}

impl Span {
    pub(super) fn covers(self, record: &Record, position: Position) -> bool {
        let is_too_early = matches!(record, Record::Insert(insert) if insert.arrival < self.first);
        let gives_id = matches!(record, Record::Rename(rename) if rename.version.id == self.id);
        position < self.until
            && (gives_id || record.changes_keys_of() == Some(self.id) && !is_too_early)
    }
}

/// Why recent inserts cannot all be replayed.
pub(super) enum ReplayError {
    NoLog,
    /// The log has only the inserts that arrived after this time. The named setting keeps more.
    ReachesBackTo(Millis, &'static str),
    Damaged(String),
    Other(Error),
}

impl<E: Into<Error>> From<E> for ReplayError {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

/// Counts records and keeps none. Its id is new at each start, so older tokens are refused.
pub(super) struct MemoryLog {
    id: u64,
    records: AtomicU64,
    closed: AtomicBool,
}

impl MemoryLog {
    pub(super) fn new() -> Self {
        Self { id: random_u64(), records: 0.into(), closed: false.into() }
    }
}

// `Relaxed`: a token reaches a lookup only by way of the reply that carried it.
impl Log for MemoryLog {
    fn id(&self) -> u64 {
        self.id
    }

    fn position(&self) -> Position {
        self.records.load(Relaxed)
    }

    fn append(&self, _: Record, _: Option<OwnedSemaphorePermit>) -> Commit {
        if self.closed.load(Relaxed) {
            return Commit::Done(Err(Error::Closed));
        }
        Commit::Done(Ok(self.records.fetch_add(1, Relaxed) + 1))
    }

    fn close(&self) {
        self.closed.store(true, Relaxed);
    }
}

/// Proof of an insert: the log that took it, and the position after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Token {
    /// `None` unless the cluster has several partitions.
    pub(super) partition: Option<u32>,
    pub(super) log: u64,
    pub(super) position: Position,
}

impl fmt::Display for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.partition.map_or(Ok(()), |partition| write!(formatter, "{partition}:"))?;
        write!(formatter, "{:016x}-{:x}", self.log, self.position)
    }
}

impl Token {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (partition, rest) = match text.split_once(':') {
            Some((partition, rest)) => (Some(partition.parse().ok()?), rest),
            None => (None, text),
        };
        let (log, position) = rest.split_once('-')?;
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        Some(Self { partition, log: hex(log)?, position: hex(position)? })
    }
}
