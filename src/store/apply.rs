//! The two ways in which a filter changes, other than by an insert or a removal: [`Store::apply`]
//! for an update, a clear or a drop, and [`Store::install`] for new bits. Every backend goes through
//! both. A rename changes only the catalog.
//!
//! Each runs under the control lock, in three steps: all that can fail; the backend's write to its
//! log; and the change itself. A replica has nothing to write, since it has read the change from
//! its log. So an error leaves the filter as it was, and the call can be repeated.

use std::sync::Arc;

use tracing::{field, info};

use super::local::Saved;
use super::record::{Record, Rename, Version};
use super::{Entry, Error, NamedFilter, Stop, Store};
use crate::filter::{Attributes, Filter, Replacement, Spec, wait_for_readers};
use crate::model::Update;

/// New bits for a name. The first two make a new entry in the catalog. The others are swapped into
/// the entry that is there, so that its counts go on.
pub(super) enum NewBits<'a> {
    /// A filter that takes the name from whatever has it.
    Whole(Box<Filter>),
    /// The rebuild of an unavailable filter. Unlike `Whole`, it keeps the status of rebuilds.
    Repair(Box<Filter>),
    /// A merge or a rebuild that has been taking inserts beside the old bits.
    Beside(&'a Arc<NamedFilter>, Replacement<'a>),
    /// A `Beside` that another thread of this replica owns, and has uploaded.
    Sent(&'a Arc<NamedFilter>, &'a Arc<Filter>),
    /// An upload that was read from the log, with the inserts since it began.
    Received(&'a Arc<NamedFilter>, Box<Filter>),
}

/// New bits, and the name and version that they are to have.
pub(super) struct Install<'a> {
    pub(super) name: &'a str,
    pub(super) version: Version,
    pub(super) bits: NewBits<'a>,
}

impl NewBits<'_> {
    pub(super) fn filter(&self) -> &Filter {
        match self {
            Self::Whole(filter) | Self::Repair(filter) | Self::Received(_, filter) => filter,
            Self::Beside(_, replacement) => replacement.filter(),
            Self::Sent(_, filter) => filter,
        }
    }
}

impl Store {
    /// Applies an update, a clear or a drop to the filter with this name, which must be at the
    /// version that the record replaces. An update's log line shows what was `asked`, if known.
    pub(super) fn apply(
        &self,
        name: &str,
        record: &Record,
        asked: Option<&Update>,
    ) -> Result<(), Error> {
        debug_assert!(self.control.is_locked());
        let entry = self.catalog.entry(name)?;
        // Recovery goes by the version in the record, and would end with another result.
        assert_eq!(record.replaces(), Some(entry.version()), "a record is for another version");
        let next = entry.version().next();
        match (record, entry) {
            (Record::Update { spec, .. }, _) => {
                let named = self.catalog.writable(name)?;
                let update = named.filter.prepare_update(spec)?;
                self.log_ahead(record)?;
                self.stop_rebuild(name, Stop::Updated);
                update.commit(self.now());
                named.advance_to(next);
                info!(filter = name, changes = asked.map(field::debug), "updated");
            }
            (Record::Clear { .. }, Entry::Ready(named)) => {
                self.log_ahead(record)?;
                self.note_cleared(&named);
                self.stop_rebuild(name, Stop::Cleared);
                named.filter.clear(self.now());
                named.advance_to(next);
                info!(filter = name, "cleared");
            }
            (Record::Clear { attributes, .. }, Entry::Unavailable(lost)) => {
                let spec = lost.spec.as_ref().ok_or_else(|| Error::spec_lost(name, "cleared"))?;
                // Replicas must agree on the version. In a data folder, a new id needs none of the
                // damaged files.
                let version = if self.shares_log() { next } else { Version::fresh() };
                self.install_new(name, version, spec, true, attributes)?;
                info!(filter = name, "cleared");
            }
            (Record::Drop { .. }, entry) => {
                // This reference would keep the filter from being freed.
                drop(entry);
                self.log_ahead(record)?;
                self.publish(name, None);
                info!(filter = name, "dropped");
            }
            (
                Record::Insert(_)
                | Record::Remove(..)
                | Record::Amend(..)
                | Record::Rename(_)
                | Record::Install { .. }
                | Record::Jump { .. },
                _,
            ) => {
                unreachable!("these records replace no version")
            }
        }
        self.maintain_soon(name);
        Ok(())
    }

    /// Makes the name stand for new bits at `version`, and returns its entry.
    pub(super) fn install(
        &self,
        name: &str,
        version: Version,
        bits: NewBits<'_>,
    ) -> Result<Entry, Error> {
        self.install_all(vec![Install { name, version, bits }])?.swap_remove(0)
    }

    /// The same for several names, whose files and records then share their syncs. If the outer
    /// result fails, none has been installed.
    pub(super) fn install_all(
        &self,
        installs: Vec<Install<'_>>,
    ) -> Result<Vec<Result<Entry, Error>>, Error> {
        debug_assert!(self.control.is_locked());
        let logged = self.log_bits_ahead(&installs)?;
        let swap_in = |(install @ Install { name, .. }, snapshot): (Install<'_>, Result<_, _>)| {
            self.swap_in(install, snapshot?).inspect(|_| self.maintain_soon(name))
        };
        Ok(installs.into_iter().zip(logged).map(swap_in).collect())
    }

    fn swap_in(
        &self,
        Install { name, version, bits }: Install<'_>,
        snapshot: Saved,
    ) -> Result<Entry, Error> {
        let named = match bits {
            NewBits::Whole(filter) => {
                // If this fails, the first insert tries again and reports it.
                let _ = filter.warm_up(self.now());
                let entry = Entry::Ready(NamedFilter::new(version, *filter, snapshot));
                self.publish(name, Some(entry.clone()));
                return Ok(entry);
            }
            NewBits::Repair(filter) => {
                let entry = Entry::Ready(NamedFilter::new(version, *filter, snapshot));
                self.catalog.replace(&name.into(), Some(entry.clone()));
                return Ok(entry);
            }
            NewBits::Beside(named, replacement) => {
                replacement.commit(self.now())?;
                named
            }
            // This fails if an earlier record has ended the replacement.
            NewBits::Sent(named, filter) => {
                named.filter.commit_replacement(filter, self.now())?;
                named
            }
            NewBits::Received(named, filter) => {
                named.filter.supersede(*filter, self.now())?;
                named
            }
        };
        named.advance_to(version);
        named.snapshot.note_saved(snapshot);
        Ok(Entry::Ready(Arc::clone(named)))
    }

    /// Installs a filter with no keys, which answers lookups only if it `is_built`.
    pub(super) fn install_new(
        &self,
        name: &str,
        version: Version,
        spec: &Spec,
        is_built: bool,
        attributes: &Attributes,
    ) -> Result<Entry, Error> {
        self.free_dropped();
        let bits = self.empty_bits(spec, is_built)?;
        bits.filter().edit_attributes(|own| own.clone_from(attributes));
        self.install(name, version, bits)
    }

    pub(super) fn empty_bits(
        &self,
        spec: &Spec,
        is_built: bool,
    ) -> Result<NewBits<'static>, Error> {
        // Its first segment comes afterwards, so that its first snapshot is not all zeros.
        let filter = Filter::without_segments(spec, &self.budget, self.now())?;
        filter.history.set_built(is_built);
        Ok(NewBits::Whole(Box::new(filter)))
    }

    /// Changes what a name stands for, and frees the old filter so that the next call has its memory.
    pub(super) fn publish(&self, name: &str, entry: Option<Entry>) {
        self.stop_rebuild(name, Stop::Dropped);
        self.rebuilds.forget(name);
        self.retire(self.catalog.replace(&name.into(), entry));
    }

    /// Moves the filter named `from`, at one moment. No insert may be between its bits and its record.
    pub(super) fn apply_rename(&self, from: &str, rename: &Rename) -> Result<(), Error> {
        debug_assert!(self.control.is_locked());
        let Rename { name, key, version, .. } = rename;
        let entry = match self.catalog.entry(from)? {
            Entry::Ready(named) => {
                self.note_removed(&named);
                named.filter.edit_attributes(|attributes| attributes.key.clone_from(key));
                named
                    .snapshot
                    .note_saved(Saved { epoch: version.epoch, position: rename.snapshot });
                Entry::Ready(named)
            }
            Entry::Unavailable(lost) => {
                Entry::unavailable(*version, lost.spec.clone(), lost.reason.clone())
            }
        };
        for name in [from, name] {
            self.stop_rebuild(name, Stop::Dropped);
            self.rebuilds.forget(name);
        }
        let replaced = self.catalog.rename(from, name, entry.clone());
        // Only now, or a change that was meant for the old name could get the new version.
        entry.named().into_iter().for_each(|named| named.take_version(*version));
        self.retire(replaced);
        self.maintain_soon(name);
        info!(filter = from, to = &**name, "renamed");
        Ok(())
    }

    fn retire(&self, entry: Option<Entry>) {
        if let Some(Entry::Ready(old)) = entry {
            self.note_removed(&old);
            self.dropped.lock().push(old);
            // With a shared log, a holder of the old filter may be waiting for this very thread.
            wait_for_readers(|| self.free_dropped() || self.shares_log());
        }
    }
}
