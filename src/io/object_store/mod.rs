//! Listing, reading and writing objects in S3, Google Cloud Storage and Azure Blob Storage.
//!
//! An object is read in ranges, each of which must come from the version that was listed. So a
//! slow consumer holds no connection open, and a failure is an error, never a short read.

mod bucket;
mod connect;
mod error;
mod location;
mod object;
mod settings;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use bucket::{Bucket, Pending};
pub(crate) use error::{Error, Reason};
pub(crate) use location::{Location, without_secrets};
pub(crate) use object::{Object, ObjectStream};
pub(crate) use settings::StoreOptions;
pub(crate) use writer::ObjectWriter;
