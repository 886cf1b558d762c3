//! The header of a filter file.

use std::io::Read;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use super::CHUNK_BYTES;
use super::chains::{CHAINS_BYTES_MAX, StoredChain, get_chains, put_chains};
use super::layers::StoredRedis;
use super::removals::{REMOVALS_BYTES_MAX, StoredRemovals};
use crate::bloom::{KeyHash, Shape};
use crate::filter::budget::Tier;
use crate::filter::format::{
    CHECKSUM_BYTES, Format, Malformed, REDIS_VERSION, REMOVALS_VERSION, ReadError, SLOTS_VERSION,
    SPEC_BYTES, get_spec_with_flags, get_time, put_spec_with_flags, version_for,
};
use crate::filter::history::{LastRebuild, Sampled, SavedHistory};
use crate::filter::plan::Sizing;
use crate::filter::window::{Generation, MILLIS_MAX};
use crate::filter::{KeyScopes, Millis, Spec};
use crate::limits::{CAPACITY_MAX, SAMPLE_KEYS_MAX, SEGMENTS_MAX};

const FIXED_BYTES: usize = 52 + SPEC_BYTES;
const SEGMENT_BYTES: usize = 48;
const HISTORY_BYTES_MAX: usize = 60 + SAMPLE_KEYS_MAX * 24;
const FORMAT: Format = Format {
    name: "filter file",
    magic: *b"BGFILTER",
    version: SLOTS_VERSION,
    body_bytes_max: FIXED_BYTES
        + SEGMENTS_MAX * SEGMENT_BYTES
        + CHAINS_BYTES_MAX
        + REMOVALS_BYTES_MAX
        + StoredRedis::BYTES_MAX
        + HISTORY_BYTES_MAX,
};

/// The hash and the bit layout of `bloom`.
const LAYOUT: u32 = 1;
/// The filter holds all its keys. One that is not built yet must not answer.
const FLAG_BUILT: u32 = 1;
/// The header ends with a history.
const FLAG_HISTORY: u32 = 2;
/// Removals come before that.
const FLAG_REMOVALS: u32 = 4;
/// Attributes and the length of the layers come between those two.
const FLAG_REDIS: u32 = 8;
/// In the last word of the spec, whose spare bits earlier releases ignore: the file has one
/// partition's keys, and not all the filter's.
const SPEC_FLAG_PARTITION: u32 = 2;
/// Two more bits of that word: some keys have a scope, and some have none. Neither is set if that is
/// not known, as in every file of release 0.1.
const SPEC_SCOPES_SHIFT: u32 = 3;
const SPEC_SCOPES_MASK: u32 = 3;
/// Far above what any segment holds, and low enough that sums of counts cannot overflow.
pub(super) const KEYS_MAX: u64 = 1 << 50;

/// Which log a snapshot belongs to, its position there, and its filter. All zero in an export.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) log: u64,
    pub(crate) position: u64,
    pub(crate) filter: u64,
    pub(crate) epoch: u64,
}

pub(crate) struct Header {
    pub(crate) origin: Origin,
    pub(crate) spec: Spec,
    pub(super) is_one_partition: bool,
    /// A file does not tell `Unknown` from `Empty`, and both are read as `Empty`.
    pub(super) scopes: KeyScopes,
    pub(crate) written_at: Millis,
    pub(super) segments: Vec<SegmentHeader>,
    pub(super) chains: Vec<StoredChain>,
    pub(super) removals: Option<StoredRemovals>,
    pub(super) redis: Option<StoredRedis>,
    /// The keys that a rebuild sized the filter for; zero if that is the spec's capacity.
    pub(super) sized_for: u64,
    pub(super) history: SavedHistory,
    /// Seeds the checksums that follow, which ties them to this header.
    pub(super) checksum: u64,
    pub(super) body_bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct SegmentHeader {
    pub(super) end: Millis,
    /// The time that the segment must stay beyond `end`, after a jump of the wall clock.
    pub(super) delay: Millis,
    pub(super) sizing: Sizing,
}

impl Header {
    /// The size of each array, in the order in which their chunks follow.
    pub(super) fn array_bytes(&self) -> impl Iterator<Item = u64> {
        let tables =
            self.chains.iter().flat_map(|chain| &chain.tables).map(|table| table.shape.bytes());
        let removals = self.removals.iter().flat_map(StoredRemovals::array_bytes);
        self.segments
            .iter()
            .map(|segment| segment.sizing.shape.bytes())
            .chain(tables)
            .chain(removals)
            .chain(self.redis.as_ref().map(|redis| redis.layer_bytes))
    }

    pub(super) fn version(&self) -> u32 {
        let of_bits =
            if self.chains.is_empty() { version_for([&self.spec]) } else { SLOTS_VERSION };
        let of_removals = self.removals.as_ref().map_or(1, |_| REMOVALS_VERSION);
        of_bits.max(of_removals).max(self.redis.as_ref().map_or(1, |_| REDIS_VERSION))
    }

    /// Works out the checksum and the length. It must be called after any change to the fields.
    pub(super) fn seal(&mut self) {
        let body = self.body();
        (self.checksum, self.body_bytes) = (xxh3_64(&body), body.len());
    }

    /// Where the first chunk starts.
    pub(super) fn header_bytes(&self) -> u64 {
        Format::header_bytes(self.body_bytes) as u64
    }

    /// The length of the whole file.
    pub(crate) fn file_bytes(&self) -> u64 {
        let counts = self.segments.len() * size_of::<u64>() + CHECKSUM_BYTES;
        let with_checksums =
            |bytes: u64| bytes + bytes.div_ceil(CHUNK_BYTES as u64) * CHECKSUM_BYTES as u64;
        self.header_bytes() + self.array_bytes().map(with_checksums).sum::<u64>() + counts as u64
    }

    /// The seed for the checksum of the part at `offset`. A part that has moved then fails its
    /// check.
    pub(super) fn seed_at(&self, offset: u64) -> u64 {
        self.checksum ^ offset
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        FORMAT.seal(self.version(), &self.body())
    }

    fn body(&self) -> Vec<u8> {
        let Origin { log, position, filter, epoch } = self.origin;
        let mut body = Vec::new();
        body.put_u32_le(LAYOUT);
        let has_history = has_history(self.sized_for, &self.history);
        let flag = |flag, set| if set { flag } else { 0 };
        body.put_u32_le(
            flag(FLAG_BUILT, !self.history.awaits_build)
                | flag(FLAG_HISTORY, has_history)
                | flag(FLAG_REMOVALS, self.removals.is_some())
                | flag(FLAG_REDIS, self.redis.is_some()),
        );
        [log, position, filter, epoch].into_iter().for_each(|field| body.put_u64_le(field));
        body.put_i64_le(self.written_at);
        let spec_flags = flag(SPEC_FLAG_PARTITION, self.is_one_partition)
            | (self.scopes as u32 & SPEC_SCOPES_MASK) << SPEC_SCOPES_SHIFT;
        put_spec_with_flags(&mut body, &self.spec, spec_flags);
        body.put_u32_le(self.segments.len() as u32);
        for SegmentHeader { end, delay, sizing } in &self.segments {
            body.put_i64_le(*end);
            body.put_i64_le(*delay);
            body.put_u64_le(sizing.capacity);
            body.put_f64_le(sizing.rate);
            body.put_u64_le(sizing.shape.blocks());
            body.put_u32_le(sizing.shape.blocks_per_key());
            body.put_u32_le((sizing.tier == Tier::Growth).into());
        }
        if self.version() >= SLOTS_VERSION {
            put_chains(&mut body, &self.chains);
        }
        self.removals.iter().for_each(|removals| removals.put(&mut body));
        self.redis.iter().for_each(|redis| redis.put(&mut body));
        if has_history {
            put_history(&mut body, self.sized_for, &self.history);
        }
        body
    }

    pub(crate) fn read(reader: &mut impl Read) -> Result<Self, ReadError> {
        let (body, version) = FORMAT.open_with_version(reader)?;
        Ok(Self::decode(&body, version)?)
    }

    fn decode(mut body: &[u8], version: u32) -> Result<Self, Malformed> {
        let (checksum, body_bytes) = (xxh3_64(body), body.len());
        Malformed::unless(body.try_get_u32_le()? == LAYOUT, "its bit layout is unknown")?;
        let flags = body.try_get_u32_le()?;
        let later_flags = if version >= REMOVALS_VERSION { FLAG_REMOVALS | FLAG_REDIS } else { 0 };
        Malformed::unless(
            flags & !(FLAG_BUILT | FLAG_HISTORY | later_flags) == 0,
            "it has unknown flags",
        )?;
        let mut field = || body.try_get_u64_le();
        let origin =
            Origin { log: field()?, position: field()?, filter: field()?, epoch: field()? };
        let written_at = body.try_get_i64_le()?;
        let (spec, spec_flags) = get_spec_with_flags(&mut body)?;
        let is_one_partition = spec_flags & SPEC_FLAG_PARTITION != 0;
        let segments = (0..body.try_get_u32_le()?).map(|_| decode_segment(&mut body, &spec));
        let segments: Vec<_> = segments.collect::<Result<_, _>>()?;
        Malformed::unless(segments.len() <= SEGMENTS_MAX, "it has too many segments")?;
        let chains = if version >= SLOTS_VERSION {
            get_chains(&mut body, spec.has_slots())?
        } else {
            Vec::new()
        };
        Malformed::unless(
            chains.is_empty() || spec.retention.is_some(),
            "it has slots, but no window",
        )?;
        let removals =
            (flags & FLAG_REMOVALS != 0).then(|| StoredRemovals::get(&mut body)).transpose()?;
        let redis = (flags & FLAG_REDIS != 0).then(|| StoredRedis::get(&mut body)).transpose()?;
        let (sized_for, mut history) =
            if flags & FLAG_HISTORY == 0 { Default::default() } else { get_history(&mut body)? };
        history.awaits_build = flags & FLAG_BUILT == 0;
        Malformed::unless(body.is_empty(), "its header has bytes to spare")?;
        Ok(Self {
            origin,
            spec,
            is_one_partition,
            scopes: KeyScopes::from_bits(
                (spec_flags >> SPEC_SCOPES_SHIFT & SPEC_SCOPES_MASK) as u8,
            ),
            written_at,
            segments,
            chains,
            removals,
            redis,
            sized_for,
            history,
            checksum,
            body_bytes,
        })
    }
}

/// Every field is checked, since a file that was made by hand can have valid checksums too.
fn decode_segment(body: &mut &[u8], spec: &Spec) -> Result<SegmentHeader, Malformed> {
    let (end, delay) = (body.try_get_i64_le()?, body.try_get_i64_le()?);
    let timely = match spec.retention {
        None => end == Generation::ENDLESS.end,
        Some(_) => (-MILLIS_MAX..=MILLIS_MAX).contains(&end),
    };
    let is_sound = timely && (0..=MILLIS_MAX).contains(&delay);
    Malformed::unless(is_sound, "a segment's time is out of range")?;

    let (capacity, rate) = (body.try_get_u64_le()?, body.try_get_f64_le()?);
    let shape = Shape::new(body.try_get_u64_le()?, body.try_get_u32_le()?).ok();
    let shape = shape.filter(|_| (1..=KEYS_MAX).contains(&capacity) && rate > 0.0 && rate < 1.0);
    let shape = shape.ok_or(Malformed("a segment's size is out of range"))?;
    let tier = if body.try_get_u32_le()? & 1 == 1 { Tier::Growth } else { Tier::Base };
    Ok(SegmentHeader { end, delay, sizing: Sizing { tier, capacity, rate, shape } })
}

/// Whether there is any history to write. The flags say whether the filter is built.
fn has_history(sized_for: u64, history: &SavedHistory) -> bool {
    sized_for != 0
        || *history
            != SavedHistory { awaits_build: history.awaits_build, ..SavedHistory::default() }
}

/// The last part of a header: the filter's history. Only a server's filters have one.
fn put_history(body: &mut Vec<u8>, sized_for: u64, history: &SavedHistory) {
    body.put_u64_le(sized_for);
    let arrivals = history.arrivals.clone().map_or([1, 0], |range| [*range.start(), *range.end()]);
    let LastRebuild { began, duration, rows, source } = history.last_rebuild.unwrap_or_default();
    arrivals.into_iter().chain([began, duration]).for_each(|time| body.put_i64_le(time));
    body.put_u64_le(rows);
    body.put_u32_le(history.sample.len() as u32);
    for Sampled { hash, event_time, arrival } in &history.sample {
        body.put_u64_le(hash.0);
        body.put_i64_le(*event_time);
        body.put_i64_le(*arrival);
    }
    if source != 0 {
        body.put_u64_le(source);
    }
}

/// Returns the keys that the filter is sized for, and the rest.
fn get_history(body: &mut &[u8]) -> Result<(u64, SavedHistory), Malformed> {
    let sized_for = body.try_get_u64_le()?;
    let arrivals = Some(get_time(body)?..=get_time(body)?).filter(|range| !range.is_empty());
    let (began, duration, rows) = (get_time(body)?, get_time(body)?, body.try_get_u64_le()?);
    let count = body.try_get_u32_le()? as usize;
    let sound = sized_for <= CAPACITY_MAX && duration >= 0 && count <= SAMPLE_KEYS_MAX;
    Malformed::unless(sound, "its history is out of range")?;

    let mut sample = Vec::with_capacity(count);
    for _ in 0..count {
        let hash = KeyHash(body.try_get_u64_le()?);
        sample.push(Sampled { hash, event_time: get_time(body)?, arrival: get_time(body)? });
    }
    let is_sorted = sample.is_sorted_by(|a, b| a.hash.0 < b.hash.0);
    Malformed::unless(is_sorted, "its sample is out of order")?;
    let source = if body.is_empty() { 0 } else { body.try_get_u64_le()? };
    let last_rebuild = (began != 0).then_some(LastRebuild { began, duration, rows, source });
    Ok((sized_for, SavedHistory { awaits_build: false, arrivals, last_rebuild, sample }))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Snapshots hold these bytes, so they must never change.
    #[test]
    fn a_source_is_the_last_eight_bytes() {
        let last_rebuild = Some(LastRebuild { began: 2, duration: 3, rows: 4, source: 5 });
        let (history, mut body) =
            (SavedHistory { last_rebuild, ..SavedHistory::default() }, Vec::new());
        put_history(&mut body, 0, &history);
        let fields = [0, 1, 0, 2, 3, 4].map(u64::to_le_bytes);
        assert_eq!(body, [fields.as_flattened(), &[0; 4], &5_u64.to_le_bytes()].concat());
        assert_eq!(get_history(&mut &body[..]).ok(), Some((0, history)));
    }
}
