//! Objects in S3, Google Cloud Storage and Azure Blob Storage.
//!
//! An object is read in ranges, each of which must come from the version that was listed. So a
//! slow consumer holds no connection open, and a failure is an error, never a short read.

mod bucket;
mod connect;
mod list;
mod location;
mod object;
mod settings;
mod snapshot_store;
#[cfg(test)]
mod tests;
mod upload;

pub(super) use bucket::Pending;
pub(super) use list::Stores;
pub(super) use location::{Location, without_secrets};
pub(super) use object::{Object, ObjectStream};
pub(super) use settings::StoreOptions;
pub(super) use snapshot_store::BucketSnapshots;
