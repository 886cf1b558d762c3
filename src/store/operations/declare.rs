//! Filters that a config file declares. Nothing here drops or empties one.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::filter::{Attributes, Difference, Filter, Plan, Spec};
use crate::limits::FILTERS_MAX;
use crate::model::Update;
use crate::store::apply::Install;
use crate::store::backend::log_created;
use crate::store::record::Version;
use crate::store::{Entry, Error, Store, check_name};

/// The declared spec, with the existing rotation period, shards and layout where it names none.
/// Otherwise a new retention would bring a new default period, and so call for a rebuild.
pub(in crate::store) fn filled_in(declared: &Spec, existing: &Spec) -> Result<Spec, Error> {
    let layout = declared.layout.or(existing.layout.filter(|_| declared.retention.is_some()));
    let spec = Spec { layout, shards: declared.shards.or(existing.shards), ..declared.clone() };
    Ok(spec.with_period_of(existing)?)
}

impl Entry {
    /// The fingerprint of the declared source that last built the filter; 0 for none.
    pub(crate) fn source_fingerprint(&self) -> u64 {
        self.filter().and_then(|it| it.history.last_rebuild()).map_or(0, |last| last.source)
    }
}

impl Store {
    /// Names the declared filters, each with whether it has a source. One that has waits for a first
    /// build, whoever creates it.
    pub(crate) fn set_declared(&self, names: HashMap<String, bool>) {
        *self.declared.lock() = names;
    }

    pub(crate) fn is_declared(&self, name: &str) -> bool {
        self.declared.lock().contains_key(name)
    }

    pub(in crate::store) fn has_source(&self, name: &str) -> bool {
        self.declared.lock().get(name) == Some(&true)
    }

    /// Creates those of the filters that are missing, with a few syncs for all. Each comes with the
    /// arguments of [`Store::declare`], which is left to try again and to report what fails here.
    /// On a replica it does nothing. Blocks.
    pub(crate) fn create_declared<'a>(
        &self,
        declared: impl Iterator<Item = (&'a str, &'a Spec, bool)>,
    ) {
        let Some(_control) = self.lock_unless_shared() else { return };
        self.free_dropped();
        // A name that is not valid gives another error than `NotFound`, and is left out too.
        let missing = declared
            .filter(|(name, ..)| matches!(self.catalog.entry(name), Err(Error::NotFound(_))));
        let installs = missing.filter_map(|(name, spec, for_source)| {
            Some(Install {
                name,
                version: Version::fresh(),
                bits: self.empty_bits(spec, !for_source).ok()?,
            })
        });
        let installs: Vec<_> =
            installs.take(FILTERS_MAX.saturating_sub(self.catalog.len())).collect();
        let names: Vec<_> = installs.iter().map(|install| install.name).collect();
        if !names.is_empty() {
            for (name, entry) in
                names.into_iter().zip(self.install_all(installs).unwrap_or_default())
            {
                entry.iter().for_each(|entry| log_created(name, entry));
            }
        }
    }

    /// Creates the filter if there is none, and otherwise changes what can change in place. One
    /// that is created `for_source` does not answer before its first rebuild. Returns a difference
    /// that would take a rebuild or more. Blocks.
    pub(crate) fn declare(
        &self,
        name: &str,
        spec: &Spec,
        for_source: bool,
    ) -> Result<Option<Difference>, Error> {
        check_name(name)?;
        let spec = &self.partition.of_spec(spec);
        let plan = Plan::new(spec)?;
        let entry = match self.catalog.entry(name) {
            Ok(entry) => entry,
            Err(_) => {
                // Each partition creates its part by itself, and merges need them to have one seed.
                let common = (self.partition.count > 1)
                    .then(|| xxh3_64_with_seed(name.as_bytes(), self.log().id()));
                let seeded = Spec { seed: spec.seed.or(common), ..spec.clone() };
                match self.create_if_missing(name, &seeded, !for_source, &Attributes::default())? {
                    (_, true) => return Ok(None),
                    (entry, false) => entry,
                }
            }
        };
        // A shared log does not record scheduled rebuilds. A filter that came from replaying its
        // create or clear lacks the source's keys, so it must wait for a build.
        if for_source
            && self.is_joining()
            && let Some(Filter { history, .. }) = entry.filter()
            && history.last_rebuild().is_none()
        {
            history.set_built(false);
        }
        // Only a rebuild, or a person, can mend one that is damaged.
        let Some(existing) = entry.filter().map(Filter::spec) else { return Ok(None) };

        let spec = filled_in(spec, &existing)?;
        let has_default_period = spec.rotate_every.is_none();
        let spec = Spec { rotate_every: spec.rotate_every.or(plan.spec().rotate_every), ..spec };
        let is_shorter = spec.retention.zip(existing.retention).is_some_and(|(new, old)| new < old);
        let in_place = Spec {
            retention: if is_shorter { spec.retention } else { existing.retention },
            no_grow: spec.no_grow,
            shards: spec.shards,
            ..existing.clone()
        };
        // A different seed is reported first, since no rebuild changes that. Any difference stops
        // the whole update: the new retention with the old capacity may be what no one asked for.
        let seeded = Spec { seed: spec.seed, ..in_place.clone() };
        // A default period differs only because of the retention, so that is the one to report.
        let before = if has_default_period && is_shorter { &existing } else { &in_place };
        let difference = in_place.difference(&seeded).or_else(|| before.difference(&spec));
        if difference.is_some() || in_place == existing {
            return Ok(difference);
        }
        let Spec { retention, no_grow, shards, .. } = in_place;
        self.update(name, Update { retention, no_grow: Some(no_grow), shards }).map(|_| None)
    }
}
