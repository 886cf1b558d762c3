//! Why a call was refused. Each protocol has a table from [`ErrorKind`] to its own errors.

use crate::{filter, store};

/// Its message is for the caller, and may end up in a log. So it never quotes a key or a token.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Error {
    pub(crate) kind: ErrorKind,
    pub(crate) message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    /// An argument is wrong, or outside its limits. Nothing has changed.
    Invalid,
    NotFound,
    AlreadyExists,
    /// The token is missing, unknown or revoked.
    Unauthenticated,
    /// The token's role or prefixes do not allow the call.
    Denied,
    /// The server is at a limit on memory, disk or load.
    Exhausted,
    /// The call cannot succeed until something else changes.
    FailedPrecondition,
    /// Another change got in the way, or the call was cut off.
    Aborted,
    TimedOut,
    /// The server cannot answer safely now. Another replica may.
    Unavailable,
    /// This server, or the one that it asked, does not know the call.
    Unsupported,
    Internal,
}

impl ErrorKind {
    #[cold]
    pub(crate) fn with(self, message: impl ToString) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}

impl Error {
    /// Says which batch of several is at fault.
    pub(crate) fn in_batch(self, index: usize) -> Self {
        self.kind.with(format!("batches[{index}]: {self}"))
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        use store::Error::*;
        let kind = match &error {
            NotFound(_) => ErrorKind::NotFound,
            OtherSpec { .. } | Exists(_) => ErrorKind::AlreadyExists,
            Filter(filter::Error::Invalid { .. } | filter::Error::Unmergeable { .. })
            | Unmergeable { .. }
            | BadFile(_) => ErrorKind::Invalid,
            Filter(
                filter::Error::OverBudget { .. }
                | filter::Error::TooManyRemovals { .. }
                | filter::Error::Bits(_),
            )
            | TooManyFilters
            | Disk { full: true, .. } => ErrorKind::Exhausted,
            InMemory | NoSnapshotStore | OlderReplica(_) | RebuildRefused { .. } => {
                ErrorKind::FailedPrecondition
            }
            Filter(filter::Error::Busy)
            | Rebuilding(_)
            | RebuildStopped { .. }
            | Source(_)
            | Overtaken => ErrorKind::Aborted,
            Unavailable { .. }
            | TokenNotReached
            | NeedsRuns
            | Closed
            | Kafka(_)
            | Disk { full: false, .. } => ErrorKind::Unavailable,
            // These arise only before a store is open.
            FolderInUse(_) | NotADataFolder(_) | NewerFormat(_) => ErrorKind::Internal,
        };
        kind.with(error)
    }
}

impl From<filter::Error> for Error {
    fn from(error: filter::Error) -> Self {
        store::Error::Filter(error).into()
    }
}

/// Work on another thread has panicked.
impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        ErrorKind::Internal.with(error)
    }
}
