//! Renames in a store with a log of its own. The simulation crashes them at every point.

use super::expiries::{attributes, keyed};
use super::layers::{assert_has, layer, load};
use super::rebuilds::{forced, lagging, rebuild, refusal};
use super::removals::{batch, forget, remove, see};
use super::*;
use crate::filter::Attributes;

#[test]
fn a_filter_takes_all_that_it_has_to_its_new_name_and_frees_what_was_there() {
    let (disk, store) = new_store();
    let old = keyed(&store);
    store.create_with("f", &strict(100), &old).unwrap();
    load(&store, layer("u", 0..10));
    remove(&store, "u", 0..5).unwrap();
    forget(&store, "v").unwrap();
    see(&store, "v", 0..5);
    let used = store.budget.used_bytes();
    create_with(&store, "g", &strict(100), 50..60);
    store.rename("f", "g", None).unwrap();
    store.rename("g", "f", Some(b""[..].into())).unwrap();
    insert(&store, "f", 0..10).unwrap();
    assert_eq!((store.catalog.len(), store.budget.used_bytes()), (1, used));

    let store = after_power_cut(store, &disk);
    [("", 0..10), ("u", 5..10), ("v", 0..5)]
        .into_iter()
        .for_each(|(scope, keys)| assert_has(&store, scope, keys));
    assert_eq!(attributes(&store, "f"), Attributes { key: Some(b""[..].into()), ..old });
    store.checkpoint().unwrap();
    assert_eq!((store.catalog.len(), paths(&disk, "snapshots").len()), (1, 1));
}

#[test]
fn an_insert_that_a_rename_overtakes_goes_with_the_filter() {
    let (disk, store) = holding("f", &strict(100), 0..10);
    let (store, prepared) = (Arc::new(store), 20..30);
    let (shared, prepared) = (Arc::clone(&store), batch(&store, "", prepared, None));
    let renamed = overtaking_next_insert(&store, move || shared.rename("f", "g", None));
    insert(&store, "f", 10..20).unwrap();
    renamed().unwrap();
    block_on(async { store.insert(prepared).await?.acknowledged().await }).unwrap();
    let store = after_power_cut(Arc::into_inner(store).unwrap(), &disk);
    assert_eq!(found(&store, "g", 0..40), 30);
}

#[test]
fn a_rename_ends_the_rebuilds_of_both_its_names() {
    for name in ["f", "g"] {
        let (disk, store) = holding("f", &strict(100), 0..10);
        create_with(&store, "g", &strict(100), 10..20);
        let rebuilt = store.rebuild(name, &forced(), None, |_| store.rename("f", "g", None));
        assert!(matches!(rebuilt, Err(Error::RebuildStopped { .. })));
        let store = after_power_cut(store, &disk);
        assert_eq!((present(&store, "g", 0..20), store.catalog.len()), (Ok((0..10).collect()), 1));
    }
}

/// A large filter's snapshot is written before the checkpoint looks at the next name.
#[test]
fn renames_between_two_turns_of_a_checkpoint_lose_nothing() {
    let large = Spec::new(1_000_000).with_false_positive_rate(1e-6);
    for renames in ["az", "za", "ab", "zb", "ab ba", "zb bz", "ab za bz", "mb am", "zm ma"] {
        let (disk, store) = holding("m", &large, 10..20);
        create_with(&store, "a", &strict(100), 0..10);
        create_with(&store, "z", &strict(100), 20..30);
        let mut expected = std::collections::BTreeMap::from([("a", 0), ("m", 10), ("z", 20)]);
        let rename = || {
            for (from, to) in renames.split(' ').map(|pair| pair.split_at(1)) {
                store.rename(from, to, None).unwrap();
                let first = expected.remove(from).unwrap();
                expected.insert(to, first);
            }
        };
        interleave(&disk, "snapshots", || store.checkpoint().unwrap(), rename);
        let crashed = open(&SimulatedDisk::holding(&disk.files()));
        store.checkpoint().unwrap();
        for store in [crashed, after_power_cut(store, &disk)] {
            assert_eq!(store.catalog.len(), expected.len(), "{renames}");
            for (name, &first) in &expected {
                assert_eq!(found(&store, name, first..first + 10), 10, "{renames}");
            }
        }
    }
}

#[test]
fn the_source_lag_reaches_back_through_renames() {
    let disk = SimulatedDisk::new();
    let store = try_open(&disk, DiskOptions { log_retention: HOUR, ..Default::default() }).unwrap();
    create_with(&store, "f", &strict(100), 0..10);
    remove(&store, "", 0..5).unwrap();
    store.rename("f", "g", None).unwrap();
    insert(&store, "g", 10..20).unwrap();
    create_with(&store, "f", &strict(100), 50..60);
    store.checkpoint().unwrap();
    store.rename("g", "f", None).unwrap();
    insert(&store, "f", 20..30).unwrap();
    let options = RebuildOptions { force: true, drop_removals: true, ..lagging(HOUR / 2) };
    assert_eq!(rebuild(&store, &options, 30..40).unwrap().replayed, 25);
    assert_has(&store, "", 5..40);
}

#[test]
fn a_filter_keeps_its_name_while_keys_that_a_start_has_expired_may_come_back() {
    let (disk, store) = holding("f", &strict(100).with_retention(4 * HOUR), 0..10);
    store.create("plain", &strict(100)).unwrap();
    drop(store);
    let wrong = open_later(&disk, 48);
    assert!(refusal(wrong.rename("f", "g", None)).contains("expired/"));
    wrong.rename("plain", "other", None).unwrap();
    drop(wrong);
    let corrected = open(&disk);
    corrected.rename("f", "g", None).unwrap();
    assert_eq!(found(&corrected, "g", 0..10), 10);
}
