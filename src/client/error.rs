//! Why a call failed.

use std::error::Error as _;

use tonic::{Code, Status};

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

    pub(super) fn unreachable(address: &str, error: &(dyn std::error::Error + 'static)) -> Self {
        let cause =
            std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        Self {
            kind: ErrorKind::Unreachable,
            message: format!("cannot reach a bloomgate server at {address}: {cause}"),
        }
    }

    pub(super) fn from_status(address: &str, status: &Status) -> Self {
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
            Code::FailedPrecondition => ErrorKind::Other,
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
