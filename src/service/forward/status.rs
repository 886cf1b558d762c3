//! gRPC statuses as the service's errors.

use tonic::{Code, Status};

use crate::client::failover::is_of_transport;
use crate::proto::spread::Failure;
use crate::service::{Error, ErrorKind};

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let kind = match status.code() {
            _ if is_of_transport(&status) => ErrorKind::Unavailable,
            Code::InvalidArgument => ErrorKind::Invalid,
            Code::NotFound => ErrorKind::NotFound,
            Code::AlreadyExists => ErrorKind::AlreadyExists,
            Code::Unauthenticated => ErrorKind::Unauthenticated,
            Code::PermissionDenied => ErrorKind::Denied,
            Code::ResourceExhausted => ErrorKind::Exhausted,
            Code::FailedPrecondition => ErrorKind::FailedPrecondition,
            Code::Aborted => ErrorKind::Aborted,
            Code::DeadlineExceeded => ErrorKind::TimedOut,
            Code::Unavailable => ErrorKind::Unavailable,
            Code::Unimplemented => ErrorKind::Unsupported,
            // A bloomgate server refuses with none of the others.
            _ => ErrorKind::Internal,
        };
        kind.with(status.message())
    }
}

impl Failure for Error {
    fn of_reply(problem: String) -> Self {
        ErrorKind::Internal.with(format!("a partition gave {problem}"))
    }
}

/// Names the partition, unless the fault is in the request.
pub(super) fn blame(partition: u32, error: impl Into<Error>) -> Error {
    use ErrorKind::{Denied, Invalid, NotFound, Unauthenticated};
    match error.into() {
        error @ Error { kind: Invalid | NotFound | Denied | Unauthenticated, .. } => error,
        Error { kind, message } => kind.with(format!("partition {partition}: {message}")),
    }
}
