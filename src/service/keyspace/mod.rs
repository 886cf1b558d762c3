//! Filters and scopes as Redis's keys: what a missing one answers, when one is created, and what
//! cannot be known of a scope.
//!
//! An outcome that is usual in Redis, such as a key that is missing or is there already, is a
//! `None` or a `false` here. The protocol has Redis's words for it.

mod dump;
mod expiry;
mod glob;
mod items;
mod key;
mod listing;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) use dump::Loaded;
pub(crate) use items::{Added, Adding, IfMissing};
pub(crate) use key::Scopes;

use super::insert::check_count;
use super::{Caller, Error, ErrorKind, Role, Service};
use crate::filter::{Attributes, Spec, Target};
use crate::limits::BATCH_KEYS_MAX;
use crate::model::{FilterInfo, Remove, Rows};
use dump::Transfers;
use key::{Key, plain_name};

/// How long a call waits for a create, a drop or an expiry to reach all partitions.
const PARTITIONS_WAIT: Duration = Duration::from_secs(2);
const PARTITIONS_POLL: Duration = Duration::from_millis(20);

pub(crate) struct Keyspace {
    service: Arc<Service>,
    scopes: Scopes,
    /// A missing key is an error, and no add creates one.
    is_strict: bool,
    /// The seeds of filters that every partition has been seen to have.
    whole: Mutex<HashSet<u64>>,
    transfers: Transfers,
}

/// What a key is made with. The default is Redis's.
#[derive(Clone, Copy)]
pub(crate) struct Sizing {
    pub(crate) capacity: u64,
    pub(crate) rate: f64,
    /// With zero the key does not grow, and refuses new items once it is full.
    pub(crate) expansion: u32,
}

impl Sizing {
    pub(crate) const DEFAULT: Self = Self { capacity: 100, rate: 0.01, expansion: 2 };
    /// Redis lowers any rate above this one to it.
    const RATE_MAX: f64 = 0.25;

    fn settings(self, key: &Key<'_>) -> (Spec, Attributes) {
        let Self { capacity, rate, expansion } = self;
        let spec = Spec::new(capacity).with_false_positive_rate(rate.min(Self::RATE_MAX));
        let attributes = Attributes {
            key: key.stored(),
            expansion: (expansion > 0).then_some(expansion),
            item_limit: (expansion == 0).then_some(capacity),
            ..Attributes::default()
        };
        (spec.with_no_grow(expansion == 0), attributes)
    }
}

/// A key, in the terms of `BF.INFO`.
pub(crate) struct Description {
    pub(crate) capacity: u64,
    pub(crate) bytes: u64,
    pub(crate) sub_filters: u64,
    pub(crate) items: u64,
    /// `None` if it does not grow.
    pub(crate) expansion: Option<u32>,
}

impl Keyspace {
    pub(crate) fn new(service: Arc<Service>, scopes: Scopes, is_strict: bool) -> Self {
        let (whole, transfers) = Default::default();
        Self { service, scopes, is_strict, whole, transfers }
    }

    /// Fails while the server is starting, or is a replica that has fallen behind.
    pub(crate) fn check_current(&self) -> Result<(), Error> {
        self.service.with_store(|store| Ok(store.check_current()?))
    }

    /// Creates a key, and returns whether it is new. A scope needs no creating.
    pub(crate) async fn reserve(
        &self,
        caller: &Caller,
        key: &[u8],
        sizing: Sizing,
    ) -> Result<bool, Error> {
        let key = self.resolve(caller, Role::Write, key)?;
        if key.is_scope() {
            return self.spec_of_scopes(caller, &key).await.map(|_| true);
        }
        let (spec, attributes) = sizing.settings(&key);
        self.create_if_missing(caller, &key, spec, attributes).await
    }

    /// Creates a filter as gRPC does: it is no error if one is there with the same spec.
    pub(crate) async fn create(
        &self,
        caller: &Caller,
        key: &[u8],
        spec: Spec,
    ) -> Result<(), Error> {
        let key = self.resolve(caller, Role::Admin, key)?;
        let key = key.plain("it has no settings of its own")?;
        let attributes = Attributes { key: key.stored(), ..Attributes::default() };
        self.service.create(caller, key.name(), spec, attributes).await.map(drop)
    }

    async fn create_if_missing(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        spec: Spec,
        attributes: Attributes,
    ) -> Result<bool, Error> {
        caller.require(Role::Admin)?;
        // A create would fill in the parts that some partitions lack, and those would be empty.
        if self.service.is_partitioned && self.find_whole(caller, key).await?.is_some() {
            return Ok(false);
        }
        match self.service.create(caller, key.name(), spec, attributes).await {
            Err(error) if error.kind == ErrorKind::AlreadyExists => Ok(false),
            created => Ok(created?.is_new),
        }
    }

    /// How many of these keys exist, counting repeats.
    pub(crate) async fn count_existing(
        &self,
        caller: &Caller,
        keys: &[&[u8]],
    ) -> Result<u64, Error> {
        let mut count = 0;
        for key in self.resolve_all(caller, Role::Read, keys)? {
            let key = key.plain("whether it exists cannot be known")?;
            count += u64::from(self.find(caller, &key).await?.is_some());
        }
        Ok(count)
    }

    pub(crate) async fn describe(
        &self,
        caller: &Caller,
        key: &[u8],
    ) -> Result<Option<Description>, Error> {
        let key = self.resolve(caller, Role::Read, key)?;
        let key = key.plain("its items and its size cannot be known")?;
        let Some(info) = self.find(caller, &key).await? else { return Ok(None) };
        let (Some(spec), Some(stats)) = (&info.spec, &info.stats) else {
            return Err(unavailable(&info));
        };
        // With a window, each generation has segments, and the capacity is for all of them.
        let grown = stats.segments.iter().filter(|it| it.growth && spec.retention.is_none());
        let capacity = grown.map(|it| it.capacity).fold(spec.capacity, u64::saturating_add);
        let Attributes { expansion, item_limit, .. } = info.key.attributes;
        Ok(Some(Description {
            capacity: item_limit.unwrap_or(capacity.saturating_add(info.key.layer_items)),
            bytes: stats.reserved_bytes,
            sub_filters: stats.segment_count.max(1) as u64 + u64::from(info.key.sub_filters),
            items: info.key.items(),
            expansion: (!spec.no_grow).then_some(expansion.unwrap_or(Sizing::DEFAULT.expansion)),
        }))
    }

    /// The number of a key's items. A missing key has none.
    pub(crate) async fn cardinality(&self, caller: &Caller, key: &[u8]) -> Result<u64, Error> {
        match self.describe(caller, key).await? {
            Some(description) => Ok(description.items),
            None if self.is_strict => Err(missing_in_strict_mode()),
            None => Ok(0),
        }
    }

    /// Drops plain keys and forgets scopes. Returns how many there were; every scope counts. The
    /// second value is a token for later lookups.
    pub(crate) async fn delete(
        &self,
        caller: &Caller,
        keys: &[&[u8]],
    ) -> Result<(u64, String), Error> {
        let (mut plain, mut scopes) = (Vec::new(), BTreeMap::<_, BTreeSet<_>>::new());
        for key in self.resolve_all(caller, Role::Remove, keys)? {
            if key.is_scope() {
                scopes.entry(key.filter).or_default().insert(key.scope);
            } else {
                caller.require(Role::Admin)?;
                plain.push(key);
            }
        }
        let (mut count, mut token) = (0, String::new());
        for (filter, scopes) in scopes {
            count += scopes.len() as u64;
            let rows = scopes.into_iter().map(|scope| (scope, &b""[..]));
            let forgotten = self.remove_rows(caller, &filter, Target::Scopes, rows).await;
            crate::model::merge_tokens(&mut token, &forgotten.map_err(no_filter_of_scopes)?);
        }
        for key in plain {
            self.drop_if_due(&key).await?;
            count +=
                u64::from(found(self.service.drop_filter(caller, key.name()).await)?.is_some());
        }
        Ok((count, token))
    }

    /// Returns whether there was a key to rename.
    pub(crate) async fn rename(
        &self,
        caller: &Caller,
        from: &[u8],
        to: &[u8],
    ) -> Result<bool, Error> {
        let resolve = |key| {
            let key = self.resolve(caller, Role::Admin, key)?;
            key.plain("its items cannot be moved")
        };
        let (from, to) = (resolve(from)?, resolve(to)?);
        [&from, &to].into_iter().try_for_each(|key| self.refuse_if_of_scopes(key, "a rename"))?;
        self.drop_if_due(&from).await?;
        let renamed = self.service.rename(caller, from.name(), to.name(), to.stored()).await;
        Ok(found(renamed)?.is_some())
    }

    fn refuse_if_of_scopes(&self, key: &Key<'_>, change: &str) -> Result<(), Error> {
        if !self.scopes.are_in(&key.filter) {
            return Ok(());
        }
        Err(ErrorKind::FailedPrecondition.with(format!(
            "the filter {:?} holds scopes (--resp-scopes), and {change} would take the items of all",
            key.filter
        )))
    }

    /// Whether the config file declares the filter.
    fn is_declared(&self, name: &str) -> Result<bool, Error> {
        self.service.with_store(|store| Ok(store.is_declared(name)))
    }

    /// Fails unless the caller has `role` for the key, and for a scope that would hide a filter. That
    /// one was made for the same key before its prefix was set, and has the key's items.
    #[inline]
    fn resolve<'a>(
        &'a self,
        caller: &Caller,
        role: Role,
        bytes: &'a [u8],
    ) -> Result<Key<'a>, Error> {
        let key = self.scopes.resolve(caller, role, bytes)?;
        if key.is_scope() {
            let name = plain_name(bytes);
            let exists = self.service.with_store(|store| Ok(store.catalog().has(&name)))?;
            if exists && !self.scopes.are_in(&name) {
                return Err(key.refusal(&format!(
                    "it would hide the items of the filter {name:?}; drop that with `bloomgate \
                     drop`, or leave the prefix out"
                )));
            }
        }
        Ok(key)
    }

    /// Checks all the keys before any is used.
    fn resolve_all<'a>(
        &'a self,
        caller: &Caller,
        role: Role,
        keys: &[&'a [u8]],
    ) -> Result<Vec<Key<'a>>, Error> {
        check_count("keys", keys.len(), BATCH_KEYS_MAX)?;
        keys.iter().map(|key| self.resolve(caller, role, key)).collect()
    }

    /// Returns the token for later lookups.
    async fn remove_rows(
        &self,
        caller: &Caller,
        filter: &str,
        target: Target,
        keys: impl Iterator<Item = (&[u8], &[u8])>,
    ) -> Result<String, Error> {
        let mut rows = Rows::default();
        keys.for_each(|(scope, item)| rows.push(scope, item, None));
        let call =
            Remove { filter: filter.into(), target, scope: String::new(), rows, cut_off: None };
        Ok(self.token_to_keep(self.service.remove(caller, call).await?.token))
    }

    /// A server has applied whatever it acknowledges, but another partition's may change.
    fn token_to_keep(&self, token: String) -> String {
        if self.service.is_partitioned { token } else { String::new() }
    }

    /// The upkeep would drop it within a second, but in Redis it is gone at once.
    #[inline]
    async fn drop_if_due(&self, key: &Key<'_>) -> Result<(), Error> {
        if key.is_scope() || !self.service.with_store(|store| Ok(store.is_due(&key.filter)))? {
            return Ok(());
        }
        let name = key.name();
        Box::pin(self.service.blocking(move |store| store.expire(&name))).await
    }

    /// A key's filter in any state. `None` only if no partition has it.
    async fn find(&self, caller: &Caller, key: &Key<'_>) -> Result<Option<FilterInfo>, Error> {
        let started = Instant::now();
        loop {
            self.drop_if_due(key).await?;
            match found(self.service.info(caller, key.name()).await)? {
                Some(info) if info.is_partial && started.elapsed() < PARTITIONS_WAIT => {}
                info => return Ok(info),
            }
            tokio::time::sleep(PARTITIONS_POLL).await;
        }
    }

    /// The same, but it fails if only some partitions have the filter.
    async fn find_whole(
        &self,
        caller: &Caller,
        key: &Key<'_>,
    ) -> Result<Option<FilterInfo>, Error> {
        match self.find(caller, key).await? {
            Some(info) if info.is_partial => Err(unavailable(&info)),
            info => Ok(info),
        }
    }

    /// The settings of a scope's filter, which every partition has a part of.
    async fn spec_of_scopes(&self, caller: &Caller, key: &Key<'_>) -> Result<Spec, Error> {
        let store = self.service.store_with(caller, [&*key.filter]).await?;
        store.check_current()?;
        let named = store.catalog().writable(&key.filter);
        Ok(named.map_err(|error| no_filter_of_scopes(error.into()))?.filter.spec())
    }
}

/// `None` for a filter that is missing.
fn found<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if error.kind == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

fn unavailable(FilterInfo { name, unavailable, .. }: &FilterInfo) -> Error {
    let (name, reason) = (name.clone(), unavailable.clone().unwrap_or_default());
    crate::store::Error::Unavailable { name, reason }.into()
}

fn missing_in_strict_mode() -> Error {
    ErrorKind::NotFound
        .with("there is no such key, and with --resp-strict it must be created first")
}

/// Adds the way on to an error that says that a filter of scopes is missing.
fn no_filter_of_scopes(error: Error) -> Error {
    match error.kind {
        ErrorKind::NotFound => error.kind.with(format!(
            "{error}, which --resp-scopes names; create it with BG.CREATE or `bloomgate create`"
        )),
        _ => error,
    }
}
