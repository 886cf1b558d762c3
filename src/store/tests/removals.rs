//! Removals in a store with a log of its own: their order, rebuilds, and what is left on disk.

use std::time::SystemTime;

use super::rebuilds::{forced, lagging, refusal};
use super::*;
use crate::filter::{Target, system_time};
use crate::model::{Erasure, InsertReply, Remove, Removed, Rows};

pub(in crate::store) fn rows_of(scope: &str, keys: Range<u64>, time: Option<SystemTime>) -> Rows {
    let mut rows = Rows::default();
    keys.for_each(|key| rows.push(scope, key.to_string(), time));
    rows
}

pub(super) fn call(target: Target, rows: Rows, cut_off: Option<SystemTime>) -> Remove {
    Remove { filter: "f".into(), target, scope: String::new(), rows, cut_off }
}

pub(in crate::store) fn remove(
    store: &Store,
    scope: &str,
    keys: Range<u64>,
) -> Result<Removed, Error> {
    store.remove(&call(Target::Keys, rows_of(scope, keys, None), None))
}

pub(in crate::store) fn forget(store: &Store, scope: &str) -> Result<Removed, Error> {
    store.remove(&call(Target::Scopes, rows_of(scope, 0..1, None), None))
}

pub(in crate::store) fn batch(
    store: &Store,
    scope: &str,
    keys: Range<u64>,
    time: Option<SystemTime>,
) -> Batch {
    store.prepare_insert("f", scope, &Vec::from_iter(keys), time).unwrap()
}

pub(in crate::store) fn see(store: &Store, scope: &str, keys: Range<u64>) -> InsertReply {
    block_on(async { store.insert(batch(store, scope, keys, None)).await?.acknowledged().await })
        .unwrap()
}

/// The keys below 100 that answer "maybe" in this scope of "f".
pub(in crate::store) fn keys_of(store: &Store, scope: &str) -> Vec<u64> {
    let named = store.catalog.get("f").unwrap();
    (0..100).filter(|key| named.filter.contains((scope, key))).collect()
}

pub(in crate::store) fn an_hour_ago() -> Option<SystemTime> {
    Some(SystemTime::now() - HOUR)
}

fn rebuild_from(store: &Store, options: &RebuildOptions, rows: &[Rows]) -> Result<Rebuilt, Error> {
    store.rebuild("f", options, None, |loader| rows.iter().try_for_each(|it| loader.load(it)))
}

fn erasure(store: &Store) -> Option<Erasure> {
    store.erasure(&store.catalog.get("f").unwrap().filter)
}

#[test]
fn a_removal_waits_for_an_insert_that_has_set_its_bits_so_that_the_log_agrees() {
    let calls: [fn(&Store) -> _; 2] =
        [|store| remove(store, "u", 0..10), |store| forget(store, "u")];
    for call in calls {
        let (disk, store) = holding("f", &strict(100), 0..1);
        let store = Arc::new(store);
        let shared = Arc::clone(&store);
        let removed = overtaking_next_insert(&store, move || call(&shared));
        see(&store, "u", 0..10);
        removed().unwrap();
        assert_eq!(keys_of(&store, "u"), [0; 0]);
        assert_eq!(keys_of(&after_power_cut(Arc::into_inner(store).unwrap(), &disk), "u"), [0; 0]);
    }
}

#[test]
fn of_two_exclusive_inserts_and_their_copies_one_is_told_that_a_key_is_new() {
    let (_, store) = holding("f", &strict(100), 0..1);
    store.remove(&call(Target::Keys, rows_of("", 2..3, None), None)).unwrap();
    let insert = |keys: &[u64], time| {
        let batch = store.prepare_insert("f", "", keys, time).unwrap().exclusive().unwrap();
        async {
            store.insert(batch).await.unwrap().acknowledged().await.unwrap().maybe_present_before
        }
    };
    // It cannot look while an insert is between its own look and its bits.
    let order = Arc::clone(&store.catalog.get("f").unwrap().order).try_read_owned().unwrap();
    let mut first = Box::pin(insert(&[0, 1, 2, 3, 1, 3], an_hour_ago()));
    assert!(futures_util::FutureExt::now_or_never(first.as_mut()).is_none());
    assert_eq!(keys_of(&store, ""), [0]);
    drop(order);
    assert_eq!(block_on(first), [true, false, true, false, true, true]);
    assert_eq!(block_on(insert(&[1, 2, 2, 4], None)), [true, false, true, false]);
}

#[test]
fn the_log_has_no_skipped_key_and_is_of_version_2_only_for_a_filter_with_removals() {
    let (disk, store) = holding("f", &strict(100), 0..1);
    let versions =
        || Vec::from_iter(paths(&disk, "log/0").iter().map(|path| disk.files()[path][8]));
    assert_eq!(versions(), [1]);
    forget(&store, "u").unwrap();
    let before = store.log().position();
    let done = block_on(store.insert_rows("f", rows_of("u", 0..10, an_hour_ago()))).unwrap();
    assert_eq!((done.inserted, done.skipped_removed, store.log().position()), (0, 10, before));
    let done = block_on(store.insert_rows("f", rows_of("u", 0..3, None))).unwrap();
    assert_eq!((done.inserted, done.revived, versions()), (3, 3, vec![1, 2]));

    store.clear("f").unwrap();
    see(&store, "u", 0..1);
    store.checkpoint().unwrap();
    see(&store, "u", 1..2);
    assert_eq!((versions(), disk.files()[&paths(&disk, "snapshots/")[0]][8]), (vec![1], 1));
}

#[test]
fn a_replayed_import_brings_back_nothing_but_what_came_after_the_calls() {
    // The first import is logged without scopes, and the second with them.
    let (disk, store) = holding("f", &strict(1000), 0..0);
    for scope in ["u", "v"] {
        block_on(store.insert_rows("f", rows_of(scope, 0..10, None))).unwrap();
        see(&store, scope, 10..20);
    }
    remove(&store, "v", 5..15).unwrap();
    block_on(store.insert_rows("f", rows_of("u", 20..30, None))).unwrap();
    forget(&store, "u").unwrap();
    see(&store, "u", 30..32);
    forget(&store, "u").unwrap();
    see(&store, "u", 40..42);
    see(&store, "v", 14..15);

    let expected = [vec![40, 41], Vec::from_iter((0..5).chain(14..20))];
    let options = RebuildOptions { force: true, ..lagging(HOUR) };
    let stale = [rows_of("u", 0..100, None), rows_of("v", 5..14, an_hour_ago())];
    assert_eq!(rebuild_from(&store, &options, &stale).unwrap().skipped_removed, 109);
    assert_eq!(["u", "v"].map(|scope| keys_of(&store, scope)), expected);
    // The bits of the first import are there again, and only the salt hides them.
    assert_eq!(erasure(&store), Some(Erasure::NeedsRebuild));
    let dropping = RebuildOptions { drop_removals: true, ..options };
    assert!(
        refusal(rebuild_from(&store, &dropping, &stale)).contains("does not tell their scopes")
    );
    let store = after_power_cut(store, &disk);
    assert_eq!(["u", "v"].map(|scope| keys_of(&store, scope)), expected);
}

#[test]
fn a_replay_obeys_the_calls_in_the_log_when_their_entries_have_been_dropped_or_lost() {
    for is_damaged in [false, true] {
        let disk = SimulatedDisk::new();
        let keeping = || DiskOptions { log_retention: HOUR, ..Default::default() };
        let mut store = try_open(&disk, keeping()).unwrap();
        store.create("f", &strict(1000)).unwrap();
        ["u", "v"].into_iter().for_each(|scope| drop(see(&store, scope, 0..5)));
        remove(&store, "v", 2..9).unwrap();
        block_on(store.insert_rows("f", rows_of("u", 5..10, None))).unwrap();
        forget(&store, "u").unwrap();
        ["u", "v"].into_iter().for_each(|scope| drop(see(&store, scope, 3..4)));
        if is_damaged {
            let mut files = disk.files();
            files.retain(|path, _| !path.starts_with("snapshots/"));
            store = try_open(&SimulatedDisk::holding(&files), keeping()).unwrap();
            assert!(store.catalog.get("f").is_err());
        } else {
            rebuild_from(&store, &RebuildOptions { drop_removals: true, ..forced() }, &[]).unwrap();
        }
        rebuild_from(&store, &RebuildOptions { force: true, ..lagging(HOUR / 2) }, &[]).unwrap();
        assert_eq!(["u", "v"].map(|scope| keys_of(&store, scope)), [vec![3], vec![0, 1, 3]]);
    }
}

#[test]
fn a_replay_does_not_reach_back_past_a_clear() {
    let (_, store) = holding("f", &strict(1000), 0..0);
    see(&store, "u", 0..5);
    forget(&store, "u").unwrap();
    store.clear("f").unwrap();
    let cleared = store.now().latest();
    while store.now().wall <= cleared {
        std::thread::yield_now();
    }
    see(&store, "u", 5..7);
    rebuild_from(&store, &RebuildOptions { force: true, ..lagging(HOUR) }, &[]).unwrap();
    assert_eq!(keys_of(&store, "u"), [5, 6]);
}

#[test]
fn calls_made_while_a_rebuild_runs_hold_against_its_rows_and_outlast_the_dropping_of_older_ones() {
    for (drop_removals, time) in [(false, None), (true, None), (true, an_hour_ago())] {
        let (disk, store) = holding("f", &strict(1000), 0..0);
        forget(&store, "old").unwrap();
        let options = RebuildOptions { drop_removals, ..forced() };
        let feed = |loader: &mut Loader<'_>| {
            ["u", "v"].iter().try_for_each(|scope| loader.load(&rows_of(scope, 0..5, time)))?;
            forget(&store, "u")?;
            remove(&store, "v", 3..7)?;
            see(&store, "u", 50..51);
            see(&store, "old", 60..61);
            ["u", "v"].iter().try_for_each(|scope| loader.load(&rows_of(scope, 5..10, time)))
        };
        store.rebuild("f", &options, None, feed).unwrap();
        let store = after_power_cut(store, &disk);
        assert_eq!(
            ["u", "v", "old"].map(|it| keys_of(&store, it)),
            [vec![50], vec![0, 1, 2, 7, 8, 9], vec![60]]
        );
        let stats = store.catalog.get("f").unwrap().filter.stats(store.now());
        assert_eq!((stats.removed_keys, stats.forgotten_scopes), (4, 2 - u64::from(drop_removals)));
        assert_eq!(erasure(&store), Some(Erasure::NeedsRebuild));
    }
}

#[test]
fn a_source_without_times_brings_keys_back_and_says_how_many() {
    let (_, store) = holding("f", &strict(1000), 0..0);
    forget(&store, "u").unwrap();
    remove(&store, "v", 0..2).unwrap();
    let source = ["u", "v"].map(|scope| rows_of(scope, 0..5, None));
    let rebuilt = rebuild_from(&store, &forced(), &source).unwrap();
    assert_eq!((rebuilt.inserted, rebuilt.revived, keys_of(&store, "v").len()), (10, 7, 5));
    // They are live now, so a lag that reaches back to their cut-off must not lose them.
    rebuild_from(&store, &RebuildOptions { force: true, ..lagging(HOUR) }, &source).unwrap();
    assert_eq!(keys_of(&store, "v").len(), 5);
}

#[test]
fn a_source_that_lacks_the_removed_keys_or_still_has_them_passes_its_check() {
    for source in [0..300, 0..1000] {
        let (_, store) = holding("f", &strict(1000), 0..1000);
        remove(&store, "", 300..1000).unwrap();
        let rebuilt =
            rebuild_from(&store, &RebuildOptions::default(), &[rows_of("", source, an_hour_ago())]);
        assert_eq!(rebuilt.map(|it| it.inserted), Ok(300));
    }
}

#[test]
fn a_budget_that_removals_have_filled_is_freed_by_a_rebuild_that_drops_them() {
    let (spec, disk) = (strict(10_000), SimulatedDisk::new());
    let bytes = crate::filter::Plan::new(&spec).unwrap().reserved_bytes();
    let store = open_within(&disk, 3 * bytes).unwrap();
    create_with(&store, "f", &spec, 0..100);
    let room = bytes / 40;
    remove(&store, "", 50..50 + room).unwrap();
    assert!(refusal(remove(&store, "", 0..1)).contains("rebuild the filter with --drop-removals"));
    let options = RebuildOptions { drop_removals: true, ..forced() };
    rebuild_from(&store, &options, &[rows_of("", 0..100, an_hour_ago())]).unwrap();
    store.maintain();
    assert_eq!((keys_of(&store, "").len(), store.budget.used_bytes()), (50, bytes));
}

#[test]
fn the_time_of_erasure_allows_for_the_retention_the_next_snapshot_and_the_kept_log() {
    let (disk, every) = (SimulatedDisk::new(), Duration::from_secs(600));
    let store = open(&disk);
    store.create("f", &strict(100)).unwrap();
    assert_eq!((erasure(&store), remove(&store, "u", 0..1).unwrap().erasure), (None, None));
    assert_eq!(forget(&store, "u").unwrap().erasure, Some(Erasure::NeedsRebuild));
    rebuild_from(&store, &forced(), &[]).unwrap();
    assert_eq!(erasure(&store), Some(Erasure::NeedsSnapshots));
    drop(store);

    let store =
        try_open(&disk, DiskOptions { snapshot_every: Some(every), ..Default::default() }).unwrap();
    let hours_to_go = |store: &Store| match erasure(store) {
        Some(Erasure::By(time)) => {
            (time - every)
                .duration_since(system_time(store.now().wall - 60_000).unwrap())
                .unwrap()
                .as_secs()
                / 3600
        }
        other => panic!("{other:?}"),
    };
    assert_eq!(hours_to_go(&store), 0);
    store.set_log_retention(24 * HOUR);
    assert_eq!(hours_to_go(&store), 24);
    store.drop_filter("f").unwrap();
    store.create("f", &windowed(100, Layout::Slots).with_retention(48 * HOUR)).unwrap();
    forget(&store, "u").unwrap();
    assert!((48..=49).contains(&hours_to_go(&store)));
    see(&store, "v", 0..1);
    drop(store);

    // A start that expires keys keeps their files for a day.
    let options = DiskOptions { snapshot_every: Some(every), ..Default::default() };
    assert_eq!(hours_to_go(&open_after(&disk, options.clone(), millis(100 * HOUR)).unwrap()), 23);
    let command = try_open(&disk, DiskOptions { skips_idle_checkpoint: true, ..options }).unwrap();
    assert_eq!(erasure(&command), Some(Erasure::NeedsSnapshots));
}

#[test]
fn a_removal_that_recovery_writes_again_goes_to_a_file_of_its_version() {
    let (disk, store) = holding("f", &strict(100), 0..10);
    let stale_head = disk.files()["log/head"].clone();
    remove(&store, "", 0..5).unwrap();
    // With this head, nothing says that the last record was synced.
    let mut files = disk.files();
    files.insert("log/head".into(), stale_head);

    let disk = SimulatedDisk::holding(&files);
    assert_eq!(keys_of(&open(&disk), ""), [5, 6, 7, 8, 9]);
    assert_eq!(disk.files()[paths(&disk, "log/0").last().unwrap()][8], 2);
}

#[test]
fn a_damaged_removal_makes_its_own_filter_unavailable_and_no_other() {
    let (disk, store) = holding("f", &strict(100), 0..10);
    create_with(&store, "other", &strict(100), 0..10);
    remove(&store, "", 0..5).unwrap();
    let mut files = disk.files();
    *files.get_mut(paths(&disk, "log/0").last().unwrap()).unwrap().last_mut().unwrap() ^= 1;

    let store = open(&SimulatedDisk::holding(&files));
    assert!(matches!(store.catalog.get("f"), Err(Error::Unavailable { .. })));
    assert_eq!(found(&store, "other", 0..10), 10);
}
