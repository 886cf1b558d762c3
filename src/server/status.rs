//! Errors as gRPC statuses.

use tonic::{Code, Status};

use crate::limits::MESSAGE_BYTES_MAX;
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
            InMemory => Code::FailedPrecondition,
            Filter(filter::Error::Busy) => Code::Aborted,
            Unavailable { .. } | TokenNotReached | Closed | Disk { full: false, .. } => {
                Code::Unavailable
            }
            // These arise only before a store is open.
            FolderInUse(_) | NotADataFolder(_) | NewerFormat(_) => Code::Internal,
        };
        Status::new(code, error.to_string())
    }
}

pub(super) fn refusal(error: filter::Error) -> Status {
    store::Error::Filter(error).into()
}

/// tonic reports an oversized message as `OUT_OF_RANGE`, a code that nothing else here uses.
pub(super) fn reword_oversized(status: Status) -> Status {
    if status.code() != Code::OutOfRange {
        return status;
    }
    let size = status.message().split(' ').find(|word| word.parse::<u64>().is_ok());
    Status::invalid_argument(format!(
        "the message is {} bytes; the limit is {MESSAGE_BYTES_MAX}: send smaller batches",
        size.unwrap_or("too many"),
    ))
}
