//! Why a source could not be read, and where.

mod reason;

use std::{fmt, io};

use tokio_util::sync::CancellationToken;

use crate::io::lines::LineError;
use crate::io::object_store;
use crate::io::show::{excerpt, long_excerpt};
pub(super) use reason::Reason;

/// A failure to read, or a bad row.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) struct Error(Box<Parts>);

#[derive(Clone, Debug, PartialEq)]
struct Parts {
    file: Option<String>,
    place: Option<Place>,
    reason: Reason,
    /// The only part that may quote the file.
    detail: Option<String>,
    /// The value of `--max-bad-rows`, if this is the bad row that went past it.
    bad_rows_allowed: Option<u64>,
    /// The file has given no row, and may only lie beside those that do, as a manifest does.
    may_be_side_file: bool,
}

/// A position in a file, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    Line(u64),
    Row(u64),
}

impl Reason {
    /// Adds the text that caused it.
    #[cold]
    pub(super) fn found(self, value: &[u8]) -> Error {
        self.detailed(format!("found \"{}\"", excerpt(value)))
    }

    /// Adds an explanation that may quote the file, such as another crate's.
    #[cold]
    pub(super) fn detailed(self, detail: impl fmt::Display) -> Error {
        let mut error = Error::from(self);
        error.0.detail = Some(long_excerpt(&detail.to_string()));
        error
    }
}

impl Error {
    /// The message without any of the file's contents, for those who may not read the file.
    pub(crate) fn without_values(&self) -> String {
        Self(Box::new(Parts { detail: None, ..(*self.0).clone() })).to_string()
    }

    pub(super) fn reason(&self) -> &Reason {
        &self.0.reason
    }

    pub(super) fn at(mut self, place: Place) -> Self {
        self.0.place.get_or_insert(place);
        self
    }

    pub(super) fn too_many(mut self, bad_rows_allowed: u64) -> Self {
        self.0.bad_rows_allowed = Some(bad_rows_allowed);
        self
    }

    /// Suggests leaving the file out, unless it is merely damaged or cannot be fetched.
    pub(super) fn of_possible_side_file(mut self) -> Self {
        use Reason::{AvroCodec, AvroLimit, BrokenArray, Cancelled, Changed, Damaged, Io, Store};
        self.0.may_be_side_file = !matches!(
            self.0.reason,
            AvroCodec
                | AvroLimit
                | BrokenArray
                | Cancelled
                | Changed
                | Damaged(_)
                | Io(_)
                | Store(_)
        );
        self
    }

    pub(super) fn in_file(mut self, name: &str) -> Self {
        self.0.file.get_or_insert_with(|| long_excerpt(name));
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Parts { file, place, reason, detail, bad_rows_allowed, may_be_side_file } = &*self.0;
        match (file, place) {
            (Some(file), Some(Place::Line(line))) => write!(f, "{file}, line {line}: {reason}")?,
            (Some(file), Some(Place::Row(row))) => write!(f, "{file}, row {row}: {reason}")?,
            (Some(file), None) => write!(f, "{file}: {reason}")?,
            (None, _) => write!(f, "{reason}")?,
        }
        if let Some(detail) = detail {
            write!(f, " ({detail})")?;
        }
        if *may_be_side_file {
            f.write_str("; --exclude can leave out a file that has no rows")?;
        }
        match bad_rows_allowed {
            None => Ok(()),
            Some(0) => f.write_str("; --max-bad-rows can skip bad rows"),
            Some(allowed) => write!(f, "; that is more bad rows than --max-bad-rows {allowed}"),
        }
    }
}

impl From<Reason> for Error {
    #[cold]
    fn from(reason: Reason) -> Self {
        let parts = Parts {
            file: None,
            place: None,
            reason,
            detail: None,
            bad_rows_allowed: None,
            may_be_side_file: false,
        };
        Self(Box::new(parts))
    }
}

impl From<object_store::Error> for Error {
    fn from(cause: object_store::Error) -> Self {
        let mut error = Self::from(Reason::Store(cause.reason));
        error.0.detail = cause.detail;
        error
    }
}

impl From<LineError> for Error {
    fn from(error: LineError) -> Self {
        match error {
            LineError::Read(error) => error.into(),
            LineError::TooLong { line } => Self::from(Reason::RecordTooLong).at(Place::Line(line)),
        }
    }
}

/// A `Read` adapter must return an `io::Error`, so it wraps our errors in one. This undoes that.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let ours =
            error.downcast().or_else(|it| it.downcast::<object_store::Error>().map(Self::from));
        ours.unwrap_or_else(|error| Reason::Io(error.to_string()).into())
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

pub(super) fn check_cancelled(cancel: &CancellationToken) -> Result<(), Error> {
    if cancel.is_cancelled() { Err(Reason::Cancelled.into()) } else { Ok(()) }
}
