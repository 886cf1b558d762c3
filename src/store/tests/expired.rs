//! A start whose clock is ahead, and the keys that come back once it is corrected.

use super::rebuilds::{forced, rebuild, refusal};
use super::removals::{forget, keys_of, remove, see};
use super::*;

/// `f` and `g` keep keys for four hours. Each has 0..10 in its snapshot, and 10..20 in the log.
fn stopped_disk() -> SimulatedDisk {
    let (disk, store) = new_store();
    for name in ["f", "g"] {
        create_with(&store, name, &strict(1_000).with_retention(4 * HOUR), 0..10);
    }
    store.checkpoint().unwrap();
    for name in ["f", "g"] {
        insert(&store, name, 10..20).unwrap();
    }
    disk
}

fn doubt(store: &Store) -> Option<String> {
    let mut problems = store.problems().into_iter();
    problems.find(|(kind, _)| *kind == ProblemKind::WindowExpiredAtStart).map(|(_, it)| it.reason)
}

fn is_set_aside(disk: &SimulatedDisk) -> bool {
    !paths(disk, "expired").is_empty()
}

#[test]
fn a_corrected_restart_has_the_keys_from_before_the_wrong_one_and_from_during_it() {
    let disk = stopped_disk();
    for keys in [20..30, 30..40] {
        let wrong = open_later(&disk, 48);
        assert_eq!(found(&wrong, "f", 0..20), 0);
        assert!(doubt(&wrong).unwrap().contains("Correct the clock within 5h"));
        insert(&wrong, "f", keys).unwrap();
        wrong.checkpoint().unwrap();
        drop(wrong);
        disk.lose_unsynced(&mut fastrand::Rng::with_seed(1));
    }
    let corrected = open(&disk);
    assert_eq!((found(&corrected, "f", 0..50), found(&corrected, "g", 0..50)), (40, 20));
    assert!(doubt(&corrected).is_none() && !is_set_aside(&disk));
    assert_eq!(found(&after_power_cut(corrected, &disk), "f", 0..50), 40);
}

#[test]
fn the_keys_come_back_without_a_restart_but_not_into_a_filter_that_was_emptied() {
    let disk = stopped_disk();
    let store = open_later(&disk, 48);
    store.clear("g").unwrap();
    jump_to(&store, 0);
    store.checkpoint_if_due();
    assert_eq!((found(&store, "f", 0..50), found(&store, "g", 0..50)), (20, 0));
    assert!(doubt(&store).is_none() && !is_set_aside(&disk));
}

#[test]
fn the_keys_come_back_under_their_salts_but_for_those_removed_before_or_meanwhile() {
    let disk = stopped_disk();
    let store = open(&disk);
    ["u", "v"].into_iter().for_each(|scope| drop(see(&store, scope, 0..5)));
    forget(&store, "u").unwrap();
    see(&store, "u", 5..7);
    remove(&store, "", 0..5).unwrap();
    drop(store);

    let wrong = open_later(&disk, 48);
    wrong.maintain();
    see(&wrong, "u", 7..9);
    forget(&wrong, "v").unwrap();
    remove(&wrong, "", 5..18).unwrap();
    let dropping = RebuildOptions { drop_removals: true, ..forced() };
    assert!(refusal(rebuild(&wrong, &dropping, 0..1)).contains("its removals must stay"));
    wrong.checkpoint().unwrap();
    drop(wrong);
    let corrected = open(&disk);
    assert_eq!(
        ["", "u", "v"].map(|it| keys_of(&corrected, it)),
        [vec![18, 19], vec![5, 6, 7, 8], vec![]]
    );
    drop(corrected);

    // After a real stop, the entries go once the files that were set aside have.
    drop(open_later(&disk, 100));
    let store = open_later(&disk, 106);
    store.maintain();
    assert_eq!(store.catalog.get("f").unwrap().filter.stats(store.now()).removal_bytes, 0);
}

#[test]
fn a_part_of_a_window_is_kept_too_but_raises_no_alarm() {
    let disk = stopped_disk();
    insert(&open_later(&disk, 3), "f", 20..30).unwrap();
    open_later(&disk, 3).drop_filter("g").unwrap();
    let wrong = open_later(&disk, 6);
    assert_eq!((found(&wrong, "f", 0..50), doubt(&wrong)), (10, None));
    drop(wrong);
    assert_eq!(found(&open_later(&disk, 3), "f", 0..50), 30);
}

#[test]
fn after_a_real_stop_the_files_go_when_the_stated_time_is_over() {
    let disk = stopped_disk();
    drop(open_later(&disk, 48));
    assert!(doubt(&open_later(&disk, 52)).is_some() && is_set_aside(&disk));
    assert!(doubt(&open_later(&disk, 54)).is_none() && !is_set_aside(&disk));
}

#[test]
fn keys_that_cannot_come_back_stop_the_start() {
    let disk = stopped_disk();
    drop(open_later(&disk, 48));
    let mut files = disk.files();
    let is_kept_snapshot = |path: &str| path.starts_with("expired") && path.contains("/f@");
    files.iter_mut().find(|(path, _)| is_kept_snapshot(path)).unwrap().1.truncate(200);
    let refusal = try_open(&SimulatedDisk::holding(&files), DiskOptions::default()).err().unwrap();
    assert!(refusal.to_string().contains("give them up by removing /data/expired/"), "{refusal}");
}

#[test]
fn a_clock_that_is_corrected_only_in_part_keeps_the_files_and_the_alarm() {
    let disk = stopped_disk();
    drop(open_later(&disk, 48));
    assert!(doubt(&open_later(&disk, 6)).is_some());
    assert_eq!(found(&open(&disk), "f", 0..50), 20);
}

#[test]
fn the_stated_time_begins_again_after_a_correction_that_leaves_a_real_stop() {
    let disk = stopped_disk();
    drop(open_later(&disk, 48_000));
    assert!(doubt(&open_later(&disk, 6)).is_some());
    assert!(doubt(&open_later(&disk, 12)).is_none() && !is_set_aside(&disk));
}

#[test]
fn a_correction_that_comes_later_than_the_error_is_long_brings_keys_back() {
    let disk = stopped_disk();
    insert(&open_later(&disk, 3), "f", 20..30).unwrap();
    // The first start expires 0..20, and 20..30 have expired by the second.
    drop(open_later(&disk, 5));
    let store = open_later(&disk, 9);
    assert_eq!(found(&store, "f", 20..30), 0);
    insert(&store, "f", 30..40).unwrap();
    store.close().unwrap();
    drop(store);
    // Only the first start's folder is left to bring them back.
    let mut files = disk.files();
    let first = files.keys().find(|path| path.starts_with("expired")).unwrap().clone();
    let first = &first[..=first.match_indices('/').nth(1).unwrap().0];
    files.retain(|path, _| !path.starts_with("expired") || path.starts_with(first));
    assert_eq!(found(&open_later(&SimulatedDisk::holding(&files), 6), "f", 20..40), 20);
}

#[test]
fn a_corrected_start_with_too_little_memory_loses_nothing() {
    let disk = stopped_disk();
    let reserved = open_later(&disk, 48).budget.used_bytes();
    // Neither filter fits; and then both do, but not the keys that are to come back.
    assert!(present(&open_within(&disk, 100).unwrap(), "f", 0..50).is_err());
    assert!(open_within(&disk, reserved).err().unwrap().to_string().contains("budget"));
    // There is room to bring back one filter at a time.
    let store = open_within(&disk, reserved + reserved / 4).unwrap();
    assert_eq!((found(&store, "f", 0..50), found(&store, "g", 0..50)), (20, 20));
}

#[test]
fn files_that_cannot_be_set_aside_outlast_a_stop() {
    let is_tried = (0..20).any(|after| {
        let disk = stopped_disk();
        disk.set_fault(Some(Fault { after, count: 1, error: Some(ErrorKind::PermissionDenied) }));
        let store = open_after(&disk, DiskOptions::default(), millis(48 * HOUR));
        let is_unkept =
            |store: &Store| doubt(store).is_some_and(|it| it.contains("cannot be kept"));
        let Some(store) = store.ok().filter(is_unkept) else { return false };
        store.maintain();
        store.close().unwrap();
        drop(store);
        assert_eq!(found(&open(&disk), "f", 0..50), 20);
        true
    });
    assert!(is_tried);
}
