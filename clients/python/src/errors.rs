//! The exceptions of `bloomgate.errors`, and which failure becomes which.

use std::io;
use std::path::{Path, PathBuf};

use bloomgate::client::{self, ErrorKind};
use bloomgate::filter;
use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use crate::classes;

/// What can be made without the GIL, and raised later.
pub(crate) enum Failure {
    Call(client::Error),
    Filter(filter::Error),
    File(PathBuf, io::Error),
    /// An exception's class, and its message.
    Named(&'static str, String),
}

impl Failure {
    pub(crate) fn invalid(message: String) -> Self {
        Self::Named("InvalidArgumentError", message)
    }

    pub(crate) fn of_file(path: &Path) -> impl Fn(io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |cause| Self::File(path.clone(), cause)
    }
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        Self::Call(error)
    }
}

impl From<filter::Error> for Failure {
    fn from(error: filter::Error) -> Self {
        Self::Filter(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        let (class, message) = match failure {
            Failure::Call(error) if error.kind() == ErrorKind::Io => {
                return PyOSError::new_err(error.to_string());
            }
            Failure::Call(error) => (class_of(error.kind()), error.to_string()),
            Failure::Filter(error @ filter::Error::Invalid { .. }) => {
                ("InvalidArgumentError", error.to_string())
            }
            Failure::Filter(error) => ("ResourceExhaustedError", error.to_string()),
            Failure::File(path, cause) => return os_error(path, cause),
            Failure::Named(class, message) => (class, message),
        };
        Python::attach(|py| {
            let made = classes::class(py, class).and_then(|it| it.call1((message,)));
            made.map_or_else(|error| error, PyErr::from_value)
        })
    }
}

fn class_of(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::Unreachable => "UnreachableError",
        ErrorKind::NotFound => "NotFoundError",
        ErrorKind::AlreadyExists => "AlreadyExistsError",
        ErrorKind::InvalidArgument => "InvalidArgumentError",
        ErrorKind::ResourceExhausted => "ResourceExhaustedError",
        ErrorKind::Unavailable => "UnavailableError",
        ErrorKind::FailedPrecondition => "FailedPreconditionError",
        ErrorKind::Aborted => "AbortedError",
        ErrorKind::DeadlineExceeded => "DeadlineExceededError",
        ErrorKind::Unauthenticated => "UnauthenticatedError",
        ErrorKind::PermissionDenied => "PermissionDeniedError",
        _ => "Error",
    }
}

/// Given an `errno`, Python picks the subclass, such as `FileNotFoundError`.
fn os_error(path: PathBuf, cause: io::Error) -> PyErr {
    match cause.raw_os_error() {
        Some(errno) => PyOSError::new_err((errno, cause.kind().to_string(), path.into_os_string())),
        // An exception from a signal's handler travels inside the error, and comes out as it was.
        None if cause.get_ref().is_some_and(|inner| inner.is::<PyErr>()) => cause.into(),
        None => PyOSError::new_err(format!("{}: {cause}", path.display())),
    }
}
