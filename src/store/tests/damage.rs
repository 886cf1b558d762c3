//! Whatever is done to a data folder, each filter gives right answers or none.

use std::collections::BTreeMap;

use super::*;
use crate::filter::format::Format;

type Files = BTreeMap<String, Vec<u8>>;

const KEYS: Range<u64> = 0..60;

/// The filters of `sample`, and their keys.
const EXPECTED: [(&str, Range<u64>); 5] =
    [("idle", 0..5), ("busy", 5..20), ("cleared", 25..30), ("late", 30..35), ("merged", 0..5)];

/// A folder with a checkpoint behind it, and every kind of record in several log files since.
fn sample(shut_down: bool) -> Files {
    let disk = SimulatedDisk::new();
    let store =
        try_open(&disk, DiskOptions { log_file_bytes: 400, ..DiskOptions::default() }).unwrap();
    for (name, keys) in [("idle", 0..5), ("busy", 5..10), ("cleared", 20..25), ("dropped", 40..45)]
    {
        create_with(&store, name, &strict(20), keys);
    }
    store.checkpoint().unwrap();
    insert(&store, "busy", 10..15).unwrap();
    store.clear("cleared").unwrap();
    store.create("late", &strict(20)).unwrap();
    insert(&store, "cleared", 25..30).unwrap();
    store.drop_filter("dropped").unwrap();
    store.update("late", Update { no_grow: Some(true), ..Update::default() }).unwrap();
    insert(&store, "late", 30..35).unwrap();
    store.create("merged", &strict(20)).unwrap();
    store.merge("merged", MergeOp::Union, &["idle".into()]).unwrap();
    insert(&store, "busy", 15..20).unwrap();
    if shut_down {
        store.close().unwrap();
    }
    disk.files()
}

/// Checks the answers, and returns the filters that give none.
fn unavailable(store: &Store, case: &str) -> Vec<&'static str> {
    assert!(store.catalog.get("dropped").is_err(), "{case}");
    let refuses = |(name, keys): &(&str, Range<u64>)| match present(store, name, KEYS) {
        Err(Error::Unavailable { .. }) => true,
        answers => {
            assert_eq!(answers, Ok(keys.clone().collect()), "{name}, with {case}");
            false
        }
    };
    EXPECTED.into_iter().filter(refuses).map(|(name, _)| name).collect()
}

/// The damage must also be what `verify` says, and must outlast a checkpoint and a restart.
fn check(files: &Files, case: &str) -> Vec<&'static str> {
    let disk = SimulatedDisk::holding(files);
    let verification = folder(&disk).verify().unwrap();
    let store = open(&disk);
    let names = unavailable(&store, case);
    for filter in verification.filters {
        let is_refused = store.catalog.get(&filter.name).is_err();
        assert_eq!(filter.unavailable.is_some(), is_refused, "{case}");
    }
    store.checkpoint().unwrap();
    assert_eq!(unavailable(&after_power_cut(store, &disk), case), names, "{case}");
    names
}

fn changed(files: &Files, path: &str, change: impl FnOnce(&mut Vec<u8>)) -> Files {
    let mut files = files.clone();
    change(files.get_mut(path).unwrap());
    files
}

fn path_of(files: &Files, prefix: &str) -> String {
    files.keys().find(|path| path.starts_with(prefix)).unwrap().clone()
}

fn newest_log(files: &Files) -> String {
    files.keys().rfind(|path| path.ends_with(".log")).unwrap().clone()
}

fn flip_last_byte(files: &Files, path: &str) -> Files {
    changed(files, path, |bytes| *bytes.last_mut().unwrap() ^= 1)
}

fn check_every_cut_flip_and_loss(files: &Files) {
    assert_eq!(check(files, "no damage"), [""; 0]);
    let mut refusals = 0;
    for (path, bytes) in files {
        for place in 0..bytes.len() {
            let cut = changed(files, path, |bytes| bytes.truncate(place));
            refusals += check(&cut, &format!("{path} cut at {place}")).len();
            let flipped = changed(files, path, |bytes| bytes[place] ^= 1 << (place % 8));
            refusals += check(&flipped, &format!("{path} flipped at {place}")).len();
        }
        let mut without = files.clone();
        without.remove(path);
        refusals += check(&without, &format!("{path} missing")).len();
    }
    assert!(refusals > 1000);
}

#[test]
fn any_cut_flip_or_missing_file_after_a_shutdown_gives_right_answers_or_none() {
    check_every_cut_flip_and_loss(&sample(true));
}

#[test]
fn any_cut_flip_or_missing_file_after_a_kill_gives_right_answers_or_none() {
    let files = sample(false);
    assert!(files.keys().filter(|path| path.ends_with(".log")).count() >= 3);
    check_every_cut_flip_and_loss(&files);
}

#[test]
fn damage_touches_only_the_filters_that_it_can() {
    let files = sample(false);
    let flipped = |prefix: &str| flip_last_byte(&files, &path_of(&files, prefix));
    assert_eq!(check(&flipped("snapshots/idle"), "a snapshot"), ["idle"]);
    assert_eq!(check(&flipped(&newest_log(&files)), "an insert's hashes"), ["busy"]);
    assert_eq!(check(&flipped("snapshots/cleared"), "a useless file"), [""; 0]);
    let manifest = changed(&files, "manifest", |bytes| bytes[40] ^= 1);
    assert_eq!(check(&manifest, "half the manifest"), [""; 0]);
    // The first record's frame. What was cleared or created later does not depend on it.
    let frame = changed(&files, &path_of(&files, "log/0"), |bytes| bytes[60] ^= 1);
    assert_eq!(check(&frame, "a frame"), ["idle", "busy"]);
}

#[test]
fn a_torn_tail_is_cut_and_the_log_goes_on() {
    let files = sample(false);
    let torn = changed(&files, &newest_log(&files), |bytes| bytes.extend([7; 100]));
    let disk = SimulatedDisk::holding(&torn);
    let verification = folder(&disk).verify().unwrap();
    assert_eq!((verification.is_sound(), verification.torn_bytes), (true, 100));
    let store = open(&disk);
    insert(&store, "idle", 100..110).unwrap();
    let store = after_power_cut(store, &disk);
    assert_eq!(unavailable(&store, "a torn tail").len(), 0);
    assert_eq!(found(&store, "idle", 100..110), 10);
}

#[test]
fn later_records_prove_damage_where_the_head_is_lost() {
    let (disk, store) = holding("seen", &strict(20), 0..5);
    let log = newest_log(&disk.files());
    let first_insert_end = disk.files()[&log].len();
    insert(&store, "seen", 5..10).unwrap();
    let mut files = changed(&disk.files(), &log, |bytes| bytes[first_insert_end - 1] ^= 1);
    files.remove("log/head");
    let store = open(&SimulatedDisk::holding(&files));
    assert!(matches!(present(&store, "seen", KEYS), Err(Error::Unavailable { .. })));
}

#[test]
fn restore_clear_and_drop_get_an_operator_out_and_the_damaged_file_is_kept() {
    let whole = sample(false);
    let backup = exported(&open(&SimulatedDisk::holding(&whole)), "busy").unwrap();
    for path in [path_of(&whole, "snapshots/busy"), newest_log(&whole)] {
        for (way_out, keys) in [("restore", Some(15)), ("clear", Some(0)), ("drop", None)] {
            let files = flip_last_byte(&whole, &path);
            let disk = SimulatedDisk::holding(&files);
            let store = open(&disk);
            for refusal in
                [store.create("busy", &strict(20)).err(), insert(&store, "busy", 0..1).err()]
            {
                let message = refusal.unwrap().to_string();
                assert!(message.contains(&path), "{message}");
                assert!(message.contains("bloomgate restore busy"), "{message}");
            }
            match way_out {
                "restore" => drop(store.restore("busy", true, &backup[..]).unwrap()),
                "clear" => drop(store.clear("busy").unwrap()),
                _ => store.drop_filter("busy").unwrap(),
            }
            let store = after_power_cut(store, &disk);
            let count = present(&store, "busy", KEYS).ok().map(|keys| keys.len());
            assert_eq!(count, keys, "{way_out}");
            store.checkpoint().unwrap();
            drop(after_power_cut(store, &disk));
            assert!(folder(&disk).verify().unwrap().is_sound());
            let kept = disk.files().into_iter().filter(|(_, bytes)| *bytes == files[&path]);
            let kept: Vec<_> = kept.map(|(path, _)| path).collect();
            assert_eq!(kept, [format!("damaged/{}", path.split_once('/').unwrap().1)]);
        }
    }
}

#[test]
fn putting_a_good_file_back_mends_a_filter_even_after_checkpoints() {
    let whole = sample(false);
    for path in [path_of(&whole, "snapshots/busy"), path_of(&whole, "log/0")] {
        let mut files = whole.clone();
        files.remove(&path);
        let disk = SimulatedDisk::holding(&files);
        let store = open(&disk);
        assert!(unavailable(&store, &path).contains(&"busy"));
        store.create("other", &strict(2000)).unwrap();
        for round in 0..5 {
            insert(&store, "other", round * 100..(round + 1) * 100).unwrap();
            store.checkpoint().unwrap();
        }
        // Only the log that the damaged filters need is kept, and the newest file.
        let logs = |files: &Files| files.keys().filter(|path| path.ends_with(".log")).count();
        assert!(logs(&disk.files()) <= logs(&files) + 1);

        let mut files = disk.files();
        files.insert(path.clone(), whole[&path].clone());
        let disk = SimulatedDisk::holding(&files);
        let store = open(&disk);
        insert(&store, "busy", 100..110).unwrap();
        let store = after_power_cut(store, &disk);
        assert_eq!(unavailable(&store, &path), [""; 0]);
        assert_eq!((found(&store, "busy", 100..110), found(&store, "other", 0..500)), (10, 500));
    }
}

#[test]
fn a_lost_newest_log_file_can_be_put_back_if_nothing_has_changed_since() {
    let whole = sample(false);
    let mut files = whole.clone();
    files.remove(&newest_log(&whole));
    let disk = SimulatedDisk::holding(&files);
    let store = open(&disk);
    assert_eq!(unavailable(&store, "no newest log").len(), EXPECTED.len());
    store.close().unwrap();
    assert_eq!(disk.files(), files);
}

#[test]
fn a_file_from_another_folder_or_an_earlier_time_is_damage() {
    let (files, foreign) = (sample(false), sample(false));
    let log = path_of(&files, "log/0");
    let mixed = changed(&files, &log, |bytes| *bytes = foreign[&log].clone());
    assert!(check(&mixed, "a foreign log").contains(&"busy"));
    let empty = path_of(&files, "snapshots/merged");
    let full = files.keys().rfind(|path| path.contains("merged")).unwrap();
    let swapped = changed(&files, full, |bytes| *bytes = files[&empty].clone());
    let swapped = changed(&swapped, &empty, |bytes| *bytes = files[full].clone());
    assert_eq!(check(&swapped, "an earlier snapshot"), ["merged"]);
}

#[test]
fn a_newer_format_is_refused_by_name_and_nothing_is_touched() {
    let whole = sample(false);
    let snapshot = path_of(&whole, "snapshots/idle");
    for path in ["manifest".into(), "log/head".into(), newest_log(&whole), snapshot] {
        let magic = whole[&path][..8].try_into().unwrap();
        let newer = Format { name: "", magic, version: 7, body_bytes_max: 0 };
        let files = changed(&whole, &path, |bytes| *bytes = newer.seal(7, &[0; 99]));
        let disk = SimulatedDisk::holding(&files);
        let message = try_open(&disk, DiskOptions::default()).err().unwrap().to_string();
        assert!(message.contains(&path) && message.contains("format version 7"), "{message}");
        assert_eq!(disk.files(), files);
    }
}

#[test]
fn a_filter_that_does_not_fit_the_budget_waits_for_a_larger_one() {
    let (disk, store) = new_store();
    for (name, capacity) in [("large", 100_000), ("small", 100)] {
        create_with(&store, name, &strict(capacity), 0..50);
    }
    drop(store);
    for round in 0..2 {
        let store = open_within(&disk, 10_000).unwrap();
        assert!(present(&store, "large", KEYS).unwrap_err().to_string().contains("--max-memory"));
        for key in 50..60 {
            insert(&store, "small", key..key + 1).unwrap();
            store.checkpoint().unwrap();
        }
        drop(store);
        // With room again it serves, until it is killed.
        let store = open(&disk);
        assert_eq!(["large", "small"].map(|name| found(&store, name, KEYS)), [50 + 10 * round, 60]);
        insert(&store, "large", 50..60).unwrap();
    }
}

#[test]
fn each_damaged_file_that_has_had_a_name_is_kept_once() {
    let whole = sample(true);
    for path in [path_of(&whole, "snapshots/busy"), "log/head".into()] {
        let mut files = whole.clone();
        for length in [10, 10, 20] {
            files.insert(path.clone(), whole[&path][..length].to_vec());
            let disk = SimulatedDisk::holding(&files);
            insert(&open(&disk), "idle", 0..1).unwrap();
            files = disk.files();
        }
        let kept = files.iter().filter(|(path, _)| path.starts_with("damaged/"));
        assert_eq!(kept.map(|(_, bytes)| bytes.len()).collect::<Vec<_>>(), [10, 20], "{path}");
    }
}

#[test]
fn a_damaged_file_is_still_kept_after_a_power_cut() {
    let whole = sample(true);
    let files = flip_last_byte(&whole, &path_of(&whole, "snapshots/busy"));
    for seed in 0..10 {
        let disk = SimulatedDisk::holding(&files);
        let store = open(&disk);
        store.drop_filter("busy").unwrap();
        store.close().unwrap();
        disk.lose_unsynced(&mut fastrand::Rng::with_seed(seed));
        assert!(!paths(&disk, "damaged/busy").is_empty(), "seed {seed}");
    }
}
