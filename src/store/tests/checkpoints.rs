//! What checkpoints write and let go, and what time does across a restart.

use super::*;
use crate::bloom::Key;

fn disk_bytes(disk: &SimulatedDisk) -> usize {
    disk.files().values().map(Vec::len).sum()
}

fn always_due(disk: &SimulatedDisk) -> Store {
    let snapshot_every = Some(Duration::from_nanos(1));
    try_open(disk, DiskOptions { snapshot_every, ..DiskOptions::default() }).unwrap()
}

fn four_hours() -> Spec {
    strict(1000).with_retention(4 * HOUR)
}

#[test]
fn only_filters_that_have_changed_are_written() {
    let (disk, store) = new_store();
    let written = |store: &Store| {
        store.checkpoint().map(|report| (report.filters_written, report.filters_unchanged))
    };
    for name in ["a", "b", "c"] {
        create_with(&store, name, &strict(100), 0..10);
    }
    assert_eq!((written(&store), written(&store)), (Ok((3, 0)), Ok((0, 3))));
    insert(&store, "a", 10..20).unwrap();
    store.clear("b").unwrap();
    let store = after_power_cut(store, &disk);
    assert_eq!(written(&store), Ok((2, 1)));
    let store = after_power_cut(store, &disk);
    assert_eq!(["a", "b", "c"].map(|name| found(&store, name, 0..20)), [20, 0, 10]);
}

#[test]
fn disk_use_stays_bounded_under_endless_inserts_restores_and_drops() {
    let disk = SimulatedDisk::new();
    let options = DiskOptions { snapshot_log_bytes: Some(50_000), ..DiskOptions::default() };
    let store = try_open(&disk, options).unwrap();
    store.create("seen", &strict(1000)).unwrap();
    let file = exported(&store, "seen").unwrap();
    for round in 0..600 {
        if round < 300 {
            insert(&store, "seen", 0..1000).unwrap();
        } else {
            store.restore("other", false, &file[..]).unwrap();
            store.drop_filter("other").unwrap();
        }
        store.checkpoint_if_due();
        assert!(disk_bytes(&disk) < 70_000, "round {round}: {}", disk_bytes(&disk));
    }
}

#[test]
fn the_schedule_takes_a_checkpoint_only_if_something_has_changed() {
    let store = always_due(&SimulatedDisk::new());
    store.create("seen", &strict(100)).unwrap();
    (0..3).for_each(|_| store.checkpoint_if_due());
    assert_eq!(store.disk_counts().unwrap().snapshots, 1);
}

#[test]
fn failed_checkpoints_leave_nothing_behind_and_the_next_one_writes_everything() {
    let (disk, store) = new_store();
    for name in ["a", "b"] {
        create_with(&store, name, &strict(100), 0..10);
    }
    let before = paths(&disk, "snapshots");
    // The disk fills up once the first snapshot has been written.
    let filling = disk.clone();
    disk.before_next_sync("snapshots", move || {
        filling.set_fault(Some(Fault { after: 4, count: 1, error: Some(ErrorKind::StorageFull) }))
    });
    assert!(store.checkpoint().is_err());
    assert_eq!(paths(&disk, "snapshots"), before);
    assert_eq!(store.problems()[0].0, ProblemKind::SnapshotFailing);
    assert_eq!(store.checkpoint().unwrap().filters_written, 2);
    assert_eq!(store.problems(), []);
}

#[test]
fn windows_are_right_after_any_downtime() {
    for shut_down in [false, true] {
        let disk = SimulatedDisk::new();
        for (hours, keys) in [(0, 0..10), (2, 10..20)] {
            let store = open_later(&disk, hours);
            create_with(&store, "seen", &four_hours(), keys);
            if shut_down {
                store.close().unwrap();
            }
        }
        for (hours, expected) in [(3, 0..20), (5, 10..20), (7, 20..20), (9000, 20..20)] {
            let store = open_later(&SimulatedDisk::holding(&disk.files()), hours);
            let keys = present(&store, "seen", 0..20);
            assert_eq!(keys, Ok(expected.collect()), "{hours} hours later");
            insert(&store, "seen", 20..30).unwrap();
            assert_eq!(found(&store, "seen", 20..30), 10);
        }
    }
}

#[test]
fn no_jump_of_the_clock_expires_a_key_early_across_a_restart() {
    // After the restart the clock either has stayed where it jumped to, or has been put back.
    for (jump, restart) in [(100, 100), (100, 0), (-100, -100), (-100, 0)] {
        for checkpoints in 0..3 {
            let (disk, store) = holding("seen", &four_hours(), 0..10);
            store.checkpoint().unwrap();
            insert(&store, "seen", 10..20).unwrap();
            jump_to(&store, jump * millis(HOUR));
            store.maintain();
            for (nth, keys) in [20..30, 30..40].into_iter().enumerate() {
                insert(&store, "seen", keys).unwrap();
                if nth < checkpoints {
                    store.checkpoint().unwrap();
                }
            }
            drop(store);

            let case = format!("jump {jump}, restart at {restart}, {checkpoints} checkpoints");
            let store = open_later(&disk, restart);
            store.close().unwrap();
            assert_eq!(found(&open_later(&disk, restart + 3), "seen", 0..40), 40, "{case}");
            assert_eq!(found(&open_later(&disk, 300), "seen", 0..40), 0, "{case}");
        }
    }
}

#[test]
fn checkpoints_cut_short_by_crashes_do_not_pile_up() {
    let (disk, mut store) = new_store();
    store.create("seen", &strict(100)).unwrap();
    for key in 0..5 {
        insert(&store, "seen", key..key + 1).unwrap();
        let dying = disk.clone();
        disk.before_next_sync("manifest.tmp", move || dying.halt());
        assert!(store.checkpoint().is_err());
        store = after_power_cut(store, &disk);
        assert_eq!(paths(&disk, "snapshots").len(), 1);
    }
    assert_eq!(found(&store, "seen", 0..5), 5);
}

#[test]
fn a_token_holds_across_a_restart_but_not_on_another_folder_or_an_older_copy() {
    let (disk, store) = new_store();
    store.create("seen", &strict(100)).unwrap();
    let older = disk.files();
    let token = insert(&store, "seen", 0..10).unwrap();
    assert_eq!(after_power_cut(store, &disk).check_tokens(&token), Ok(()));
    for other in [SimulatedDisk::new(), SimulatedDisk::holding(&older)] {
        assert_eq!(open(&other).check_tokens(&token), Err(Error::TokenNotReached));
    }
}

#[test]
fn a_batch_of_120_keys_takes_under_ten_bytes_a_key_in_the_log() {
    let (disk, store) = new_store();
    store.create("seen", &strict(1000)).unwrap();
    let before = disk_bytes(&disk);
    insert(&store, "seen", 0..120).unwrap();
    assert_eq!(disk_bytes(&disk) - before, 1024);
}

#[test]
fn keys_that_expire_on_an_idle_server_leave_the_disk_with_the_next_snapshot() {
    let second = Duration::from_secs(1);
    let on_disk = |disk: &SimulatedDisk| {
        let name = folder(disk).snapshots().unwrap().pop().unwrap();
        let (file, _) = folder(disk).read(&name.path(), 1 << 20).unwrap().unwrap();
        let long_ago = Now::at(std::time::UNIX_EPOCH);
        Filter::read_from(&file[..], &MemoryBudget::unlimited(), long_ago).unwrap().contains(1_u64)
    };
    let disk = SimulatedDisk::new();
    let store = always_due(&disk);
    let spec = strict(100).with_retention(2 * second).with_rotate_every(second);
    create_with(&store, "seen", &spec, 0..10);
    store.checkpoint_if_due();
    assert!(on_disk(&disk));

    wait_until(|| {
        store.maintain();
        found(&store, "seen", 0..10) == 0
    });
    (0..3).for_each(|_| store.checkpoint_if_due());
    assert!(!on_disk(&disk));
    assert_eq!(store.disk_counts().unwrap().snapshots, 2);
}

#[test]
fn so_do_keys_that_expired_while_it_was_down() {
    let (disk, store) = holding("seen", &four_hours(), 0..10);
    store.close().unwrap();
    let hash = 1_u64.hash_with(store.catalog.get("seen").unwrap().filter.hasher).0.to_le_bytes();
    let is_sampled = || {
        let files = disk.files().into_iter().filter(|(path, _)| path.starts_with("snapshots"));
        files.flat_map(|(_, bytes)| bytes).collect::<Vec<_>>().windows(8).any(|it| it == hash)
    };
    assert!(is_sampled());

    open_later(&disk, 6).checkpoint().unwrap();
    assert!(!is_sampled());
    let mut files = disk.files();
    files.retain(|path, _| !path.starts_with("expired"));
    assert_eq!(found(&open(&SimulatedDisk::holding(&files)), "seen", 0..10), 0);
}
