//! Changes to the catalog and to whole filters. All of these block.
//!
//! Each does everything that can fail before it logs its record, and nothing that can fail after.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::info;

use super::record::{FilterId, Record, Version};
use super::{Entry, Error, NamedFilter, Store, check_name};
use crate::filter::{Filter, Plan, Spec, wait_for_readers};
use crate::limits::FILTERS_MAX;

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
            Ok(named) => {
                return match named.filter.spec().difference(plan.spec()) {
                    None => Ok((Entry::Ready(named), false)),
                    Some((field, existing, requested)) => {
                        Err(Error::OtherSpec { name: name.into(), field, existing, requested })
                    }
                };
            }
            Err(Error::NotFound(_)) if self.catalog.len() >= FILTERS_MAX => {
                return Err(Error::TooManyFilters);
            }
            Err(Error::NotFound(_)) => {}
            Err(error) => return Err(error),
        }

        self.free_dropped();
        let filter = Filter::new(spec, &self.budget, self.now())?;
        let id = FilterId::random();
        self.commit(Record::Create { id, name: name.into(), spec: filter.spec() })?;
        let entry = Entry::Ready(NamedFilter::new(Version { id, epoch: 0 }, filter));
        self.publish(name, Some(entry.clone()));
        info!(
            filter = name,
            capacity = spec.capacity,
            reserved_bytes = plan.reserved_bytes(),
            "created"
        );
        Ok((entry, true))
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
            named.epoch.fetch_add(1, Relaxed);
            info!(filter = name, ?changes, "updated");
        }
        Ok(Entry::Ready(named))
    }

    pub(crate) fn clear(&self, name: &str) -> Result<Entry, Error> {
        let _control = self.control.lock();
        let named = self.catalog.get(name)?;
        self.commit(Record::Clear { replaces: named.version() })?;
        named.filter.clear(self.now());
        named.epoch.fetch_add(1, Relaxed);
        info!(filter = name, "cleared");
        Ok(Entry::Ready(named))
    }

    pub(crate) fn drop_filter(&self, name: &str) -> Result<(), Error> {
        let _control = self.control.lock();
        let replaces = self.catalog.with(name, |named| named.version())?;
        self.commit(Record::Drop { replaces })?;
        self.publish(name, None);
        info!(filter = name, "dropped");
        Ok(())
    }

    fn commit(&self, record: Record) -> Result<(), Error> {
        self.log.append(record, None).block().map(drop)
    }

    /// Changes what a name stands for, and frees the old filter so that the next call has its memory.
    fn publish(&self, name: &str, entry: Option<Entry>) {
        if let Some(Entry::Ready(old)) = self.catalog.replace(name, entry) {
            self.dropped.lock().push(old);
            wait_for_readers(|| self.free_dropped());
        }
    }
}
