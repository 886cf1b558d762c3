//! Lookups: who may ask, and which server answers.

use super::{Caller, Error, ErrorKind, Forwarder, Role, Service, own_keys};
use crate::limits::AFTER_TOKEN_BYTES_MAX;
use crate::model::Lookup;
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
        let length = lookup.after_token.map_or(0, str::len);
        if length > AFTER_TOKEN_BYTES_MAX {
            let problem =
                format!("after_token is {length} bytes long; the limit is {AFTER_TOKEN_BYTES_MAX}");
            return Err(ErrorKind::Invalid.with(problem));
        }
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
}
