//! A key's time to live.
//!
//! A scope has none of its own: its items age one by one, with its filter's retention. Only its
//! layers have an expiry.

use super::key::Key;
use super::{Keyspace, found, no_filter_of_scopes, unavailable};
use crate::filter::{Millis, millis, show_duration};
use crate::model::{Conditions, SetExpiry};
use crate::service::{Caller, Error, Role};

impl Keyspace {
    /// The moment from which a time to live is counted. After a jump of the clock it is the later
    /// of the two readings, which keeps keys longer.
    pub(crate) fn now(&self) -> Result<Millis, Error> {
        self.service.with_store(|store| Ok(store.now().latest()))
    }

    /// `None` for a missing key, and `Some(None)` for one that never expires.
    pub(crate) async fn expiry(
        &self,
        caller: &Caller,
        key: &[u8],
    ) -> Result<Option<Option<Millis>>, Error> {
        let key = self.resolve(caller, Role::Read, key)?;
        let key = key.plain("its items age one by one, and it has no time to live")?;
        match self.find(caller, &key).await? {
            Some(info) if info.stats.is_none() && !info.key.attributes.is_loading => {
                Err(unavailable(&info))
            }
            info => Ok(info.map(|info| info.key.expiry)),
        }
    }

    /// Sets an expiry that is after `now`. Returns whether the key exists and the conditions hold.
    pub(crate) async fn expire(
        &self,
        caller: &Caller,
        key: &[u8],
        (now, at): (Millis, Millis),
        only_if: Conditions,
    ) -> Result<bool, Error> {
        let key = self.resolve(caller, Role::Write, key)?;
        if !key.is_scope() {
            self.refuse_if_of_scopes(&key, "an expiry")?;
            return self.move_expiry(caller, &key, Some(at), only_if).await;
        }
        refuse_conditions(&key, only_if)?;
        let retention = self.spec_of_scopes(caller, &key).await?.retention;
        if let Some(retention) = retention.filter(|&retention| millis(retention) < at - now) {
            let retention = show_duration(retention);
            return Err(key.refusal(&format!(
                "its items are kept for that filter's retention of {retention}, which is less than \
                 this time to live"
            )));
        }
        self.move_expiry(caller, &key, Some(at), only_if).await.map(|_| true)
    }

    /// The same for a time that has passed, which deletes the key. It returns a token too.
    pub(crate) async fn expire_now(
        &self,
        caller: &Caller,
        bytes: &[u8],
        only_if: Conditions,
    ) -> Result<(bool, String), Error> {
        let key = self.resolve(caller, Role::Remove, bytes)?;
        if key.is_scope() {
            refuse_conditions(&key, only_if)?;
        } else if only_if != Conditions::default() {
            caller.require(Role::Admin)?;
            if !self.expiry(caller, bytes).await?.is_some_and(|from| only_if.hold(from, Some(0))) {
                return Ok((false, String::new()));
            }
        }
        self.delete(caller, &[bytes]).await.map(|(count, token)| (count > 0, token))
    }

    /// Returns whether there was an expiry to take away.
    pub(crate) async fn persist(&self, caller: &Caller, key: &[u8]) -> Result<bool, Error> {
        let key = self.resolve(caller, Role::Write, key)?;
        let has_window =
            key.is_scope() && self.spec_of_scopes(caller, &key).await?.retention.is_some();
        let only_if = Conditions { has_one: true, ..Conditions::default() };
        match self.move_expiry(caller, &key, None, only_if).await? {
            false if has_window => Err(key.refusal("its items go with that filter's retention")),
            had_one => Ok(had_one),
        }
    }

    async fn move_expiry(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        to: Option<Millis>,
        only_if: Conditions,
    ) -> Result<bool, Error> {
        let call = SetExpiry { filter: key.name(), scope: key.scope.into(), to, only_if };
        let moved = self.service.set_expiry(caller, call).await;
        if key.is_scope() {
            return moved.map_err(no_filter_of_scopes);
        }
        match found(moved)? {
            Some(moved) => Ok(moved),
            // Some partitions may have moved it.
            None if self.service.is_partitioned => match self.find_whole(caller, key).await? {
                Some(_) => Err(crate::store::Error::Overtaken.into()),
                None => Ok(false),
            },
            None => Ok(false),
        }
    }
}

fn refuse_conditions(key: &Key<'_>, only_if: Conditions) -> Result<(), Error> {
    if only_if == Conditions::default() {
        return Ok(());
    }
    Err(key.refusal("it has no time to live to compare with; leave NX, XX, GT and LT out"))
}
