//! Why a command failed.

use crate::{client, filter, source};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The command line is wrong in itself.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Filter(#[from] filter::Error),
    #[error(transparent)]
    Source(#[from] source::Error),
    /// The reader of standard output has all that it wants, as `head` does.
    #[error("standard output is closed")]
    OutputClosed,
    /// The reader of an export left before its end. That reader reports why, so this is silent.
    #[error("the output was cut short")]
    OutputCut,
}

impl Error {
    /// Says what has failed, before the reason. Other kinds of error are whole as they are.
    pub(crate) fn during(self, action: impl std::fmt::Display) -> Self {
        match self {
            Self::Failed(reason) => Self::Failed(format!("{action}: {reason}")),
            other => other,
        }
    }
}

impl From<client::Error> for Error {
    fn from(error: client::Error) -> Self {
        Self::Failed(match error.kind() {
            client::ErrorKind::Unreachable => format!(
                "{error}; start one with `bloomgate serve`, or name another with --server or \
                 BLOOMGATE_SERVER"
            ),
            client::ErrorKind::Unauthenticated => {
                format!("{error}; --help lists the connection's flags")
            }
            _ => error.to_string(),
        })
    }
}
