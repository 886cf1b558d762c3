//! Looking up, adding and removing a key's items.

use std::collections::HashSet;

use super::key::Key;
use super::{Keyspace, Sizing, found, missing_in_strict_mode, no_filter_of_scopes, unavailable};
use crate::filter::{Filter, Target};
use crate::limits::{BATCH_KEYS_MAX, FILTERS_MAX, LOOKUP_FILTERS_MAX};
use crate::model::{Insert, Lookup};
use crate::service::insert::check_count;
use crate::service::{Caller, Error, ErrorKind, Role, Started, own_keys};
use crate::store;

/// How often a call is made while its key keeps being created and deleted.
const ATTEMPTS: usize = 8;

/// What an add does about a key that is missing.
#[derive(Clone, Copy)]
pub(crate) enum IfMissing {
    Create(Sizing),
    Leave,
}

/// An add that goes on without being polled.
pub(crate) struct Adding {
    started: Started,
    is_full: bool,
}

pub(crate) struct Added {
    /// Of all adds of an item, at most one has `true`.
    pub(crate) is_new: Vec<bool>,
    /// The key does not grow, and had no room for the next item. That and the rest were left out.
    pub(crate) is_full: bool,
    /// For later lookups. It may be empty.
    pub(crate) token: String,
}

impl Keyspace {
    /// Whether each item may have been added. `token` is from the caller's own writes, or empty.
    #[inline]
    pub(crate) async fn contains(
        &self,
        caller: &Caller,
        key: &[u8],
        items: &[&[u8]],
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        let key = self.resolve(caller, Role::Read, key)?;
        self.look_up(caller, &key, items, token).await
    }

    /// Whether each item may be in any of several keys.
    pub(crate) async fn contains_any(
        &self,
        caller: &Caller,
        keys: &[&[u8]],
        items: &[&[u8]],
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        if keys.len() > LOOKUP_FILTERS_MAX {
            let problem =
                format!("there are {} keys; the limit is {LOOKUP_FILTERS_MAX}", keys.len());
            return Err(ErrorKind::Invalid.with(problem));
        }
        let mut any = vec![false; items.len()];
        for key in self.resolve_all(caller, Role::Read, keys)? {
            let answers = self.look_up(caller, &key, items, token).await?;
            any.iter_mut().zip(answers).for_each(|(any, maybe)| *any |= maybe);
        }
        Ok(any)
    }

    #[inline]
    async fn look_up(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        items: &[&[u8]],
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        let after_token = Some(token).filter(|token| !token.is_empty());
        let lookup = Lookup { filter: &key.filter, keys: key.with_items(items), after_token };
        for _ in 0..ATTEMPTS {
            self.drop_if_due(key).await?;
            match self.service.contains(caller, &lookup).await {
                Err(error) if error.kind == ErrorKind::NotFound && !key.is_scope() => {}
                answers => return answers.map_err(no_filter_of_scopes),
            }
            // One partition may lack its part while others have items in theirs.
            if self.service.is_partitioned
                && Box::pin(self.find_whole(caller, key)).await?.is_some()
            {
                continue;
            }
            if self.is_strict {
                return Err(missing_in_strict_mode());
            }
            return own_keys::checked(&lookup.keys).map(|_| vec![false; items.len()]);
        }
        Err(store::Error::Overtaken.into())
    }

    /// Starts an add. `None` if the key is missing and is to be left so.
    pub(crate) async fn add(
        &self,
        caller: &Caller,
        key: &[u8],
        items: &[&[u8]],
        if_missing: IfMissing,
    ) -> Result<Option<Adding>, Error> {
        let key = self.resolve(caller, Role::Write, key)?;
        // A wrong add must not create a key.
        own_keys::checked(&key.with_items(items))?;
        if key.is_scope() {
            if let IfMissing::Leave = if_missing {
                return Err(key.refusal("whether it exists cannot be known; leave NOCREATE out"));
            }
            return self
                .start_add(caller, &key, items)
                .await
                .map(Some)
                .map_err(no_filter_of_scopes);
        }
        for _ in 0..ATTEMPTS {
            self.drop_if_due(&key).await?;
            if let Some(adding) = found(self.start_plain_add(caller, &key, items).await)? {
                return Ok(Some(adding));
            }
            let IfMissing::Create(sizing) = if_missing else { return Ok(None) };
            Box::pin(self.create_for_add(caller, &key, sizing)).await?;
        }
        Err(store::Error::Overtaken.into())
    }

    async fn create_for_add(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        sizing: Sizing,
    ) -> Result<(), Error> {
        // With Redis's defaults it would be far too small for all the scopes, and have no window.
        if self.scopes.are_in(&key.filter) {
            return Err(no_filter_of_scopes(store::Error::NotFound(key.name()).into()));
        }
        if self.is_declared(&key.filter)? {
            return Err(ErrorKind::NotFound.with(format!(
                "the filter {:?} is declared in the config file, so no add creates it; have the \
                 server reload that file",
                key.filter
            )));
        }
        if self.is_strict {
            return Err(missing_in_strict_mode());
        }
        caller.require(Role::Admin).map_err(|error| {
            error.kind.with(format!("the key is missing, and to create it {error}"))
        })?;
        let (spec, attributes) = sizing.settings(key);
        self.create_if_missing(caller, key, spec, attributes).await.map(drop)
    }

    async fn start_plain_add(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        items: &[&[u8]],
    ) -> Result<Adding, Error> {
        let store = self.service.store_with(caller, [&*key.filter]).await?;
        let named = store.catalog().writable(&key.filter)?;
        if self.service.is_partitioned {
            Box::pin(self.wait_until_whole(caller, key, &named.filter)).await?;
        }
        let taken = match named.filter.with_attributes(|it| it.item_limit).flatten() {
            Some(limit) if self.service.is_partitioned => {
                let info = Box::pin(self.find_whole(caller, key)).await?;
                let room = limit.saturating_sub(info.map_or(0, |info| info.key.items()));
                Box::pin(self.items_that_fit(caller, key, items, room)).await?
            }
            Some(limit) => {
                let room = limit.saturating_sub(named.filter.key_info(store.now()).items());
                Box::pin(self.items_that_fit(caller, key, items, room)).await?
            }
            None => items.len(),
        };
        let adding = self.start_add(caller, key, &items[..taken]).await?;
        Ok(Adding { is_full: taken < items.len(), ..adding })
    }

    /// An add that overtook its key's create would fail in some partitions and not in others.
    async fn wait_until_whole(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        own_part: &Filter,
    ) -> Result<(), Error> {
        let seed = own_part.spec().seed.unwrap_or_default();
        if self.whole.lock().contains(&seed) {
            return Ok(());
        }
        let info =
            self.find(caller, key).await?.ok_or_else(|| store::Error::NotFound(key.name()))?;
        if info.is_partial {
            return Err(unavailable(&info));
        }
        let mut whole = self.whole.lock();
        if whole.len() >= FILTERS_MAX {
            whole.clear();
        }
        whole.insert(seed);
        Ok(())
    }

    /// How many of the first items a key can take that has `room` for so many new ones.
    async fn items_that_fit(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        items: &[&[u8]],
        room: u64,
    ) -> Result<usize, Error> {
        if items.len() as u64 <= room {
            return Ok(items.len());
        }
        let lookup = Lookup { filter: &key.filter, keys: key.with_items(items), after_token: None };
        let (present, mut new) = (self.service.contains(caller, &lookup).await?, HashSet::new());
        let overflows = |(item, maybe): (&&[u8], bool)| {
            !maybe && new.insert(item.to_vec()) && new.len() as u64 > room
        };
        Ok(items.iter().zip(present).position(overflows).unwrap_or(items.len()))
    }

    async fn start_add(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        items: &[&[u8]],
    ) -> Result<Adding, Error> {
        let keys = key.with_items(items);
        let insert = Insert { filter: &key.filter, keys, event_time: None, is_exclusive: true };
        let started = self.service.prepare_insert(caller, insert).await?.start().await?;
        Ok(Adding { started, is_full: false })
    }

    /// Waits until an add is acknowledged.
    pub(crate) async fn finish(&self, Adding { started, is_full }: Adding) -> Result<Added, Error> {
        let mut reply = started.finish_one(&self.service).await?;
        reply.maybe_present_before.iter_mut().for_each(|it| *it = !*it);
        let token = self.token_to_keep(reply.token);
        Ok(Added { is_new: reply.maybe_present_before, is_full, token })
    }

    /// Whether other calls see an add as soon as it has started. On a replica they see it only once
    /// it has finished.
    pub(crate) fn shows_started_adds(&self) -> bool {
        self.service.with_store(|store| Ok(store.cluster_id().is_none())).unwrap_or(false)
    }

    /// Makes items answer "absent" until they are added again. Returns the token for later lookups.
    pub(crate) async fn remove(
        &self,
        caller: &Caller,
        key: &[u8],
        items: &[&[u8]],
    ) -> Result<String, Error> {
        let key = self.resolve(caller, Role::Remove, key)?;
        check_count("items", items.len(), BATCH_KEYS_MAX)?;
        self.drop_if_due(&key).await?;
        let rows = items.iter().map(|&item| (key.scope, item));
        match self.remove_rows(caller, &key.filter, Target::Keys, rows).await {
            Err(error) if error.kind == ErrorKind::NotFound && !key.is_scope() => {
                if self.is_strict || self.find(caller, &key).await?.is_some() {
                    return Err(error);
                }
                Ok(String::new())
            }
            removed => removed.map_err(no_filter_of_scopes),
        }
    }
}
