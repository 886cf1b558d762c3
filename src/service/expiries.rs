//! Moving expiries.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::layers::{check_is_own, check_scope};
use super::{Caller, Error, ErrorKind, Role, Service};
use crate::filter::millis;
use crate::limits::EXPIRY_MAX;
use crate::model::SetExpiry;

/// The calls about scopes' layers that wait for one another, so that they can share a sync.
#[derive(Default)]
pub(super) struct Expiries {
    /// Each call, and the place for its answer.
    waiting: Mutex<Vec<(SetExpiry, Arc<OnceLock<bool>>)>>,
    /// Whoever holds it makes the waiting calls along with its own.
    turn: tokio::sync::Mutex<()>,
}

impl Service {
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
        if !has_scope {
            return self.blocking(move |store| store.set_expiry(&call)).await;
        }
        // Applications set an expiry after every add, and most scopes have no layer.
        if !store.catalog().writable(&call.filter)?.filter.has_layers_in(&call.scope) {
            return Ok(store.check_current().map(|()| false)?);
        }
        self.set_expiry_with_others(call).await
    }

    /// If the call that has taken this one along fails or is dropped, this one is made on its own.
    async fn set_expiry_with_others(&self, call: SetExpiry) -> Result<bool, Error> {
        let (Expiries { waiting, turn }, answer) = (&self.expiries, Arc::new(OnceLock::new()));
        waiting.lock().push((call.clone(), Arc::clone(&answer)));
        let _turn = turn.lock().await;
        if let Some(&has_held) = answer.get() {
            return Ok(has_held);
        }
        let (name, mut scopes) = (call.filter.clone(), HashSet::from([call.scope.clone()]));
        let (mut calls, mut answers) = (vec![call], Vec::new());
        waiting.lock().retain(|(other, place)| {
            let is_awaited = Arc::strong_count(place) > 1 && !Arc::ptr_eq(place, &answer);
            let joins = is_awaited && other.filter == name && scopes.insert(other.scope.clone());
            if joins {
                calls.push(other.clone());
                answers.push(Arc::clone(place));
            }
            is_awaited && !joins
        });
        let have_held = self.blocking(move |store| store.set_expiries(&name, &calls)).await?;
        for (place, &has_held) in answers.iter().zip(have_held.iter().skip(1)) {
            let _ = place.set(has_held);
        }
        Ok(have_held.first() == Some(&true))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::join_all;

    use super::*;
    use crate::bloom::classic::tests::dump;
    use crate::filter::{MemoryBudget, Spec};
    use crate::model::{Conditions, Dump};
    use crate::store::{DiskOptions, FolderLock, Store};

    #[test]
    fn calls_that_wait_together_share_a_sync_and_each_gets_its_own_answer() {
        let folder = tempfile::tempdir().unwrap();
        let lock = FolderLock::for_serving(folder.path()).unwrap();
        let options = DiskOptions {
            sync_interval: None,
            snapshot_every: None,
            snapshot_log_bytes: None,
            log_retention: Duration::ZERO,
            log_file_bytes: 1 << 20,
            reserve_bytes: 0,
            single_syncs: 1,
            skips_idle_checkpoint: true,
        };
        let store = Store::open(lock, options, MemoryBudget::new(1 << 30)).unwrap();
        let (header, bits) = dump(0..1, 64);
        for name in ["f", "g"] {
            store.create(name, &Spec::new(100)).unwrap();
            let layer = |scope| {
                let (header, bits) = (header.clone(), bits.clone());
                Dump { scope: vec![scope], header, bits, expires_at: None }.into()
            };
            store.load_layers(name, &Vec::from_iter((0..100).map(layer))).unwrap();
        }
        let service = Service::over(store);
        let syncs = || service.store().unwrap().disk_counts().unwrap().log_syncs;
        let first_expiry = |(filter, scope): (&str, u8)| {
            let only_if = Conditions { has_none: true, ..Conditions::default() };
            let (filter, scope, to) = (filter.into(), vec![scope], Some(4_000_000_000_000));
            service.set_expiry(&Caller::UNRESTRICTED, SetExpiry { filter, scope, to, only_if })
        };
        let before = syncs();
        let calls = (0..100).map(|scope| ("f", scope)).chain([("f", 7), ("g", 7)]);
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let answers = runtime.block_on(join_all(calls.map(first_expiry)));
        let answers = answers.into_iter().map(Result::unwrap);
        assert_eq!(Vec::from_iter(answers), [vec![true; 100], vec![false, true]].concat());
        // One for the first call, which has no one to wait for, and one for each filter's others.
        assert_eq!(syncs() - before, 3);
    }
}
