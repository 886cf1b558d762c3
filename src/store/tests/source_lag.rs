//! Replaying the log for a source that trails: all of the lag, or a refusal.

use super::rebuilds::{lagging, rebuild, refusal};
use super::*;

const MINUTE: Duration = Duration::from_secs(60);

/// Opens the folder so many minutes from now, with a log that is kept for ten.
fn open_at(disk: &SimulatedDisk, minutes: u32) -> Store {
    let options =
        DiskOptions { log_retention: 10 * MINUTE, log_file_bytes: 300, ..DiskOptions::default() };
    open_after(disk, options, millis(minutes * MINUTE)).unwrap()
}

/// For each of 30 minutes: a start, a hundred keys from `100 * minute` on, and a clean stop.
fn half_an_hour() -> SimulatedDisk {
    let disk = SimulatedDisk::new();
    for minute in 0..30 {
        let store = open_at(&disk, minute);
        for name in ["f", "other"] {
            store.create(name, &strict(10_000)).unwrap();
        }
        let first = u64::from(minute) * 100;
        insert(&store, "f", first..first + 50).unwrap();
        insert(&store, "other", 9_000..9_010).unwrap();
        insert(&store, "f", first + 50..first + 100).unwrap();
        store.close().unwrap();
    }
    disk
}

#[test]
fn exactly_the_inserts_of_the_lag_are_replayed_across_checkpoints_and_restarts() {
    let disk = half_an_hour();
    let store = open_at(&disk, 30);
    // The source has the first 20 minutes, and the lag begins in the middle of minute 21.
    let rebuilt = rebuild(&store, &lagging(MINUTE * 17 / 2), 0..2_000).unwrap();
    assert_eq!(rebuilt.replayed, 800);
    let expected: Vec<_> = (0..2_000).chain(2_200..3_000).collect();
    assert_eq!(present(&store, "f", 0..10_000).unwrap(), expected);
    // A rebuild leaves the log for the next one.
    assert_eq!(rebuild(&store, &lagging(MINUTE * 19 / 2), 0..2_000).unwrap().replayed, 900);
}

#[test]
fn the_log_is_kept_for_its_retention_and_a_longer_lag_is_refused() {
    let disk = half_an_hour();
    let (store, files) = (open_at(&disk, 30), paths(&disk, "kept/").len());
    let refused = refusal(rebuild(&store, &lagging(15 * MINUTE), 0..3_000));
    assert!(refused.contains("the source lag is 15m, but the log reaches back only"), "{refused}");
    assert_eq!(found(&store, "f", 0..10_000), 3_000);
    assert!((20..=36).contains(&files), "{files} files are kept");

    store.set_log_retention(Duration::ZERO);
    store.checkpoint().unwrap();
    assert_eq!(paths(&disk, "kept/"), [""; 0]);
    assert!(refusal(rebuild(&store, &lagging(2 * MINUTE), 0..3_000)).contains("reaches back"));
    // No log is needed for a time without inserts.
    rebuild(&store, &lagging(MINUTE / 2), 0..3_000).unwrap();
}

#[test]
fn a_kept_file_that_is_missing_or_damaged_is_a_refusal_and_not_a_short_replay() {
    let harms: [fn(&Folder, &str); 2] = [
        |folder, path| folder.remove(path).unwrap(),
        |folder, path| {
            let file = folder.disk.create(&folder.path(path)).unwrap();
            file.write_all_at(b"damage", file.len().unwrap() - 20).unwrap();
        },
    ];
    for (harm, from_last) in harms.into_iter().flat_map(|harm| [(harm, 1), (harm, 2), (harm, 4)]) {
        let disk = half_an_hour();
        let names = paths(&disk, "kept/");
        harm(&folder(&disk), &names[names.len() - from_last]);
        let store = open_at(&disk, 30);
        let refused = refusal(rebuild(&store, &lagging(5 * MINUTE), 0..2_600));
        assert!(refused.contains("cannot be read"), "{refused}");
        assert_eq!(found(&store, "f", 0..10_000), 3_000);
    }
}

#[test]
fn a_new_filter_needs_no_log_from_before_its_first_insert() {
    let (_disk, store) = new_store();
    store.create("f", &strict(1_000)).unwrap();
    let before = store.checkpoint().map(|_| store.now().wall).unwrap();
    wait_until(|| store.now().wall != before);
    insert(&store, "f", 0..10).unwrap();
    assert_eq!(rebuild(&store, &lagging(60 * MINUTE), 10..20).unwrap().replayed, 10);
}

#[test]
fn a_jump_of_the_clock_does_not_put_recent_inserts_outside_the_lag() {
    let disk = SimulatedDisk::new();
    let store = open_at(&disk, 0);
    create_with(&store, "f", &strict(1_000).with_retention(30 * MINUTE), 0..10);
    store.checkpoint().unwrap();
    jump_to(&store, millis(600 * MINUTE));
    store.maintain();
    store.checkpoint().unwrap();
    rebuild(&store, &lagging(MINUTE), 10..20).unwrap();
    assert_eq!(found(&store, "f", 0..30), 20);
}

#[test]
fn a_store_without_a_log_refuses_a_lag_that_has_inserts() {
    let store = Store::in_memory(MemoryBudget::unlimited());
    store.create("f", &strict(1_000)).unwrap();
    rebuild(&store, &lagging(MINUTE), 0..10).unwrap();
    insert(&store, "f", 10..20).unwrap();
    assert!(refusal(rebuild(&store, &lagging(MINUTE), 0..10)).contains("in memory only"));
}

#[test]
fn a_damaged_filter_is_mended_by_a_rebuild_and_keeps_the_inserts_of_the_lag() {
    let disk = half_an_hour();
    let name = folder(&disk).snapshots().unwrap().into_iter().find(|name| &*name.filter == "f");
    folder(&disk).remove(&name.unwrap().path()).unwrap();
    let store = open_at(&disk, 30);
    assert!(refusal(rebuild(&store, &lagging(MINUTE), 0..0)).contains("is empty"));
    assert!(present(&store, "f", 0..1).unwrap_err().to_string().contains("bloomgate rebuild f"));

    rebuild(&store, &lagging(MINUTE * 11 / 2), 0..2_500).unwrap();
    insert(&store, "f", 3_000..3_010).unwrap();
    disk.halt();
    drop(store);
    disk.revive();
    let store = open_at(&disk, 30);
    assert_eq!(found(&store, "f", 0..10_000), 3_010);
    assert_eq!(rebuild(&store, &lagging(MINUTE * 11 / 2), 0..2_500).unwrap().replayed, 510);
}

#[test]
fn an_insert_made_while_the_clock_was_set_back_is_replayed() {
    let disk = SimulatedDisk::new();
    let store = open_at(&disk, 0);
    store.create("f", &strict(1_000)).unwrap();
    for (shift, keys) in [(0, 0..10), (-3_600_000, 10..20), (0, 20..30)] {
        jump_to(&store, shift);
        insert(&store, "f", keys).unwrap();
    }
    rebuild(&store, &lagging(MINUTE), 30..40).unwrap();
    assert_eq!(found(&store, "f", 0..50), 40);
}

#[test]
fn a_jump_forward_is_remembered_through_restarts_for_as_long_as_the_lag_spans_it() {
    for is_clean in [true, false] {
        let disk = SimulatedDisk::new();
        let store = open_at(&disk, 0);
        create_with(&store, "f", &strict(1_000).with_retention(30 * MINUTE), 0..10);
        jump_to(&store, millis(60 * MINUTE));
        store.maintain();
        if is_clean {
            store.close().unwrap();
        }
        drop(store);
        open_at(&disk, 61).checkpoint().unwrap();

        let store = open_at(&disk, 62);
        rebuild(&store, &lagging(5 * MINUTE), 10..20).unwrap();
        assert_eq!(found(&store, "f", 0..30), 20);
        store.close().unwrap();
        let later = RebuildOptions { force: true, ..lagging(5 * MINUTE) };
        assert_eq!(rebuild(&open_at(&disk, 70), &later, 10..20).unwrap().replayed, 0);
    }
}

#[test]
fn after_the_end_of_the_log_is_lost_a_rebuild_waits_only_for_the_lag_to_pass() {
    let disk = SimulatedDisk::new();
    let store = open_at(&disk, 0);
    store.create("f", &strict(1_000)).unwrap();
    store.checkpoint().unwrap();
    insert(&store, "f", 0..10).unwrap();
    drop(store);
    let newest = *folder(&disk).log_files().unwrap().last().unwrap();
    folder(&disk).remove(&local::folder::log_path(newest)).unwrap();

    let store = open_at(&disk, 0);
    assert!(refusal(rebuild(&store, &lagging(MINUTE), 0..10)).contains("cannot be read"));
    let (opened, lag) = (store.now().wall, Duration::from_millis(1));
    wait_until(|| store.now().wall >= opened + 10);
    rebuild(&store, &lagging(lag), 0..10).unwrap();
    assert_eq!(found(&store, "f", 0..20), 10);
}

#[test]
fn inserts_that_a_clock_dated_in_the_future_are_replayed_once_it_is_corrected() {
    // The second case rebuilds when their date has passed, so that they no longer look odd.
    for (minutes, lag) in [(1, 15 * MINUTE), (125, 130 * MINUTE)] {
        let (disk, retention) = (SimulatedDisk::new(), 200 * MINUTE);
        let open = |minutes| {
            let store = open_at(&disk, minutes);
            store.set_log_retention(retention);
            store
        };
        let store = open(120);
        create_with(&store, "f", &strict(10_000), 0..100);
        jump_to(&store, 0);
        insert(&store, "f", 100..2_100).unwrap();
        store.close().unwrap();
        let store = open(1);
        store.create("other", &strict(10)).unwrap();
        store.close().unwrap();

        let store = open(minutes);
        assert_eq!(rebuild(&store, &lagging(lag), 0..100).unwrap().replayed, 2_100);
        assert_eq!(found(&store, "f", 0..3_000), 2_100);
    }
}

#[test]
fn an_idle_server_trims_its_kept_log_even_if_a_clock_dated_it_in_the_future() {
    for first_start in [0, 10_000] {
        let disk = SimulatedDisk::new();
        let store = open_at(&disk, first_start);
        create_with(&store, "f", &strict(1_000), 0..10);
        store.close().unwrap();

        let store = open_at(&disk, 5);
        store.checkpoint_if_due();
        assert!(!paths(&disk, "kept/").is_empty());
        store.set_log_retention(Duration::from_millis(1));
        wait_until(|| {
            store.checkpoint_if_due();
            paths(&disk, "kept/").is_empty()
        });
        assert_eq!(store.disk_counts().unwrap().snapshots, 0);
    }
}
