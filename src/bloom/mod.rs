//! Blocked, atomic Bloom filters of a fixed size.
//!
//! A key is hashed once. The hash picks a 64-byte block and one bit in each of the block's eight
//! words, so a lookup costs one cache miss. Any number of threads may insert and look up at once.
//!
//! ```
//! use bloomgate::bloom::{BloomFilter, Shape};
//!
//! let seen = BloomFilter::new(Shape::for_capacity(1_000_000, 0.01)?, 7)?;
//! seen.insert(("user-1", 1074638));
//!
//! let mut maybe = Vec::new();
//! seen.contains_batch("user-1", &["1074638", "0104257"], &mut maybe);
//! assert_eq!(maybe, [true, false]);
//! # Ok::<(), bloomgate::bloom::Error>(())
//! ```

#![allow(unsafe_code)]

mod bits;
mod block;
mod bloom_filter;
pub(crate) mod classic;
mod digits;
mod id_hash;
mod insert;
mod key;
mod key_hash;
mod layout;
mod lookup;
mod packing;
mod pool;
mod shards;
mod simd;
mod sizing;
pub(crate) mod slots;
#[cfg(test)]
mod tests;

pub use block::MergeOp;
pub use bloom_filter::BloomFilter;
pub use key::{Key, KeyHasher};
pub use key_hash::KeyHash;
pub use simd::Kernel;
pub use sizing::Shape;

pub(crate) use bits::{Bits, SAMPLE_BLOCKS};
pub(crate) use block::Blocks;
pub(crate) use lookup::{CHUNK_KEYS, mark_present};
pub(crate) use packing::Packing;
pub(crate) use shards::{default_shards, map_shards};

use crate::limits::{BLOCKS_MAX, BLOCKS_PER_KEY_MAX};

/// Why a filter could not be sized, allocated or merged, or a kernel could not be selected.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The target rate is not between 0 and 1.
    #[error("the false-positive rate is {0}; it must be above 0 and below 1")]
    Rate(f64),
    /// The capacity is zero.
    #[error("the capacity is 0; it must be at least 1")]
    ZeroCapacity,
    /// The number of blocks, given or calculated, is out of range.
    #[error("the filter has {0} blocks; it must have 1 to {BLOCKS_MAX}")]
    Blocks(u64),
    /// The number of blocks per key is out of range.
    #[error("the filter has {0} blocks per key; it must have 1 to {BLOCKS_PER_KEY_MAX}")]
    BlocksPerKey(u32),
    /// The operating system refused the allocation of this many bytes.
    #[error("the system refused to allocate {0} bytes")]
    OutOfMemory(u64),
    /// The two filters of a merge put the same key in different places.
    #[error("filters of different shapes or seeds cannot be merged")]
    Unmergeable,
    /// No kernel of this name runs on this CPU and passes its self-check.
    #[error("there is no kernel {name:?} for this CPU; choose from {}", available.join(", "))]
    #[non_exhaustive]
    NoSuchKernel {
        /// The name that was asked for.
        name: String,
        /// The names that would do.
        available: Vec<&'static str>,
    },
    /// The process already uses the kernel of this name.
    #[error("the {0} kernel is already in use; select another before the first filter is made")]
    KernelInUse(&'static str),
}
