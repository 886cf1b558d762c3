//! Lookups: who may ask, and which server answers.

use super::{Caller, Error, ErrorKind, Forwarder, Role, Service, own_keys};
use crate::filter::Explanation;
use crate::limits::{AFTER_TOKEN_BYTES_MAX, LOOKUP_FILTERS_MAX};
use crate::model::{Keys, Lookup, Rows};
use crate::store::{self, check_name};

impl Service {
    /// Whether each key may have been inserted. A large lookup gives way to other calls. Otherwise
    /// it waits only on a replica: for a token, or for keys of other partitions.
    pub(crate) async fn contains(
        &self,
        caller: &Caller,
        lookup: &Lookup<'_>,
    ) -> Result<Vec<bool>, Error> {
        caller.may(Role::Read, lookup.filter)?;
        check_token_length(lookup.after_token)?;
        let at_once = self.with_store(|store| {
            if lookup.keys.count > own_keys::KEYS_PER_PIECE
                || !lookup.keys.are_all_in(store.partition())
            {
                return Ok(None);
            }
            match lookup.after_token.map(|tokens| store.check_tokens(tokens)).transpose() {
                Err(store::Error::TokenNotReached) => Ok(None),
                Err(error) => Err(error.into()),
                Ok(_) => own_keys::look_up(self, store, lookup).map(Some),
            }
        });
        match at_once? {
            Some(answers) => Ok(answers),
            // Boxed, so that the usual lookup does not pay for moving the state that this needs.
            None => Box::pin(self.contains_later(caller, lookup)).await,
        }
    }

    async fn contains_later(
        &self,
        caller: &Caller,
        lookup: &Lookup<'_>,
    ) -> Result<Vec<bool>, Error> {
        // Sizes are checked first, since each partition gets a copy of the name and the scope.
        own_keys::checked(&lookup.keys)?;
        check_name(lookup.filter)?;
        if lookup.keys.are_all_in(self.store()?.partition()) {
            own_keys::contains(self, lookup).await
        } else {
            Forwarder { service: self, caller }.contains(lookup).await
        }
    }

    /// The answers of each of several filters. If one cannot answer, there are none.
    pub(crate) async fn contains_each(
        &self,
        caller: &Caller,
        filters: &[&str],
        keys: Keys<'_>,
        after_token: Option<&str>,
    ) -> Result<Vec<Vec<bool>>, Error> {
        // First, so that an error tells nothing of a filter that the caller may not use.
        filters.iter().try_for_each(|filter| caller.may(Role::Read, filter))?;
        if !(1..=LOOKUP_FILTERS_MAX).contains(&filters.len()) {
            let problem = format!(
                "filters has {} names; it must have 1 to {LOOKUP_FILTERS_MAX}",
                filters.len()
            );
            return Err(ErrorKind::Invalid.with(problem));
        }
        let mut answers = Vec::with_capacity(filters.len());
        for filter in filters {
            answers.push(self.contains(caller, &Lookup { filter, keys, after_token }).await?);
        }
        Ok(answers)
    }

    /// As [`Service::contains`], for rows that each have a scope.
    pub(crate) async fn contains_rows(
        &self,
        caller: &Caller,
        filter: &str,
        rows: Rows,
        after_token: Option<&str>,
    ) -> Result<Vec<bool>, Error> {
        if self.check_rows(caller, filter, &rows, after_token)? {
            own_keys::contains_rows(self, filter, &rows, after_token).await
        } else {
            Forwarder { service: self, caller }.contains_rows(filter, rows, after_token).await
        }
    }

    /// Why the key in the one row of `key` answers as it does.
    pub(crate) async fn explain(
        &self,
        caller: &Caller,
        filter: String,
        key: Rows,
        after_token: Option<&str>,
    ) -> Result<Explanation, Error> {
        let is_own = self.check_rows(caller, &filter, &key, after_token)?;
        let (scope, item, _) =
            key.iter().next().ok_or_else(|| ErrorKind::Invalid.with("the request has no item"))?;
        if !is_own {
            return Forwarder { service: self, caller }
                .explain(filter, scope, item, after_token)
                .await;
        }
        own_keys::store_after(self, after_token).await?;
        let key = (scope.to_vec(), item.to_vec());
        // Its estimate of the rate reads many bits.
        self.blocking(move |store| {
            let named = store.catalog().get(&filter)?;
            let loaded = named.filter.try_contains_batch("", &[&key], &mut Vec::new());
            loaded.map_err(|_| store::Error::half_loaded(&filter))?;
            Ok(named.filter.explain(key, store.now()))
        })
        .await
    }

    /// Checks a lookup of rows, and returns whether this partition holds them all.
    fn check_rows(
        &self,
        caller: &Caller,
        filter: &str,
        rows: &Rows,
        after_token: Option<&str>,
    ) -> Result<bool, Error> {
        caller.may(Role::Read, filter)?;
        check_token_length(after_token)?;
        check_name(filter)?;
        rows.check_lengths()?;
        let own = self.store()?.partition();
        Ok(own.count == 1 || rows.iter().all(|(scope, item, _)| own.owns(scope, item)))
    }
}

#[inline]
fn check_token_length(after_token: Option<&str>) -> Result<(), Error> {
    let length = after_token.map_or(0, str::len);
    if length > AFTER_TOKEN_BYTES_MAX {
        let problem =
            format!("after_token is {length} bytes long; the limit is {AFTER_TOKEN_BYTES_MAX}");
        return Err(ErrorKind::Invalid.with(problem));
    }
    Ok(())
}
