//! A disk that the store itself has filled.

use super::rebuilds::{lagging, rebuild, refusal};
use super::*;

const CAPACITY: usize = 200_000;

fn open_small(disk: &SimulatedDisk, options: DiskOptions) -> Store {
    disk.set_capacity(CAPACITY);
    let options = DiskOptions { log_file_bytes: 10_000, reserve_bytes: 8_000, ..options };
    try_open(disk, options).unwrap()
}

/// Renews some keys until the log has no room for even one.
fn fill_disk(store: &Store, name: &str) {
    for keys in [0..100, 0..1] {
        let mut results = std::iter::repeat_with(|| insert(store, name, keys.clone())).take(10_000);
        assert!(matches!(results.find_map(Result::err), Some(Error::Disk { full: true, .. })));
    }
}

#[test]
fn the_kept_log_gives_way_and_a_rebuild_that_needed_it_is_refused() {
    let disk = SimulatedDisk::new();
    let options =
        DiskOptions { log_retention: HOUR, snapshot_log_bytes: Some(20_000), ..Default::default() };
    let store = open_small(&disk, options);
    store.create("f", &strict(2_000)).unwrap();
    for round in 0..1_000 {
        let first = round % 20 * 100;
        insert(&store, "f", first..first + 100).unwrap();
        store.checkpoint_if_due();
    }
    assert_eq!(store.problems(), []);
    assert!(folder(&disk).list("kept").unwrap().len() > 5, "only what had to go has gone");
    assert!(refusal(rebuild(&store, &lagging(HOUR), 0..2_000)).contains("reaches back only"));
    assert_eq!(found(&after_power_cut(store, &disk), "f", 0..3_000), 2_000);
}

#[test]
fn a_log_that_fills_the_disk_is_replaced_by_a_snapshot_that_fits_in_the_reserve() {
    let disk = SimulatedDisk::new();
    let store = open_small(&disk, DiskOptions { log_retention: HOUR, ..Default::default() });
    store.create("f", &strict(200)).unwrap();
    for _ in 0..2 {
        fill_disk(&store, "f");
        store.checkpoint_if_due();
        insert(&store, "f", 100..110).unwrap();
    }
    assert_eq!(found(&after_power_cut(store, &disk), "f", 0..200), 110);
}

#[test]
fn a_clear_or_a_drop_frees_a_disk_that_has_no_room_for_a_snapshot() {
    type Change = fn(&Store, &str) -> Result<(), Error>;
    let changes: [Change; 2] = [|store, name| store.clear(name).map(drop), Store::drop_filter];
    // The busy filter has all the log. The idle one has a snapshot, whose room the busy one needs.
    let cases = [("busy", false), ("idle", false), ("idle", true)];
    for (change, (name, restarts)) in
        changes.into_iter().flat_map(|it| cases.map(|case| (it, case)))
    {
        let disk = SimulatedDisk::new();
        let mut store = open_small(&disk, DiskOptions::default());
        create_with(&store, "idle", &strict(6_000), 0..100);
        store.checkpoint().unwrap();
        store.create("busy", &strict(4_000)).unwrap();
        fill_disk(&store, "busy");
        if restarts {
            drop(store);
            store = open_small(&disk, DiskOptions::default());
            fill_disk(&store, "busy");
        }
        // This spends the reserve in vain, and inserts must not take its space.
        store.checkpoint_if_due();
        assert!(store.checkpoint().is_err());
        fill_disk(&store, "busy");

        change(&store, name).unwrap();
        let other = if name == "busy" { "idle" } else { "busy" };
        insert(&store, other, 100..3_000).unwrap();
        let store = after_power_cut(store, &disk);
        assert_eq!(found(&store, other, 0..4_000), 3_000);
        assert!(!present(&store, name, 0..100).is_ok_and(|keys| !keys.is_empty()));
        assert!(folder(&disk).verify().unwrap().is_sound());
    }
}

#[test]
fn files_that_a_crash_left_after_a_checkpoint_do_not_keep_the_disk_full() {
    let disk = SimulatedDisk::new();
    let store = open_small(&disk, DiskOptions::default());
    store.create("f", &strict(200)).unwrap();
    fill_disk(&store, "f");
    let mut files = disk.files();
    store.checkpoint_if_due();
    drop(store);
    files.extend(disk.files());
    files.remove(crate::store::local::folder::RESERVE);

    let store = open_small(&SimulatedDisk::holding(&files), DiskOptions::default());
    fill_disk(&store, "f");
    store.checkpoint_if_due();
    insert(&store, "f", 100..110).unwrap();
}

#[test]
fn a_drop_frees_its_snapshot_at_once_where_only_the_reserve_has_no_room() {
    let disk = SimulatedDisk::new();
    let store = open_small(&disk, DiskOptions::default());
    create_with(&store, "idle", &strict(6_000), 0..100);
    store.checkpoint().unwrap();
    store.create("busy", &strict(200)).unwrap();
    drop(store);
    let mut files = disk.files();
    files.remove(crate::store::local::folder::RESERVE);

    let disk = SimulatedDisk::holding(&files);
    let store = open_small(&disk, DiskOptions::default());
    disk.set_capacity(files.values().map(Vec::len).sum::<usize>() + 4_000);
    fill_disk(&store, "busy");
    store.drop_filter("idle").unwrap();
    insert(&store, "busy", 0..100).unwrap();
}
