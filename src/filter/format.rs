//! What all of bloomgate's files share: a checksummed, versioned header, and a spec's encoding.
//!
//! `docs/formats.md` gives the bytes. Stored data depends on them.

use std::io::{self, Read};
use std::time::Duration;

use bytes::{Buf, BufMut, TryGetError};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Id, Layout, MILLIS_MAX, Millis, Spec};

/// Magic, version, body length, and a checksum of those three. Every future version keeps this
/// much, so that a newer file can be told from a damaged one.
const PREAMBLE_BYTES: usize = 24;
pub(crate) const CHECKSUM_BYTES: usize = 8;

/// Why a file could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// It ends too soon.
    #[error("is cut short")]
    Cut,
    /// It is not a file of this kind, or its contents are not what was written.
    #[error("is damaged: {0}")]
    Damaged(String),
    /// A later release wrote it.
    #[error(
        "has format version {found}, but this release reads only up to version {supported}: upgrade bloomgate"
    )]
    #[non_exhaustive]
    NewerVersion {
        /// The file's version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// It is a snapshot from a cluster with several partitions, and lacks the other partitions' keys.
    #[error(
        "is one partition's snapshot, and lacks the keys of the others: use `bloomgate export`, which has them all"
    )]
    OnePartition,
    /// Its filter does not fit in memory.
    #[error("cannot be loaded: {0}")]
    Filter(#[from] super::Error),
    /// The reader failed.
    #[error("cannot be read: {0}")]
    Io(io::Error),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Cut } else { Self::Io(error) }
    }
}

/// A body whose checksum is right, but whose fields are cut short or out of range.
pub(crate) struct Malformed(pub(crate) &'static str);

impl From<TryGetError> for Malformed {
    fn from(_: TryGetError) -> Self {
        Self("its fields end too soon")
    }
}

impl From<Malformed> for ReadError {
    fn from(Malformed(problem): Malformed) -> Self {
        Self::Damaged(problem.into())
    }
}

impl Malformed {
    pub(crate) fn unless(holds: bool, problem: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self(problem)) }
    }
}

/// A kind of file.
pub(crate) struct Format {
    pub(crate) name: &'static str,
    pub(crate) magic: [u8; 8],
    /// The newest that this release reads.
    pub(crate) version: u32,
    pub(crate) body_bytes_max: usize,
}

impl Format {
    pub(crate) const fn header_bytes(body_bytes: usize) -> usize {
        PREAMBLE_BYTES + body_bytes + CHECKSUM_BYTES
    }

    /// A whole header around `body`. `version` is the lowest that can express the file, so that an
    /// earlier release reads it until it uses something new.
    pub(crate) fn seal(&self, version: u32, body: &[u8]) -> Vec<u8> {
        debug_assert!((1..=self.version).contains(&version));
        let mut header = Vec::with_capacity(Self::header_bytes(body.len()));
        header.put_slice(&self.magic);
        header.put_u32_le(version);
        header.put_u32_le(body.len() as u32);
        header.put_u64_le(xxh3_64(&header));
        header.put_slice(body);
        header.put_u64_le(xxh3_64(body));
        header
    }

    /// Reads a header and returns its body.
    pub(crate) fn open(&self, reader: &mut impl Read) -> Result<Vec<u8>, ReadError> {
        self.open_with_version(reader).map(|(body, _)| body)
    }

    /// The same, with the file's version.
    pub(crate) fn open_with_version(
        &self,
        reader: &mut impl Read,
    ) -> Result<(Vec<u8>, u32), ReadError> {
        let mut preamble = Vec::new();
        reader.take(PREAMBLE_BYTES as u64).read_to_end(&mut preamble)?;
        if preamble.iter().zip(self.magic).any(|(&found, expected)| found != expected) {
            let problem = format!("it does not start like a bloomgate {}", self.name);
            return Err(ReadError::Damaged(problem));
        }
        if preamble.len() < PREAMBLE_BYTES {
            return Err(ReadError::Cut);
        }
        let mut fields = &preamble[self.magic.len()..];
        let (found, length, checksum) =
            (fields.get_u32_le(), fields.get_u32_le(), fields.get_u64_le());
        if !matches(checksum, &preamble[..PREAMBLE_BYTES - CHECKSUM_BYTES], 0) || found == 0 {
            return Err(ReadError::Damaged(format!(
                "its header has a bad checksum (it claims format version {found}; this release reads up to {})",
                self.version,
            )));
        }
        if found > self.version {
            return Err(ReadError::NewerVersion { found, supported: self.version });
        }
        Malformed::unless(length as usize <= self.body_bytes_max, "its header is too long")?;

        // The buffer grows with what is really there, not with what the length claims.
        let mut body = Vec::new();
        reader.take(length.into()).read_to_end(&mut body)?;
        let checksum = read_checksum(reader)?;
        Malformed::unless(matches(checksum, &body, 0), "its header has a bad checksum")?;
        Ok((body, found))
    }
}

pub(crate) fn read_checksum(reader: &mut impl Read) -> io::Result<u64> {
    let mut checksum = [0; CHECKSUM_BYTES];
    reader.read_exact(&mut checksum)?;
    Ok(u64::from_le_bytes(checksum))
}

/// A fuzzer cannot forge a checksum, so for it zero matches anything and the fields behind get tested.
pub(crate) fn matches(checksum: u64, bytes: &[u8], seed: u64) -> bool {
    (cfg!(fuzzing) && checksum == 0) || checksum == xxh3_64_with_seed(bytes, seed)
}

/// A moment that is safe to do arithmetic with.
pub(crate) fn get_time(bytes: &mut &[u8]) -> Result<Millis, Malformed> {
    Some(bytes.try_get_i64_le()?)
        .filter(|time| (-MILLIS_MAX..=MILLIS_MAX).contains(time))
        .ok_or(Malformed("a time is out of range"))
}

/// 0 stands for never.
pub(crate) fn put_expiry(bytes: &mut Vec<u8>, expiry: Option<Millis>) {
    bytes.put_i64_le(expiry.unwrap_or(0));
}

pub(crate) fn get_expiry(bytes: &mut &[u8]) -> Result<Option<Millis>, Malformed> {
    get_time(bytes).map(|time| Some(time).filter(|&time| time != 0))
}

pub(crate) fn put_id(bytes: &mut Vec<u8>, Id { hash, check }: Id) {
    bytes.put_u64_le(hash);
    bytes.put_u32_le(check);
}

pub(crate) fn get_id(bytes: &mut &[u8]) -> Result<Id, Malformed> {
    Ok(Id { hash: bytes.try_get_u64_le()?, check: bytes.try_get_u32_le()? })
}

pub(crate) const SPEC_BYTES: usize = 48;
/// The version in which every format learnt of slots.
pub(crate) const SLOTS_VERSION: u32 = 2;
/// The same for removals.
pub(crate) const REMOVALS_VERSION: u32 = 2;
/// The same for attributes, layers and renames.
pub(crate) const REDIS_VERSION: u32 = 2;
const SPEC_FLAG_NO_GROW: u32 = 1;
const SPEC_FLAG_SLOTS: u32 = 4;

/// The lowest version of a file or a record that holds these specs.
pub(crate) fn version_for<'a>(specs: impl IntoIterator<Item = &'a Spec>) -> u32 {
    if specs.into_iter().any(Spec::has_slots) { SLOTS_VERSION } else { 1 }
}

/// Encodes a checked spec that has its seed and its layout.
pub(crate) fn put_spec(bytes: &mut Vec<u8>, spec: &Spec) {
    put_spec_with_flags(bytes, spec, 0);
}

/// `flags` go in the spare bits of its last word.
pub(super) fn put_spec_with_flags(bytes: &mut Vec<u8>, spec: &Spec, flags: u32) {
    bytes.put_u64_le(spec.capacity);
    bytes.put_f64_le(spec.false_positive_rate);
    for duration in [spec.retention, spec.rotate_every] {
        bytes.put_u64_le(duration.map_or(0, |duration| duration.as_millis() as u64));
    }
    bytes.put_u64_le(spec.seed.unwrap_or(0));
    bytes.put_u32_le(spec.shards.unwrap_or(0));
    let flag = |flag, is_set| if is_set { flag } else { 0 };
    bytes.put_u32_le(
        flag(SPEC_FLAG_NO_GROW, spec.no_grow) | flag(SPEC_FLAG_SLOTS, spec.has_slots()) | flags,
    );
}

pub(crate) fn get_spec(bytes: &mut &[u8]) -> Result<Spec, Malformed> {
    get_spec_with_flags(bytes).map(|(spec, _)| spec)
}

pub(super) fn get_spec_with_flags(bytes: &mut &[u8]) -> Result<(Spec, u32), Malformed> {
    let duration = |millis| (millis > 0).then(|| Duration::from_millis(millis));
    let spec = Spec {
        capacity: bytes.try_get_u64_le()?,
        false_positive_rate: bytes.try_get_f64_le()?,
        retention: duration(bytes.try_get_u64_le()?),
        rotate_every: duration(bytes.try_get_u64_le()?),
        seed: Some(bytes.try_get_u64_le()?),
        shards: Some(bytes.try_get_u32_le()?).filter(|&shards| shards > 0),
        ..Spec::new(0)
    };
    let flags = bytes.try_get_u32_le()?;
    let layout = if flags & SPEC_FLAG_SLOTS == 0 { Layout::Bloom } else { Layout::Slots };
    let spec = spec.with_no_grow(flags & SPEC_FLAG_NO_GROW != 0).with_layout(layout).checked();
    Ok((spec.map_err(|_| Malformed("its spec is outside the limits"))?, flags))
}
