//! Filters by name. Finding one takes no lock.

mod mismatches;
pub(super) mod named_filter;

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use rpds::RedBlackTreeMapSync;

use super::record::Version;
use super::{Error, NamedFilter, check_name};
use crate::filter::{Filter, HalfLoaded, Spec};
use crate::limits::FILTERS_MAX;

/// What a name stands for.
#[derive(Clone)]
pub(crate) enum Entry {
    /// A filter that takes inserts, and answers lookups once it is built.
    Ready(Arc<NamedFilter>),
    Unavailable(Arc<Unavailable>),
}

const AWAITS_BUILD: &str = "it waits for its first build from the source in the server's config \
    file; `bloomgate info` shows how that is going. Inserts are taken meanwhile, except those that \
    ask whether a key is new";

impl Entry {
    pub(super) fn unavailable(version: Version, spec: Option<Spec>, reason: String) -> Self {
        Self::Unavailable(Arc::new(Unavailable { version, spec, reason }))
    }

    /// Why it cannot answer lookups, if it cannot.
    pub(crate) fn why_unavailable(&self) -> Option<&str> {
        match self {
            Self::Ready(named) if named.filter.is_loading() => Some(HalfLoaded::REASON),
            Self::Ready(named) => (!named.filter.history.is_built()).then_some(AWAITS_BUILD),
            Self::Unavailable(unavailable) => Some(&unavailable.reason),
        }
    }

    /// The filter, unless it is damaged.
    pub(crate) fn named(&self) -> Option<&NamedFilter> {
        match self {
            Self::Ready(named) => Some(named),
            Self::Unavailable(_) => None,
        }
    }

    /// The filter's bits, unless it is damaged.
    pub(crate) fn filter(&self) -> Option<&Filter> {
        self.named().map(|named| &named.filter)
    }

    /// Its settings, unless damage has taken those too.
    pub(crate) fn spec(&self) -> Option<Spec> {
        match self {
            Self::Ready(named) => Some(named.filter.spec()),
            Self::Unavailable(unavailable) => unavailable.spec.clone(),
        }
    }

    pub(super) fn version(&self) -> Version {
        match self {
            Self::Ready(named) => named.version(),
            Self::Unavailable(unavailable) => unavailable.version,
        }
    }
}

/// A filter whose keys could not be recovered.
pub(crate) struct Unavailable {
    pub(super) version: Version,
    /// `None` if damage has taken that too.
    pub(super) spec: Option<Spec>,
    /// What is wrong, and the ways out.
    pub(crate) reason: String,
}

#[derive(Default)]
pub(crate) struct Catalog {
    /// A persistent map: a change copies one path, so it stays cheap with 100,000 filters.
    entries: ArcSwap<RedBlackTreeMapSync<Arc<str>, Entry>>,
    /// How many entries are `Unavailable`. Only readiness reads it: `Relaxed`.
    unavailable: AtomicU64,
}

impl Catalog {
    /// Runs `read` on a filter that can answer, without touching a shared reference count.
    #[inline]
    pub(crate) fn with<R>(
        &self,
        name: &str,
        read: impl FnOnce(&Arc<NamedFilter>) -> R,
    ) -> Result<R, Error> {
        match self.entries.load().get(name) {
            Some(Entry::Ready(named)) if named.filter.history.is_built() => Ok(read(named)),
            other => Err(refusal(name, other)),
        }
    }

    /// Runs `read` on the filter if there is one that is not damaged, whether or not it can answer.
    #[inline]
    pub(crate) fn peek<R>(&self, name: &str, read: impl FnOnce(&Filter) -> R) -> Option<R> {
        self.entries.load().get(name)?.filter().map(read)
    }

    /// Whether there is a filter of this name, in any state.
    #[inline]
    pub(crate) fn has(&self, name: &str) -> bool {
        self.entries.load().contains_key(name)
    }

    /// A filter that can take inserts, whether or not it can answer yet.
    pub(crate) fn writable(&self, name: &str) -> Result<Arc<NamedFilter>, Error> {
        match self.entries.load().get(name) {
            Some(Entry::Ready(named)) => Ok(Arc::clone(named)),
            other => Err(refusal(name, other)),
        }
    }

    /// A filter that can answer.
    pub(crate) fn get(&self, name: &str) -> Result<Arc<NamedFilter>, Error> {
        self.with(name, Arc::clone)
    }

    /// A filter in any state.
    pub(crate) fn entry(&self, name: &str) -> Result<Entry, Error> {
        self.entries.load().get(name).cloned().ok_or_else(|| missing(name))
    }

    /// The version for a record to name. A replica reads it without the control lock, while a rename
    /// may give the entry that it has found a version that belongs to another name.
    pub(super) fn version(&self, name: &str) -> Result<Version, Error> {
        let version = self.entry(name)?.version();
        // The old name has gone before the version changes.
        if self.entry(name)?.version() == version { Ok(version) } else { Err(Error::Overtaken) }
    }

    /// Up to `most` entries whose names sort after `after`.
    pub(crate) fn page(&self, after: &str, most: usize) -> Vec<(Arc<str>, Entry)> {
        let entries = self.entries.load_full();
        let page = entries.range::<str, _>((Bound::Excluded(after), Bound::Unbounded)).take(most);
        page.map(|(name, entry)| (Arc::clone(name), entry.clone())).collect()
    }

    pub(crate) fn entries(&self) -> Vec<(Arc<str>, Entry)> {
        self.page("", usize::MAX)
    }

    pub(super) fn names(&self) -> Vec<Arc<str>> {
        self.names_after("", usize::MAX)
    }

    /// The names of [`Catalog::page`], without holding their filters.
    pub(super) fn names_after(&self, after: &str, most: usize) -> Vec<Arc<str>> {
        let entries = self.entries.load_full();
        let page = entries.range::<str, _>((Bound::Excluded(after), Bound::Unbounded)).take(most);
        page.map(|(name, _)| Arc::clone(name)).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.load().size()
    }

    pub(super) fn check_not_full(&self) -> Result<(), Error> {
        if self.len() < FILTERS_MAX { Ok(()) } else { Err(Error::TooManyFilters) }
    }

    pub(super) fn has_unavailable(&self) -> bool {
        self.unavailable.load(Relaxed) > 0
    }

    /// Sets or removes a name's entry, and returns the old one. The caller holds the control lock.
    pub(super) fn replace(&self, name: &Arc<str>, entry: Option<Entry>) -> Option<Entry> {
        let old = self.entries.load_full();
        let count = |entry: Option<&Entry>| u64::from(matches!(entry, Some(Entry::Unavailable(_))));
        self.unavailable.fetch_add(count(entry.as_ref()), Relaxed);
        self.unavailable.fetch_sub(count(old.get(name)), Relaxed);
        self.entries.store(Arc::new(match entry {
            Some(entry) => old.insert(Arc::clone(name), entry),
            None => old.remove(name),
        }));
        old.get(name).cloned()
    }

    /// Takes `from` out and sets `to` to its `entry`, so that no reader finds `to` missing. Returns
    /// what had that name. The caller holds the control lock.
    pub(super) fn rename(&self, from: &str, to: &Arc<str>, entry: Entry) -> Option<Entry> {
        let old = self.replace(to, Some(entry));
        self.replace(&from.into(), None);
        old
    }
}

#[cold]
fn refusal(name: &str, entry: Option<&Entry>) -> Error {
    let reason = match entry {
        None => return missing(name),
        Some(Entry::Ready(_)) => AWAITS_BUILD,
        Some(Entry::Unavailable(unavailable)) => &unavailable.reason,
    };
    Error::Unavailable { name: name.into(), reason: reason.into() }
}

#[cold]
fn missing(name: &str) -> Error {
    check_name(name).map_or_else(Error::from, |()| Error::NotFound(name.into()))
}
