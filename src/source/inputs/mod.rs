//! From the names that the user gave to the list of files to read.

mod local;
mod remote;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::error::{Error, Reason};
use super::options::Source;
use crate::io::decode::Stream;
use crate::io::object_store::{Location, Object, ObjectStream, Pending};
use crate::limits::SOURCE_FILES_MAX;
use local::LocalFile;
use remote::Stores;

pub(super) const STDIN: &str = "-";

/// One file or object.
pub(super) struct Input {
    /// As listed. A pipe has none.
    pub(super) size: Option<u64>,
    pub(super) origin: Origin,
}

pub(super) enum Origin {
    Stdin,
    Local(LocalFile),
    /// With the request for its first bytes, if that has been sent ahead.
    Remote(Object, Option<Pending<Bytes>>),
}

impl Input {
    pub(super) fn name(&self) -> String {
        match &self.origin {
            Origin::Stdin => "standard input".into(),
            Origin::Local(file) => file.path.display().to_string(),
            Origin::Remote(object, _) => object.url(),
        }
    }

    pub(super) fn prefetch(&mut self) {
        if let Origin::Remote(object, start @ None) = &mut self.origin {
            *start = Some(object.fetch_start());
        }
    }

    /// Its bytes in order and, unless it is a pipe, in any order.
    pub(super) fn open(self) -> Result<(Stream, Option<Seekable>), Error> {
        let (stream, access): (Stream, _) = match self.origin {
            Origin::Stdin => (Box::new(io::stdin()), None),
            Origin::Local(file) => {
                let file = file.open()?;
                (Box::new(file.try_clone()?), Some(Access::Local(file)))
            }
            Origin::Remote(object, start) => {
                let start = start.unwrap_or_else(|| object.fetch_start()).wait()?;
                let stream = ObjectStream::from_start(object.clone(), start.clone());
                (Box::new(stream), Some(Access::Remote { object, start }))
            }
        };
        Ok((stream, self.size.zip(access).map(|(size, access)| Seekable { size, access })))
    }
}

/// An open file that can be read anywhere.
pub(super) struct Seekable {
    size: u64,
    access: Access,
}

enum Access {
    Local(File),
    Remote { object: Object, start: Bytes },
}

impl Seekable {
    pub(super) fn size(&self) -> u64 {
        self.size
    }

    /// Gives the whole range, or an error.
    pub(super) fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        match &self.access {
            Access::Local(file) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                match file.read_exact_at(&mut bytes, range.start) {
                    Ok(()) => Ok(bytes.into()),
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                        Err(Reason::Changed.into())
                    }
                    Err(error) => Err(error.into()),
                }
            }
            Access::Remote { start, .. } if range.end <= start.len() as u64 => {
                Ok(start.slice(range.start as usize..range.end as usize))
            }
            Access::Remote { object, .. } => Ok(object.read(range)?),
        }
    }
}

/// The inputs found so far.
pub(super) struct Listing<'a> {
    inputs: Vec<Input>,
    pub(super) cancel: &'a CancellationToken,
}

impl Listing<'_> {
    pub(super) fn len(&self) -> usize {
        self.inputs.len()
    }

    pub(super) fn push(&mut self, input: Input) -> Result<(), Error> {
        if self.inputs.len() == SOURCE_FILES_MAX {
            return Err(Reason::TooManyFiles.into());
        }
        self.inputs.push(input);
        Ok(())
    }
}

pub(super) fn check_cancelled(cancel: &CancellationToken) -> Result<(), Error> {
    if cancel.is_cancelled() { Err(Reason::Cancelled.into()) } else { Ok(()) }
}

/// Finds the mistakes in the inputs' names and the store options.
pub(super) fn check(source: &Source) -> Result<(), String> {
    let mut providers = Vec::new();
    for input in &source.inputs {
        if input.is_empty() {
            return Err("an input's name is empty".into());
        }
        providers.extend(Location::parse(input)?.map(|location| location.provider));
    }
    source.store.check(&providers)
}

/// Every name must lead to a file: one that does not is more likely a typo than an empty log.
pub(super) fn list(source: &Source, cancel: &CancellationToken) -> Result<Vec<Input>, Error> {
    let mut listing = Listing { inputs: Vec::new(), cancel };
    let mut stores = Stores::new(&source.store, cancel);
    for input in &source.inputs {
        let before = listing.len();
        let listed = match Location::parse(input).map_err(Reason::Options)? {
            Some(location) => stores.list(&location, &mut listing),
            None if input == STDIN => listing.push(Input { size: None, origin: Origin::Stdin }),
            None => local::list(&source.folder, input, &mut listing),
        };
        listed.map_err(|error| error.in_file(input))?;
        if listing.len() == before {
            return Err(Error::from(Reason::NoFiles).in_file(input));
        }
    }
    Ok(listing.inputs)
}
