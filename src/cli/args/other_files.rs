//! The files that get mistaken for an export, and what to do with each.

use crate::limits::SUB_FILTERS_MAX;

/// Enough to tell text from an export, whose header has zero bytes well before this.
pub(super) const HEAD_BYTES: u64 = 64;
/// A plain export's and a partitioned one's.
const EXPORT_MAGICS: [&[u8]; 2] = [b"BGFILTER", b"BGSHARES"];
/// What exports get packed with: the first bytes, the format, and a command that unpacks it.
const PACKED: [(&[u8], &str, &str); 6] = [
    (b"\x1f\x8b", "gzip", "gzip -dc"),
    (b"\x28\xb5\x2f\xfd", "zstd", "zstd -dc"),
    (b"\xfd7zXZ\0", "xz", "xz -dc"),
    (b"BZh", "bzip2", "bzip2 -dc"),
    (b"\x04\x22\x4d\x18", "lz4", "lz4 -dc"),
    (b"PK\x03\x04", "zip", "unzip -p"),
];
/// Redis's code for a module's value, and the name `MBbloom--` in six bits a letter.
const REDIS_BLOOM_VALUE: &[u8] = b"\x07\x81\x30\x16\xe5\xa2\x89\xbe";

const FROM_REDIS: &str = "load it into a Redis, and copy its Bloom filters from there with \
    `bloomgate import-redis NAME --from redis://HOST:PORT`";
const LOAD_CHUNKS: &str = "send its chunks to the Redis port with BF.LOADCHUNK, or copy the key \
    from a live Redis with `bloomgate import-redis`";
const FROM_FOLDER: &str = "`bloomgate verify DIR` checks the whole folder, and \
    `bloomgate export NAME FILE --local DIR` makes an export from it";
const FROM_CLUSTER: &str = "make an export from a running replica";
const IMPORT: &str = "to load its rows, use `bloomgate import NAME FILE`";
const ADD: &str = "to load one item per line, use `bloomgate add NAME < FILE`";
const NAME_FOLDER: &str = "name its folder, as in `bloomgate restore DIR`, or an export in that";

/// Explains a file that is not an export at all, which the store would only call damaged. `piped`
/// is how the command is told to read standard input.
pub(super) fn explain(head: &[u8], piped: &str) -> Option<String> {
    if head.is_empty() {
        return Some("it is empty".into());
    }
    if EXPORT_MAGICS.iter().any(|magic| head.starts_with(magic) || magic.starts_with(head)) {
        return None;
    }
    if let Some((_, format, unpack)) = PACKED.iter().find(|(magic, ..)| head.starts_with(magic)) {
        return Some(format!(
            "it is compressed with {format}; unpack it with `{unpack} FILE | bloomgate {piped}`"
        ));
    }
    Some(match recognise(head) {
        Some((kind, advice)) => {
            format!("it is {kind}, not a file from `bloomgate export`; {advice}")
        }
        None => "it does not start like a bloomgate filter file: either it is not from \
            `bloomgate export`, or its start is damaged"
            .into(),
    })
}

/// What the file is, and the way on.
fn recognise(head: &[u8]) -> Option<(&'static str, &'static str)> {
    let starts = |magic: &[u8]| head.starts_with(magic);
    let has = |part: &[u8]| head.windows(part.len()).any(|window| window == part);
    let is_versioned = |name| head.strip_prefix(name).is_some_and(|rest| rest.starts_with(b"0"));
    Some(if is_versioned(&b"REDIS"[..]) || is_versioned(b"VALKEY") {
        ("a Redis snapshot (RDB)", FROM_REDIS)
    } else if (starts(b"*") || starts(b"#TS:")) && has(b"\r\n$") {
        ("a Redis append-only file (AOF)", FROM_REDIS)
    } else if starts(b"file ") && has(b" seq ") {
        ("the list of a Redis's append-only files (AOF)", FROM_REDIS)
    } else if starts(REDIS_BLOOM_VALUE) {
        ("the output of Redis's DUMP", FROM_REDIS)
    // redis-cli prints the cursor on a line before the chunk.
    } else if is_scandump(head) || head.strip_prefix(b"1\n").is_some_and(is_scandump) {
        ("the output of BF.SCANDUMP", LOAD_CHUNKS)
    } else if starts(b"BGWAL") {
        ("part of a data folder's log", FROM_FOLDER)
    } else if starts(b"BGMANIFS") {
        ("a data folder's manifest", FROM_FOLDER)
    } else if starts(b"BGCLUSTR") {
        ("the manifest of a cluster's snapshots", FROM_CLUSTER)
    } else if starts(b"{") && has(b"\"version\"") && has(b"\"taken\"") {
        ("a backup's list", NAME_FOLDER)
    } else if starts(b"PAR1") {
        ("a Parquet file", IMPORT)
    } else if starts(b"Obj\x01") {
        ("an Avro file", IMPORT)
    } else if starts(b"\xff\xfe") || starts(b"\xfe\xff") || is_plain_text(head) {
        ("text", ADD)
    } else {
        return None;
    })
}

/// RedisBloom's header has no magic. It is known by its count of sub-filters, and by the size of the
/// first, which it gives in both bytes and bits.
fn is_scandump(head: &[u8]) -> bool {
    let count = head.get(8..).and_then(<[u8]>::first_chunk).copied().map(u32::from_le_bytes);
    let [bytes, bits] =
        [20, 28].map(|at| head.get(at..)?.first_chunk().copied().map(u64::from_le_bytes));
    let is_redis_blooms = count.is_some_and(|count| (1..=SUB_FILTERS_MAX).contains(&count))
        && bits > Some(0)
        && bytes.and_then(|bytes| bytes.checked_mul(8)) == bits;
    is_redis_blooms || head.starts_with(b"bloomgate dump ")
}

fn is_plain_text(head: &[u8]) -> bool {
    head.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace())
}
