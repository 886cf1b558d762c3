//! Why a command failed, in Redis's words.

use std::borrow::Cow;
use std::time::Instant;

use tonic::Code;

use super::reply::Reply;
use crate::server::calls::Outcomes;
use crate::service::keyspace::Keyspace;
use crate::service::{Error, ErrorKind};

/// An error that applications expect, such as `ERR item exists`, is a [`Reply`] and not one of
/// these, so that it does not count as a failed call.
pub(super) enum Failure {
    /// The whole text, with its code if Redis gives it one.
    Syntax(Cow<'static, str>),
    Service(Error),
}

pub(super) type Outcome = Result<Reply, Failure>;

pub(super) const SYNTAX_ERROR: &str = "ERR syntax error";

impl From<&'static str> for Failure {
    fn from(text: &'static str) -> Self {
        Self::Syntax(text.into())
    }
}

impl From<String> for Failure {
    fn from(text: String) -> Self {
        Self::Syntax(text.into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Service(error)
    }
}

impl Failure {
    pub(super) fn arity(command: &str) -> Self {
        format!("ERR wrong number of arguments for '{command}' command").into()
    }

    pub(super) fn into_reply(self, keyspace: &Keyspace) -> Reply {
        let error = match self {
            Self::Syntax(text) => return Reply::Error(text),
            Self::Service(error) => error,
        };
        let code = match error.kind {
            ErrorKind::Unauthenticated => "NOAUTH",
            ErrorKind::Denied => "NOPERM",
            ErrorKind::NotFound => "ERR not found:",
            // Clients know to try this one again.
            ErrorKind::Unavailable if keyspace.check_current().is_err() => "LOADING",
            _ => "ERR",
        };
        Reply::Error(format!("{code} {error}").into())
    }
}

/// Where a command is counted, and when it began.
pub(super) struct Timer<'a>(&'a Outcomes, Instant);

impl<'a> Timer<'a> {
    pub(super) fn start(outcomes: &'a Outcomes) -> Self {
        Self(outcomes, Instant::now())
    }
}

/// Counts how a command has ended, and gives its reply.
#[inline]
pub(super) fn conclude(outcome: Outcome, timer: Option<Timer<'_>>, keyspace: &Keyspace) -> Reply {
    if let Some(Timer(outcomes, started)) = timer {
        let code = match &outcome {
            Ok(_) => Code::Ok,
            Err(Failure::Syntax(_)) => Code::InvalidArgument,
            Err(Failure::Service(error)) => error.kind.into(),
        };
        outcomes.record(code, started);
    }
    outcome.unwrap_or_else(|failure| failure.into_reply(keyspace))
}
