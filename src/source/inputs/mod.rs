//! From the names that the user gave to the list of files to read.

mod file;
mod local;
mod remote;

use std::collections::btree_map::{BTreeMap, Entry};

use tokio_util::sync::CancellationToken;

use super::error::{Error, Reason};
use super::options::{STDIN, Source};
use crate::io::object_store::{Bucket, Location};
use crate::limits::SOURCE_FILES_MAX;
use file::Origin;
pub(super) use file::{Input, Seekable};

/// The inputs found so far.
struct Listing<'a> {
    inputs: Vec<Input>,
    cancel: &'a CancellationToken,
}

impl Listing<'_> {
    fn push(&mut self, input: Input) -> Result<(), Error> {
        if self.inputs.len() == SOURCE_FILES_MAX {
            return Err(Reason::TooManyFiles.into());
        }
        self.inputs.push(input);
        Ok(())
    }
}

/// Lists the files of every input. An input with no file is an error, since it is more likely a
/// typo than an empty log.
pub(super) fn list(source: &Source, cancel: &CancellationToken) -> Result<Vec<Input>, Error> {
    let mut listing = Listing { inputs: Vec::new(), cancel };
    // Each bucket is connected once, however many inputs name it.
    let mut buckets = BTreeMap::new();
    for input in &source.inputs {
        let before = listing.inputs.len();
        let listed = match Location::parse(input).map_err(Reason::Options)? {
            Some(location) => {
                let bucket = match buckets.entry(location.bucket_url()) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => {
                        let bucket = Bucket::connect(&location, &source.store, cancel.clone());
                        new.insert(bucket.map_err(|error| Error::from(error).in_file(input))?)
                    }
                };
                remote::list(bucket, location.key, &mut listing)
            }
            None if input == STDIN => listing.push(Input { size: None, origin: Origin::Stdin }),
            None => local::list(&source.folder, input, &mut listing),
        };
        listed.map_err(|error| error.in_file(input))?;
        if listing.inputs.len() == before {
            return Err(Error::from(Reason::NoFiles).in_file(input));
        }
    }
    Ok(listing.inputs)
}
