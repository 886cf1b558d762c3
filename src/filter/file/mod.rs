//! A filter as a file. Exports and snapshots are this one format; see `docs/formats.md`.
//!
//! A header lists the segments and the tables of slots. Their bits follow in checksummed chunks, and
//! then any removals and layers. The key counts come last, since inserts go on while the bits are copied.

mod chains;
mod header;
mod layers;
mod read;
mod removals;
mod write;

pub(crate) use header::{Header, Origin};
pub(crate) use write::Image;

/// Fits in the L2 cache, so a chunk is summed while it is still there from being copied.
const CHUNK_BYTES: usize = 256 << 10;
