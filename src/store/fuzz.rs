//! The fuzz targets' way into the store. It exists only under `cfg(fuzzing)`.

#[allow(dead_code, reason = "only the tests make it fail")]
#[path = "tests/simulated_disk.rs"]
mod simulated_disk;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use tokio::runtime::{Builder, Runtime};

use super::local::folder::Folder;
use super::{DiskOptions, Entry, Error, Store};
use crate::Clock;
use crate::filter::{MemoryBudget, Spec};
use simulated_disk::{ROOT, SimulatedDisk};

const KEYS: [u64; 3] = [1, 2, 3];
/// No scope, one of which the seeds have removed those keys, and one that they have forgotten.
const SCOPES: [&str; 3] = ["", "user-1", "user-2"];

/// Verifies and recovers a data folder that holds `files`, inserts into every filter, takes a
/// checkpoint, and recovers again.
///
/// # Panics
///
/// If recovery serves a filter that `verify` found damaged, or an acknowledged key answers "absent".
pub fn recover(files: &BTreeMap<String, Vec<u8>>, budget: &MemoryBudget) {
    let folder = Folder { disk: Arc::new(SimulatedDisk::holding(files)), root: ROOT.into() };
    let open = || {
        Store::recover(folder.clone(), None, DiskOptions::default(), budget.clone(), Clock::new())
    };
    let (Ok(verification), Ok(store)) = (folder.verify(), open()) else {
        return;
    };
    assert_eq!(verification.filters.len(), store.catalog.len());
    for check in verification.filters {
        let served = matches!(store.catalog.entry(&check.name), Ok(Entry::Ready(_)));
        assert!(!served || check.unavailable.is_none(), "{check:?} is served");
    }

    // Damage may have left no other filter to insert into.
    let _ = store.create("new", &Spec::new(10).with_seed(1));
    let mut names = store.catalog.names();
    names.retain(|name| SCOPES.iter().all(|scope| insert(&store, name, scope).is_ok()));
    store.maintain();
    store.checkpoint_if_due();
    let _ = store.checkpoint();
    drop(store);

    let Ok(store) = open() else {
        return;
    };
    for name in names {
        let Ok(named) = store.catalog.get(&name) else {
            continue;
        };
        // A short window may have passed, on a busy machine.
        let expirable = named.filter.spec().retention.is_some_and(|time| time.as_secs() < 60);
        let has_keys = |scope| KEYS.iter().all(|key| named.filter.contains((scope, key)));
        assert!(expirable || SCOPES.into_iter().all(has_keys), "{name} lost a key");
        named.filter.stats(store.now());
    }
}

fn insert(store: &Store, name: &str, scope: &str) -> Result<(), Error> {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().build().expect("no runtime"));
    let batch = store.prepare_insert(name, scope, &KEYS, None)?;
    RUNTIME.block_on(async { store.insert(batch).await?.acknowledged().await.map(drop) })
}
