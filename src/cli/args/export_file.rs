//! An export that a command is given to read.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use super::other_files::{self, HEAD_BYTES};
use crate::cli::Error;
use crate::model::verify_export;
use crate::store::{self, check_not_one_partition};

/// A file that starts like an export.
pub(crate) struct ExportFile {
    /// The bytes that have been read to tell that.
    pub(crate) head: Vec<u8>,
    pub(crate) rest: File,
}

impl ExportFile {
    /// `-` is standard input, and `piped` is how the command is told to read that. A file that will
    /// not do gives [`Error::Failed`], with a reason that does not name the file.
    pub(crate) fn open(path: &Path, piped: &str) -> Result<Self, Error> {
        let failed = |cause: io::Error| Error::Failed(cause.to_string());
        let rest = if is_standard_input(path) {
            io::stdin().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::open(path)
        };
        let rest = rest.map_err(failed)?;
        if rest.is_terminal() {
            let problem = "an export cannot be typed at a terminal; name a file, or pipe one in";
            return Err(Error::Usage(problem.into()));
        }
        if rest.metadata().is_ok_and(|file| file.is_dir()) {
            let problem = "it is a directory; name an export in it, or a data folder with --local";
            return Err(Error::Failed(problem.into()));
        }
        let target = path.canonicalize().unwrap_or_else(|_| path.into());
        check_not_one_partition(&target).map_err(Error::Failed)?;
        let mut head = Vec::new();
        (&rest).take(HEAD_BYTES).read_to_end(&mut head).map_err(failed)?;
        match other_files::explain(&head, piped) {
            Some(problem) => Err(Error::Failed(problem)),
            None => Ok(Self { head, rest }),
        }
    }

    /// `None` for a pipe.
    pub(crate) fn bytes(&self) -> Option<u64> {
        self.rest.metadata().ok().filter(|file| file.is_file()).map(|file| file.len())
    }

    pub(crate) fn reader(&self) -> impl Read {
        self.head.as_slice().chain(&self.rest)
    }

    /// Checks every byte, and returns the number of partitions.
    pub(crate) fn verify(&self) -> Result<u32, Error> {
        verify_export(self.reader())
            .map_err(|error| Error::Failed(store::Error::from(error).to_string()))
    }
}

pub(crate) fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// What messages call the file.
pub(crate) fn shown(path: &Path) -> String {
    if is_standard_input(path) { "standard input".into() } else { path.display().to_string() }
}
