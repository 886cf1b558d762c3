//! Every limit that bloomgate enforces, with its reason.
//!
//! A later release may loosen a limit, but will not tighten one.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

// Requests

/// Bytes in a filter's name. It must fit in a file name beside an id and a log position.
pub const NAME_BYTES_MAX: usize = 128;
/// Bytes in an item or a scope: room for the longest URL that web servers commonly take.
pub const KEY_BYTES_MAX: usize = 8 * KIB;
/// Keys in a batch, and in all the batches of one `InsertMany`. A batch runs on one thread
/// without yielding, so this bounds how long it can hold up others to some milliseconds.
pub const BATCH_KEYS_MAX: usize = 100_000;
/// Batches in one `InsertMany`.
pub const BATCHES_MAX: usize = 10_000;
/// Bytes in one encoded request: 10,000 keys of 800 bytes.
pub const MESSAGE_BYTES_MAX: usize = 8 * MIB;
/// Top-level protobuf fields in one request. An empty field takes 2 bytes on the wire and over
/// 100 in memory, so they are counted before the request is decoded.
pub const MESSAGE_FIELDS_MAX: usize = 5 * BATCH_KEYS_MAX;
/// Sources in one merge.
pub const MERGE_SOURCES_MAX: usize = 1_000;
/// Filters in one page of a listing.
pub const PAGE_SIZE_MAX: usize = 1_000;

// Server

/// Filters on one server. Each costs up to 1 KiB outside the memory budget.
pub const FILTERS_MAX: usize = 100_000;
/// Calls in flight on one connection. HTTP/2 makes the client queue the rest.
pub const CONNECTION_CALLS_MAX: u32 = 1_024;
/// Open `ContainsStream` and `InsertStream` calls on one server.
pub const STREAMS_MAX: usize = 4_096;
/// Batches of one `InsertStream` that are applied but not yet answered.
pub const STREAM_BATCHES_IN_FLIGHT_MAX: usize = 64;
/// Administrative calls that run at once; more wait their turn. Each has a thread, and rotations
/// and allocations need threads from the same pool.
pub(crate) const ADMIN_CALLS_MAX: usize = 64;
/// Exports and restores under way. Each has a thread.
pub const TRANSFERS_MAX: usize = 16;
/// How long an export or a restore waits for its client, since it holds a filter's memory.
pub const TRANSFER_STALL_MAX: Duration = Duration::from_secs(60);
/// Filters with series of their own in one scrape; the largest are chosen.
pub const METRICS_FILTERS_MAX: usize = 1_000;

// The log

/// Bytes of inserts that wait for the log. Further inserts wait their turn.
pub(crate) const LOG_QUEUE_BYTES_MAX: usize = 32 * MIB;
/// Bytes written to the log between two syncs, give or take one record.
pub(crate) const LOG_GROUP_BYTES_MAX: usize = 4 * MIB;
/// The length at which a log file is ended.
pub(crate) const LOG_FILE_BYTES: usize = 32 * MIB;
/// The most of a log file that is read. Recovery holds one file in memory at a time.
pub(crate) const LOG_FILE_BYTES_MAX: usize = 64 * MIB;

// Specs

/// A filter's capacity in keys. At 1% this many would take over a terabyte.
pub const CAPACITY_MAX: u64 = 1_000_000_000_000;
/// The lowest target rate. 64-bit hashes reach it for no more than 1.8 million keys.
pub const RATE_MIN: f64 = 1e-12;
/// The highest target rate. Anything above is more likely a percentage than a fraction.
pub const RATE_MAX: f64 = 0.5;
/// The shortest rotation period, and so the shortest retention.
pub const ROTATE_EVERY_MIN: Duration = Duration::from_secs(1);
/// The longest retention: 100 years, which keeps time arithmetic far from overflow.
pub const RETENTION_MAX: Duration = Duration::from_secs(36_500 * 86_400);
/// Generations in a window. Each costs a lookup one cache miss.
pub const GENERATIONS_MAX: u32 = 64;
/// Shards in a filter.
pub const SHARDS_MAX: u32 = 1_024;

// Filters

/// Live segments in a filter. At the limit it stops growing and reports its worse rate.
pub const SEGMENTS_MAX: usize = 512;
/// Blocks in a segment (256 GiB). Beyond this, the hash bits that choose the block would
/// overlap the 32 that choose bits within it.
pub const BLOCKS_MAX: u64 = 1 << 32;
/// Blocks that one key may touch.
pub const BLOCKS_PER_KEY_MAX: u32 = 8;
/// How far an event's time may be ahead of the server's clock.
pub const CLOCK_SKEW_MAX: Duration = Duration::from_secs(60);
/// The earliest event time, 2000-01-01 UTC, as time since the Unix epoch. Earlier ones are
/// nearly always in the wrong unit.
pub const EVENT_TIME_MIN: Duration = Duration::from_secs(946_684_800);

// The burstiest window must leave room for growth.
const _: () = assert!(SEGMENTS_MAX >= 4 * GENERATIONS_MAX as usize);
// A full batch of 64-byte keys must fit in a message.
const _: () = assert!(BATCH_KEYS_MAX * 66 < MESSAGE_BYTES_MAX);
// The last group must fit in a file, and the largest insert in the queue.
const _: () =
    assert!(LOG_FILE_BYTES + 2 * (LOG_GROUP_BYTES_MAX + BATCH_KEYS_MAX * 8) < LOG_FILE_BYTES_MAX);
const _: () = assert!(2 * BATCH_KEYS_MAX * 8 < LOG_QUEUE_BYTES_MAX);
