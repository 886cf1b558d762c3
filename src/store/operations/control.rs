//! Changes to the catalog and to whole filters. All of these block.
//!
//! Each does everything that can fail before it logs its record, and nothing that can fail after.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::info;

use crate::filter::{Filter, Image, Now, Origin, Plan, Replacement, Spec, wait_for_readers};
use crate::limits::FILTERS_MAX;
use crate::store::local::folder::{SNAPSHOTS, SnapshotName};
use crate::store::local::manifest::Saved;
use crate::store::record::{Record, Version};
use crate::store::{Entry, Error, NamedFilter, Stop, Store, check_name};

/// What even the smallest file takes on disk.
const FILE_BYTES_MIN: u64 = 4096;

/// The settings that can change in place. `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Changes {
    pub(crate) retention: Option<Duration>,
    pub(crate) no_grow: Option<bool>,
    pub(crate) shards: Option<u32>,
}

impl Changes {
    pub(in crate::store) fn applied_to(self, old: &Spec) -> Spec {
        Spec {
            retention: self.retention.or(old.retention),
            no_grow: self.no_grow.unwrap_or(old.no_grow),
            shards: self.shards.or(old.shards),
            ..old.clone()
        }
    }
}

impl Store {
    /// Returns the filter, and whether it is new.
    pub(crate) fn create(&self, name: &str, spec: &Spec) -> Result<(Entry, bool), Error> {
        check_name(name)?;
        let plan = Plan::new(&self.partition.of_spec(spec))?;
        let is_built = !self.sourced.lock().contains(name);
        let (entry, is_new) =
            self.create_if_missing(name, &self.partition.of_spec(spec), is_built)?;
        let existing = match &entry {
            Entry::Ready(named) => named.filter.spec(),
            // An application that creates its filter at start-up must not empty a damaged one.
            Entry::Unavailable(lost) => {
                return Err(Error::Unavailable { name: name.into(), reason: lost.reason.clone() });
            }
        };
        match existing.difference(plan.spec()).filter(|_| !is_new) {
            None => Ok((entry, is_new)),
            Some((field, existing, requested)) => {
                Err(Error::OtherSpec { name: name.into(), field, existing, requested })
            }
        }
    }

    /// Returns whatever has the name afterwards, and whether this call made it.
    pub(in crate::store) fn create_if_missing(
        &self,
        name: &str,
        spec: &Spec,
        is_built: bool,
    ) -> Result<(Entry, bool), Error> {
        if let Some(replica) = &self.replica {
            return replica.create(self, name, spec, is_built);
        }
        let _control = self.control.lock();
        if let Ok(entry) = self.catalog.entry(name) {
            return Ok((entry, false));
        }
        self.check_filter_count()?;
        let entry = self.install_empty(name, spec, is_built)?;
        let reserved_bytes = Plan::new(spec)?.reserved_bytes();
        info!(filter = name, capacity = spec.capacity, reserved_bytes, "created");
        Ok((entry, true))
    }

    pub(crate) fn update(&self, name: &str, changes: Changes) -> Result<Entry, Error> {
        if let Some(replica) = &self.replica {
            return replica.update(self, name, changes);
        }
        let _control = self.control.lock();
        let named = self.catalog.writable(name)?;
        let old = named.filter.spec();
        let spec = changes.applied_to(&old);
        if spec != old {
            let update = named.filter.prepare_update(&spec)?;
            self.commit(Record::Update { replaces: named.version(), spec: update.spec().clone() })?;
            self.stop_rebuild(name, Stop::Updated);
            update.commit(self.now());
            named.advance();
            info!(filter = name, ?changes, "updated");
        }
        Ok(Entry::Ready(named))
    }

    pub(crate) fn clear(&self, name: &str) -> Result<Entry, Error> {
        if let Some(replica) = &self.replica {
            return replica.clear(self, name);
        }
        self.freeing_space(|| self.clear_locally(name))
    }

    fn clear_locally(&self, name: &str) -> Result<Entry, Error> {
        let _control = self.control.lock();
        let entry = match self.catalog.entry(name)? {
            Entry::Ready(named) => {
                self.commit(Record::Clear { replaces: named.version() })?;
                self.local.iter().for_each(|local| local.forget_expired(named.id));
                self.stop_rebuild(name, Stop::Cleared);
                named.filter.clear(self.now());
                named.note_saved(Saved::cleared(named.version().epoch));
                named.advance();
                Entry::Ready(named)
            }
            // As a new filter, it depends on nothing that came before.
            Entry::Unavailable(unavailable) => {
                let reason = "its settings were lost too, so it cannot be cleared: restore it, or drop and create it";
                let unknown = || Error::Unavailable { name: name.into(), reason: reason.into() };
                self.install_empty(name, unavailable.spec().ok_or_else(unknown)?, true)?
            }
        };
        info!(filter = name, "cleared");
        Ok(entry)
    }

    pub(crate) fn drop_filter(&self, name: &str) -> Result<(), Error> {
        if let Some(replica) = &self.replica {
            return replica.drop_filter(self, name);
        }
        self.freeing_space(|| self.drop_locally(name))
    }

    fn drop_locally(&self, name: &str) -> Result<(), Error> {
        let _control = self.control.lock();
        let replaces = self.catalog.entry(name)?.version();
        self.commit(Record::Drop { replaces })?;
        self.publish(name, None);
        info!(filter = name, "dropped");
        Ok(())
    }

    pub(in crate::store) fn check_filter_count(&self) -> Result<(), Error> {
        if self.catalog.len() < FILTERS_MAX { Ok(()) } else { Err(Error::TooManyFilters) }
    }

    /// The filter answers lookups only if it `is_built`. The caller holds the control lock.
    pub(in crate::store) fn install_empty(
        &self,
        name: &str,
        spec: &Spec,
        is_built: bool,
    ) -> Result<Entry, Error> {
        self.free_dropped();
        // Its first segment comes afterwards, so that its first snapshot is not all zeros.
        let filter = Filter::without_segments(spec, &self.budget, self.now())?;
        filter.history.set_built(is_built);
        self.install(name, filter)
    }

    /// Makes the name stand for a new filter. The caller holds the control lock.
    pub(in crate::store) fn install(&self, name: &str, filter: Filter) -> Result<Entry, Error> {
        let version = Version::fresh();
        let saved = self.log_filter(name, version, &filter)?;
        // If this fails, the first insert tries again and reports it.
        let _ = filter.warm_up(self.now());
        let entry = Entry::Ready(NamedFilter::new(version, filter, saved));
        self.publish(name, Some(entry.clone()));
        Ok(entry)
    }

    /// Makes a replacement durable, and swaps it in. The caller holds the control lock, without
    /// which nothing can end the replacement.
    pub(in crate::store) fn swap_in(
        &self,
        name: &str,
        named: &NamedFilter,
        replacement: Replacement<'_>,
    ) -> Result<(), Error> {
        let (version, spec) = (named.version().next(), replacement.filter().spec());
        let saved = self.log_install(name, version, spec, |at, now| replacement.image(at, now))?;
        replacement.commit(self.now())?;
        named.advance();
        named.note_saved(saved);
        Ok(())
    }

    pub(in crate::store) fn log_filter(
        &self,
        name: &str,
        version: Version,
        filter: &Filter,
    ) -> Result<Saved, Error> {
        self.log_install(name, version, filter.spec(), |origin, now| filter.image(origin, now))
    }

    /// Makes a snapshot durable, and then logs the record that names it.
    fn log_install(
        &self,
        name: &str,
        version: Version,
        spec: Spec,
        image: impl FnOnce(Origin, Now) -> Image,
    ) -> Result<Saved, Error> {
        let mut snapshot =
            SnapshotName { filter: name.into(), version, position: self.log.position() };
        if let Some(local) = &self.local {
            // Clearing a damaged filter installs an empty one, and may use the reserve for that.
            if !local.reserve.is_spent() {
                local.reserve.refill()?;
            }
            snapshot.position = local.wal.sync()?;
            let image = image(snapshot.origin(self.log.id()), self.now());
            // The file stays if the rest fails: the record may have reached the disk all the same.
            local.folder.write_snapshot(&snapshot, &image, &self.yield_to_lookups)?;
            local.stale_bytes.fetch_add(image.file_bytes().max(FILE_BYTES_MIN), Relaxed);
            local.folder.sync(SNAPSHOTS)?;
        }
        let saved = Saved::from(&snapshot);
        let SnapshotName { filter: name, position, .. } = snapshot;
        self.commit(Record::Install { name, version, spec, snapshot: position })?;
        Ok(saved)
    }

    fn commit(&self, record: Record) -> Result<(), Error> {
        self.log.append(record, None).block().map(drop)
    }

    /// Changes what a name stands for, and frees the old filter so that the next call has its memory.
    pub(in crate::store) fn publish(&self, name: &str, entry: Option<Entry>) {
        self.stop_rebuild(name, Stop::Dropped);
        self.rebuilds.forget(name);
        if let Some(Entry::Ready(old)) = self.catalog.replace(&name.into(), entry) {
            if let Some(local) = &self.local {
                local.stale_bytes.fetch_add(old.filter.memory_bytes(), Relaxed);
                local.forget_expired(old.id);
            }
            self.dropped.lock().push(old);
            // On a replica, a holder may itself be waiting for the thread that applies records.
            wait_for_readers(|| self.free_dropped() || self.replica.is_some());
        }
    }
}
