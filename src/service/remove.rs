//! Removing keys and forgetting scopes.

use super::{Caller, Error, Forwarder, Role, Service};
use crate::filter::{self, Removal, Target};
use crate::limits::KEY_BYTES_MAX;
use crate::model::{Remove, Removed};
use crate::store::check_name;

impl Service {
    /// If an argument is wrong, no partition is changed.
    pub(crate) async fn remove(&self, caller: &Caller, call: Remove) -> Result<Removed, Error> {
        caller.may(Role::Remove, &call.filter)?;
        let store = self.store()?;
        check(&call)?;
        check_name(&call.filter)?;
        Removal::cut_off(call.cut_off, store.now())?;
        let own = store.partition();
        if own.count == 1 || call.keys().all(|(scope, item)| own.owns(scope, item)) {
            self.remove_own(call).await
        } else {
            Forwarder { service: self, caller }.remove(call).await
        }
    }

    pub(super) async fn remove_own(&self, call: Remove) -> Result<Removed, Error> {
        self.blocking(move |store| store.remove(&call)).await
    }
}

fn check(call: &Remove) -> Result<(), filter::Error> {
    call.rows.check_lengths()?;
    let problem = if call.scope.len() > KEY_BYTES_MAX {
        format!("is {} bytes long; the limit is {KEY_BYTES_MAX}", call.scope.len())
    } else if call.target == Target::Scopes && call.keys().any(|(scope, _)| scope.is_empty()) {
        Removal::NO_SCOPE.into()
    } else {
        return Ok(());
    };
    Err(filter::Error::invalid("scope", problem))
}
