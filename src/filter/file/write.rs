//! Writing a filter file while inserts go on.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::BufMut;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::CHUNK_BYTES;
use super::header::{Header, Origin, SegmentHeader};
use super::layers::{StoredRedis, write_layers};
use super::removals::{StoredRemovals, put_entries};
use crate::filter::history::SavedHistory;
use crate::filter::slots::Chain;
use crate::filter::window::Generation;
use crate::filter::{Entry, Filter, Live, Now, RedisData, Removals};

/// A filter's list of segments at one moment. Until it is dropped, it keeps them in memory, and
/// keeps generations from being swept out of the slots.
pub(crate) struct Image {
    header: Header,
    entries: Vec<Entry>,
    chains: Vec<Chain>,
    logged: LoggedState,
}

/// The parts of a filter that a replayed record changes by its place in the log, unlike its bits.
#[derive(Clone)]
pub(crate) struct LoggedState {
    removals: Option<Arc<Removals>>,
    redis: Option<Arc<RedisData>>,
}

impl Filter {
    /// Writes the filter in the format of `bloomgate export`, which any machine can read.
    ///
    /// Lookups and inserts go on meanwhile. The file has every key whose insert returned before
    /// this call, and perhaps some later ones. The writer is neither flushed nor synced.
    pub fn write_to(&self, writer: impl Write, now: Now) -> io::Result<()> {
        self.image(Origin::default(), now).write_to(writer)
    }

    pub(crate) fn logged_state(&self) -> LoggedState {
        self.live.read(Live::logged_state)
    }

    pub(crate) fn image(&self, origin: Origin, now: Now) -> Image {
        self.image_with(self.history.save(), origin, now)
    }

    pub(in crate::filter) fn image_with(
        &self,
        history: SavedHistory,
        origin: Origin,
        now: Now,
    ) -> Image {
        let live = self.live.get();
        let windowed = live.plan.window().is_some();
        let describe = |Entry { generation, segment }: &Entry| SegmentHeader {
            end: generation.end,
            delay: if windowed { generation.delay(now) } else { 0 },
            sizing: segment.sizing,
        };
        let stored = |generation: Generation| (generation.end, generation.delay(now));
        let (spec, capacity) = (live.plan.spec(), live.plan.capacity);
        let header = Header {
            origin,
            spec: spec.clone(),
            is_one_partition: false,
            scopes: live.scopes.get(),
            written_at: now.wall,
            segments: live.entries.iter().map(describe).collect(),
            chains: live.chains.iter().map(|chain| chain.saved().map(stored)).collect(),
            removals: None,
            redis: None,
            sized_for: if capacity > spec.capacity { capacity } else { 0 },
            history,
            checksum: 0,
            body_bytes: 0,
        };
        let (entries, chains, logged) =
            (live.entries.clone(), live.chains.clone(), live.logged_state());
        Image { header, entries, chains, logged: logged.clone() }.with_logged_state(logged, now)
    }
}

impl Live {
    fn logged_state(&self) -> LoggedState {
        LoggedState { removals: self.removals.clone(), redis: self.redis.clone() }
    }
}

impl Image {
    /// Marks the file, so that no one takes it for the whole filter.
    pub(crate) fn mark_as_one_partition(&mut self) {
        self.header.is_one_partition = true;
        self.header.seal();
    }

    /// Takes the filter's removals, attributes and layers from one moment. A reader must apply all that has
    /// come since.
    pub(crate) fn with_logged_state(mut self, logged: LoggedState, now: Now) -> Self {
        self.header.removals = logged.removals.as_ref().map(|it| StoredRemovals::of(it, now));
        self.header.redis = logged.redis.as_deref().map(StoredRedis::of);
        self.header.seal();
        Self { logged, ..self }
    }

    /// Gives the file another Redis key than the filter has.
    pub(crate) fn with_key(mut self, key: Option<Arc<[u8]>>) -> Self {
        self.header.redis.get_or_insert_default().attributes.key = key;
        self.header.redis.take_if(|redis| *redis == StoredRedis::default());
        self.header.seal();
        self
    }

    /// Leaves out empty segments. The image still has every key whose insert returned before it was
    /// made.
    pub(crate) fn without_empty_segments(mut self) -> Self {
        let has_keys = |(Entry { segment, .. }, _): &(Entry, _)| !segment.bits.blocks.is_clear();
        let segments = self.entries.into_iter().zip(self.header.segments);
        (self.entries, self.header.segments) = segments.filter(has_keys).unzip();
        // A key in a later table has marked the first.
        let has_keys = |(chain, _): &(Chain, _)| !chain.tables[0].table().lines.is_clear();
        let chains = self.chains.into_iter().zip(self.header.chains);
        (self.chains, self.header.chains) = chains.filter(has_keys).unzip();
        self.header.seal();
        self
    }

    /// The lowest format version that can express it.
    pub(crate) fn version(&self) -> u32 {
        self.header.version()
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.header.file_bytes()
    }

    pub(crate) fn write_to(&self, mut writer: impl Write) -> io::Result<()> {
        writer.write_all(&self.header.encode())?;
        let mut offset = self.header.header_bytes();
        let mut seal_and_write = |section: &mut Vec<u8>| {
            section.put_u64_le(xxh3_64_with_seed(section, self.header.seed_at(offset)));
            offset += section.len() as u64;
            writer.write_all(section)
        };

        // The checksum is of the copy, which inserts cannot change.
        let (mut chunk, mut counts) = (Vec::new(), Vec::new());
        let tables = self.chains.iter().flat_map(|chain| &chain.tables).map(|it| &it.table().lines);
        let arrays = self.entries.iter().map(|entry| &entry.segment.bits.blocks).chain(tables);
        for (array, bytes) in arrays.zip(self.header.array_bytes()) {
            for start in (0..bytes as usize).step_by(CHUNK_BYTES) {
                array.copy_bytes(start..start + CHUNK_BYTES, &mut chunk);
                seal_and_write(&mut chunk)?;
            }
        }
        for table in self.logged.removals.iter().flat_map(|it| [&it.keys, &it.scopes]) {
            let mut entries = table.iter().peekable();
            while entries.peek().is_some() {
                put_entries(&mut chunk, &mut entries);
                seal_and_write(&mut chunk)?;
            }
        }
        if let Some(redis) = &self.logged.redis {
            chunk.clear();
            let mut chunks = Chunks { chunk: &mut chunk, write: &mut seal_and_write };
            write_layers(&redis.layers, &mut chunks)?;
            chunks.flush()?;
        }
        // Read after the bits, so that they count every key among them.
        self.entries.iter().for_each(|entry| counts.put_u64_le(entry.segment.room.keys()));
        seal_and_write(&mut counts)?;
        debug_assert_eq!(offset, self.file_bytes());
        Ok(())
    }
}

/// Cuts what is written into whole chunks. Flushing writes the last, short one.
struct Chunks<'a, F> {
    chunk: &'a mut Vec<u8>,
    write: F,
}

impl<F: FnMut(&mut Vec<u8>) -> io::Result<()>> Write for Chunks<'_, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(CHUNK_BYTES - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..taken]);
        if self.chunk.len() == CHUNK_BYTES {
            self.flush()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.chunk.is_empty() {
            (self.write)(self.chunk)?;
            self.chunk.clear();
        }
        Ok(())
    }
}
