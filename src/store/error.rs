//! What can go wrong in a store.

use std::io;
use std::path::{Path, PathBuf};

use crate::filter::{self, Difference, HalfLoaded, ReadError};
use crate::limits::FILTERS_MAX;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no filter named {0:?}")]
    NotFound(String),
    #[error("filter {name:?} already exists, and {difference}")]
    OtherSpec { name: String, difference: Difference },
    #[error("filter {0:?} already exists; to put the file in its place, ask to replace it")]
    Exists(String),
    #[error("filter {name:?} is unavailable: {reason}")]
    Unavailable { name: String, reason: String },
    #[error("filter {name:?} cannot be merged: {problem}")]
    Unmergeable { name: String, problem: String },
    #[error("filter {0:?} is being rebuilt: wait for that to end, or cancel it")]
    Rebuilding(String),
    #[error("filter {name:?} was not rebuilt: {problem}")]
    RebuildRefused { name: String, problem: String },
    #[error("filter {name:?} was not rebuilt: {stop}")]
    RebuildStopped { name: String, stop: Stop },
    /// A rebuild's source did not give all its rows.
    #[error("{0}")]
    Source(String),
    #[error(
        "the server has {FILTERS_MAX} filters, which is the limit. For a Redis key per user, make the keys \
         scopes of one filter with --resp-scopes"
    )]
    TooManyFilters,
    #[error(
        "after_token is from an insert that this server does not have: it is behind, has lost its data since, or is another server"
    )]
    TokenNotReached,
    #[error("the server is stopping")]
    Closed,
    #[error("the server keeps its filters in memory only, so it takes no snapshots")]
    InMemory,
    #[error("the server has no snapshot_store, so it takes no snapshots")]
    NoSnapshotStore,
    /// A replica cannot rely on its log or its snapshots.
    #[error("{0}")]
    Kafka(String),
    #[error(
        "{0} runs an earlier release, which cannot read the slots layout, removals or Redis keys: upgrade it first"
    )]
    OlderReplica(String),
    /// A replica sends such an insert again, in the form that names scopes and times.
    #[error("the filter has had its first removal meanwhile; insert again")]
    NeedsRuns,
    #[error("another change to the filter came first, so this one was not made")]
    Overtaken,
    #[error("the file {0}")]
    BadFile(String),
    #[error("{message}")]
    Disk { full: bool, message: String },
    #[error("the data folder {} is in use by a running bloomgate; stop that one, or use another folder", .0.display())]
    FolderInUse(PathBuf),
    #[error("{} is not a bloomgate data folder", .0.display())]
    NotADataFolder(PathBuf),
    #[error("{0}")]
    NewerFormat(String),
    #[error(transparent)]
    Filter(#[from] filter::Error),
}

/// What ended a rebuild from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Stop {
    #[error("it was cancelled")]
    Cancelled,
    #[error("the filter was cleared")]
    Cleared,
    #[error("the filter was updated")]
    Updated,
    #[error("the filter was dropped or replaced")]
    Dropped,
    #[error("another replica has sent new bits for the filter")]
    Superseded,
    #[error("its memory was needed for a change that another replica has made")]
    NoRoom,
}

impl Error {
    /// The reason to show beside the filter's name.
    pub(super) fn as_rebuild_failure(&self) -> String {
        match self {
            Self::RebuildRefused { problem, .. } => problem.clone(),
            other => other.to_string(),
        }
    }

    /// For an unavailable filter that cannot be `action`, such as "cleared", without its spec.
    pub(super) fn spec_lost(name: &str, action: &str) -> Self {
        let reason = format!(
            "its settings were lost too, so it cannot be {action}: restore it, or drop and create it"
        );
        Self::Unavailable { name: name.into(), reason }
    }

    pub(crate) fn half_loaded(name: &str) -> Self {
        Self::Unavailable { name: name.into(), reason: HalfLoaded::REASON.into() }
    }

    pub(super) fn disk(action: &str, path: &Path, error: &io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let full = matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge);
        Self::Disk { full, message: format!("cannot {action} {}: {error}", path.display()) }
    }
}

/// For a file that a caller sent.
impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Filter(error) => error.into(),
            other => Self::BadFile(other.to_string()),
        }
    }
}
