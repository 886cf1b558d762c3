//! Loading layers.

use super::insert::check_count;
use super::{Caller, Error, ErrorKind, Role, Service};
use crate::limits::{BATCHES_MAX, KEY_BYTES_MAX};
use crate::model::LayerPart;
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
        check_count("parts", parts.len(), BATCHES_MAX)?;
        parts.iter().try_for_each(|part| check_scope(&part.scope))?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.load_layers(&filter, parts).await;
        }
        let store = self.store()?;
        parts.iter().try_for_each(|part| check_is_own(&store, &part.scope))?;
        self.blocking(move |store| store.load_layers(&filter, &parts)).await
    }
}

pub(super) fn check_scope(scope: &[u8]) -> Result<(), Error> {
    if scope.len() > KEY_BYTES_MAX {
        let problem = format!("scope is {} bytes long; the limit is {KEY_BYTES_MAX}", scope.len());
        return Err(ErrorKind::Invalid.with(problem));
    }
    Ok(())
}

/// Every partition has the layers without a scope.
pub(super) fn check_is_own(store: &Store, scope: &[u8]) -> Result<(), Error> {
    if scope.is_empty() || store.partition().owns(scope, b"") {
        return Ok(());
    }
    Err(ErrorKind::Unavailable
        .with("a forwarded call has a scope that this partition does not hold"))
}
