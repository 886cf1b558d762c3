//! gRPC statuses as the service's errors.

use tonic::{Code, Status};

use crate::client::failover::is_of_transport;
use crate::proto::Undecodable;
use crate::proto::spread::Failure;
use crate::service::{Error, ErrorKind};

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let kind = match status.code() {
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

impl From<Undecodable> for Error {
    fn from(cause: Undecodable) -> Self {
        Self::of_reply(format!("a reply that cannot be decoded: {cause}"))
    }
}

impl Failure for Error {
    fn of_reply(problem: String) -> Self {
        ErrorKind::Internal.with(format!("a partition gave {problem}"))
    }
}

/// The error of a call to another partition. A connection that fails makes that one unavailable.
pub(super) fn failure(partition: u32, status: Status) -> Error {
    let is_cut_off = is_of_transport(&status);
    let error = Error::from(status);
    blame(partition, if is_cut_off { ErrorKind::Unavailable.with(error) } else { error })
}

/// Names the partition, unless the fault is in the request.
pub(super) fn blame(partition: u32, error: Error) -> Error {
    use ErrorKind::{Denied, Invalid, NotFound, Unauthenticated};
    match error.kind {
        Invalid | NotFound | Denied | Unauthenticated => error,
        kind => kind.with(format!("partition {partition}: {error}")),
    }
}
