//! Work that a server does by itself.

pub(crate) mod ingest;
pub(crate) mod rebuild;
pub(crate) mod reconciler;
pub(crate) mod schedule;
pub(crate) mod scheduler;
