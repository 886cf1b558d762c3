//! The calls that change a store, as far as they are the same for every backend.
//!
//! Here are create, update, clear, rename and drop: the checks that come before their records. All block.

mod amend;
pub(super) mod declare;
pub(super) mod insert;
mod remove;
pub(super) mod transfer;

use std::sync::Arc;

use crate::filter::{self, Attributes, Filter, Plan, Spec, storable};
use crate::model::Update;
use crate::store::record::{Record, Rename, Version};
use crate::store::{Entry, Error, Store, check_name};

/// How often a change is tried while other replicas' changes keep getting into the log before it.
const ATTEMPTS: usize = 8;

impl Store {
    #[cfg(any(test, fuzzing))]
    pub(crate) fn create(&self, name: &str, spec: &Spec) -> Result<(Entry, bool), Error> {
        self.create_with(name, spec, &Attributes::default())
    }

    /// Returns the filter, and whether it is new. One that is there keeps its attributes.
    pub(crate) fn create_with(
        &self,
        name: &str,
        spec: &Spec,
        attributes: &Attributes,
    ) -> Result<(Entry, bool), Error> {
        check_name(name)?;
        let spec = &self.partition.of_spec(spec);
        let plan = Plan::new(spec)?;
        let is_built = !self.has_source(name);
        let attributes =
            Attributes { expires_at: storable(attributes.expires_at), ..attributes.clone() };
        let create = || self.create_if_missing(name, spec, is_built, &attributes);
        let (mut entry, mut is_new) = create()?;
        // Inserts that followed would be dropped with a filter whose time has come. A replica can
        // tell that only now that it has caught up.
        if !is_new && self.is_due(name) {
            drop(entry);
            self.expire(name)?;
            (entry, is_new) = create()?;
        }
        let existing = match &entry {
            Entry::Ready(named) => named.filter.spec(),
            // An application that creates its filter at start-up must not empty a damaged one.
            Entry::Unavailable(lost) => {
                return Err(Error::Unavailable { name: name.into(), reason: lost.reason.clone() });
            }
        };
        match existing
            .difference(&Spec { layout: spec.layout, ..plan.spec().clone() })
            .filter(|_| !is_new)
        {
            None => Ok((entry, is_new)),
            Some(difference) => Err(Error::OtherSpec {
                name: name.into(),
                difference: difference.noting_default(spec),
            }),
        }
    }

    /// Returns whatever has the name afterwards, and whether this call made it.
    fn create_if_missing(
        &self,
        name: &str,
        spec: &Spec,
        is_built: bool,
        attributes: &Attributes,
    ) -> Result<(Entry, bool), Error> {
        self.change(|| {
            let control = self.lock_unless_shared();
            if let Ok(entry) = self.catalog.entry(name) {
                return Ok((entry, false));
            }
            self.catalog.check_not_full()?;
            Ok((self.submit_create(control, name, spec, is_built, attributes)?, true))
        })
    }

    pub(crate) fn update(&self, name: &str, changes: Update) -> Result<Entry, Error> {
        self.change(|| {
            let control = Some(self.control.lock());
            let named = self.catalog.writable(name)?;
            let (replaces, old) = (named.version(), named.filter.spec());
            let spec = Spec {
                retention: changes.retention.or(old.retention),
                no_grow: changes.no_grow.unwrap_or(old.no_grow),
                shards: changes.shards.or(old.shards),
                ..old.clone()
            };
            if spec != old {
                // This refuses what cannot change or does not fit, and completes the spec.
                let spec = named.filter.prepare_update(&spec)?.plan.spec().clone();
                self.submit(control, name, Record::Update { replaces, spec }, Some(&changes))?;
            }
            Ok(Entry::Ready(named))
        })
    }

    pub(crate) fn clear(&self, name: &str) -> Result<Entry, Error> {
        let entry = self.empty_or_drop(name, |replaces| {
            let attributes = self.catalog.peek(name, Filter::attributes).unwrap_or_default();
            Record::Clear { replaces, attributes: attributes.cleared() }
        })?;
        entry.ok_or_else(|| Error::NotFound(name.into()))
    }

    /// Gives a filter another name, in the place of whatever has that. `key` is its new Redis key.
    pub(crate) fn rename(&self, from: &str, to: &str, key: Option<Arc<[u8]>>) -> Result<(), Error> {
        check_name(to)?;
        if let Some(problem) = self.why_name_must_stay(from) {
            return Err(filter::Error::invalid("the filter", problem).into());
        }
        self.change(|| {
            let control = self.lock_unless_shared();
            let (replaces, named) = (self.catalog.version(from)?, self.catalog.get(from)?);
            // It would take the other filter with it.
            if self.is_due(from) {
                return Err(Error::NotFound(from.into()));
            }
            if named.filter.is_loading() {
                return Err(Error::half_loaded(from));
            }
            if from == to {
                return Ok(());
            }
            // The epoch goes on, so that a checkpoint under way cannot note an older snapshot.
            let version = Version { epoch: replaces.next().epoch, ..Version::fresh() };
            let (name, key, spec) = (to.into(), key.clone(), named.filter.spec());
            let rename = Rename { replaces, name, key, version, spec, snapshot: 0 };
            self.submit_rename(control, from, &named, rename)
        })
    }

    pub(crate) fn drop_filter(&self, name: &str) -> Result<(), Error> {
        self.empty_or_drop(name, |replaces| Record::Drop { replaces }).map(drop)
    }

    fn empty_or_drop(
        &self,
        name: &str,
        record: impl Fn(Version) -> Record,
    ) -> Result<Option<Entry>, Error> {
        self.freeing_space(|| {
            self.change(|| {
                let control = self.lock_unless_shared();
                let replaces = self.catalog.version(name)?;
                self.submit(control, name, record(replaces), None)
            })
        })
    }

    /// Runs `attempt` on the newest catalog. If another replica's record gets into the log first,
    /// ours does nothing anywhere, and the attempt is repeated.
    fn change<T>(&self, attempt: impl Fn() -> Result<T, Error>) -> Result<T, Error> {
        self.catch_up_blocking()?;
        for _ in 0..ATTEMPTS {
            match attempt() {
                Err(Error::Overtaken) => {}
                result => return result,
            }
        }
        Err(Error::Overtaken)
    }
}
