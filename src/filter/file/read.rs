//! Reading a filter file, straight into the memory that the filter will use.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::CHUNK_BYTES;
use super::header::{Header, KEYS_MAX, Origin};
use super::layers::{StoredRedis, read_layers};
use super::removals::get_entries;
use crate::bloom::{Bits, Blocks, default_shards, map_shards};
use crate::filter::format::{CHECKSUM_BYTES, Malformed, ReadError, matches, read_checksum};
use crate::filter::removals::ENTRY_BYTES;
use crate::filter::removals::table::Table;
use crate::filter::segment::Segment;
use crate::filter::window::Generation;
use crate::filter::{Filter, MemoryBudget, Now, Plan, RedisData, Spec};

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
        header.check_has_all_keys()?;
        header.sections(reader).load(budget, now)
    }

    /// Reads a snapshot that must be from `origin`, and whose filter may await its first build.
    pub(crate) fn read_snapshot(
        mut reader: impl Read,
        origin: Origin,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Self, ReadError> {
        let header = Header::read(&mut reader)?;
        let is_expected = header.origin == origin;
        Malformed::unless(is_expected, "it is another snapshot than its manifest says")?;
        header.sections(reader).load(budget, now)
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
        let sections_at = |offset| Sections { header, reader: reader_at(offset), offset };
        let sections = sections_at(header.header_bytes());
        sections.load_with(spec, budget, now, |sections, bytes, shards| {
            let (start, total) = (sections.offset, bytes.len() as u64);
            let chunks = bytes.len().div_ceil(CHUNK_BYTES);
            // Each shard has a reader of its own, so this one skips to the next segment.
            *sections = sections_at(start + total + (chunks * CHECKSUM_BYTES) as u64);
            let per_shard = chunks.div_ceil(shards as usize);
            let read_shard = |(nth, shard): (usize, &mut [u8])| {
                sections_at(start + (nth * per_shard) as u64 * STRIDE).read_chunks(shard)
            };
            let shards = bytes.chunks_mut(per_shard * CHUNK_BYTES).enumerate();
            map_shards(shards, total, read_shard).into_iter().collect()
        })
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

impl Header {
    /// Refuses a snapshot that would answer "absent" for some of its filter's keys.
    pub(crate) fn check_has_all_keys(&self) -> Result<(), ReadError> {
        Malformed::unless(!self.history.awaits_build, "its filter was never built")?;
        if self.is_one_partition { Err(ReadError::OnePartition) } else { Ok(()) }
    }

    /// Checks the rest of a file without keeping it.
    pub(crate) fn verify_rest(&self, reader: impl Read) -> Result<(), ReadError> {
        let mut sections = self.sections(reader);
        self.array_bytes().try_for_each(|bytes| sections.check_chunks(bytes))?;
        sections.read_counts().map(drop)
    }

    /// `reader` has just read this header.
    fn sections<R>(&self, reader: R) -> Sections<'_, R> {
        Sections { header: self, reader, offset: self.header_bytes() }
    }
}

/// Reads the checksummed sections that follow a header: each segment's chunks, and then the counts.
struct Sections<'a, R> {
    header: &'a Header,
    reader: R,
    /// Where `reader` is in the file.
    offset: u64,
}

impl<R: Read> Sections<'_, R> {
    fn load(self, budget: &MemoryBudget, now: Now) -> Result<Filter, ReadError> {
        let spec = &self.header.spec;
        self.load_with(spec, budget, now, |sections, bytes, _| sections.read_chunks(bytes))
    }

    /// Allocates each live segment when its turn comes. `read_bits` is given its memory to fill,
    /// and its number of shards.
    fn load_with(
        mut self,
        spec: &Spec,
        budget: &MemoryBudget,
        now: Now,
        read_bits: impl Fn(&mut Self, &mut [u8], u32) -> Result<(), ReadError>,
    ) -> Result<Filter, ReadError> {
        let own_tag_bits =
            self.header.chains.first().filter(|it| it.is_own).map_or(0, |it| it.tag_bits());
        let plan = Plan::sized(spec, self.header.sized_for)?.with_tag_bits(own_tag_bits)?;
        let filter = Filter::reserve(plan, budget, now)?;
        filter.history.restore(self.header.history.clone());
        let live = filter.live.get();
        let window = live.plan.window();
        let mut segments = Vec::new();
        for stored in &self.header.segments {
            let generation = window.map_or(Generation::ENDLESS, |window| {
                window.generation_ending(stored.end, stored.delay, now)
            });
            segments.push(if window.is_some_and(|window| window.has_expired(generation, now)) {
                // It is checked and not kept, since the budget may have no room for it.
                self.check_chunks(stored.sizing.shape.bytes())?;
                None
            } else {
                let mut segment =
                    Segment::new(stored.sizing, &live.plan, &live.reservation, Bits::lazy)?;
                let shards = segment.room.shards();
                segment.bits.blocks.fill_bytes(|bytes| read_bits(&mut self, bytes, shards))?;
                Some((generation, segment))
            });
        }
        for (stored, window) in self.header.chains.iter().zip(window.into_iter().cycle()) {
            let fill = |nth: usize, lines: Option<&mut Blocks>| {
                let bytes = stored.tables[nth].shape.bytes();
                match lines {
                    Some(lines) => {
                        lines.fill_bytes(|all| read_bits(&mut self, all, default_shards(bytes)))
                    }
                    None => self.check_chunks(bytes),
                }
            };
            let saved = stored.map(|(end, delay)| window.generation_ending(end, delay, now));
            let (chain, has_expired_keys) =
                saved.restore(|it| window.has_expired(it, now), &live.reservation, fill)?;
            filter.counters.has_expired_keys.fetch_or(has_expired_keys, Relaxed);
            filter.edit(|live| live.chains.extend(chain));
        }
        if let Some(stored) = &self.header.removals {
            live.reservation.try_set_entries(stored.counts.iter().sum::<u64>() * ENTRY_BYTES)?;
            let [keys, scopes] = stored.array_bytes();
            let removals = stored.with([self.read_entries(keys)?, self.read_entries(scopes)?], now);
            filter.edit(|live| live.removals = Some(Arc::new(removals)));
        }
        if let Some(StoredRedis { attributes, serials, layer_bytes: left }) =
            self.header.redis.clone()
        {
            let removal_bytes = filter.live.read(|live| live.removal_bytes());
            let charge = |bytes| live.reservation.try_set_entries(removal_bytes + bytes);
            let mut chunks =
                Chunks { sections: &mut self, left, chunk: Cursor::default(), failure: None };
            let layers = read_layers(&mut chunks, left, charge)
                .map_err(|error| chunks.failure.unwrap_or(error))?;
            filter.edit(|live| {
                live.redis = Some(Arc::new(RedisData { attributes, layers, serials }))
            });
        }
        let scopes = self.header.scopes;
        filter.adopt(segments, self.read_counts()?);
        filter.note_loaded_scopes(scopes);
        Ok(filter)
    }

    fn read_entries(&mut self, bytes: u64) -> Result<Table, ReadError> {
        let mut table = Table::default();
        self.visit_chunks(bytes, |chunk| get_entries(chunk).map(|entries| table.put(entries)))?;
        Ok(table)
    }

    fn check_chunks(&mut self, bytes: u64) -> Result<(), ReadError> {
        self.visit_chunks(bytes, |_| Ok(()))
    }

    fn visit_chunks(
        &mut self,
        bytes: u64,
        mut visit: impl FnMut(&[u8]) -> Result<(), Malformed>,
    ) -> Result<(), ReadError> {
        let mut chunk = Vec::new();
        for done in (0..bytes).step_by(CHUNK_BYTES) {
            chunk.resize((bytes - done).min(CHUNK_BYTES as u64) as usize, 0);
            self.read(&mut chunk)?;
            visit(&chunk)?;
        }
        Ok(())
    }

    fn read_chunks(&mut self, bytes: &mut [u8]) -> Result<(), ReadError> {
        bytes.chunks_mut(CHUNK_BYTES).try_for_each(|chunk| self.read(chunk))
    }

    /// Reads the segments' key counts, which end the file.
    fn read_counts(mut self) -> Result<Vec<u64>, ReadError> {
        let mut counts = vec![[0; size_of::<u64>()]; self.header.segments.len()];
        self.read(counts.as_flattened_mut())?;
        let spare = self.reader.take(1).read_to_end(&mut Vec::new())?;
        Malformed::unless(spare == 0, "there are bytes after its end")?;
        Ok(counts.into_iter().map(|count| u64::from_le_bytes(count).min(KEYS_MAX)).collect())
    }

    fn read(&mut self, section: &mut [u8]) -> Result<(), ReadError> {
        let offset = self.offset;
        self.reader.read_exact(section)?;
        if !matches(read_checksum(&mut self.reader)?, section, self.header.seed_at(offset)) {
            let problem = format!("the part that starts at byte {offset} has a bad checksum");
            return Err(ReadError::Damaged(problem));
        }
        self.offset += (section.len() + CHECKSUM_BYTES) as u64;
        Ok(())
    }
}

/// The checked chunks of one array, as a stream.
struct Chunks<'a, 'b, R> {
    sections: &'a mut Sections<'b, R>,
    /// The bytes of the array after `chunk`.
    left: u64,
    chunk: Cursor<Vec<u8>>,
    /// Why a chunk could not be read, which an `io::Error` would not keep.
    failure: Option<ReadError>,
}

impl<R: Read> Read for Chunks<'_, '_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 && self.left > 0 {
            let length = self.left.min(CHUNK_BYTES as u64);
            self.left -= length;
            self.chunk.set_position(0);
            self.chunk.get_mut().resize(length as usize, 0);
            if let Err(error) = self.sections.read(self.chunk.get_mut()) {
                self.failure = Some(error);
                return Err(io::ErrorKind::InvalidData.into());
            }
        }
        self.chunk.read(buffer)
    }
}
