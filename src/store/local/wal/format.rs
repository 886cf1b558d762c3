//! The bytes of log files and of the log's head; see `docs/formats.md`.

use std::ops::Range;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::filter::ReadError;
use crate::filter::format::{CHECKSUM_BYTES, Format, Malformed, SLOTS_VERSION, matches};
use crate::store::record::{FilterId, Position, Record, changes_only_keys, get_position};

const FILE: Format =
    Format { name: "log file", magic: *b"BGWALLOG", version: SLOTS_VERSION, body_bytes_max: 24 };
const HEAD: Format =
    Format { name: "log head", magic: *b"BGWALEND", version: 1, body_bytes_max: 24 };

/// The length of a log file's header, and of the head.
pub(in crate::store) const HEADER_BYTES: usize = Format::header_bytes(24);
const FRAME_BYTES: usize = 40;

/// The start of a log file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct FileHeader {
    pub(in crate::store) log: u64,
    pub(in crate::store) start: Position,
    /// Where the file before this one starts; `start` if there was none.
    pub(in crate::store) follows: Position,
}

/// A lower bound on what the log must hold. Without it, a log that has lost its end would look whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Head {
    pub(in crate::store) log: u64,
    /// Where the newest file starts.
    pub(in crate::store) newest: Position,
    pub(in crate::store) synced: Position,
}

fn seal(format: &Format, version: u32, fields: [u64; 3]) -> Vec<u8> {
    format.seal(version, fields.map(u64::to_le_bytes).as_flattened())
}

fn open(format: &Format, mut bytes: &[u8]) -> Result<[u64; 3], ReadError> {
    let body = format.open(&mut bytes)?;
    let mut body = &body[..];
    let log = body.try_get_u64_le().map_err(Malformed::from)?;
    Ok([log, get_position(&mut body)?, get_position(&mut body)?])
}

impl FileHeader {
    /// `version` is the highest that any of the file's records will need.
    pub(super) fn encode(self, version: u32) -> Vec<u8> {
        seal(&FILE, version, [self.log, self.start, self.follows])
    }

    pub(in crate::store) fn decode(bytes: &[u8]) -> Result<Self, ReadError> {
        open(&FILE, bytes).map(|[log, start, follows]| Self { log, start, follows })
    }
}

impl Head {
    pub(super) fn encode(self) -> Vec<u8> {
        seal(&HEAD, 1, [self.log, self.newest, self.synced])
    }

    pub(in crate::store) fn decode(bytes: &[u8]) -> Result<Self, ReadError> {
        open(&HEAD, bytes).map(|[log, newest, synced]| Self { log, newest, synced })
    }
}

/// Appends a record to `unsynced`, the bytes that follow position `synced`.
///
/// The checksums are seeded with the log's id and the record's position, so a record is valid in
/// one place only, and a reader can find the next one after damage.
pub(super) fn append(unsynced: &mut Vec<u8>, log: u64, synced: Position, record: &Record) {
    let start = unsynced.len();
    let seed = log ^ (synced + start as u64);
    unsynced.resize(start + FRAME_BYTES, 0);
    let (kind, FilterId(id)) = record.encode(unsynced);

    let (frame, payload) = unsynced[start..].split_at_mut(FRAME_BYTES);
    let (mut checksum, fields) = frame.split_at_mut(CHECKSUM_BYTES);
    let mut rest = &mut *fields;
    rest.put_u32_le(payload.len() as u32);
    rest.put_u32_le(kind);
    rest.put_u64_le(id);
    rest.put_u64_le(synced);
    rest.put_u64_le(xxh3_64_with_seed(payload, seed));
    checksum.put_u64_le(xxh3_64_with_seed(fields, seed));
}

/// A stretch of a log file.
#[derive(Debug, PartialEq)]
pub(in crate::store) struct Stretch {
    pub(in crate::store) range: Range<Position>,
    /// How far the log was synced when this was written; 0 if that is not known.
    pub(in crate::store) synced: Position,
    /// Its record or, if it is unreadable, the one filter that the loss can touch, where that is known.
    pub(in crate::store) record: Result<Record, Option<FilterId>>,
}

/// Divides the bytes that follow a file's header into records and unreadable stretches.
pub(in crate::store) fn stretches(
    bytes: &[u8],
    log: u64,
    start: Position,
) -> impl Iterator<Item = Stretch> {
    let frame_at = move |offset: usize| Frame::decode(&bytes[offset..], log, start + offset as u64);
    let mut offset = 0;
    std::iter::from_fn(move || {
        let from = Some(offset).filter(|&offset| offset < bytes.len())?;
        let (synced, record) = if let Some(frame) = frame_at(from) {
            offset += FRAME_BYTES + frame.payload.len();
            (frame.synced, frame.record())
        } else {
            offset = (from + 1..bytes.len())
                .find(|&next| frame_at(next).is_some())
                .unwrap_or(bytes.len());
            (0, Err(None))
        };
        Some(Stretch { range: start + from as u64..start + offset as u64, synced, record })
    })
}

/// A record whose frame is sound and whose payload is all there.
struct Frame<'a> {
    kind: u32,
    id: FilterId,
    synced: Position,
    checksum: u64,
    seed: u64,
    payload: &'a [u8],
}

impl<'a> Frame<'a> {
    fn decode(bytes: &'a [u8], log: u64, position: Position) -> Option<Self> {
        let (mut fields, rest) = bytes.split_at_checked(FRAME_BYTES)?;
        let seed = log ^ position;
        matches(fields.get_u64_le(), fields, seed).then_some(())?;
        let payload = rest.get(..fields.get_u32_le() as usize)?;
        let (kind, id) = (fields.get_u32_le(), FilterId(fields.get_u64_le()));
        let (synced, checksum) = (fields.get_u64_le().min(position), fields.get_u64_le());
        Some(Self { kind, id, synced, checksum, seed, payload })
    }

    fn record(&self) -> Result<Record, Option<FilterId>> {
        let sound = matches(self.checksum, self.payload, self.seed);
        let record = sound.then(|| Record::decode(self.kind, self.id, self.payload).ok()).flatten();
        // A lost control record may have put one filter in another's place.
        record.ok_or(changes_only_keys(self.kind).then_some(self.id))
    }
}
