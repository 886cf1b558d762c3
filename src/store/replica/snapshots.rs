//! The snapshots that replicas share: an object with all filters, and a manifest written last.

use std::fmt::Display;
use std::io::{self, BufReader, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tracing::{info, warn};

use super::log_clock::AHEAD_MAX;
use super::manifest::{FILTERS, Listed, MANIFEST, Manifest, prefix};

use super::{Replica, ReplicaOptions};
use crate::filter::{
    self, Filter, Image, Millis, Now, ReadError, millis, random_u64, show_duration,
};
use crate::model::{Partition, SnapshotReport};
use crate::store::apply::NewBits;
use crate::store::log::Log;
use crate::store::yield_to_lookups::PacedWriter;
use crate::store::{Entry, Error, LOG_BYTES_MIN, RETRY_SECONDS, SnapshotStore, Store};

/// Older ones stand in for one that is damaged, and outlast a replica that is loading them.
const SNAPSHOTS_KEPT: usize = 3;

impl dyn SnapshotStore {
    fn failed(&self, action: &str, cause: impl Display) -> Error {
        Error::Kafka(format!("cannot {action} the snapshots in {}: {cause}", self.location()))
    }

    /// A partition's objects, the newest first.
    fn names(&self, partition: Partition) -> Result<Vec<String>, Error> {
        let mut names = self.list().map_err(|error| self.failed("list", error))?;
        let prefix = prefix(partition);
        names.retain(|name| {
            name.starts_with(&prefix) && (name.ends_with(MANIFEST) || name.ends_with(FILTERS))
        });
        names.sort_unstable_by(|one, other| other.cmp(one));
        Ok(names)
    }

    /// Reads one of a snapshot's objects. `None` if it is damaged or has just been removed; a
    /// store that cannot be reached is an error.
    fn read<T>(
        &self,
        stem: &str,
        ending: &str,
        decode: impl FnOnce(Box<dyn Read + '_>) -> Result<T, ReadError>,
    ) -> Result<Option<T>, Error> {
        match self.get(&format!("{stem}{ending}")).map_err(ReadError::Io).and_then(decode) {
            Ok(value) => Ok(Some(value)),
            Err(ReadError::Io(error)) if error.kind() != io::ErrorKind::NotFound => {
                Err(self.failed("read", error))
            }
            Err(error @ ReadError::NewerVersion { .. }) => {
                Err(self.failed("read", format_args!("{stem} {error}")))
            }
            Err(error) => {
                warn!(snapshot = stem, %error, "a snapshot is passed over");
                Ok(None)
            }
        }
    }

    /// Removes all but the newest snapshots and the `held` one, each manifest before its filters.
    /// The filters of an unfinished snapshot go when the snapshots around it do.
    fn remove_old(&self, partition: Partition, held: Option<&str>) -> Result<(), Error> {
        let names = self.names(partition)?;
        let mut stems = names.iter().filter_map(|name| name.strip_suffix(MANIFEST));
        let Some(oldest_kept) = stems.nth(SNAPSHOTS_KEPT - 1) else { return Ok(()) };
        let is_held = |name: &str| held.is_some_and(|stem| name.starts_with(stem));
        let mut old = names.iter().filter(|name| name.as_str() < oldest_kept && !is_held(name));
        old.try_for_each(|name| self.delete(name)).map_err(|error| self.failed("remove", error))
    }
}

/// The manifests that can be read, the newest first.
pub(super) fn manifests(options: &ReplicaOptions) -> Result<Vec<Manifest>, Error> {
    let Some(objects) = &options.snapshot_store else { return Ok(Vec::new()) };
    let names = objects.names(options.partition)?;
    let stems = names.iter().filter_map(|name| name.strip_suffix(MANIFEST));
    let read = |stem| objects.read(stem, MANIFEST, |file| Manifest::read_from(stem, file));
    stems.take(2 * SNAPSHOTS_KEPT).map(read).filter_map(Result::transpose).collect()
}

/// Leaves out snapshots that a later clock than ours has taken, since it may have expired keys
/// early. Returns what is wrong with them, if there are any.
pub(super) fn remove_future(manifests: &mut Vec<Manifest>, now: Now) -> Option<String> {
    let is_future = |manifest: &mut Manifest| {
        manifest.taken > now.wall + AHEAD_MAX
            && manifest.filters.iter().any(|listed| listed.spec.retention.is_some())
    };
    let future: Vec<_> = manifests.extract_if(.., is_future).collect();
    let Manifest { stem, taken, .. } = future.first()?;
    let ahead = show_duration(Duration::from_secs(taken.abs_diff(now.wall) / 1000));
    let problem = format!(
        "the snapshot {stem} is dated {ahead} ahead of this replica's clock, so one of the two \
         clocks is wrong and it is not used"
    );
    warn!(problem, snapshots = future.len(), "a snapshot from the future is passed over");
    Some(problem)
}

impl Store {
    /// Fills an empty catalog from the newest snapshot that is whole, and returns that one.
    pub(super) fn load_newest<'a>(
        &self,
        options: &ReplicaOptions,
        manifests: &'a [Manifest],
    ) -> Result<Option<&'a Manifest>, Error> {
        let Some(objects) = &options.snapshot_store else { return Ok(None) };
        for manifest @ Manifest { stem, filters: listed, .. } in manifests {
            let Some(filters) = objects.read(stem, FILTERS, |it| self.load(it, manifest))? else {
                continue;
            };
            let _control = self.control.lock();
            for (Listed { name, version, spec, .. }, filter) in listed.iter().zip(filters) {
                match filter.map(Box::new) {
                    Ok(filter) => drop(self.install(name, *version, NewBits::Whole(filter))?),
                    Err(error) => drop(self.mark_lost(name, *version, Some(spec.clone()), &error)),
                }
            }
            info!(snapshot = stem, filters = listed.len(), "a snapshot was loaded");
            return Ok(Some(manifest));
        }
        Ok(None)
    }

    /// An inner error is of a filter that does not fit in memory.
    fn load(
        &self,
        object: impl Read,
        manifest: &Manifest,
    ) -> Result<Vec<Result<Filter, filter::Error>>, ReadError> {
        let mut object = BufReader::new(object);
        let load = |listed: &Listed| {
            let mut file = (&mut object).take(listed.file_bytes);
            let origin = listed.version.origin(manifest.cluster, manifest.cursor.position);
            match Filter::read_snapshot(&mut file, origin, &self.budget, self.now()) {
                Err(ReadError::Filter(error)) => {
                    io::copy(&mut file, &mut io::sink())?;
                    Ok(Err(error))
                }
                result => result.map(Ok),
            }
        };
        manifest.filters.iter().map(load).collect()
    }
}

/// The last time that a snapshot was taken, tried or found.
pub(super) struct LastSnapshot {
    time: Instant,
    applied_bytes: u64,
    has_failed: bool,
}

impl LastSnapshot {
    pub(super) fn now(applied_bytes: u64) -> Self {
        Self { time: Instant::now(), applied_bytes, has_failed: false }
    }
}

impl Replica {
    pub(in crate::store) fn snapshot(&self, store: &Store) -> Result<SnapshotReport, Error> {
        self.options.snapshot_store.as_ref().ok_or(Error::NoSnapshotStore)?;
        self.catch_up()?;
        self.attempt(store, &mut self.last_snapshot.lock())
    }

    /// The time by which all the snapshots that are kept were taken after `time`.
    pub(in crate::store) fn snapshots_are_rid_of(&self, time: Millis) -> Option<Millis> {
        let every = self.options.snapshot_store.as_ref().and(self.options.snapshot_every)?;
        Some(time + SNAPSHOTS_KEPT as Millis * millis(every))
    }

    /// Snapshots are due by the clock even when nothing changes, since Kafka removes old records.
    pub(in crate::store) fn snapshot_if_due(&self, store: &Store) {
        let ReplicaOptions { snapshot_every, snapshot_log_bytes, .. } = self.options;
        self.review_doubt(store);
        if self.options.snapshot_store.is_none() {
            return;
        }
        let mut last = self.last_snapshot.lock();
        let (waited, applied_bytes) = (last.time.elapsed(), self.log.applied_bytes.load(Relaxed));
        let most = snapshot_log_bytes.unwrap_or(LOG_BYTES_MIN.max(store.budget.used_bytes()));
        // Up to a quarter sooner, by chance, so that one replica gets there before the others.
        let every =
            snapshot_every.map(|every| every - every / 1024 * (self.log.sender % 256) as u32);
        let has_rebuilt = self.has_rebuilt.load(Relaxed);
        let is_wanted = has_rebuilt
            || every.is_some_and(|every| waited >= every)
            || applied_bytes - last.applied_bytes >= most;
        let is_due = if last.has_failed { waited.as_secs() >= RETRY_SECONDS } else { is_wanted };
        if !is_due || self.log.check_current().is_err() {
            return;
        }
        let newest = manifests(&self.options).ok().and_then(|all| all.into_iter().next());
        let (now, counts) = (store.now().wall, &self.snapshot_counts);
        let known = counts.finished_at.load(Relaxed).max(now - millis(waited));
        match newest.filter(|newest| !has_rebuilt && (known + 1..=now).contains(&newest.taken)) {
            // Another replica has taken one since our last.
            Some(Manifest { taken, .. }) => {
                let age = Duration::from_millis((now - taken) as u64);
                *last = LastSnapshot::now(applied_bytes);
                last.time = last.time.checked_sub(age).unwrap_or(last.time);
                counts.finished_at.store(taken, Relaxed);
                counts.position.store(applied_bytes, Relaxed);
                *counts.problem.lock() = None;
            }
            None => drop(self.attempt(store, &mut last)),
        }
    }

    fn attempt(&self, store: &Store, last: &mut LastSnapshot) -> Result<SnapshotReport, Error> {
        let (started, applied_bytes) = (Instant::now(), self.log.applied_bytes.load(Relaxed));
        let had_rebuilt = self.has_rebuilt.swap(false, Relaxed);
        let result = self.write(store);
        self.has_rebuilt.fetch_or(had_rebuilt && result.is_err(), Relaxed);
        *last = LastSnapshot { has_failed: result.is_err(), ..LastSnapshot::now(applied_bytes) };
        self.snapshot_counts.note(&result, applied_bytes, started, store.now());
        result
    }

    fn write(&self, store: &Store) -> Result<SnapshotReport, Error> {
        let objects = self.options.snapshot_store.as_ref().ok_or(Error::NoSnapshotStore)?;
        let (manifest, images, held) = self.capture(store)?;
        let put = |ending: &str, write: &mut dyn FnMut(&mut dyn io::Write) -> io::Result<()>| {
            let name = format!("{}{ending}", manifest.stem);
            objects.put(&name, write).map_err(|error| objects.failed("write", error))
        };
        let pace = || {
            store.yield_to_lookups.give_way();
            if self.snapshot_memory.is_wanted() {
                return Err(io::Error::other("its memory was needed for a change to a filter"));
            }
            Ok(())
        };
        // Each image is let go as soon as it is written, with any segment that has expired since.
        let mut captured = Some((images, held));
        put(FILTERS, &mut |object| {
            let (images, _held) = captured.take().ok_or(io::ErrorKind::InvalidInput)?;
            images.into_iter().try_for_each(|image| image.write_to(PacedWriter(&mut *object, pace)))
        })?;
        put(MANIFEST, &mut |object| object.write_all(&manifest.encode()))?;
        if let Err(error) = objects.remove_old(manifest.partition, self.held_snapshot()) {
            warn!(%error, "old snapshots stay for now");
        }
        let bytes_written = manifest.filters.iter().map(|listed| listed.file_bytes).sum();
        let filters_written = manifest.filters.len() as u32;
        Ok(SnapshotReport { filters_written, filters_unchanged: 0, bytes_written })
    }

    /// With the lock, the position and the catalog belong together. Every insert before the
    /// position has set its bits, and later ones do no harm.
    fn capture(&self, store: &Store) -> Result<(Manifest, Vec<Image>, MutexGuard<'_, ()>), Error> {
        let (_control, held) = (store.control.lock(), self.snapshot_memory.held.lock());
        let (cursor, partition, now) = (*self.log.cursor.lock(), store.partition, store.now());
        let stem = format!("{}{:020}-{:016x}", prefix(partition), cursor.position, random_u64());
        let (cluster, mut filters, mut images) = (self.log.id(), Vec::new(), Vec::new());
        for (name, entry) in store.catalog.entries() {
            // Whoever joined from it would lack the filter too.
            let Entry::Ready(named) = entry else {
                let reason = "so this replica takes no snapshots".into();
                return Err(Error::Unavailable { name: name.to_string(), reason });
            };
            let (version, spec) = (named.version(), named.filter.spec());
            let mut image = named.filter.image(version.origin(cluster, cursor.position), now);
            if partition.count > 1 {
                image.mark_as_one_partition();
            }
            filters.push(Listed { name, version, spec, file_bytes: image.file_bytes() });
            images.push(image);
        }
        Ok((Manifest { stem, cluster, partition, cursor, taken: now.wall, filters }, images, held))
    }
}
