//! Plain values that the layers above pass to each other.

mod admin;
mod export;
mod keys;
mod partition;
mod rebuild;
mod redis;
mod removal;
mod replies;
mod rows;
mod transfer;

pub use admin::{Created, FilterInfo, Rebuilt, SnapshotReport, Update};
pub use partition::merge_tokens;
pub use rebuild::{RebuildFailure, RebuildOptions, RebuildRun, RebuildStatus};
pub use removal::{Erasure, Removed};
pub use replies::{InsertReply, NewItems, Outcomes, RowsInserted};
pub use rows::Rows;

pub(crate) use admin::Page;
pub(crate) use export::{partitioned_export_header, read_parts, verify_export, verify_part};
pub(crate) use keys::{Insert, Items, Keys, Lookup};
pub(crate) use partition::{
    ADDRESSEE_HEADER, ANY_CLUSTER, Partition, addressee, partition_of, preference, split_rows,
};
pub(crate) use redis::{Conditions, Dump, LayerPart, SetExpiry};
pub(crate) use removal::Remove;
pub(crate) use transfer::{ExportPart, RebuildEvent, RebuildStep, RestorePart, RowCounts};
