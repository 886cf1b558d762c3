//! Every limit that bloomgate enforces, with its reason.
//!
//! A later release may loosen a limit on input, but will not tighten one.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

// Requests

/// Bytes in a filter's name. It must fit in a file name beside an id and a log position.
pub const NAME_BYTES_MAX: usize = 128;
/// Bytes in an item or a scope: room for the longest URL that web servers commonly take.
pub const KEY_BYTES_MAX: usize = 8 * KIB;
/// Keys in a batch, and in all the batches of one `InsertMany`. An insert runs on one thread
/// without yielding, so this bounds how long it can hold up others to some milliseconds.
pub const BATCH_KEYS_MAX: usize = 100_000;
/// Batches in one `InsertMany`.
pub const BATCHES_MAX: usize = 10_000;
/// Bytes in one encoded request: 10,000 keys of 800 bytes.
pub const MESSAGE_BYTES_MAX: usize = 8 * MIB;
/// Top-level protobuf fields in one request. An empty field takes 2 bytes on the wire and over
/// 100 in memory, so they are counted before the request is decoded.
pub const MESSAGE_FIELDS_MAX: usize = 5 * BATCH_KEYS_MAX;
/// Bytes in an `after_token`: room for a part from every partition.
pub const AFTER_TOKEN_BYTES_MAX: usize = 16 * KIB;
/// Filters in one `ContainsAny`. The answers of each to a full batch must fit in the 4 MiB that
/// clients take.
pub const LOOKUP_FILTERS_MAX: usize = 32;
/// Sources in one merge.
pub const MERGE_SOURCES_MAX: usize = 1_000;
/// Filters in one page of a listing.
pub const PAGE_SIZE_MAX: usize = 1_000;

// Server

/// Filters on one server. Each costs 1 to 3 KiB outside the memory budget.
pub const FILTERS_MAX: usize = 100_000;
/// Filters that one of the four rounds of upkeep a second visits, beside those that are due.
pub(crate) const UPKEEP_PAGE_FILTERS_MAX: usize = 1_000;
/// Large lookups of one connection that are decoded at once, since a list of keys can take more
/// memory than its message. Further ones wait their turn.
pub(crate) const LARGE_LOOKUPS_MAX: usize = 2;
/// Calls in flight on one connection. HTTP/2 makes the client queue the rest.
pub(crate) const CONNECTION_CALLS_MAX: u32 = 1_024;
/// Health and reflection calls in flight on one connection, which no other limit counts.
pub(crate) const STANDARD_CALLS_MAX: usize = 16;
/// Bytes in a call's headers.
pub const HEADER_BYTES_MAX: u32 = 16 << 10;
/// How long a new connection may take over TLS, and again over HTTP's opening.
pub(crate) const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);
/// The least setting for bytes in flight: room for two messages of the largest size.
pub const IN_FLIGHT_BYTES_MIN: u64 = 4 * MESSAGE_BYTES_MAX as u64;
/// Connections past `max_connections` that are being sent a refusal. Further ones are just closed.
pub(crate) const TURNED_AWAY_MAX: usize = 64;
/// Connections to the admin port. Past that, the oldest is closed.
pub(crate) const ADMIN_CONNECTIONS_MAX: usize = 128;
/// File descriptors kept for refused and admin connections, the data folder and sources.
pub(crate) const FILES_RESERVED: usize = 512;
/// Batches of one `InsertStream` that are applied but not yet answered.
pub(crate) const STREAM_BATCHES_IN_FLIGHT_MAX: usize = 64;
/// Administrative calls that run at once; more wait their turn. Each has a thread, and rotations
/// and allocations need threads from the same pool.
pub(crate) const ADMIN_CALLS_MAX: usize = 64;
/// Calls a second that a client may cancel before they are started, or have refused by HTTP/2. After a
/// pause, all that missed their deadlines arrive together. More are a flood, and end the connection.
pub(crate) const CANCELLED_UNREAD_MAX: usize = 4_096;
/// Threads that make room for inserts, each in another filter. Further filters wait their turn.
/// Each thread holds about 1 MiB of the allocator's memory.
pub(crate) const ALLOCATING_THREADS_MAX: usize = 8;
/// Exports, restores and streamed rebuilds under way. Each has a thread.
pub const TRANSFERS_MAX: usize = 16;
/// How long such a transfer waits for its client, since it holds a filter's memory. Any call waits
/// as long for the rest of a message, or for its replies to be read.
pub const TRANSFER_STALL_MAX: Duration = Duration::from_secs(60);
/// How often the sender of a rebuild that has no rows yet says that it is still there.
pub(crate) const TRANSFER_HEARTBEAT: Duration =
    Duration::from_secs(TRANSFER_STALL_MAX.as_secs() / 4);
/// Filters with series of their own in one scrape. Those with a problem go first, then the largest.
pub(crate) const METRICS_FILTERS_MAX: usize = 1_000;

// Monitoring

/// Filters on the status page at once. A search finds the others.
pub(crate) const STATUS_FILTERS_MAX: usize = 50;
/// Columns in a filter's picture on the status page. A longer window has several generations in each.
pub(crate) const STATUS_COLUMNS_MAX: u128 = 64;
/// Problems of one kind that the top of the status page lists. The rest are counted.
pub(crate) const STATUS_PROBLEMS_MAX: usize = 20;
/// Scrapes that run or wait for their turn, and likewise requests for the status page's data.
pub(crate) const WATCHERS_WAITING_MAX: usize = 32;
/// Cache lines of bits that a scrape or the status page reads for statistics (16 MiB), give or
/// take one filter. The filters that are left show their last figures.
pub(crate) const OVERVIEW_LINES_MAX: u64 = 1 << 18;
/// The same for each of the sampler's four rounds a second: a millisecond or two of one core.
pub(crate) const SAMPLER_ROUND_LINES_MAX: u64 = 1 << 16;
/// Log lines a minute about reported false "absent"s, each for another filter.
pub(crate) const FALSE_ABSENT_LINES_MAX: usize = 10;

// Tokens

/// Tokens in the auth file. A call's token is compared with every one.
pub(crate) const TOKENS_MAX: usize = 1_024;
/// The shortest token. Guesses are not rate-limited, so a token must be too long to guess.
pub(crate) const TOKEN_BYTES_MIN: usize = 16;
/// The longest token, which must fit in the headers.
pub(crate) const TOKEN_BYTES_MAX: usize = 4 * KIB;
/// Filter-name prefixes of one token.
pub(crate) const TOKEN_PREFIXES_MAX: usize = 64;

// Rebuilds

/// How far a source may trail live traffic, and how long the log may be kept for that.
pub const SOURCE_LAG_MAX: Duration = Duration::from_secs(366 * 86_400);
/// The room that a rebuild leaves, as a share of the filter's keys. Anything above is more likely
/// a percentage than a fraction.
pub const HEADROOM_MAX: f64 = 4.0;
/// Scheduled rebuilds that run at once; more wait their turn. Each has two threads.
pub(crate) const SCHEDULED_REBUILDS_MAX: usize = 16;
/// Bytes in a config, auth or PEM file: room for some 20,000 filters.
pub(crate) const CONFIG_BYTES_MAX: usize = 8 * MIB;

// Clusters

/// Partitions in a cluster. Each server tells every other partition of itself once a second.
pub const PARTITIONS_MAX: u32 = 256;
/// Servers of one partition that the others keep track of.
pub(crate) const REPLICAS_MAX: usize = 64;
/// Bytes in an advertised address: the longest DNS name, and a port.
pub(crate) const ADDRESS_BYTES_MAX: usize = 260;
/// The least bound on staleness. A heartbeat must go to Kafka and back well within it.
pub(crate) const STALENESS_MIN: Duration = Duration::from_millis(100);
/// The greatest bound on staleness.
pub(crate) const STALENESS_MAX: Duration = Duration::from_secs(3_600);
/// How long a lookup waits for its replica to reach an `after_token`.
pub const TOKEN_WAIT_MAX: Duration = Duration::from_secs(1);
/// How long Kafka has to answer a question, and to send back a record that it has taken.
pub(crate) const KAFKA_REQUEST_TIME_MAX: Duration = Duration::from_secs(5);
/// How long Kafka has to take a record, if the bound on staleness is as long. It needs about 9 s
/// to replace a broker that has crashed, and the Rust client waits for 30 s.
pub(crate) const KAFKA_WRITE_TIME_MAX: Duration = Duration::from_secs(20);
/// How long a replica holds up its log for memory that is about to come free, since it would
/// otherwise lose a filter. A restore that waits for the log gives its memory up within this time.
pub(crate) const ROOM_WAIT_MAX: Duration = Duration::from_secs(30);
/// Uploads from other replicas that are loaded while the log is first read. Any more are read from
/// the log a second time, once they are complete.
pub(crate) const UPLOADS_MAX: usize = 16;
/// Bytes of inserts that are kept for one such upload. Past that, it too is read a second time.
pub(crate) const UPLOAD_INSERT_BYTES_MAX: usize = 256 * MIB;

// The Redis port and layers

/// Bytes in a Redis key.
pub(crate) const REDIS_KEY_BYTES_MAX: usize = KIB;
/// Bytes in one command: the 16 MiB of a chunk of RedisBloom's dumps, and room for the rest.
pub(crate) const COMMAND_BYTES_MAX: usize = 16 * MIB + 64 * KIB;
/// Words in one command. A batch that is somewhat too large gets an error and keeps its connection.
pub(crate) const COMMAND_WORDS_MAX: usize = 4 * BATCH_KEYS_MAX;
/// Bytes in an inline command, as in Redis, and in any command before a token has been given.
pub(crate) const SHORT_COMMAND_BYTES_MAX: usize = 64 * KIB;
/// Bytes of replies that may wait for a client that has given no token.
pub(crate) const STRANGER_REPLY_BYTES_MAX: usize = 2 * KIB;
/// Adds of one connection that wait for the log, give or take 64. Further commands wait their turn.
pub(crate) const PIPELINED_ADDS_MAX: usize = 1_024;
/// Prefixes in `resp_scopes`. Every key is compared with each.
pub(crate) const SCOPE_PREFIXES_MAX: usize = 256;
/// Keys in one reply to `SCAN`, whatever its `COUNT`.
pub(crate) const SCAN_KEYS_MAX: usize = 10_000;
/// Bytes of an export in one reply to `BF.SCANDUMP`, give or take one of the export's own parts.
pub(crate) const DUMP_CHUNK_BYTES: usize = 4 * MIB;
/// The latest expiry, 9999-01-01 UTC, as time since the Unix epoch. Protobuf's times end that year.
pub(crate) const EXPIRY_MAX: Duration = Duration::from_secs(253_370_764_800);
/// Sub-filters in a layer, and bits that a key has in one. RedisBloom halves the rate with each
/// sub-filter, which a 64-bit float allows 1,074 times.
pub(crate) const SUB_FILTERS_MAX: u32 = 1_100;
/// Bytes in a layer's bitmaps: over 40 billion items at 1%.
pub(crate) const LAYER_BYTES_MAX: u64 = 64 << 30;
/// Layers of one scope. A lookup probes them all.
pub(crate) const SCOPE_LAYERS_MAX: usize = 64;
/// Separate stretches that a layer may lack while its chunks arrive out of order.
pub(crate) const LAYER_GAPS_MAX: usize = 1_024;
/// Bytes of layers in one record or one message, which stays under the megabyte that Kafka takes by
/// default.
pub(crate) const LAYER_PART_BYTES_MAX: usize = 512 * KIB;
/// The capacity that `BF.RESERVE` and `BF.INSERT` take, as in Redis. `BG.CREATE` takes any.
pub(crate) const RESERVED_CAPACITY_MAX: u64 = 1 << 30;
/// The greatest factor by which a filter may be told to grow, as in Redis.
pub(crate) const EXPANSION_MAX: u32 = 32_768;

// Backups

/// Bytes in a backup's list: room for twice the most filters, with the longest names.
pub(crate) const BACKUP_LIST_BYTES_MAX: usize = 128 * MIB;

// `bloomgate bench`

/// Requests a second: far more than one client can send.
pub(crate) const BENCH_RATE_MAX: u64 = 10_000_000;
/// The length of a run. It is shorter than the rotation period of the filter that is used.
pub(crate) const BENCH_DURATION_MAX: Duration = Duration::from_secs(86_400);

// The log

/// Bytes of inserts that wait for the log. Further inserts wait their turn.
pub(crate) const LOG_QUEUE_BYTES_MAX: usize = 32 * MIB;
/// Bytes written to the log between two syncs, give or take one record.
pub(crate) const LOG_GROUP_BYTES_MAX: usize = 4 * MIB;
/// Disk space that is held back for the records and the manifest that free a full disk.
pub(crate) const DISK_RESERVE_BYTES: usize = MIB;
/// How long keys that were found expired at a start stay on disk, in case the clock is wrong.
pub(crate) const EXPIRED_KEPT_MAX: Duration = Duration::from_secs(86_400);
/// The length at which the next log file is begun.
pub(crate) const LOG_FILE_BYTES: usize = 32 * MIB;
/// The most of a log file that is read. Recovery holds one file in memory at a time.
pub(crate) const LOG_FILE_BYTES_MAX: usize = 64 * MIB;

// Sources

/// Files or objects in one source. Each costs about 250 bytes until it has been read.
pub(crate) const SOURCE_FILES_MAX: usize = 1_000_000;
/// Bytes in a line or a quoted record, after decompression. One is held in memory whole.
pub(crate) const RECORD_BYTES_MAX: usize = 8 * MIB;
/// Columns in a table: as many as a spreadsheet has.
pub(crate) const COLUMNS_MAX: usize = 16_384;
/// Levels of JSON in a line, of groups in a Parquet schema, and of folders under an input.
pub(crate) const NESTING_MAX: usize = 128;
/// Rows at the start of a table from which its delimiter and its header are detected.
pub(crate) const SAMPLE_ROWS_MAX: usize = 100;
/// Bytes in a delimiter.
pub(crate) const DELIMITER_BYTES_MAX: usize = 16;
/// Bytes in a glob, from its first level with a wildcard, and in a pattern for Redis keys.
pub(crate) const PATTERN_BYTES_MAX: usize = 4 * KIB;
/// Bytes in a written time. RFC 3339 with nanoseconds and a zone's name takes under 70.
pub(crate) const TIME_BYTES_MAX: usize = 128;
/// The history that a zstd file may need. The `zstd` command has the same limit, which its
/// `--long` and `--ultra` reach; level 19 needs 8 MiB.
pub(crate) const ZSTD_WINDOW_BYTES_MAX: usize = 128 * MIB;
/// Bytes in a Parquet file's footer: about 500,000 column chunks.
pub(crate) const PARQUET_FOOTER_BYTES_MAX: usize = 64 * MIB;
/// Bytes in a Parquet page, which is held in memory whole. Writers aim at 1 MiB by default.
pub(crate) const PARQUET_PAGE_BYTES_MAX: usize = 256 * MIB;
/// Values in a Parquet column's dictionary. Each takes up to 32 bytes beside its page.
pub(crate) const PARQUET_DICTIONARY_MAX: usize = 1 << 24;
/// Pages in one listing of an object store, which are usually of 1,000 objects.
pub(crate) const STORE_PAGES_MAX: usize = 100_000;
/// How long a request to an object store may take, with its retries. It is for 2 MiB at most.
pub(crate) const STORE_REQUEST_TIME_MAX: Duration = Duration::from_secs(180);
/// The greatest `retry_timeout` of an object store.
pub(crate) const STORE_RETRY_TIME_MAX: Duration = Duration::from_secs(120);
/// Bytes in an Avro block, before and after decompression, and the memory of one decoded record.
pub(crate) const AVRO_BYTES_MAX: usize = 64 * MIB;
/// Levels of an Avro value. A record, a union and a name that stands for a type are one each.
/// Without optimisation, each takes 37 KiB of the stack.
pub(crate) const AVRO_NESTING_MAX: usize = 40;
/// The end of a source command's error output that is kept, and the lines of it that are shown.
pub(crate) const COMMAND_ERROR_BYTES_MAX: usize = 4 * KIB;
pub(crate) const COMMAND_ERROR_LINES_MAX: usize = 8;
/// Globs of `--exclude`. Each is tried on every file.
pub(crate) const EXCLUDES_MAX: usize = 256;
/// Columns that `--where` may name, and values in all.
pub(crate) const WHERE_COLUMNS_MAX: usize = 16;
pub(crate) const WHERE_VALUES_MAX: usize = 1_024;
/// Bytes in a column's name or path. Following one recurses once for each dot.
pub(crate) const COLUMN_NAME_BYTES_MAX: usize = 1_024;
/// Bytes of keys in a batch that ends with a list. Each element's key has a copy of the scope.
pub(crate) const LIST_KEYS_BYTES_MAX: usize = 64 * MIB;
/// Values of one Parquet column of lists that are decoded at once. It counts whole pages.
pub(crate) const PARQUET_LIST_VALUES_MAX: usize = 1 << 25;
/// Digits in a decimal, and after its point. BigQuery's largest has 77.
pub(crate) const DECIMAL_DIGITS_MAX: usize = 128;
/// Warnings from one reading of a source. Further bad rows are only counted.
pub(crate) const SOURCE_WARNINGS_MAX: usize = 20;

// Importing from Redis

/// Bytes in one reply. RedisBloom's chunks have up to 16 MiB.
pub(crate) const REDIS_REPLY_BYTES_MAX: usize = 64 * MIB;
/// Values in one reply. `SCAN` gives about as many names as it is asked for.
pub(crate) const REDIS_REPLY_VALUES_MAX: usize = 100_000;
/// Arrays within one another in a reply. `SCAN` has two.
pub(crate) const REDIS_REPLY_DEPTH_MAX: usize = 2;
/// Bytes in a line of a reply, such as an error.
pub(crate) const REDIS_LINE_BYTES_MAX: usize = 16 * KIB;
/// Keys in one pipeline, which is a few milliseconds of Redis's time.
pub(crate) const REDIS_PIPELINE_KEYS_MAX: usize = 2_000;
/// About the most bytes of dumps that are loaded together. A larger key is still held whole.
pub(crate) const REDIS_BATCH_BYTES_MAX: usize = 4 * MIB;
/// Readings of a key that grows or is replaced during each.
pub(crate) const REDIS_ATTEMPTS_MAX: u32 = 5;

// Ingest

/// Ingests in a config file. Each has a few threads, one more per broker, and 16 MiB of events.
pub(crate) const INGESTS_MAX: usize = 64;
/// Messages between two acknowledgements, whether or not they give rows.
pub(crate) const INGEST_BATCH_MESSAGES_MAX: usize = 8_192;
/// The compressed bytes that one fetch asks a broker for. librdkafka decompresses a whole fetch at
/// once, however full its queue is. A larger batch still comes, as the only one of its fetch.
pub(crate) const INGEST_FETCH_BYTES_MAX: usize = 256 * KIB;
/// How long a stopping ingest waits for Kafka to take its last commit.
pub(crate) const INGEST_STOP_TIME_MAX: Duration = Duration::from_secs(5);
/// Places in one message that are not JSON. It is unreadable from the first, and not read past these.
pub(crate) const DAMAGED_PLACES_MAX: u64 = 16;
/// Fields that are set in a Protobuf message, elements of lists included. Decoded, each takes up to
/// 700 bytes. Eight bytes of a packed list count as one.
pub(crate) const PROTOBUF_FIELDS_MAX: usize = 1 << 17;
/// Levels of messages within a message.
pub(crate) const PROTOBUF_NESTING_MAX: usize = 64;
/// Bytes in a descriptor set, and in a registry's replies for one schema and all that it refers to.
pub(crate) const SCHEMA_BYTES_MAX: usize = 8 * MIB;
/// The schemas that one refers to, directly or through others.
pub(crate) const SCHEMA_REFERENCES_MAX: usize = 256;
/// The schemas that an ingest keeps, and the bytes of their text. Past either, it fetches all anew.
pub(crate) const SCHEMAS_KEPT_MAX: usize = 4_096;
pub(crate) const SCHEMAS_KEPT_BYTES_MAX: usize = 16 * MIB;
/// How long one request to a schema registry may take.
pub(crate) const REGISTRY_REQUEST_TIME_MAX: Duration = Duration::from_secs(10);
/// Bytes in a topic's name, as in Kafka.
pub(crate) const TOPIC_BYTES_MAX: usize = 249;
/// Bytes in a consumer group's name.
pub(crate) const GROUP_BYTES_MAX: usize = 255;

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
/// Generations in a window of the `bloom` layout. Each costs a lookup one cache miss.
pub const GENERATIONS_MAX: u32 = 64;
/// Generations in a window of the `slots` layout: 170 days of hours. More would need tags of over
/// 12 bits, and make a filter's description too long.
pub const SLOT_GENERATIONS_MAX: u32 = 4_095;
/// Shards in a filter.
pub const SHARDS_MAX: u32 = 1_024;

// Filters

/// Live segments in a filter. At the limit it stops growing and reports its worse rate.
pub const SEGMENTS_MAX: usize = 512;
/// Tables of slots in a filter, those that a union has brought included. Each growth adds half, so
/// one filter's own tables reach the largest size with far fewer.
pub(crate) const TABLES_MAX: usize = 256;
/// Removed keys in a filter, and likewise forgotten scopes. This many take 160 GiB.
pub(crate) const REMOVALS_MAX: u64 = 1 << 32;
/// Keys or scopes in one record that names scopes or removes keys, so that it stays under the
/// megabyte that Kafka takes by default.
pub(crate) const RECORD_ROWS_MAX: usize = 25_000;
/// Key hashes that a filter keeps to check a rebuild's source against.
pub(crate) const SAMPLE_KEYS_MAX: usize = 64;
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
// The last try must still fit in the time of the whole request.
const _: () = assert!(STORE_RETRY_TIME_MAX.as_secs() + 60 <= STORE_REQUEST_TIME_MAX.as_secs());
