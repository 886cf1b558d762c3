//! Errors as gRPC statuses.

use tonic::{Code, Status};

use crate::{filter, store};

impl From<store::Error> for Status {
    fn from(error: store::Error) -> Self {
        use store::Error::*;
        let code = match &error {
            NotFound(_) => Code::NotFound,
            OtherSpec { .. } | Exists(_) => Code::AlreadyExists,
            Filter(filter::Error::Invalid { .. } | filter::Error::Unmergeable { .. })
            | Unmergeable { .. }
            | BadFile(_) => Code::InvalidArgument,
            Filter(filter::Error::OverBudget { .. } | filter::Error::Bits(_))
            | TooManyFilters
            | Disk { full: true, .. } => Code::ResourceExhausted,
            InMemory | NoSnapshotStore | RebuildRefused { .. } => Code::FailedPrecondition,
            Filter(filter::Error::Busy)
            | Rebuilding(_)
            | RebuildStopped { .. }
            | Source(_)
            | Overtaken => Code::Aborted,
            Unavailable { .. } | TokenNotReached | Closed | Kafka(_) | Disk { full: false, .. } => {
                Code::Unavailable
            }
            // These arise only before a store is open.
            FolderInUse(_) | NotADataFolder(_) | NewerFormat(_) => Code::Internal,
        };
        Status::new(code, error.to_string())
    }
}

pub(crate) fn refusal(error: filter::Error) -> Status {
    store::Error::Filter(error).into()
}
