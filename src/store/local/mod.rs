//! The backend that keeps a store in a data folder: a write-ahead log, checkpoints and recovery.

pub(super) mod checkpoint;
pub(super) mod disk;
pub(super) mod folder;
mod jumps;
pub(super) mod kept_log;
pub(super) mod lock;
pub(super) mod manifest;
pub(super) mod options;
pub(super) mod recovery;
mod snapshot;
mod space;
mod wal;
