//! The expiries of filters and layers, and the other attributes of a Redis key.

use super::layers::{assert_has, layer, load};
use super::*;
use crate::filter::Attributes;
use crate::model::{Conditions, SetExpiry};

pub(in crate::store) fn expire_at(store: &Store, scope: &str, to: Option<Millis>) -> bool {
    let (filter, scope) = ("f".into(), scope.into());
    store.set_expiry(&SetExpiry { filter, scope, to, only_if: Conditions::default() }).unwrap()
}

pub(in crate::store) fn in_hours(store: &Store, hours: Millis) -> Option<Millis> {
    Some(store.now().wall + hours * millis(HOUR))
}

pub(in crate::store) fn attributes(store: &Store, name: &str) -> Attributes {
    store.catalog.writable(name).unwrap().filter.attributes()
}

pub(in crate::store) fn keyed(store: &Store) -> Attributes {
    let (key, expires_at) = (Some(b"a key"[..].into()), in_hours(store, 1));
    Attributes { key, expires_at, expansion: Some(4), item_limit: Some(7), ..Attributes::default() }
}

fn swept(store: Store) -> Store {
    store.maintain();
    store.drop_expired();
    store
}

#[test]
fn layers_and_filters_go_when_their_last_expiry_has_come_and_not_before() {
    let (disk, store) = holding("f", &strict(100), 0..10);
    ["u", "v"].into_iter().for_each(|scope| load(&store, layer(scope, 0..10)));
    for (scope, hours) in [("", 1), ("u", 5), ("v", 1), ("", 4), ("u", 2)] {
        assert!(expire_at(&store, scope, in_hours(&store, hours)));
    }
    assert!(expire_at(&store, "v", None) && !expire_at(&store, "w", None));
    drop(store);

    assert_has(&swept(open_later(&disk, 1)), "u", 0..10);
    let store = swept(open_later(&disk, 3));
    [("", 0..10), ("u", 0..0), ("v", 0..10)]
        .into_iter()
        .for_each(|(scope, keys)| assert_has(&store, scope, keys));
    drop(store);
    assert_eq!(swept(open_later(&disk, 5)).budget.used_bytes(), 0);
    assert_eq!(open(&disk).catalog.len(), 0);
}

#[test]
fn a_jump_of_the_clock_expires_no_filter_early() {
    let (_, store) = holding("f", &strict(100), 0..10);
    expire_at(&store, "", in_hours(&store, 1));
    jump_to(&store, millis(2 * HOUR));
    assert_has(&swept(store), "", 0..10);
}

#[test]
fn a_filter_whose_time_has_come_cannot_be_saved_or_renamed_and_gives_way_to_a_create() {
    let (disk, store) = holding("f", &strict(100), 0..10);
    create_with(&store, "g", &strict(100), 20..30);
    expire_at(&store, "", in_hours(&store, -1));
    let persist =
        SetExpiry { filter: "f".into(), scope: vec![], to: None, only_if: Conditions::default() };
    assert_eq!(store.set_expiry(&persist), Err(Error::NotFound("f".into())));
    assert_eq!(store.rename("f", "g", None), Err(Error::NotFound("f".into())));
    // The round has found the old filter, and must not drop the new one.
    store.maintain();
    create_with(&store, "f", &strict(100), 10..20);
    store.drop_expired();
    let store = swept(after_power_cut(store, &disk));
    assert_has(&store, "", 10..20);
    assert_eq!(found(&store, "g", 20..30), 10);
}

#[test]
fn an_expiry_of_any_value_is_the_same_after_a_restart() {
    for time in [Millis::MIN, 0, Millis::MAX] {
        let (disk, store) = holding("f", &strict(100), 0..10);
        expire_at(&store, "", Some(time));
        let created = Attributes { expires_at: Some(time), ..Attributes::default() };
        store.create_with("g", &strict(100), &created).unwrap();
        let before = ["f", "g"].map(|name| attributes(&store, name));
        let store = after_power_cut(store, &disk);
        assert_eq!(["f", "g"].map(|name| attributes(&store, name)), before);
        assert_eq!(swept(store).catalog.len(), if time > 0 { 2 } else { 0 });
    }
}

#[test]
fn a_clear_keeps_the_attributes_wherever_a_crash_cuts_it_short() {
    for after in 0..12 {
        let (disk, store) = new_store();
        let kept = keyed(&store);
        store.create_with("f", &strict(100), &kept).unwrap();
        load(&store, layer("", 0..10));
        disk.set_fault(Some(Fault { after, count: 1, error: None }));
        let is_cleared = store.clear("f").is_ok();
        assert_eq!(attributes(&store, "f"), kept, "after {after}");
        let mut store = after_power_cut(store, &disk);
        for _ in 0..2 {
            assert_eq!(attributes(&store, "f"), kept, "after {after}");
            assert!(!is_cleared || found(&store, "f", 0..10) == 0);
            store.checkpoint().unwrap();
            store = after_power_cut(store, &disk);
        }
    }
}

#[test]
fn an_export_that_has_expired_is_restored_with_the_layers_that_shared_its_expiry() {
    let (_, store) = holding("f", &strict(100), 0..10);
    load(&store, layer("", 10..20));
    expire_at(&store, "", in_hours(&store, 1));
    let (file, later) = (exported(&store, "f").unwrap(), open_later(&SimulatedDisk::new(), 2));
    later.restore("f", false, &file[..]).unwrap();
    assert_has(&swept(later), "", 0..20);
}
