//! What a store's filter knows of its keys' scopes, through its log, its snapshots and rebuilds.

use super::layers::{dropping_layers, layer, load};
use super::rebuilds::{forced, lagging};
use super::removals::{batch, forget, remove, rows_of, see};
use super::*;
use crate::filter::KeyScopes::{self, Empty, Mixed, Scoped, Unknown, Unscoped};
use crate::model::Rows;
use crate::store::record::{Insert, Record};

pub(in crate::store) fn scopes(store: &Store) -> KeyScopes {
    store.catalog.get("f").unwrap().filter.key_scopes()
}

pub(in crate::store) fn import(store: &Store, scopes: &[&str]) {
    let mut rows = Rows::default();
    scopes.iter().for_each(|scope| rows.push(scope, "1", None));
    block_on(store.insert_rows("f", rows)).unwrap();
}

fn rebuild_in(store: &Store, scope: &str, options: &RebuildOptions) {
    store.rebuild("f", options, None, |loader| loader.load(&rows_of(scope, 0..9, None))).unwrap();
}

#[test]
fn every_kind_of_insert_is_known_from_the_log_a_snapshot_and_an_export() {
    let cases: [(fn(&Store), _); _] = [
        (|_| {}, Empty),
        (|store| drop(see(store, "u", 0..9)), Scoped),
        (|store| drop(see(store, "", 0..9)), Unscoped),
        (|store| import(store, &["u", "v"]), Scoped),
        (|store| import(store, &[""]), Unscoped),
        (|store| import(store, &["u", "", "v"]), Mixed),
    ];
    // After a removal, records are of another kind.
    for has_removal in [false, true] {
        for (fill, expected) in cases {
            let (disk, store) = holding("f", &strict(100), 0..0);
            if has_removal {
                remove(&store, "w", 0..1).unwrap();
            }
            fill(&store);
            assert_eq!(scopes(&store), expected);
            let store = after_power_cut(store, &disk);
            assert_eq!(scopes(&store), expected, "from the log");
            store.checkpoint().unwrap();
            let store = after_power_cut(store, &disk);
            assert_eq!(scopes(&store), expected, "from a snapshot");
            store.restore("f", true, &exported(&store, "f").unwrap()[..]).unwrap();
            assert_eq!(scopes(&store), expected, "from an export");
            store.clear("f").unwrap();
            assert_eq!(scopes(&after_power_cut(store, &disk)), Empty);
        }
    }
}

#[test]
fn a_record_of_the_first_release_tells_only_of_a_batch_in_one_scope() {
    let store = Store::in_memory(MemoryBudget::unlimited());
    create_with(&store, "f", &strict(100), 0..0);
    let (named, now) = (store.catalog.get("f").unwrap(), store.now());
    for (scope, expected) in [("u", Scoped), ("", Unknown)] {
        let mut keys = named.filter.group_batch(scope, &[1_u64], None, now).unwrap();
        keys.runs.clear();
        let scope_hash = named.filter.hasher.scoped(scope).seed;
        let insert = Insert { id: named.id(), scope_hash, arrival: now.wall, keys };
        Record::Insert(insert).apply_to(&named.filter, now).unwrap();
        assert_eq!(scopes(&store), expected);
    }
}

#[test]
fn a_rebuild_starts_afresh_with_its_source_its_replay_and_the_inserts_made_meanwhile() {
    let (disk, store) = holding("f", &strict(100), 0..9);
    let replaying = RebuildOptions { force: true, ..lagging(HOUR) };
    for (scope, options, expected) in
        [("u", &forced(), Scoped), ("", &replaying, Unscoped), ("u", &replaying, Mixed)]
    {
        rebuild_in(&store, scope, options);
        assert_eq!(scopes(&store), expected);
    }
    rebuild_in(&store, "u", &forced());
    let store = after_power_cut(store, &disk);
    assert_eq!(scopes(&store), Scoped);

    let feed = |loader: &mut Loader<'_>| {
        block_on(store.insert(batch(&store, "u", 0..1, None)))?;
        loader.load(&rows_of("", 0..9, None))
    };
    store.rebuild("f", &forced(), None, feed).unwrap();
    assert_eq!(scopes(&store), Mixed);
}

#[test]
fn layers_count_for_as_long_as_they_are_there() {
    let (_disk, store) = holding("f", &strict(100), 0..0);
    load(&store, layer("u", 0..9));
    assert_eq!(scopes(&store), Scoped);
    load(&store, layer("", 0..9));
    assert_eq!(scopes(&store), Mixed);
    forget(&store, "u").unwrap();
    assert_eq!(scopes(&store), Unscoped);
    rebuild_in(&store, "v", &forced());
    assert_eq!(scopes(&store), Mixed);
    rebuild_in(&store, "v", &dropping_layers());
    assert_eq!(scopes(&store), Scoped);
}
