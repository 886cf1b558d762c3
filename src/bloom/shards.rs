//! Shards: ranges of one block space, and the unit of parallel work on it.
//!
//! A key's block does not depend on them, so their number can change without moving a bit.

use std::sync::LazyLock;
use std::thread;

use parking_lot::Mutex;

use crate::limits::SHARDS_MAX;

/// Less than this is not worth a shard of its own.
const SHARD_BYTES_MIN: u64 = 1 << 20;
/// More shards than cores lets a thread that finishes early take over work.
const SHARDS_PER_CORE: usize = 4;
/// Below this, starting threads takes about as long as the work.
const PARALLEL_BYTES_MIN: u64 = 16 << 20;

static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

/// The number of shards for an array of this size on this machine.
pub(crate) fn default_shards(bytes: u64) -> u32 {
    let most = (*CORES * SHARDS_PER_CORE).min(SHARDS_MAX as usize);
    (bytes / SHARD_BYTES_MIN).clamp(1, most as u64) as u32
}

/// Runs `work` on every shard, on several threads if their `bytes` in all are worth it.
/// The results come in no particular order.
pub(crate) fn map_shards<Shard, Output: Send>(
    shards: impl ExactSizeIterator<Item = Shard> + Send,
    bytes: u64,
    work: impl Fn(Shard) -> Output + Sync,
) -> Vec<Output> {
    let threads = if bytes < PARALLEL_BYTES_MIN { 1 } else { shards.len().min(*CORES) };
    let (queue, outputs) = (Mutex::new(shards), Mutex::new(Vec::new()));
    let drain = || {
        for shard in std::iter::from_fn(|| queue.lock().next()) {
            let output = work(shard);
            outputs.lock().push(output);
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            // If no thread can be had, this one does the work.
            let _ = thread::Builder::new().spawn_scoped(scope, drain);
        }
        drain();
    });
    outputs.into_inner()
}
