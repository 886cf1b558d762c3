//! What commands take in: the flags that several share, typed values, and standard input.

pub(super) mod confirm;
pub(super) mod connection;
pub(super) mod decoding_flags;
pub(super) mod export_file;
pub(super) mod from_flags;
pub(super) mod items;
pub(super) mod line_batches;
mod lines;
pub(super) mod local;
pub(super) mod lookup_target;
mod other_files;
pub(super) mod parse;
pub(super) mod redis_flags;
pub(super) mod source_flags;
pub(super) mod spec_flags;
pub(super) mod usage;
