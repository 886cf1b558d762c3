//! Loading layers, and moving expiries.

use super::{Caller, Error, ErrorKind, Role, Service};
use crate::filter::millis;
use crate::limits::{BATCHES_MAX, EXPIRY_MAX, KEY_BYTES_MAX};
use crate::model::{LayerPart, SetExpiry};
use crate::store::{Store, check_name};

impl Service {
    /// Returns how many of the layers that it begins are of scopes which had been forgotten.
    pub(crate) async fn load_layers(
        &self,
        caller: &Caller,
        filter: String,
        parts: Vec<LayerPart>,
    ) -> Result<u64, Error> {
        caller.may(Role::Admin, &filter)?;
        check_name(&filter)?;
        if parts.len() > BATCHES_MAX {
            let problem = format!("parts has {} entries; the limit is {BATCHES_MAX}", parts.len());
            return Err(ErrorKind::Invalid.with(problem));
        }
        parts.iter().try_for_each(|part| check_scope(&part.scope))?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.load_layers(&filter, parts).await;
        }
        let store = self.store()?;
        parts.iter().try_for_each(|part| check_is_own(&store, &part.scope))?;
        self.blocking(move |store| store.load_layers(&filter, &parts)).await
    }

    /// Returns whether there was anything to move, and the call's conditions held.
    pub(crate) async fn set_expiry(
        &self,
        caller: &Caller,
        mut call: SetExpiry,
    ) -> Result<bool, Error> {
        let has_scope = !call.scope.is_empty();
        caller.may(if has_scope { Role::Write } else { Role::Admin }, &call.filter)?;
        check_scope(&call.scope)?;
        if call.to.is_some_and(|time| time > millis(EXPIRY_MAX)) {
            return Err(
                ErrorKind::Invalid.with("the expiry is after the year 9998, which is the limit")
            );
        }
        // An earlier expiry takes keys away, which is for those who may remove them.
        call.only_if.is_later |= caller.require(Role::Remove).is_err();

        let store = self.store()?;
        let is_here = has_scope && store.partition().owns(&call.scope, b"");
        if let Some(partitions) = self.forwarder(caller).filter(|_| !is_here) {
            return partitions.set_expiry(call).await;
        }
        check_is_own(&store, &call.scope)?;
        // Applications set an expiry after every add, and most scopes have no layer.
        if has_scope && !store.catalog().writable(&call.filter)?.filter.has_layers_in(&call.scope) {
            return Ok(store.check_current().map(|()| false)?);
        }
        self.blocking(move |store| store.set_expiry(&call)).await
    }
}

fn check_scope(scope: &[u8]) -> Result<(), Error> {
    if scope.len() > KEY_BYTES_MAX {
        let problem = format!("scope is {} bytes long; the limit is {KEY_BYTES_MAX}", scope.len());
        return Err(ErrorKind::Invalid.with(problem));
    }
    Ok(())
}

/// Every partition has the layers without a scope.
fn check_is_own(store: &Store, scope: &[u8]) -> Result<(), Error> {
    if scope.is_empty() || store.partition().owns(scope, b"") {
        return Ok(());
    }
    Err(ErrorKind::Unavailable
        .with("a forwarded call has a scope that this partition does not hold"))
}
