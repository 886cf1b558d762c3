//! Rebuilds: their races, their checks, and what a crash leaves.

use std::sync::mpsc;
use std::time::SystemTime;

use super::*;
use crate::model::Rows;

pub(in crate::store) fn rows(keys: Range<u64>, time: Option<SystemTime>) -> Rows {
    let mut rows = Rows::default();
    keys.for_each(|key| rows.push("", key.to_string(), time));
    rows
}

pub(super) fn rebuild(
    store: &Store,
    options: &RebuildOptions,
    keys: Range<u64>,
) -> Result<Rebuilt, Error> {
    store.rebuild("f", options, None, |loader| loader.load(&rows(keys, None)))
}

pub(super) fn refusal<T>(result: Result<T, Error>) -> String {
    result.err().expect("the call was accepted").to_string()
}

pub(super) fn lagging(source_lag: Duration) -> RebuildOptions {
    RebuildOptions { source_lag, ..Default::default() }
}

fn unforced() -> RebuildOptions {
    RebuildOptions::default()
}

pub(in crate::store) fn forced() -> RebuildOptions {
    RebuildOptions { force: true, ..Default::default() }
}

fn stats(store: &Store) -> crate::filter::Stats {
    store.maintain();
    store.catalog.get("f").unwrap().filter.stats(store.now())
}

#[test]
fn the_result_has_the_source_and_the_inserts_made_meanwhile_and_outlasts_a_power_cut() {
    let (disk, store) = holding("f", &strict(1_000), 0..100);
    let feed = |loader: &mut Loader<'_>| {
        insert(&store, "f", 500..600)?;
        store.checkpoint()?;
        loader.load(&rows(20..200, None))?;
        assert_eq!(found(&store, "f", 0..200), 100, "lookups use the old bits until the swap");
        Ok(())
    };
    store.rebuild("f", &unforced(), None, feed).unwrap();
    insert(&store, "f", 600..610).unwrap();
    let expected: Vec<_> = (20..200).chain(500..610).collect();
    assert_eq!(present(&store, "f", 0..1_000).unwrap(), expected);
    assert_eq!(present(&after_power_cut(store, &disk), "f", 0..1_000).unwrap(), expected);
}

#[test]
fn an_insert_that_is_between_its_bits_and_its_record_when_a_rebuild_begins_is_kept() {
    let (disk, store) = holding("f", &strict(1_000), 0..100);
    let store = Arc::new(store);
    let shared = Arc::clone(&store);
    let rebuilt =
        overtaking_next_insert(&store, move || rebuild(&shared, &lagging(HOUR), 0..100).map(drop));
    insert(&store, "f", 100..110).unwrap();
    rebuilt().unwrap();
    assert_eq!(found(&store, "f", 0..200), 110);
    let store = Arc::into_inner(store).unwrap();
    assert_eq!(found(&after_power_cut(store, &disk), "f", 0..200), 110);
}

#[test]
fn a_power_cut_at_any_step_of_the_commit_leaves_the_old_keys_or_the_new() {
    let mut outcomes = [0, 0];
    for operations in 0.. {
        let (disk, store) = holding("f", &strict(1_000), 0..100);
        let result = store.rebuild("f", &unforced(), None, |loader| {
            insert(&store, "f", 500..510)?;
            disk.set_fault(Some(Fault { after: operations, count: 1, error: None }));
            loader.load(&rows(10..150, None))
        });
        let keys = present(&after_power_cut(store, &disk), "f", 0..1_000).unwrap();
        let is_new = keys == (10..150).chain(500..510).collect::<Vec<_>>();
        assert!(
            is_new || (result.is_err() && keys == (0..100).chain(500..510).collect::<Vec<_>>())
        );
        outcomes[usize::from(is_new)] += 1;
        if result.is_ok() {
            break;
        }
    }
    assert!(outcomes[0] > 3 && outcomes[1] > 0, "{outcomes:?}");
}

#[test]
fn a_source_that_is_empty_small_or_of_other_keys_is_refused_even_after_a_restart() {
    let (disk, store) = holding("f", &strict(10_000), 0..5_000);
    let from_the_log = after_power_cut(store, &disk);
    let reserved = from_the_log.budget.used_bytes();
    let refuses = |store: &Store| {
        let options = RebuildOptions::default();
        for (keys, reason) in
            [(0..0, "is empty"), (0..2_000, "less than half"), (4_500..9_500, "keys sampled from")]
        {
            assert!(refusal(rebuild(store, &options, keys)).contains(reason), "{reason}");
            assert_eq!(found(store, "f", 0..10_000), 5_000);
            assert_eq!(store.budget.used_bytes(), reserved);
        }
    };
    refuses(&from_the_log);
    from_the_log.checkpoint().unwrap();
    let store = after_power_cut(from_the_log, &disk);
    refuses(&store);

    // The sample follows the filter from one source to the next.
    rebuild(&store, &forced(), 5_000..10_000).unwrap();
    assert!(refusal(rebuild(&store, &unforced(), 0..5_000)).contains("sampled"));
    rebuild(&store, &unforced(), 5_500..10_000).unwrap();
    rebuild(&store, &forced(), 0..0).unwrap();
    assert_eq!(found(&store, "f", 0..10_000), 0);
}

#[test]
fn only_the_source_itself_can_pass_the_sample() {
    let (_disk, store) = holding("f", &strict(1_000), 0..500);
    let feed = |loader: &mut Loader<'_>| {
        insert(&store, "f", 0..500)?;
        loader.load(&rows(500..1_000, None))
    };
    assert!(refusal(store.rebuild("f", &unforced(), None, feed)).contains("sampled"));
}

#[test]
fn keys_that_have_expired_or_are_within_the_lag_are_not_expected_of_the_source() {
    let spec = strict(10_000).with_retention(4 * HOUR).with_rotate_every(HOUR);
    let (_disk, store) = holding("f", &spec, 0..3_000);
    rebuild(&store, &lagging(HOUR), 5_000..5_001).unwrap();
    assert_eq!(found(&store, "f", 0..6_000), 3_001);

    let hours_ago = |hours: u32| Some(SystemTime::now() - hours * HOUR);
    let load = |options: &RebuildOptions, keys, time| {
        store.rebuild("f", options, None, |loader| loader.load(&rows(keys, time)))
    };
    let refused = refusal(load(&lagging(HOUR), 0..3_000, hours_ago(5)));
    assert!(refused.contains("older than the retention"), "{refused}");
    load(&forced(), 0..3_000, hours_ago(3)).unwrap();
    let shorter = RebuildOptions { retention: Some(2 * HOUR), ..Default::default() };
    load(&shorter, 3_000..3_010, hours_ago(1)).unwrap();
    assert_eq!(found(&store, "f", 0..6_000), 10);
}

#[test]
fn a_grown_filter_is_folded_into_one_segment_with_headroom_and_keeps_its_spec() {
    let (disk, store) = holding("f", &strict(1_000), 0..10_000);
    assert!(stats(&store).segment_count > 1);
    rebuild(&store, &unforced(), 0..10_000).unwrap();
    let folded = stats(&store);
    assert!(folded.segment_count == 1 && (12_000..12_010).contains(&folded.segments[0].capacity));
    assert_eq!(store.budget.used_bytes(), folded.memory_bytes, "the old bits are freed");

    store.update("f", Update { shards: Some(2), ..Update::default() }).unwrap();
    let store = after_power_cut(store, &disk);
    insert(&store, "f", 10_000..11_900).unwrap();
    assert_eq!((stats(&store).segment_count, store.budget.used_bytes()), (1, folded.memory_bytes));
    assert!(!store.create("f", &strict(1_000)).unwrap().1);

    // With fewer keys it shrinks again, though not below its spec.
    for _ in 0..2 {
        rebuild(&store, &forced(), 0..100).unwrap();
    }
    assert_eq!(stats(&store).segments[0].capacity, 1_000);
}

#[test]
fn capacity_rate_and_window_can_change_and_the_seed_stays() {
    let (disk, store) = holding("f", &strict(1_000), 0..1_000);
    let options = RebuildOptions {
        capacity: Some(500),
        false_positive_rate: Some(1e-8),
        retention: Some(2 * HOUR),
        rotate_every: Some(HOUR),
        ..Default::default()
    };
    rebuild(&store, &options, 0..3_000).unwrap();
    let store = after_power_cut(store, &disk);
    let spec = strict(500).with_false_positive_rate(1e-8).with_retention(2 * HOUR);
    assert_eq!(store.catalog.get("f").unwrap().filter.spec(), spec.with_rotate_every(HOUR));
    assert_eq!(found(&store, "f", 0..4_000), 3_000);
}

#[test]
fn the_second_copy_is_reserved_before_the_source_is_read() {
    let bytes = crate::filter::Plan::new(&strict(100_000)).unwrap().reserved_bytes();
    let store = Store::in_memory(MemoryBudget::new(2 * bytes));
    store.create("f", &strict(100_000)).unwrap();
    for _ in 0..3 {
        store
            .rebuild("f", &forced(), None, |_| {
                assert!(store.create("g", &strict(100)).is_err());
                Ok(())
            })
            .unwrap();
    }
    store.create("g", &strict(100)).unwrap();
    let result = store.rebuild("f", &forced(), None, |_| panic!("the source was opened"));
    assert!(refusal(result).contains("memory budget"));
}

#[test]
fn cancel_clear_update_drop_and_restore_each_end_a_rebuild_and_free_its_memory_at_once() {
    type Change = fn(&Store) -> Result<(), Error>;
    let no_grow = |store: &Store| {
        store.update("f", Update { no_grow: Some(true), ..Update::default() }).map(drop)
    };
    let restore = |store: &Store| store.restore("f", true, &exported(store, "f")?[..]).map(drop);
    let cancel = |store: &Store| store.cancel_rebuild("f").map(|was_running| assert!(was_running));
    let changes: [(Change, _, _); 5] = [
        (cancel, Stop::Cancelled, Some(100)),
        (|store| store.clear("f").map(drop), Stop::Cleared, Some(0)),
        (no_grow, Stop::Updated, Some(100)),
        (|store| store.drop_filter("f"), Stop::Dropped, None),
        (restore, Stop::Dropped, Some(100)),
    ];
    for (change, stop, left) in changes {
        let (disk, store) = holding("f", &strict(100_000), 0..100);
        let result = store.rebuild("f", &forced(), None, |loader| {
            loader.load(&rows(100..300, None))?;
            let both = store.budget.used_bytes();
            change(&store)?;
            // The rebuild holds a dropped filter until it has noticed.
            let copies = 1 + u64::from(stop == Stop::Dropped && left.is_some());
            assert_eq!(store.budget.used_bytes(), copies * both / 2, "{stop}");
            assert!(loader.stopped().is_cancelled());
            Ok(())
        });
        assert_eq!(result.err(), Some(Error::RebuildStopped { name: "f".into(), stop }));
        let count = |store: &Store| present(store, "f", 0..300).ok().map(|keys| keys.len());
        assert_eq!((count(&store), count(&after_power_cut(store, &disk))), (left, left), "{stop}");
    }
}

#[test]
fn a_cancelled_rebuild_that_is_slow_to_notice_does_not_disturb_the_next() {
    let (_disk, store) = holding("f", &strict(1_000), 0..100);
    let ((begun, has_begun), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel());
    std::thread::scope(|scope| {
        let store = &store;
        let slow = scope.spawn(move || {
            store.rebuild("f", &forced(), None, |_| {
                begun.send(()).unwrap();
                may_go_on.recv().map_err(|_| Error::Closed)
            })
        });
        has_begun.recv().unwrap();
        assert_eq!(rebuild(store, &forced(), 0..1).err(), Some(Error::Rebuilding("f".into())));
        let merged = store.merge("f", MergeOp::Union, &["f".into()]);
        assert_eq!(merged.err(), Some(Error::Rebuilding("f".into())));
        store.cancel_rebuild("f").unwrap();
        let feed = |loader: &mut Loader<'_>| {
            go_on.send(()).unwrap();
            assert!(refusal(slow.join().unwrap()).contains("cancelled"));
            insert(store, "f", 200..210)?;
            loader.load(&rows(0..100, None))
        };
        store.rebuild("f", &unforced(), None, feed).unwrap();
    });
    assert_eq!(found(&store, "f", 0..300), 110);
    let status = store.rebuild_status("f", &store.catalog.entry("f").unwrap());
    assert_eq!((status.failures, status.last_failure, status.running), (1, None, None));
}

#[test]
fn a_declared_filter_takes_inserts_but_answers_nothing_until_it_is_built() {
    let (disk, store) = new_store();
    store.declare("f", &strict(1_000), true).unwrap();
    let acknowledged = block_on(start_insert(&store, "f", 0..10).unwrap().acknowledged()).unwrap();
    assert_eq!(acknowledged.maybe_present_before, [true; 10]);
    let store = after_power_cut(store, &disk);
    store.create("g", &strict(1_000)).unwrap();
    assert!(!store.create("f", &strict(1_000)).unwrap().1);
    let merged = store.merge("g", MergeOp::Union, &["f".into()]).map(drop);
    for result in [present(&store, "f", 0..10).map(drop), exported(&store, "f").map(drop), merged] {
        assert!(result.unwrap_err().to_string().contains("first build"));
    }
    // Nor may its snapshot pass for a whole filter.
    let name = folder(&disk).snapshots().unwrap().into_iter().find(|name| &*name.filter == "f");
    let (file, _) = folder(&disk).read(&name.unwrap().path(), 1 << 20).unwrap().unwrap();
    assert!(refusal(store.restore("h", false, &file[..])).contains("never built"));

    rebuild(&store, &lagging(HOUR), 100..200).unwrap();
    let store = after_power_cut(store, &disk);
    assert_eq!(found(&store, "f", 0..300), 110);
    let last = store.rebuild_status("f", &store.catalog.entry("f").unwrap()).last_success;
    assert_eq!(last.map(|run| run.rows), Some(100));
}

#[test]
fn declaring_again_writes_nothing_and_never_empties_a_filter() {
    let spec = strict(1_000).with_retention(4 * HOUR);
    let (_disk, store) = holding("f", &spec, 0..100);
    let written = || store.disk_counts().unwrap().log_written_bytes;
    let field = |spec: Spec| store.declare("f", &spec, true).unwrap().map(|it| it.field);
    let before = written();
    assert_eq!(field(spec.clone()), None);
    let small = Spec { capacity: 5, ..spec.clone() };
    assert_eq!(field(small.clone().with_retention(2 * HOUR)), Some("capacity"));
    assert_eq!(field(spec.clone().with_retention(8 * HOUR)), Some("retention"));
    assert_eq!(field(small.with_seed(2)), Some("seed"));
    assert_eq!(written(), before);

    let shorter = spec.with_retention(2 * HOUR).with_no_grow(true);
    assert_eq!(field(shorter.clone()), None);
    assert_eq!(store.catalog.get("f").unwrap().filter.spec(), shorter.with_rotate_every(HOUR));
    assert_eq!(found(&store, "f", 0..200), 100);
}

#[test]
fn a_wrong_column_is_refused_even_where_no_generation_is_whole() {
    let load = |store: &Store, options: &RebuildOptions, parts: [Rows; 2]| {
        store.rebuild("f", options, None, |loader| parts.iter().try_for_each(|it| loader.load(it)))
    };
    // All the keys are of the generation before this one, which has begun to expire.
    let (year, now) = (365 * 24 * HOUR, SystemTime::now());
    let into_this = now.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs() % year.as_secs();
    let time = Some(now - Duration::from_secs(into_this + 2));
    let (_disk, store) =
        holding("f", &strict(1_000).with_retention(year).with_rotate_every(year), 0..0);
    load(&store, &forced(), [rows(0..500, time), Rows::default()]).unwrap();
    let other_keys = [rows(500..1_000, time), Rows::default()];
    assert!(refusal(load(&store, &unforced(), other_keys)).contains("sampled"));

    // A filter that gains a window may lose all its keys, so long as the source knows of them.
    let (_disk, store) = holding("f", &strict(1_000), 0..500);
    let options = RebuildOptions { retention: Some(HOUR), ..Default::default() };
    let source = |old| [rows(old, Some(now - 2 * HOUR)), rows(900..910, None)];
    assert!(refusal(load(&store, &options, source(500..900))).contains("sampled"));
    load(&store, &options, source(0..500)).unwrap();
}

#[test]
fn a_source_that_has_each_key_once_is_not_small_beside_a_filter_that_renewed_them() {
    let (_disk, store) =
        holding("f", &strict(10_000).with_retention(8 * HOUR).with_rotate_every(HOUR), 0..0);
    for hours in 0..4 {
        let time = Some(SystemTime::now() - hours * HOUR);
        block_on(store.insert_rows("f", rows(0..1_000, time))).unwrap();
    }
    assert!(refusal(rebuild(&store, &unforced(), 0..400)).contains("less than half"));
    rebuild(&store, &unforced(), 0..1_000).unwrap();
}

#[test]
fn a_full_filter_is_rebuilt_without_headroom_where_memory_is_short() {
    let bytes = crate::filter::Plan::new(&strict(10_000)).unwrap().reserved_bytes();
    let store = Store::in_memory(MemoryBudget::new(bytes * 21 / 10));
    store.create("f", &strict(10_000)).unwrap();
    for _ in 0..3 {
        rebuild(&store, &unforced(), 0..10_000).unwrap();
    }
    assert_eq!((stats(&store).segment_count, found(&store, "f", 0..11_000)), (1, 10_000));
}

#[test]
fn nor_is_it_small_if_the_last_renewal_was_within_the_lag_or_the_keys_are_few() {
    let spec = strict(100_000).with_retention(12 * HOUR).with_rotate_every(HOUR);
    for (keys, lag) in [(1_000, HOUR / 4), (5, HOUR / 4), (5, Duration::ZERO)] {
        let disk = SimulatedDisk::new();
        let options = DiskOptions { log_retention: HOUR, ..DiskOptions::default() };
        let open_at =
            |hours: u32| open_after(&disk, options.clone(), millis(hours * HOUR)).unwrap();
        for hours in 0..8 {
            let store = open_at(hours);
            create_with(&store, "f", &spec, 0..keys);
            store.close().unwrap();
        }
        // Half of the keys are renewed once more, and a source that lacks the others is cut.
        let store = open_at(8);
        insert(&store, "f", 0..keys / 2).unwrap();
        assert!(refusal(rebuild(&store, &lagging(lag), 0..keys / 2)).contains("less than half"));
        insert(&store, "f", 0..keys).unwrap();
        rebuild(&store, &lagging(lag), 0..keys).unwrap();
        assert_eq!(found(&store, "f", 0..2_000) as u64, keys);
    }
}

#[test]
fn recent_keys_that_no_replay_brings_do_not_excuse_a_small_source() {
    let options = DiskOptions { log_retention: HOUR, ..DiskOptions::default() };
    let store = try_open(&SimulatedDisk::new(), options).unwrap();
    create_with(&store, "g", &strict(10_000), 0..5_000);
    store.restore("f", false, &exported(&store, "g").unwrap()[..]).unwrap();
    assert!(refusal(rebuild(&store, &lagging(HOUR / 4), 0..10)).contains("less than half"));
}
