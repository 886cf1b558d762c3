//! Changes to the catalog and to whole filters. All of these block.
//!
//! Each does everything that can fail before it logs its record, and nothing that can fail after.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::info;

use super::folder::{SNAPSHOTS, SnapshotName};
use super::manifest::Saved;
use super::record::{Record, Version};
use super::{Entry, Error, NamedFilter, Store, check_name};
use crate::filter::{Filter, Plan, Spec, wait_for_readers};
use crate::limits::FILTERS_MAX;

/// What even the smallest file takes on disk.
const FILE_BYTES_MIN: u64 = 4096;

/// The settings that can change in place. `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Changes {
    pub(crate) retention: Option<Duration>,
    pub(crate) no_grow: Option<bool>,
    pub(crate) shards: Option<u32>,
}

impl Store {
    /// Returns the filter, and whether it is new.
    pub(crate) fn create(&self, name: &str, spec: &Spec) -> Result<(Entry, bool), Error> {
        check_name(name)?;
        let plan = Plan::new(spec)?;
        let _control = self.control.lock();
        match self.catalog.get(name) {
            Ok(named) => match named.filter.spec().difference(plan.spec()) {
                None => Ok((Entry::Ready(named), false)),
                Some((field, existing, requested)) => {
                    Err(Error::OtherSpec { name: name.into(), field, existing, requested })
                }
            },
            Err(Error::NotFound(_)) => {
                self.check_filter_count()?;
                let entry = self.install_empty(name, spec)?;
                info!(
                    filter = name,
                    capacity = spec.capacity,
                    reserved_bytes = plan.reserved_bytes(),
                    "created"
                );
                Ok((entry, true))
            }
            // An application that creates its filter at start-up must not empty a damaged one.
            Err(error) => Err(error),
        }
    }

    pub(crate) fn update(&self, name: &str, changes: Changes) -> Result<Entry, Error> {
        let _control = self.control.lock();
        let named = self.catalog.get(name)?;
        let old = named.filter.spec();
        let spec = Spec {
            retention: changes.retention.or(old.retention),
            no_grow: changes.no_grow.unwrap_or(old.no_grow),
            shards: changes.shards.or(old.shards),
            ..old.clone()
        };
        if spec != old {
            let update = named.filter.prepare_update(&spec)?;
            self.commit(Record::Update { replaces: named.version(), spec: update.spec().clone() })?;
            update.commit(self.now());
            named.advance();
            info!(filter = name, ?changes, "updated");
        }
        Ok(Entry::Ready(named))
    }

    pub(crate) fn clear(&self, name: &str) -> Result<Entry, Error> {
        let _control = self.control.lock();
        let entry = match self.catalog.entry(name)? {
            Entry::Ready(named) => {
                self.commit(Record::Clear { replaces: named.version() })?;
                named.filter.clear(self.now());
                named.advance();
                Entry::Ready(named)
            }
            // As a new filter, it depends on nothing that came before.
            Entry::Unavailable(unavailable) => {
                let reason = "its settings were lost too, so it cannot be cleared: restore it, or drop and create it";
                let unknown = || Error::Unavailable { name: name.into(), reason: reason.into() };
                self.install_empty(name, unavailable.spec().ok_or_else(unknown)?)?
            }
        };
        info!(filter = name, "cleared");
        Ok(entry)
    }

    pub(crate) fn drop_filter(&self, name: &str) -> Result<(), Error> {
        let _control = self.control.lock();
        let replaces = self.catalog.entry(name)?.version();
        self.commit(Record::Drop { replaces })?;
        self.publish(name, None);
        info!(filter = name, "dropped");
        Ok(())
    }

    pub(super) fn check_filter_count(&self) -> Result<(), Error> {
        if self.catalog.len() < FILTERS_MAX { Ok(()) } else { Err(Error::TooManyFilters) }
    }

    fn install_empty(&self, name: &str, spec: &Spec) -> Result<Entry, Error> {
        self.free_dropped();
        // Its first segment comes afterwards, so that its first snapshot is not all zeros.
        self.install(name, Filter::without_segments(spec, &self.budget, self.now())?)
    }

    /// Makes the name stand for a new filter. The caller holds the control lock.
    pub(super) fn install(&self, name: &str, filter: Filter) -> Result<Entry, Error> {
        let version = Version::fresh();
        let saved = self.log_install(name, version, &filter)?;
        // If this fails, the first insert tries again and reports it.
        let _ = filter.warm_up(self.now());
        let entry = Entry::Ready(NamedFilter::new(version, filter, saved));
        self.publish(name, Some(entry.clone()));
        Ok(entry)
    }

    /// Makes a snapshot of `filter` durable, and then logs the record that names it.
    pub(super) fn log_install(
        &self,
        name: &str,
        version: Version,
        filter: &Filter,
    ) -> Result<Saved, Error> {
        let mut snapshot =
            SnapshotName { filter: name.into(), version, position: self.log.position() };
        if let Some(storage) = &self.storage {
            snapshot.position = storage.wal.sync()?;
            let image = filter.image(snapshot.origin(self.log.id()), self.now());
            // The file stays if the rest fails: the record may have reached the disk all the same.
            storage.folder.write_snapshot(&snapshot, &image)?;
            storage.stale_bytes.fetch_add(image.file_bytes().max(FILE_BYTES_MIN), Relaxed);
            storage.folder.sync(SNAPSHOTS)?;
        }
        let saved = Saved::from(&snapshot);
        let SnapshotName { filter: name, position, .. } = snapshot;
        self.commit(Record::Install { name, version, spec: filter.spec(), snapshot: position })?;
        Ok(saved)
    }

    fn commit(&self, record: Record) -> Result<(), Error> {
        self.log.append(record, None).block().map(drop)
    }

    /// Changes what a name stands for, and frees the old filter so that the next call has its memory.
    fn publish(&self, name: &str, entry: Option<Entry>) {
        if let Some(Entry::Ready(old)) = self.catalog.replace(&name.into(), entry) {
            if let Some(storage) = &self.storage {
                storage.stale_bytes.fetch_add(old.filter.memory_bytes(), Relaxed);
            }
            self.dropped.lock().push(old);
            wait_for_readers(|| self.free_dropped());
        }
    }
}
