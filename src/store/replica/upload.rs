//! Whole filters on their way through the log, for a restore, a merge or a streamed rebuild.
//!
//! The sender logs `Begin`, then the filter's file in chunks, then `Install`. The others load the
//! file as it passes, and keep the inserts and removals since `Begin` to apply to it, so `Install`
//! is quick.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::{self, BufWriter, Cursor, Read, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use tokio::sync::oneshot;
use tracing::warn;

use super::Replica;
use super::broker::Failure;
use super::log::Observer;
use super::message::{Install, Message, Sealed};
use crate::filter::{
    self, Filter, Image, KeyScopes, Millis, Origin, ReadError, Replacement, wait_for_readers,
};
use crate::limits::{TRANSFER_STALL_MAX, UPLOAD_INSERT_BYTES_MAX, UPLOADS_MAX};
use crate::store::log::Commit;
use crate::store::record::{FilterId, Insert, Position, Record, Version};
use crate::store::{Error, Store};

/// Well under the megabyte that brokers take by default.
const CHUNK_BYTES: usize = 512 << 10;
/// Few enough that heartbeats and inserts do not queue long behind them.
const CHUNKS_IN_FLIGHT: usize = 4;

/// The bits that this replica has uploaded, and so need not read back.
pub(super) enum SentBits {
    /// A merge or a rebuild, which takes every insert until it is swapped in.
    Successor(Arc<Filter>),
    /// A restore. It has a new id, so no insert is for it yet.
    Whole(Box<Filter>),
}

impl Replica {
    /// Has every replica swap a filter's bits for a replacement's, unless it has changed since it
    /// was at `version`. Blocks.
    pub(in crate::store) fn replace(
        &self,
        store: &Store,
        name: &str,
        version: Version,
        replacement: &Replacement<'_>,
    ) -> Result<(), Error> {
        // The file must have removals and layers as they are at `Begin`. With a later salt in it, the other
        // replicas would put inserts from before that forget under the new salt.
        let (new, (report, mut state)) = (Arc::clone(replacement.filter()), oneshot::channel());
        let at_begin: Observer = Box::new(move |_, _, _| drop(report.send(new.logged_state())));
        self.upload(version.id, Some(at_begin), |upload| {
            let (state, now) = (state.try_recv().map_err(|_| Error::Overtaken)?, store.now());
            let image = replacement.image(Origin::default(), now).with_logged_state(state, now);
            // A replacement that has been ended is empty, and so would be its image.
            let check_live = || replacement.is_live().then_some(()).ok_or(Error::Overtaken);
            self.send_file(upload, &image, &check_live)?;
            check_live()?;
            let (replaces, spec) = (Some(version), replacement.filter().spec());
            let install =
                Install { upload, name: name.into(), replaces, version: version.next(), spec };
            Ok((install, SentBits::Successor(Arc::clone(replacement.filter()))))
        })
    }

    /// Has every replica put a filter under a name, in the place of what `replaces` finds there
    /// once the file has been sent. Blocks.
    pub(in crate::store) fn restore(
        &self,
        store: &Store,
        name: &str,
        filter: Filter,
        replaces: impl FnOnce() -> Result<Option<Version>, Error>,
    ) -> Result<(), Error> {
        let version = Version::fresh();
        self.upload(version.id, None, |upload| {
            self.send_file(upload, &filter.image(Origin::default(), store.now()), &|| Ok(()))?;
            let (replaces, spec) = (replaces()?, filter.spec());
            let install = Install { upload, name: name.into(), replaces, version, spec };
            Ok((install, SentBits::Whole(Box::new(filter))))
        })
    }

    fn upload(
        &self,
        id: FilterId,
        at_begin: Option<Observer>,
        send: impl FnOnce(Position) -> Result<(Install, SentBits), Error>,
    ) -> Result<(), Error> {
        let upload = self.log.send_observed(&Message::Begin { id }, None, at_begin).block()?;
        #[cfg(test)]
        super::tests::after_begin();
        let result = send(upload).and_then(|(install, sent)| {
            self.sent_bits.lock().insert(upload, sent);
            self.commit(&Message::Install(install)).map(drop)
        });
        if result.is_err() {
            self.sent_bits.lock().remove(&upload);
            self.log.post(self.options.partition.index, &Message::Abandon { upload });
        }
        result
    }

    fn send_file(
        &self,
        upload: Position,
        image: &Image,
        check_live: &dyn Fn() -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.confirm_all_read(image.version())?;
        let chunks = Chunks { replica: self, upload, in_flight: VecDeque::new(), check_live };
        let mut writer = BufWriter::with_capacity(CHUNK_BYTES, chunks);
        let written = image.write_to(&mut writer).and_then(|()| writer.flush());
        // Dropping the `BufWriter` itself would try a failed write again.
        drop(writer.into_parts());
        written.map_err(|error| {
            error.downcast().unwrap_or_else(|other| Error::Kafka(other.to_string()))
        })
    }
}

struct Chunks<'a> {
    replica: &'a Replica,
    upload: Position,
    in_flight: VecDeque<Commit>,
    check_live: &'a dyn Fn() -> Result<(), Error>,
}

impl Chunks<'_> {
    fn wait_until(&mut self, left: usize) -> io::Result<()> {
        let done = self.in_flight.len().saturating_sub(left);
        let mut commits = self.in_flight.drain(..done);
        commits.try_for_each(|commit| commit.block().map(drop)).map_err(io::Error::other)
    }
}

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.check_live)().map_err(io::Error::other)?;
        self.wait_until(CHUNKS_IN_FLIGHT - 1)?;
        let length = bytes.len().min(CHUNK_BYTES);
        let chunk = Message::Chunk { upload: self.upload, bytes: bytes[..length].into() };
        self.in_flight.push_back(self.replica.log.send(&chunk, None));
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.wait_until(0)
    }
}

/// Other replicas' uploads that are under way. One that is let go can still be read from the log.
pub(super) struct StagedUploads<'a> {
    pub(super) store: &'a Store,
    pub(super) replica: &'a Replica,
    uploads: HashMap<Position, StagedUpload>,
}

struct StagedUpload {
    id: FilterId,
    chunks: SyncSender<Vec<u8>>,
    loader: JoinHandle<Result<Filter, ReadError>>,
    last_sequence: Option<u64>,
    /// The inserts since `Begin`, joined by the second of their events, since most have one key.
    inserts: BTreeMap<Millis, Insert>,
    /// The records from the first removal or insert with runs on, whose order matters.
    ordered: Vec<Record>,
    insert_bytes: usize,
    last_heard: Instant,
}

impl StagedUpload {
    fn new(id: FilterId, store: &Store) -> io::Result<Self> {
        store.free_dropped();
        let ((chunks, received), budget, now) =
            (sync_channel(CHUNKS_IN_FLIGHT), store.budget.clone(), store.now());
        let load = move || {
            Filter::read_from(Received { chunks: received, chunk: Cursor::default() }, &budget, now)
        };
        let loader = thread::Builder::new().name("bloomgate-stage".into()).spawn(load)?;
        Ok(Self {
            id,
            chunks,
            loader,
            last_sequence: None,
            inserts: BTreeMap::new(),
            ordered: Vec::new(),
            insert_bytes: 0,
            last_heard: Instant::now(),
        })
    }

    fn feed(&mut self, sequence: u64, bytes: Vec<u8>) {
        // After a time-out, even an idempotent producer can write a record twice.
        if self.last_sequence >= Some(sequence) {
            return;
        }
        self.last_sequence = Some(sequence);
        // A loader that has failed says why when it is joined.
        let _ = self.chunks.send(bytes);
        self.last_heard = Instant::now();
    }

    fn keep(&mut self, record: &Record) {
        match record {
            Record::Insert(insert) if insert.keys.runs.is_empty() && self.ordered.is_empty() => {
                self.join(insert)
            }
            _ => {
                self.insert_bytes += record.queued_bytes();
                self.ordered.push(record.clone());
            }
        }
    }

    fn join(&mut self, insert: &Insert) {
        match self.inserts.entry(insert.keys.time.div_euclid(1000)) {
            Entry::Vacant(place) => {
                self.insert_bytes += place.insert(insert.clone()).queued_bytes()
            }
            Entry::Occupied(place) => {
                let kept = place.into_mut();
                kept.keys.time = kept.keys.time.max(insert.keys.time);
                let scopes =
                    |it: &Insert| KeyScopes::of_mark(it.scope_hash).unwrap_or(KeyScopes::Unknown);
                kept.scope_hash = scopes(kept).and(scopes(insert)).mark();
                kept.arrival = kept.arrival.max(insert.arrival);
                kept.keys.hashes.extend_from_slice(&insert.keys.hashes);
                self.insert_bytes += insert.keys.bytes();
            }
        }
    }

    fn finish(self) -> Result<(Filter, Vec<Record>), Error> {
        drop(self.chunks);
        let loaded =
            self.loader.join().map_err(|_| Error::Kafka("loading its file failed".into()))?;
        Ok((loaded?, self.inserts.into_values().map(Record::Insert).chain(self.ordered).collect()))
    }
}

impl<'a> StagedUploads<'a> {
    pub(super) fn new(store: &'a Store, replica: &'a Replica) -> Self {
        Self { store, replica, uploads: HashMap::new() }
    }

    pub(super) fn begin(&mut self, upload: Position, id: FilterId) {
        if self.uploads.len() < UPLOADS_MAX {
            self.uploads.extend(StagedUpload::new(id, self.store).map(|stage| (upload, stage)));
        }
    }

    pub(super) fn feed(&mut self, upload: Position, sequence: u64, bytes: Vec<u8>) {
        if let Some(stage) = self.uploads.get_mut(&upload) {
            stage.feed(sequence, bytes);
        }
    }

    #[inline]
    pub(super) fn keep(&mut self, record: &Record) {
        self.uploads.retain(|_, stage| {
            if record.changes_keys_of() == Some(stage.id) {
                stage.keep(record);
            }
            stage.insert_bytes <= UPLOAD_INSERT_BYTES_MAX
        });
    }

    /// Returns once its memory is free, which the next upload may need.
    pub(super) fn abandon(&mut self, upload: Position) {
        if let Some(stage) = self.uploads.remove(&upload) {
            drop(stage.finish());
        }
    }

    /// Discards the uploads whose senders have gone silent.
    pub(super) fn abandon_silent(&mut self) {
        self.uploads.retain(|_, stage| stage.last_heard.elapsed() < TRANSFER_STALL_MAX);
    }

    /// Frees the memory that is held only for a while: by uploads, which can be read from the log
    /// again; by a snapshot under way; and by readers of dropped filters.
    pub(super) fn make_room(&mut self) {
        self.uploads.drain().for_each(|(_, stage)| drop(stage.finish()));
        self.replica.snapshot_memory.release();
        wait_for_readers(|| self.store.free_dropped());
    }

    /// The filter of the upload that spans `records`, with the inserts and removals among them.
    pub(super) fn finish(
        &mut self,
        records: Range<Position>,
        version: Version,
    ) -> Result<Filter, Error> {
        if let Some(stage) = self.uploads.remove(&records.start)
            && let Ok((filter, since)) = stage.finish()
        {
            since.iter().try_for_each(catching_up(&filter, version, self.store))?;
            return Ok(filter);
        }
        self.make_room();
        let upload = records.start;
        warn!(upload, "a filter is read from the log again, which holds up this replica");
        loop {
            match self.read_again(records.clone(), version) {
                Err(Failure::Unreachable(problem)) if self.replica.log.check_open().is_ok() => {
                    warn!(problem, "waiting for Kafka")
                }
                result => return result?,
            }
        }
    }

    /// The outer error is of the log, and the inner one of the filter.
    fn read_again(
        &self,
        records: Range<Position>,
        version: Version,
    ) -> Result<Result<Filter, Error>, Failure> {
        let Self { store, replica, .. } = *self;
        let mut reader = replica.broker.reader(store.partition.index)?;
        let mut stage = StagedUpload::new(version.id, store)
            .map_err(|error| Failure::Refused(error.to_string()))?;
        reader.scan(records.clone(), |Sealed { stamp, message, .. }, _| {
            if let Message::Chunk { upload, bytes } = message
                && upload == records.start
            {
                stage.feed(stamp.sequence, bytes);
            }
            stage.loader.is_finished().then_some(())
        })?;
        let filter = match stage.finish() {
            Ok((filter, _)) => filter,
            Err(error) => return Ok(Err(error)),
        };
        let mut apply = catching_up(&filter, version, store);
        let failure = reader.scan(records, move |Sealed { message, .. }, _| match message {
            Message::Change(record) => apply(&record).err(),
            _ => None,
        })?;
        Ok(failure.map_or(Ok(filter), |error| Err(error.into())))
    }
}

/// Applies the records since an upload's `Begin`, in order, to the filter that is to be at `version`.
/// It passes over those that the applier has refused.
fn catching_up(
    filter: &Filter,
    version: Version,
    store: &Store,
) -> impl FnMut(&Record) -> Result<(), filter::Error> {
    let mut needs_runs = false;
    move |record| match record {
        Record::Insert(insert)
            if insert.id != version.id || needs_runs && insert.keys.runs.is_empty() =>
        {
            Ok(())
        }
        Record::Insert(insert) => insert.apply_to(filter, store.now()),
        Record::Amend(at, _) if at.next() == version => record.apply_to(filter, store.now()),
        Record::Remove(at, _) if at.next() == version => {
            needs_runs = true;
            record.apply_to(filter, store.now())
        }
        _ => Ok(()),
    }
}

struct Received {
    chunks: Receiver<Vec<u8>>,
    chunk: Cursor<Vec<u8>>,
}

impl Read for Received {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let Ok(next) = self.chunks.recv() else { return Ok(0) };
            self.chunk = Cursor::new(next);
        }
        self.chunk.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::filter::{Group, MemoryBudget, Spec};

    #[test]
    fn inserts_that_are_joined_keep_both_kinds_of_key() {
        let (id, store) = (FilterId(1), Store::in_memory(MemoryBudget::unlimited()));
        let mut stage = StagedUpload::new(id, &store).unwrap();
        for scopes in [KeyScopes::Scoped, KeyScopes::Unscoped] {
            stage.join(&Insert {
                id,
                scope_hash: scopes.mark(),
                arrival: 0,
                keys: Group::default(),
            });
        }
        assert_eq!(stage.inserts[&0].scope_hash, KeyScopes::Mixed.mark());
    }

    #[test]
    fn a_chunk_that_was_written_twice_is_loaded_once() {
        let store = Store::in_memory(MemoryBudget::unlimited());
        let filter =
            Filter::new(&Spec::new(1000).with_seed(1), &store.budget, store.now()).unwrap();
        filter.insert_batch("", &[7_u64], None, store.now()).unwrap();
        let mut file = Vec::new();
        filter.write_to(&mut file, store.now()).unwrap();

        let mut stage = StagedUpload::new(FilterId(1), &store).unwrap();
        let chunks: Vec<_> = file.chunks(file.len().div_ceil(3)).collect();
        for sequence in [0, 0, 1, 0, 1, 2] {
            stage.feed(sequence, chunks[sequence as usize].into());
        }
        assert!(stage.finish().unwrap().0.contains(7_u64));
    }
}
