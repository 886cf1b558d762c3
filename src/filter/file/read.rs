//! Reading a filter file, straight into the memory that the filter will use.

use std::io::Read;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Buf;

use super::CHUNK_BYTES;
use super::header::{Header, KEYS_MAX, Origin};
use crate::bloom::{Bits, map_shards};
use crate::filter::format::{CHECKSUM_BYTES, Malformed, ReadError, matches, read_checksum};
use crate::filter::segment::Segment;
use crate::filter::window::Generation;
use crate::filter::{Error, Filter, MemoryBudget, Now, Plan, Spec};

/// A whole chunk and its checksum.
const STRIDE: u64 = (CHUNK_BYTES + CHECKSUM_BYTES) as u64;

impl Filter {
    /// Reads a file that [`Filter::write_to`], `bloomgate export` or a server's snapshot wrote.
    /// Generations that have expired since are left out.
    ///
    /// Every byte is checked, and memory is taken only as the bytes arrive.
    pub fn read_from(
        mut reader: impl Read,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Self, ReadError> {
        let header = Header::read(&mut reader)?;
        Malformed::unless(!header.history.awaits_build, "its filter was never built")?;
        if header.is_one_partition {
            return Err(ReadError::OnePartition);
        }
        Self::read_rest(&header, reader, budget, now)
    }

    /// Reads a snapshot that must be from `origin`, and whose filter may await its first build.
    pub(crate) fn read_snapshot(
        mut reader: impl Read,
        origin: Origin,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Self, ReadError> {
        let header = Header::read(&mut reader)?;
        Malformed::unless(
            header.origin == origin,
            "it is another snapshot than its manifest says",
        )?;
        Self::read_rest(&header, reader, budget, now)
    }

    fn read_rest(
        header: &Header,
        mut reader: impl Read,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Self, ReadError> {
        let filter = header.empty_filter(&header.spec, budget, now)?;
        let segments = header.load_segments(&filter, now, |offset, part| match part {
            Part::Live(bytes, _) => header.read_chunks(&mut reader, offset, bytes),
            Part::Expired(bytes) => header.check_chunks(&mut reader, offset, bytes),
        })?;
        filter.adopt(segments, header.read_counts(&mut reader)?);
        Ok(filter)
    }

    /// Reads the rest of a file shard by shard, through readers that start at a given offset.
    /// `spec` may have been updated since the file was written.
    pub(crate) fn read_in_parallel<R: Read>(
        header: &Header,
        reader_at: impl Fn(u64) -> R + Sync,
        spec: &Spec,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Self, ReadError> {
        let filter = header.empty_filter(spec, budget, now)?;
        let segments = header.load_segments(&filter, now, |start, part| match part {
            Part::Live(bytes, shards) => {
                let (total, chunks) = (
                    bytes.len() as u64,
                    bytes.len().div_ceil(CHUNK_BYTES).div_ceil(shards as usize),
                );
                let read_shard = |(nth, shard): (usize, &mut [u8])| {
                    let offset = start + (nth * chunks) as u64 * STRIDE;
                    header.read_chunks(&mut reader_at(offset), offset, shard)
                };
                map_shards(bytes.chunks_mut(chunks * CHUNK_BYTES).enumerate(), total, read_shard)
                    .into_iter()
                    .collect()
            }
            Part::Expired(bytes) => header.check_chunks(&mut reader_at(start), start, bytes),
        })?;
        filter.adopt(segments, header.read_counts(&mut reader_at(header.counts_offset()))?);
        Ok(filter)
    }

    /// Adds the loaded segments to a filter that is not shared yet. `None` is one that has expired.
    fn adopt(&self, segments: Vec<Option<(Generation, Segment)>>, counts: Vec<u64>) {
        assert_eq!(segments.len(), counts.len(), "a segment would be left out");
        self.edit(|live| {
            for (loaded, keys) in segments.into_iter().zip(counts) {
                if let Some((generation, segment)) = loaded {
                    segment.raise_count(keys);
                    live.add(generation, segment);
                } else if keys > 0 {
                    self.counters.has_expired_keys.store(true, Relaxed);
                }
            }
        });
    }
}

/// What to do with one segment's chunks.
enum Part<'a> {
    /// Read them into this memory. The number is its count of shards.
    Live(&'a mut [u8], u32),
    /// Check this many bytes without keeping them, since the budget may have no room for them.
    Expired(u64),
}

impl Header {
    /// Checks the rest of a file without keeping it.
    pub(crate) fn verify_rest(&self, reader: &mut impl Read) -> Result<(), ReadError> {
        let mut offset = self.header_bytes();
        for stored in &self.segments {
            self.check_chunks(reader, offset, stored.sizing.shape.bytes())?;
            offset += stored.file_bytes();
        }
        self.read_counts(reader).map(drop)
    }

    fn empty_filter(&self, spec: &Spec, budget: &MemoryBudget, now: Now) -> Result<Filter, Error> {
        let filter = Filter::reserve(Plan::sized(spec, self.sized_for)?, budget, now)?;
        filter.history.restore(self.history.clone());
        Ok(filter)
    }

    /// Allocates each live segment when its turn comes. `read` is given each segment's offset in the file.
    fn load_segments(
        &self,
        filter: &Filter,
        now: Now,
        mut read: impl FnMut(u64, Part<'_>) -> Result<(), ReadError>,
    ) -> Result<Vec<Option<(Generation, Segment)>>, ReadError> {
        let (live, mut offset) = (filter.live.get(), self.header_bytes());
        let window = live.plan.window();
        let mut segments = Vec::new();
        for stored in &self.segments {
            let generation = window.map_or(Generation::ENDLESS, |window| {
                window.generation_ending(stored.end, stored.delay, now)
            });
            segments.push(if window.is_some_and(|window| window.has_expired(generation, now)) {
                read(offset, Part::Expired(stored.sizing.shape.bytes()))?;
                None
            } else {
                let mut segment =
                    Segment::new(stored.sizing, &live.plan, &live.reservation, Bits::lazy)?;
                let shards = segment.room.shards();
                segment.bits.fill_bytes(|bytes| read(offset, Part::Live(bytes, shards)))?;
                Some((generation, segment))
            });
            offset += stored.file_bytes();
        }
        Ok(segments)
    }

    fn check_chunks(
        &self,
        reader: &mut impl Read,
        start: u64,
        bytes: u64,
    ) -> Result<(), ReadError> {
        let mut chunk = Vec::new();
        for (done, nth) in (0..bytes).step_by(CHUNK_BYTES).zip(0..) {
            chunk.resize((bytes - done).min(CHUNK_BYTES as u64) as usize, 0);
            self.read_section(reader, start + nth * STRIDE, &mut chunk)?;
        }
        Ok(())
    }

    fn read_chunks(
        &self,
        reader: &mut impl Read,
        start: u64,
        bytes: &mut [u8],
    ) -> Result<(), ReadError> {
        for (chunk, nth) in bytes.chunks_mut(CHUNK_BYTES).zip(0..) {
            self.read_section(reader, start + nth * STRIDE, chunk)?;
        }
        Ok(())
    }

    fn read_section(
        &self,
        reader: &mut impl Read,
        offset: u64,
        section: &mut [u8],
    ) -> Result<(), ReadError> {
        reader.read_exact(section)?;
        if matches(read_checksum(reader)?, section, self.seed_at(offset)) {
            Ok(())
        } else {
            Err(ReadError::damaged(format_args!(
                "the part that starts at byte {offset} has a bad checksum"
            )))
        }
    }

    fn counts_offset(&self) -> u64 {
        self.file_bytes() - (self.segments.len() * size_of::<u64>() + CHECKSUM_BYTES) as u64
    }

    /// Reads the segments' key counts, which end the file.
    fn read_counts(&self, reader: &mut impl Read) -> Result<Vec<u64>, ReadError> {
        let mut section = vec![0; self.segments.len() * size_of::<u64>()];
        self.read_section(reader, self.counts_offset(), &mut section)?;
        Malformed::unless(
            reader.take(1).read_to_end(&mut Vec::new())? == 0,
            "there are bytes after its end",
        )?;
        Ok(section
            .chunks(size_of::<u64>())
            .map(|mut count| count.get_u64_le().min(KEYS_MAX))
            .collect())
    }
}
