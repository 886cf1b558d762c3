//! Layers in a store with a log of its own: loading, and what each other change does to them.

use super::rebuilds::{forced, rebuild, refusal};
use super::removals::{batch, forget, keys_of, remove, see};
use super::*;
use crate::bloom::classic::tests::{dump, header};
use crate::filter::Attributes;
use crate::limits::{LAYER_BYTES_MAX, SCOPE_LAYERS_MAX};
use crate::model::{Dump, LayerPart};

/// A whole layer of 1 KiB.
pub(in crate::store) fn layer(scope: &str, keys: Range<u64>) -> LayerPart {
    let (header, bits) = dump(keys, 1_024);
    Dump { scope: scope.into(), header, bits, expires_at: None }.into()
}

/// The header with the first half of the bytes, and the second half.
pub(in crate::store) fn halves(mut first: LayerPart) -> [LayerPart; 2] {
    let chunk = first.chunk.split_off(512);
    let second = LayerPart { header: Vec::new(), offset: 512, chunk, ..first.clone() };
    [first, second]
}

/// The same as `BF.LOADCHUNK` sends them.
pub(in crate::store) fn chunks(scope: &str, keys: Range<u64>) -> [LayerPart; 2] {
    halves(LayerPart { id: None, ..layer(scope, keys) })
}

#[track_caller]
pub(in crate::store) fn load(store: &Store, part: LayerPart) {
    store.load_layers("f", &[part]).unwrap();
}

pub(in crate::store) fn can_answer(store: &Store, scope: &str) -> bool {
    let filter = &store.catalog.get("f").unwrap().filter;
    filter.try_contains_batch(scope, &[0_u64], &mut Vec::new()).is_ok()
}

#[track_caller]
pub(in crate::store) fn assert_has(store: &Store, scope: &str, keys: Range<u64>) {
    assert_eq!(keys_of(store, scope), Vec::from_iter(keys), "in {scope:?}");
}

pub(in crate::store) fn dropping_layers() -> RebuildOptions {
    RebuildOptions { drop_layers: true, ..forced() }
}

#[test]
fn layers_last_through_the_log_a_snapshot_an_export_a_merge_and_a_rebuild_but_not_a_clear() {
    let (disk, mut store) = holding("f", &strict(100), 0..10);
    store.create("other", &strict(100)).unwrap();
    store.load_layers("f", &[layer("", 10..20), layer("u", 20..30)]).unwrap();
    let changes: [fn(&Store); 5] = [
        |_| {},
        |store| assert!(store.checkpoint().is_ok()),
        |store| drop(store.restore("f", true, &exported(store, "f").unwrap()[..]).unwrap()),
        |store| drop(store.merge("f", MergeOp::Union, &["other".into()]).unwrap()),
        |store| drop(rebuild(store, &forced(), 0..10).unwrap()),
    ];
    let used = store.budget.used_bytes();
    for change in changes {
        change(&store);
        store.maintain();
        assert_eq!(store.budget.used_bytes(), used);
        store = after_power_cut(store, &disk);
        [("", 0..20), ("u", 20..30), ("v", 0..0)]
            .into_iter()
            .for_each(|(it, keys)| assert_has(&store, it, keys));
        assert_eq!(store.budget.used_bytes(), used);
    }
    store.clear("f").unwrap();
    assert!(store.budget.used_bytes() < used - 2_048);
    assert_has(&after_power_cut(store, &disk), "u", 0..0);
}

#[test]
fn a_half_loaded_key_is_an_error_and_a_half_imported_one_unseen_also_after_a_restart() {
    for has_snapshot in [false, true] {
        let (disk, store) = holding("f", &strict(100), 0..10);
        let [[first, second], [begun, rest]] = [chunks("u", 0..10), halves(layer("v", 0..10))];
        store.load_layers("f", &[first, begun]).unwrap();
        has_snapshot.then(|| store.checkpoint().unwrap());
        let store = after_power_cut(store, &disk);
        assert_eq!(["", "u", "v"].map(|it| can_answer(&store, it)), [true, false, true]);
        assert!(batch(&store, "u", 0..1, None).exclusive().is_none());
        assert!(refusal(store.merge("f", MergeOp::Union, &["f".into()])).contains("LOADCHUNK"));
        assert_has(&store, "v", 0..0);

        store.load_layers("f", &[second, rest]).unwrap();
        let store = after_power_cut(store, &disk);
        ["u", "v"].into_iter().for_each(|scope| assert_has(&store, scope, 0..10));
    }
}

#[test]
fn only_its_own_last_chunk_lets_a_key_answer_that_was_created_for_a_load() {
    let (_, store) = new_store();
    let loading = Attributes { is_loading: true, ..Attributes::default() };
    store.create_with("f", &strict(100), &loading).unwrap();
    assert!(store.rename("f", "g", None).is_err());
    chunks("u", 0..10).into_iter().for_each(|part| load(&store, part));
    for part in chunks("", 0..10) {
        assert!(store.catalog.entry("f").unwrap().why_unavailable().is_some());
        load(&store, part);
    }
    assert_has(&store, "", 0..10);
}

#[test]
fn layers_obey_removals_and_later_inserts_bring_keys_back() {
    let (disk, store) = holding("f", &strict(100), 0..1);
    store.load_layers("f", &[layer("u", 0..10), layer("v", 0..10)]).unwrap();
    remove(&store, "u", 0..5).unwrap();
    let added = batch(&store, "u", 4..6, None).exclusive().unwrap();
    let reply = block_on(async { store.insert(added).await?.acknowledged().await });
    assert_eq!(reply.unwrap().maybe_present_before, [false, true]);
    forget(&store, "v").unwrap();
    see(&store, "v", 9..12);
    let store = after_power_cut(store, &disk);
    [("u", 4..10), ("v", 9..12)]
        .into_iter()
        .for_each(|(scope, keys)| assert_has(&store, scope, keys));

    let options = RebuildOptions { drop_removals: true, ..forced() };
    assert!(refusal(rebuild(&store, &options, 0..1)).contains("--drop-layers"));
    assert_eq!(store.load_layers("f", &[layer("v", 12..15)]), Ok(1));
    assert_has(&store, "v", 9..15);
}

#[test]
fn a_rebuild_drops_only_the_layers_that_were_whole_when_it_began() {
    let (disk, store) = holding("f", &strict(100), 0..1);
    let [begun, rest] = halves(layer("v", 0..10));
    store.load_layers("f", &[layer("u", 0..10), layer("x", 0..10), begun]).unwrap();
    let parts = [rest, layer("w", 0..10), layer("x", 0..10)];
    let feed = |_: &mut Loader<'_>| store.load_layers("f", &parts).map(drop);
    store.rebuild("f", &dropping_layers(), None, feed).unwrap();
    let store = after_power_cut(store, &disk);
    assert_has(&store, "u", 0..0);
    ["v", "w", "x"].into_iter().for_each(|scope| assert_has(&store, scope, 0..10));
}

#[test]
fn a_layer_that_does_not_fit_is_refused_before_it_is_allocated_or_logged() {
    let disk = SimulatedDisk::new();
    let store = open_within(&disk, 1 << 20).unwrap();
    store.create("f", &strict(100)).unwrap();
    let before = (store.log().position(), store.budget.used_bytes());
    let opening = |scope: &str, bytes| LayerPart {
        scope: scope.into(),
        header: header(&[(bytes, 8)]),
        ..LayerPart::default()
    };
    let too_long = LayerPart { offset: 1, ..layer("u", 0..1) };
    for (parts, reason) in [
        (vec![opening("u", LAYER_BYTES_MAX)], "budget"),
        (vec![opening("u", 600_000), opening("v", 600_000)], "budget"),
        (vec![layer("v", 0..1), too_long], "ends at byte 1025"),
        (vec![chunks("u", 0..1)[1].clone()], "no layer"),
    ] {
        assert!(refusal(store.load_layers("f", &parts)).contains(reason), "{reason}");
    }
    assert_eq!((store.log().position(), store.budget.used_bytes()), before);

    load(&store, opening("u", 600_000));
    drop(store);
    assert!(refusal(open_within(&disk, 500_000).unwrap().catalog.get("f")).contains("not fit"));
}

#[test]
fn one_call_cannot_pass_the_limit_on_the_layers_of_a_scope() {
    let (_, store) = holding("f", &strict(100), 0..1);
    let parts = Vec::from_iter((0..=SCOPE_LAYERS_MAX as u64).map(|key| layer("u", key..key + 1)));
    assert!(refusal(store.load_layers("f", &parts)).contains("the limit"));
    store.load_layers("f", &parts[1..]).unwrap();
    assert!(refusal(store.load_layers("f", &parts[..1])).contains("the limit"));
    // A repeat adds none.
    load(&store, parts[1].clone());
}

#[test]
fn a_layer_with_the_id_of_another_is_refused_and_not_lost() {
    let (_, store) = holding("f", &strict(100), 0..1);
    let first = layer("u", 0..10);
    let second = LayerPart { id: first.id, ..layer("u", 10..20) };
    assert!(store.load_layers("f", &[first.clone(), second.clone()]).is_err());
    (0..2).for_each(|_| load(&store, first.clone()));
    let (header, bits) = dump(10..20, 2_048);
    assert!(store.load_layers("f", &[LayerPart { header, chunk: bits.into(), ..second }]).is_err());
    assert_has(&store, "u", 0..10);
}

#[test]
fn a_folder_is_of_version_1_again_once_its_filters_have_nothing_of_redis() {
    let (disk, store) = holding("g", &strict(100), 0..10);
    store.rename("g", "h", Some(b"\xff"[..].into())).unwrap();
    store.rename("h", "f", None).unwrap();
    for _ in 0..2 {
        store.checkpoint().unwrap();
        assert!(disk.files().iter().all(|(path, it)| path.contains("reserve") || it[8] == 1));
        load(&store, layer("u", 0..10));
        rebuild(&store, &dropping_layers(), 0..10).unwrap();
    }
}
