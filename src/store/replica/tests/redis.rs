//! Layers, expiries and renames in a shared log.

use super::*;
use crate::filter::MergeOp;
use crate::model::RebuildOptions;
use crate::store::log::Log;
use crate::store::tests::expiries::{attributes, expire_at, in_hours, keyed};
use crate::store::tests::layers::{
    assert_has, can_answer, chunks, dropping_layers, halves, layer, load,
};
use crate::store::tests::removals::{batch, forget, remove};
use crate::store::tests::{block_on, create_with, strict};

fn pair_with_filter() -> Pair {
    let pair = Pair::new(None);
    create_with(&pair.roomy, "f", &strict(1000), 0..10);
    pair.assert_tight_has("f");
    pair
}

/// Runs a call, and returns the means to have its changes delivered a second time.
fn repeatable<T>(store: &Store, call: impl FnOnce() -> T) -> impl Fn() {
    let (replica, mut changes) = (store.replica().unwrap(), Vec::new());
    let start = replica.log.position();
    call();
    let mut reader = replica.broker.reader(0).unwrap();
    let keep = |Sealed { message, .. }, _| {
        changes.extend(matches!(message, Message::Change(_)).then_some(message));
        None::<()>
    };
    reader.scan(start..replica.log.position(), keep).unwrap();
    move || changes.iter().for_each(|message| drop(replica.commit(message)))
}

/// Runs `meanwhile` when the upload that `change` makes has begun, and has no file yet.
fn during_upload(change: impl FnOnce() + Send, meanwhile: impl FnOnce()) {
    std::thread::scope(|scope| {
        let (begun, has_begun) = std::sync::mpsc::channel::<()>();
        let (go_on, may_go_on) = std::sync::mpsc::channel::<()>();
        scope.spawn(move || {
            AFTER_BEGIN.set(Some(Box::new(move || {
                begun.send(()).unwrap();
                let _ = may_go_on.recv();
            })));
            change();
        });
        has_begun.recv().unwrap();
        meanwhile();
        drop(go_on);
    });
}

#[test]
fn a_replica_that_joins_has_the_attributes_layers_and_names_of_the_snapshot_and_the_log() {
    let (mock, snapshots) = (mock(), Arc::new(MemorySnapshots::default()));
    let start = || join_with(&mock, &snapshots);
    let (first, [begun, rest]) = (start(), chunks("u", 0..10));
    let kept = keyed(&first);
    first.create_with("g", &strict(100), &kept).unwrap();
    first.clear("g").unwrap();
    first.load_layers("g", &[begun, layer("v", 0..10)]).unwrap();
    first.checkpoint().unwrap();
    first.rename("g", "f", kept.key.clone()).unwrap();

    let second = start();
    second.catch_up_blocking().unwrap();
    assert!(!can_answer(&second, "u") && second.catalog.len() == 1);
    load(&second, rest);
    for store in [&first, &second] {
        store.catch_up_blocking().unwrap();
        ["u", "v"].into_iter().for_each(|scope| assert_has(store, scope, 0..10));
        assert_eq!(attributes(store, "f"), kept);
    }
}

#[test]
fn an_amendment_that_kafka_delivers_twice_changes_nothing_even_after_a_snapshot() {
    let (mock, snapshots) = (mock(), Arc::new(MemorySnapshots::default()));
    let start = || join_with(&mock, &snapshots);
    let first = start();
    first.create("f", &strict(100)).unwrap();
    let repeat = repeatable(&first, || {
        expire_at(&first, "", in_hours(&first, 1));
        load(&first, layer("u", 0..10));
        load(&first, chunks("v", 0..10)[0].clone());
    });
    expire_at(&first, "", None);
    ["u", "v"].into_iter().for_each(|scope| drop(forget(&first, scope).unwrap()));
    first.checkpoint().unwrap();
    repeat();
    for store in [&first, &start()] {
        store.catch_up_blocking().unwrap();
        assert_eq!(attributes(store, "f").expires_at, None);
        ["u", "v"].into_iter().for_each(|scope| assert_has(store, scope, 0..0));
    }
}

#[test]
fn many_callers_can_move_one_expiry_at_once() {
    let pair = pair_with_filter();
    let store = &*pair.roomy;
    std::thread::scope(|scope| {
        for hours in 1..=40 {
            scope.spawn(move || expire_at(store, "", in_hours(store, hours)));
        }
    });
    let [one, other] = pair.both().map(|store| attributes(store, "f"));
    assert!(one == other && one.expires_at.is_some());
}

#[test]
fn a_create_replaces_a_filter_that_has_just_expired_through_another_replica() {
    let pair = pair_with_filter();
    let tight = &*pair.tight;
    std::thread::scope(|scope| {
        // Its applier stops at the first record that needs this lock.
        let control = tight.control.lock();
        expire_at(&pair.roomy, "", in_hours(tight, -1));
        let (started, has_started) = std::sync::mpsc::channel();
        scope.spawn(move || {
            started.send(()).unwrap();
            create_with(tight, "f", &strict(1000), 10..20);
        });
        has_started.recv().unwrap();
        pair.roomy.catch_up_blocking().unwrap();
        drop(control);
    });
    pair.roomy.expire("f").unwrap();
    pair.assert_both_have("", 10..20);
}

#[test]
fn a_rename_replaces_its_target_once_and_an_insert_for_the_old_name_is_refused() {
    let pair = pair_with_filter();
    let late = batch(&pair.tight, "", 50..60, None);
    create_with(&pair.roomy, "g", &strict(1000), 10..20);
    let repeat = repeatable(&pair.roomy, || pair.roomy.rename("g", "f", None).unwrap());
    create_with(&pair.tight, "g", &strict(1000), 30..40);
    repeat();
    assert!(block_on(async { pair.tight.insert(late).await?.acknowledged().await }).is_err());
    insert(&pair.tight, "f", 20..30).unwrap();
    pair.assert_both_have("", 10..30);
    assert_eq!(pair.both().map(|store| found(store, "g", 0..100)), [10; 2]);

    let options = RebuildOptions { source_lag: Duration::from_secs(600), ..forced() };
    pair.roomy.rebuild("f", &options, None, |_| Ok(())).unwrap();
    pair.assert_both_have("", 10..30);
}

#[test]
fn a_removal_that_a_rename_overtakes_does_not_follow_the_filter() {
    let pair = pair_with_filter();
    let (store, named) = (&*pair.roomy, pair.roomy.catalog.get("f").unwrap());
    remove(store, "u", 0..1).unwrap();
    std::thread::scope(|scope| {
        let turn = store.replica().unwrap().last_removal.lock();
        let holders = Arc::strong_count(&named);
        let removing = scope.spawn(|| remove(store, "", 0..20));
        wait_until(|| Arc::strong_count(&named) > holders);
        store.rename("f", "g", None).unwrap();
        insert(store, "g", 10..20).unwrap();
        drop(turn);
        assert!(removing.join().unwrap().is_err());
    });
    assert_eq!(found(store, "g", 0..20), 20);
    // Nor does a replay take its record, which was refused, for a removal.
    let options = RebuildOptions { source_lag: Duration::from_secs(600), ..forced() };
    store.rebuild("g", &options, None, |_| Ok(())).unwrap();
    assert_eq!(found(store, "g", 0..20), 20);
}

#[test]
fn a_filter_whose_builds_are_not_in_the_log_cannot_be_renamed() {
    let pair = pair_with_filter();
    pair.roomy.set_declared([("f".into(), true)].into());
    assert!(pair.roomy.rename("f", "g", None).unwrap_err().to_string().contains("source"));
}

#[test]
fn an_upload_gets_the_amendments_that_are_made_while_it_is_sent() {
    let (pair, [begun, rest]) = (pair_with_filter(), halves(layer("v", 0..10)));
    let (roomy, tight) = (&*pair.roomy, &*pair.tight);
    tight.load_layers("f", &[layer("u", 0..10), begun]).unwrap();
    let expiry = in_hours(tight, 1);
    let rebuild = || drop(roomy.rebuild("f", &dropping_layers(), None, |_| Ok(())).unwrap());
    during_upload(rebuild, || {
        tight.load_layers("f", &[rest, layer("w", 0..10), layer("x", 0..10)]).unwrap();
        forget(tight, "x").unwrap();
        expire_at(tight, "", expiry);
    });
    for (scope, keys) in [("u", 0..0), ("v", 0..10), ("w", 0..10), ("x", 0..0)] {
        pair.assert_both_have(scope, keys);
    }
    assert_eq!(pair.both().map(|store| attributes(store, "f").expires_at), [expiry; 2]);
}

#[test]
fn a_layer_that_is_made_to_stay_during_a_merge_stays_although_the_source_has_it_too() {
    let pair = pair_with_filter();
    let (roomy, tight) = (&*pair.roomy, &*pair.tight);
    let expires_at = crate::filter::system_time(in_hours(roomy, 1).unwrap());
    roomy.create("g", &strict(1000)).unwrap();
    for name in ["f", "g"] {
        let part = crate::model::LayerPart { expires_at, ..layer("u", 0..10) };
        roomy.load_layers(name, &[part]).unwrap();
    }
    let merge = || drop(roomy.merge("f", MergeOp::Union, &["g".into()]).unwrap());
    during_upload(merge, || assert!(expire_at(tight, "u", None)));
    let next_expiry = |store: &Store| store.catalog.get("f").unwrap().filter.next_expiry();
    assert_eq!(pair.both().map(next_expiry), [None; 2]);
}

#[test]
fn a_replica_with_no_room_for_a_layer_loses_the_filter_and_follows_its_rename() {
    let pair = pair_with_filter();
    let (header, bits) = crate::bloom::classic::tests::dump(0..10, TIGHT_BYTES);
    load(&pair.roomy, crate::model::Dump { header, bits, ..Default::default() }.into());
    pair.roomy.rename("f", "g", None).unwrap();
    let [roomy, tight] = pair.both();
    assert!(matches!(tight.catalog.get("g"), Err(Error::Unavailable { .. })));
    assert_eq!((found(roomy, "g", 0..20), tight.catalog.len()), (10, 1));
}
