//! Calls about all keys: listing them, and flushing them.

use xxhash_rust::xxh3::xxh3_64;

use super::glob::Glob;
use super::{Keyspace, found};
use crate::limits::PAGE_SIZE_MAX;
use crate::model::{FilterInfo, Page};
use crate::service::{Caller, Error, ErrorKind, Role};
use crate::store::Store;

impl Keyspace {
    /// About `most` keys that match a pattern, from `cursor` on, and the next cursor or zero.
    ///
    /// Keys go in the order of their names' hashes, and a cursor is such a hash. So it holds on any
    /// replica, and no key that stays is missed whatever else comes and goes.
    pub(crate) async fn scan(
        &self,
        caller: &Caller,
        pattern: &[u8],
        cursor: u64,
        most: usize,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        caller.require(Role::Read)?;
        let glob = Glob::new(pattern)?;
        for (prefix, filter) in self.scopes.iter() {
            if caller.sees(filter) && glob.may_match_under(prefix.as_bytes()) {
                return Err(ErrorKind::FailedPrecondition.with(format!(
                    "the keys that start with {prefix:?} are scopes of the filter {filter:?} \
                     (--resp-scopes), so which of them exist cannot be known; SCAN and KEYS list \
                     the other keys, given a pattern that leaves these out"
                )));
            }
        }
        // Every partition has a part of every filter, so this one's catalog has all the names.
        self.service.store()?.catch_up().await?;
        let (scopes, caller) = (self.scopes.clone(), caller.clone());
        let page = move |store: &Store| {
            let mut keys = Vec::new();
            for (name, entry) in store.catalog().entries() {
                // JavaScript's numbers have 53 bits.
                let place = xxh3_64(name.as_bytes()) >> 11;
                if place < cursor {
                    continue;
                }
                let attributes = entry.filter().map(|it| it.attributes()).unwrap_or_default();
                let key = scopes.key_of(&caller, &name, attributes.key.as_deref());
                let key = key.filter(|key| !attributes.is_due(store.now()) && glob.matches(key));
                keys.extend(key.map(|key| (place, key.to_vec())));
            }
            keys.sort_unstable();
            let last = keys.get(most.max(1) - 1).map_or(u64::MAX, |&(place, _)| place);
            let rest = keys.split_off(keys.partition_point(|&(place, _)| place <= last));
            let next = rest.first().map_or(0, |&(place, _)| place);
            Ok((next, keys.into_iter().map(|(_, key)| key).collect()))
        };
        self.service.blocking(page).await
    }

    /// Drops every filter that the caller may use. One that holds scopes or is declared is cleared
    /// instead, so that it keeps its settings.
    pub(crate) async fn flush(&self, caller: &Caller) -> Result<(), Error> {
        caller.require(Role::Admin)?;
        let mut after = String::new();
        loop {
            let Page { filters, next_token } =
                self.service.list(caller, after, PAGE_SIZE_MAX).await?;
            for FilterInfo { name, key, .. } in filters {
                // A name that was made for another's key may still have the caller's prefix.
                let key =
                    self.scopes.key_of(&Caller::UNRESTRICTED, &name, key.attributes.key.as_deref());
                if key.is_some_and(|key| self.scopes.resolve(caller, Role::Admin, key).is_err()) {
                    continue;
                }
                found(if self.scopes.are_in(&name) || self.is_declared(&name)? {
                    self.service.clear(caller, name).await.map(drop)
                } else {
                    self.service.drop_filter(caller, name).await
                })?;
            }
            if next_token.is_empty() {
                return Ok(());
            }
            after = next_token;
        }
    }
}
