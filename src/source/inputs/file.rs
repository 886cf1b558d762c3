//! Opening one input: a local file, an object, standard input or a program's output.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use bytes::Bytes;
use rustix::fs::FileType;

use crate::io::decode::Stream;
use crate::io::object_store::{Object, ObjectStream, Pending};
use crate::source::command::Output;
use crate::source::error::{Error, Reason};

/// One file or object.
pub(in crate::source) struct Input {
    /// Its size when it was listed. A pipe has none.
    pub(in crate::source) size: Option<u64>,
    pub(super) origin: Origin,
}

pub(super) enum Origin {
    Stdin,
    /// A running program, with its name.
    Program(Box<Output>, String),
    /// With the inode that the file had when it was listed.
    Local(PathBuf, u64),
    /// With the request for its first bytes, if that has been sent ahead.
    Remote(Object, Option<Pending<Bytes>>),
}

impl Input {
    pub(in crate::source) fn of_program(output: Output, program: &str) -> Self {
        Self { size: None, origin: Origin::Program(Box::new(output), program.into()) }
    }

    pub(in crate::source) fn name(&self) -> String {
        match &self.origin {
            Origin::Stdin => "standard input".into(),
            Origin::Program(_, name) => format!("the output of {name}"),
            Origin::Local(path, _) => path.display().to_string(),
            Origin::Remote(object, _) => object.url(),
        }
    }

    /// Whether its end says nothing about whether its writer has finished.
    pub(in crate::source) fn is_bare_pipe(&self) -> bool {
        match self.origin {
            Origin::Stdin => rustix::fs::fstat(io::stdin())
                .is_ok_and(|it| !FileType::from_raw_mode(it.st_mode).is_file()),
            Origin::Local(..) => self.size.is_none(),
            Origin::Program(..) | Origin::Remote(..) => false,
        }
    }

    /// Requests an object's first bytes, so that they are there when it is opened.
    pub(in crate::source) fn prefetch(&mut self) {
        if let Origin::Remote(object, start @ None) = &mut self.origin {
            *start = Some(object.fetch_start());
        }
    }

    /// Returns its bytes as a stream. Unless it is a pipe, they can also be read at any offset.
    pub(in crate::source) fn open(self) -> Result<(Stream, Option<Seekable>), Error> {
        let (stream, access): (Stream, _) = match self.origin {
            Origin::Stdin => (Box::new(io::stdin()), None),
            Origin::Program(output, _) => (output, None),
            Origin::Local(path, inode) => {
                let file = File::open(path)?;
                // After a log is rotated, its rows are under a name that may not have been listed.
                if file.metadata()?.ino() != inode {
                    return Err(Reason::Changed.into());
                }
                (Box::new(file.try_clone()?), Some(Access::Local(file)))
            }
            Origin::Remote(object, start) => {
                let start = start.unwrap_or_else(|| object.fetch_start()).wait()?;
                let stream = ObjectStream::new(object.clone(), start.clone());
                (Box::new(stream), Some(Access::Remote { object, start }))
            }
        };
        Ok((stream, self.size.zip(access).map(|(size, access)| Seekable { size, access })))
    }
}

/// An open file that can be read anywhere.
pub(in crate::source) struct Seekable {
    pub(in crate::source) size: u64,
    access: Access,
}

enum Access {
    Local(File),
    Remote { object: Object, start: Bytes },
}

impl Seekable {
    /// Gives the whole range, or an error.
    pub(in crate::source) fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        match &self.access {
            Access::Local(file) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                file.read_exact_at(&mut bytes, range.start).map_err(|error| {
                    match error.kind() {
                        io::ErrorKind::UnexpectedEof => Reason::Changed.into(),
                        _ => Error::from(error),
                    }
                })?;
                Ok(bytes.into())
            }
            Access::Remote { start, .. } if range.end <= start.len() as u64 => {
                Ok(start.slice(range.start as usize..range.end as usize))
            }
            Access::Remote { object, .. } => Ok(object.read(range)?),
        }
    }
}
