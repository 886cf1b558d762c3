//! Where replicas keep the snapshots that they share.

mod bucket;
mod folder;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};

pub(crate) use folder::open_snapshot_store;

/// Named objects under one prefix of a store. Names have no `/`. Every method blocks, for a
/// bounded time, and no error holds a secret.
pub(crate) trait SnapshotStore: Send + Sync {
    /// Where it is, for messages.
    fn location(&self) -> &str;

    /// All names, in any order.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Makes an object of what `write` writes, in bounded memory. It appears whole and durable
    /// if this succeeds, and never in part.
    fn put(
        &self,
        name: &str,
        write: &mut dyn FnMut(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()>;

    /// Streams an object. One that is not there is `NotFound`, here or at a read.
    fn get(&self, name: &str) -> io::Result<Box<dyn Read + '_>>;

    /// It succeeds too if there is no such object.
    fn delete(&self, name: &str) -> io::Result<()>;
}
