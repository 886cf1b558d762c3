//! The one thread that applies a partition's records, in order.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::Replica;
use super::broker::{Failure, Reader};
use super::log::Cursor;
use super::log_clock::ClockCheck;
use super::message::{Install, Message, Sealed, Stamp, VERSION};
use super::reclaim::bytes_needed;
use super::upload::{SentBits, StagedUploads};
use crate::filter::{Amendment, Filter, Millis, Now, Spec};
use crate::store::apply::NewBits;
use crate::store::log::Log;
use crate::store::record::{FilterId, Insert, Position, Record, Version};
use crate::store::{Entry, Error, NamedFilter, Stop, Store};

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Applier<'a> {
    store: &'a Store,
    replica: &'a Replica,
    names: HashMap<FilterId, Arc<str>>,
    stages: StagedUploads<'a>,
    clock_check: ClockCheck,
}

impl<'a> Applier<'a> {
    /// `log_time` is when the snapshot that it goes on from was taken.
    pub(super) fn new(store: &'a Store, replica: &'a Replica, log_time: Option<Millis>) -> Self {
        let entries = store.catalog.entries().into_iter();
        let names = entries.map(|(name, entry)| (entry.version().id, name)).collect();
        let stages = StagedUploads::new(store, replica);
        Self { store, replica, names, stages, clock_check: ClockCheck::new(log_time) }
    }

    pub(super) fn run(mut self, mut reader: Reader) {
        let (log, mut warned) = (&self.replica.log, None::<Instant>);
        let mut warn_seldom = |problem: &dyn Display| {
            if warned.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
                warn!(%problem, "reading the log");
                warned = Some(Instant::now());
            }
        };
        while log.check_open().is_ok() {
            match reader.poll() {
                Ok(None) => {}
                Ok(Some((Some(sealed), bytes))) => {
                    if sealed.stamp.cluster != log.id() && sealed.message != Message::Genesis {
                        reader.position -= 1;
                        let problem = "is of another cluster: the topic was recreated";
                        return log.give_up(&reader.refuse(problem).to_string());
                    }
                    log.applied_bytes.fetch_add(bytes as u64, Relaxed);
                    self.take(sealed, reader.position);
                }
                Ok(Some((None, _))) => {
                    let problem =
                        "another program writes to the topic; its records are passed over";
                    warn_seldom(&problem);
                    log.advance(Cursor { position: reader.position, checksum: 0 });
                }
                Err(Failure::Unreachable(problem)) => warn_seldom(&problem),
                Err(Failure::Refused(problem)) => return log.give_up(&problem),
            }
        }
    }

    fn take(&mut self, Sealed { stamp, message, checksum }: Sealed, position: Position) {
        let (store, log) = (self.store, &self.replica.log);
        let is_timely = self.clock_check.observe(stamp, store, self.replica);
        // With the lock, a snapshot finds the catalog and the position together.
        let is_control = !matches!(
            message,
            Message::Change(Record::Insert(_))
                | Message::Heartbeat
                | Message::Announce { .. }
                | Message::Chunk { .. }
        );
        let control = if is_control { Some(store.control.lock()) } else { None };
        if let Some(observer) = log.take_observer(stamp)
            && let Some(named) = message.filter().and_then(|id| self.writable(id).ok())
        {
            observer(&named.filter, &message, store.now());
        }
        let result = self.apply(stamp, message, position);
        log.advance(Cursor { position, checksum });
        drop(control);
        if stamp.sender == log.sender {
            log.came_back(stamp.sequence, result.map(|()| position), is_timely);
        }
    }

    /// An error is for the record's sender, and changes nothing for the records that follow.
    fn apply(&mut self, stamp: Stamp, message: Message, position: Position) -> Result<(), Error> {
        let Self { store, replica, .. } = *self;
        match message {
            Message::Change(Record::Insert(insert)) => return self.insert(stamp, insert),
            Message::Change(ref record @ Record::Remove(version, _)) => {
                if store.catalog.entry(self.name_of(version.id)?)?.version() != version {
                    return Err(Error::Overtaken);
                }
                self.stages.keep(record);
                let named = self.writable(version.id)?;
                let _alone = named.order.blocking_write();
                record.apply_to(&named.filter, store.now())?;
            }
            Message::Change(ref record @ Record::Amend(version, ref amendments)) => {
                let name = self.name_at(version)?;
                self.stages.keep(record);
                return self.amend(&name, amendments);
            }
            Message::Change(Record::Rename(rename)) => {
                let from = self.name_at(rename.replaces)?;
                if let Ok(old) = store.catalog.entry(&rename.name) {
                    self.names.remove(&old.version().id);
                }
                self.names.remove(&rename.replaces.id);
                self.names.insert(rename.version.id, Arc::clone(&rename.name));
                store.apply_rename(&from, &rename)?;
            }
            Message::Change(record) => return self.change(record),
            Message::Create { name, id, spec, is_built, attributes } => {
                if store.catalog.entry(&name).is_ok() {
                    return Err(Error::Overtaken);
                }
                store.catalog.check_not_full()?;
                info!(filter = &*name, capacity = spec.capacity, "created");
                let version = Version { id, epoch: 0 };
                self.names.insert(id, Arc::clone(&name));
                let created = self
                    .stages
                    .with_room(|_| store.install_new(&name, version, &spec, is_built, &attributes));
                if let Err(error) = created {
                    return Err(store.mark_lost(&name, version, Some(spec), &error));
                }
            }
            Message::Install(install) => return self.install(install, position),
            Message::Begin { id } if stamp.sender != replica.log.sender => {
                // A rebuild here would be replaced by the upload, which may need its memory.
                self.stop_rebuild(id, Stop::Superseded);
                self.stages.begin(position, id);
            }
            Message::Chunk { upload, bytes } => self.stages.feed(upload, stamp.sequence, bytes),
            Message::Abandon { upload } => self.stages.abandon(upload),
            Message::CancelRebuild { id } => self.stop_rebuild(id, Stop::Cancelled),
            Message::Heartbeat => {
                self.stages.abandon_silent();
                self.note_release(stamp, None);
                if stamp.sender == replica.log.sender {
                    replica.peers.note_heartbeat(Instant::now());
                }
            }
            Message::Announce { partition, address } if partition < store.partition.count => {
                self.note_release(stamp, Some(Arc::clone(&address)));
                replica.peers.note(partition, address, self.age(stamp));
            }
            Message::Genesis | Message::Begin { .. } | Message::Announce { .. } => {}
        }
        Ok(())
    }

    /// Clocks differ, so a record's time is used only while we are catching up.
    fn age(&self, stamp: Stamp) -> Duration {
        let is_backlog = self.replica.log.check_current().is_err();
        let age = if is_backlog { (self.store.now().wall - stamp.time).max(0) } else { 0 };
        Duration::from_millis(age as u64)
    }

    fn note_release(&self, stamp: Stamp, address: Option<Arc<str>>) {
        if stamp.reads < VERSION {
            self.replica.peers.note_older(stamp.sender, stamp.reads, address, self.age(stamp));
        }
    }

    fn stop_rebuild(&self, id: FilterId, stop: Stop) {
        if let Some(name) = self.names.get(&id) {
            self.store.stop_rebuild(name, stop);
        }
    }

    /// If the id is unknown, a record's hashes are for a filter that has gone. An acknowledgement
    /// would wrongly promise something of whatever has the name now.
    fn name_of(&self, id: FilterId) -> Result<&Arc<str>, Error> {
        let problem = "the filter was dropped or replaced meanwhile; repeat the call";
        self.names.get(&id).ok_or_else(|| Error::Kafka(problem.into()))
    }

    /// The name of the filter that is at this version, unless another record has come first.
    fn name_at(&self, version: Version) -> Result<Arc<str>, Error> {
        let is_at = |name: &&Arc<str>| {
            self.store.catalog.entry(name).is_ok_and(|entry| entry.version() == version)
        };
        self.names.get(&version.id).filter(is_at).cloned().ok_or(Error::Overtaken)
    }

    fn amend(&mut self, name: &str, amendments: &[Amendment]) -> Result<(), Error> {
        let (store, named) = (self.store, self.store.catalog.writable(name)?);
        store.maintain_soon(name);
        match self.stages.with_room(|_| Ok(named.filter.allocate_for(amendments)?)) {
            Ok(allocated) => {
                named.filter.amend(amendments, allocated).then_some(()).ok_or(Error::Overtaken)
            }
            Err(error) => {
                let (version, spec) = (named.version(), named.filter.spec());
                drop(named);
                Err(store.mark_lost(name, version, Some(spec), &error))
            }
        }
    }

    fn writable(&self, id: FilterId) -> Result<Arc<NamedFilter>, Error> {
        self.store.catalog.writable(self.name_of(id)?)
    }

    fn insert(&mut self, stamp: Stamp, mut insert: Insert) -> Result<(), Error> {
        let (now, id, named) = (self.store.now(), insert.id, self.writable(insert.id));
        // Its sender had not heard of the first removal. Without its keys' scopes and times, they
        // would go in under no salt, and past every cut-off.
        if insert.keys.runs.is_empty() && named.as_ref().is_ok_and(|it| it.filter.has_removals()) {
            return Err(Error::NeedsRuns);
        }
        let is_backlog = self.replica.log.check_current().is_err();
        let time = by_own_clock(insert.keys.time, (!is_backlog).then_some(stamp.time), now);
        insert.keys.time = time;
        // The scope's hash becomes a mark of its kind, so that an upload can combine several inserts
        // without knowing their filter's seed.
        if let Ok(named) = &named {
            insert.scope_hash = named.filter.logged_scopes(insert.scope_hash).mark();
        }
        let record = Record::Insert(insert);
        self.stages.keep(&record);
        let named = named?;
        if is_backlog {
            named.filter.note_replayed(time, now);
        }
        if record.apply_to(&named.filter, now).is_ok() {
            return Ok(());
        }
        let _control = self.store.control.lock();
        let retried = self.stages.with_room(|_| Ok(record.apply_to(&named.filter, now)?));
        let Err(error) = retried else { return Ok(()) };
        let (version, spec) = (named.version(), named.filter.spec());
        drop(named);
        Err(self.store.mark_lost(self.name_of(id)?, version, Some(spec), &error))
    }

    /// Applies an update, a clear or a drop, unless another record for its filter came first.
    fn change(&mut self, mut record: Record) -> Result<(), Error> {
        let (store, Some(replaces)) = (self.store, record.replaces()) else { return Ok(()) };
        let name = self.name_at(replaces)?;
        // The entry itself is not kept, or a drop could not free the filter.
        let (is_available, mut spec) =
            store.catalog.entry(&name).map(|entry| (entry.named().is_some(), entry.spec()))?;
        let mark_lost =
            |spec, cause: &dyn Display| store.mark_lost(&name, replaces.next(), spec, cause);
        match &mut record {
            Record::Update { spec: logged, .. } => {
                // Before the update is tried, which may need the rebuild's memory.
                store.stop_rebuild(&name, Stop::Updated);
                let Some(own) = spec.replace(logged.clone()).filter(|_| is_available) else {
                    return Err(mark_lost(spec, &"it was unavailable before it was updated"));
                };
                // A scheduled rebuild may have changed the rest of the spec, on this replica alone.
                let Spec { retention, no_grow, shards, .. } = *logged;
                *logged = Spec { retention, no_grow, shards, ..own };
            }
            Record::Drop { .. } => drop(self.names.remove(&replaces.id)),
            _ => {}
        }
        match self.stages.with_room(|_| store.apply(&name, &record, None)) {
            Ok(()) => Ok(()),
            Err(error) => Err(mark_lost(spec, &error)),
        }
    }

    fn install(&mut self, install: Install, position: Position) -> Result<(), Error> {
        let Self { store, replica, .. } = *self;
        let Install { upload, ref name, replaces, version, ref spec } = install;
        let (sent, entry) =
            (replica.sent_bits.lock().remove(&upload), store.catalog.entry(name).ok());
        if entry.as_ref().map(Entry::version) != replaces {
            self.stages.abandon(upload);
            return Err(Error::Overtaken);
        }
        if replaces.is_none()
            && let Err(error) = store.catalog.check_not_full()
        {
            self.stages.abandon(upload);
            return Err(error);
        }
        // Inserts for one id are hashed with one seed, and new bits under another would lose them.
        let seed = entry.as_ref().filter(|old| old.version().id == version.id);
        let seed = seed.and_then(|old| old.spec()?.seed);
        // Nothing else here may hold the old filter, or replacing it could not free it.
        let mut same = entry.and_then(|entry| match entry {
            Entry::Ready(named) => Some(named).filter(|named| named.id() == version.id),
            Entry::Unavailable(_) => None,
        });
        if let (Some(SentBits::Successor(new)), Some(named)) = (&sent, &same)
            && store.install(name, named.version().next(), NewBits::Sent(named, new)).is_ok()
        {
            return Ok(());
        }

        store.stop_rebuild(name, Stop::Superseded);
        if let Some(named) = &same {
            named.filter.end_replacement();
        }
        if let Some(old) = replaces {
            self.names.remove(&old.id);
        }
        self.names.insert(version.id, Arc::clone(name));
        let filter = match sent {
            Some(SentBits::Whole(filter)) => Ok(filter),
            _ => self.load_upload(&install, position, &mut same).map(Box::new),
        };
        let installed = filter.and_then(|filter| match &same {
            _ if seed.is_some_and(|seed| filter.spec().seed != Some(seed)) => {
                Err(Error::BadFile("has another seed than the filter".into()))
            }
            Some(named) => {
                store.install(name, named.version().next(), NewBits::Received(named, filter))
            }
            None => store.install(name, version, NewBits::Whole(filter)),
        });
        drop(same);
        if let Err(error) = installed {
            let spec = Spec { seed: seed.or(spec.seed), ..spec.clone() };
            return Err(store.mark_lost(name, version, Some(spec), &error));
        }
        info!(filter = &**name, "replaced from the log");
        Ok(())
    }

    /// Loads an upload. If there is no room for both, the filter that it replaces is freed first.
    fn load_upload(
        &mut self,
        Install { upload, name, replaces, version, spec }: &Install,
        position: Position,
        same: &mut Option<Arc<NamedFilter>>,
    ) -> Result<Filter, Error> {
        let load = |stages: &mut StagedUploads| stages.finish(*upload..position, *version);
        let loaded = self.stages.with_room(load);
        if bytes_needed(&loaded).is_none() || replaces.is_none() {
            return loaded;
        }
        *same = None;
        let reason = "it is being replaced, and this replica has no room for both copies";
        let entry = Entry::unavailable(*version, Some(spec.clone()), reason.into());
        self.store.publish(name, Some(entry));
        self.stages.with_room(load)
    }
}

/// Moves another replica's event time forward by as much as our wall clock is ahead, so that its
/// keys do not expire early. The time of a record that was `just_sent` shows how much that is. For
/// older records, only a jump of our own clock does.
fn by_own_clock(time: Millis, just_sent: Option<Millis>, now: Now) -> Millis {
    let ahead = just_sent.map_or(0, |sent| now.wall - sent).max(now.jump());
    time.max(now.wall.min(time + ahead))
}

impl Store {
    /// Makes a filter unavailable here, as one that the other replicas have and this one lacks.
    pub(super) fn mark_lost(
        &self,
        name: &str,
        version: Version,
        spec: Option<Spec>,
        cause: &dyn Display,
    ) -> Error {
        let reason = format!(
            "this replica could not follow a change to it: {cause}. Restart the replica once that is \
             mended, or clear, restore or drop the filter"
        );
        error!(filter = name, reason, "a filter is unavailable");
        self.publish(name, Some(Entry::unavailable(version, spec, reason.clone())));
        Error::Unavailable { name: name.into(), reason }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Clock;

    #[test]
    fn a_clock_that_is_ahead_does_not_age_the_keys_of_other_replicas() {
        const HOUR: Millis = 3_600_000;
        let clock = Clock::new();
        let now = clock.now();
        let age = |age, sent: Option<Millis>, now: Now| {
            now.wall - by_own_clock(now.wall - age, sent.map(|it| now.wall - it), now)
        };
        assert_eq!([age(HOUR, None, now), age(HOUR, Some(0), now)], [HOUR; 2]);
        assert_eq!(age(30_000, Some(30_000), now), 0);
        assert_eq!(age(HOUR + 30_000, Some(30_000), now), HOUR);
        assert_eq!([age(-30_000, Some(-30_000), now), age(10, Some(HOUR), now)], [-30_000, 0]);
        clock.shift.store(2 * HOUR, Relaxed);
        assert!((HOUR - 100..HOUR + 100).contains(&age(3 * HOUR, None, clock.now())));
    }
}
