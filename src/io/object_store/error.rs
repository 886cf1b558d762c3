//! Why a request to an object store failed.

use std::{fmt, io};

use crate::io::show::long_excerpt;

/// It holds no credentials, and is safe to print.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}{}", .detail.as_ref().map(|it| format!(" ({it})")).unwrap_or_default())]
pub(crate) struct Error {
    pub(crate) reason: Reason,
    /// The store's own message, or another explanation.
    pub(crate) detail: Option<String>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Reason {
    #[error("{0}")]
    Options(String),
    #[error("cannot be read: {0}")]
    Io(String),
    #[error("the read was cancelled")]
    Cancelled,
    #[error("was replaced or cut short after it was listed: run again")]
    Changed,
    #[error(
        "no credentials: set {0}, or the store option skip_signature=true for a public bucket, or \
         instance_credentials=true to let this machine's cloud metadata service supply them"
    )]
    NoCredentials(&'static str),
    #[error("the endpoint is plain HTTP: use HTTPS, or set the store option allow_http=true")]
    PlainHttp,
    #[error("the store's settings are not valid")]
    Settings,
    #[error("the store refused access: check the credentials and the region")]
    Refused,
    #[error("the store does not have it, or no longer")]
    NotFound,
    #[error("a request to the store failed")]
    Failed,
}

impl Reason {
    pub(super) fn detailed(self, detail: impl fmt::Display) -> Error {
        Error { reason: self, detail: Some(long_excerpt(&detail.to_string())) }
    }
}

impl From<Reason> for Error {
    fn from(reason: Reason) -> Self {
        Self { reason, detail: None }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error.reason {
            Reason::NotFound => Self::new(io::ErrorKind::NotFound, error),
            _ => Self::other(error),
        }
    }
}
