//! Why a call failed.

use std::error::Error as _;
use std::time::Duration;

use tonic::{Code, Status};

use crate::proto::spread::Failure;

/// A failed call. Its text is one line, fit to show to a person.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No server answered at the address, or the connection broke.
    Unreachable,
    /// There is no such filter.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// An argument is outside its limits. Nothing has changed.
    InvalidArgument,
    /// The server is out of memory or disk, or at another of its limits.
    ResourceExhausted,
    /// The server cannot answer safely now.
    Unavailable,
    /// The server is not in a state to do that, or a rebuild's source failed its check.
    FailedPrecondition,
    /// Another change to the filter got in the way of this one, or it was cancelled.
    Aborted,
    /// The deadline passed. An insert may have taken effect.
    DeadlineExceeded,
    /// The token is missing or unknown, or one side refused the other's TLS.
    Unauthenticated,
    /// The token's role or prefixes do not allow the call.
    PermissionDenied,
    /// The reader or the writer given to the call failed.
    Io,
    /// Anything else, such as a reply that makes no sense.
    Other,
}

impl Error {
    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn invalid(message: String) -> Self {
        Self { kind: ErrorKind::InvalidArgument, message }
    }

    pub(super) fn io(action: &str, error: &std::io::Error) -> Self {
        Self { kind: ErrorKind::Io, message: format!("cannot {action} the file: {error}") }
    }

    pub(super) fn bad_reply(problem: impl std::fmt::Display) -> Self {
        Self {
            kind: ErrorKind::Other,
            message: format!("the server's reply makes no sense: {problem}"),
        }
    }

    pub(super) fn late(address: &str, limit: Duration, last_failure: Option<Self>) -> Self {
        let cause = last_failure.map_or(String::new(), |failure| format!(": {failure}"));
        let message = format!("no answer came from {address} within {limit:?}{cause}");
        Self { kind: ErrorKind::DeadlineExceeded, message }
    }

    pub(super) fn tls_settings(error: &(dyn std::error::Error + 'static)) -> Self {
        Self::invalid(format!("the TLS settings cannot be used: {}", root_cause(error)))
    }

    pub(super) fn unreachable(address: &str, error: &(dyn std::error::Error + 'static)) -> Self {
        // On their way through `h2`, the errors of rustls lose their type.
        let cause = root_cause(error);
        let problem = if cause.starts_with("invalid peer certificate") {
            "the server's certificate is not trusted"
        } else if cause.starts_with("received fatal alert") {
            "the server refused this client or its certificate"
        } else if cause.starts_with("received corrupt message") {
            "the port seems to speak plain text"
        } else {
            let message = format!("cannot reach a bloomgate server at {address}: {cause}");
            return Self { kind: ErrorKind::Unreachable, message };
        };
        let message = format!("TLS with {address} failed, as {problem}: {cause}");
        Self { kind: ErrorKind::Unauthenticated, message }
    }

    pub(crate) fn from_status(address: &str, status: &Status) -> Self {
        // Only statuses made on this side, by the transport, have a source.
        if let Some(source) = status.source() {
            return Self::unreachable(address, source);
        }
        let kind = match status.code() {
            Code::NotFound => ErrorKind::NotFound,
            Code::AlreadyExists => ErrorKind::AlreadyExists,
            Code::InvalidArgument => ErrorKind::InvalidArgument,
            Code::ResourceExhausted => ErrorKind::ResourceExhausted,
            Code::Unavailable => ErrorKind::Unavailable,
            Code::FailedPrecondition => ErrorKind::FailedPrecondition,
            Code::Aborted => ErrorKind::Aborted,
            Code::DeadlineExceeded => ErrorKind::DeadlineExceeded,
            Code::Unauthenticated => ErrorKind::Unauthenticated,
            Code::PermissionDenied => ErrorKind::PermissionDenied,
            code => {
                let message = format!(
                    "the server at {address} failed the call with {code:?}: {:?}",
                    status.message()
                );
                return Self { kind: ErrorKind::Other, message };
            }
        };
        Self { kind, message: status.message().into() }
    }
}

impl Failure for Error {
    fn of_reply(problem: String) -> Self {
        Self::bad_reply(problem)
    }
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.last().unwrap_or(error).to_string()
}
