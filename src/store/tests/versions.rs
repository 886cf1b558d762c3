//! A file is of format version 2 only while it has slots, so that release 0.1 opens any other.

use super::rebuilds::{forced, rebuild};
use super::*;

/// The version of each file under `prefix`, in the order of their paths.
fn versions(disk: &SimulatedDisk, prefix: &str) -> Vec<u8> {
    let files = disk.files().into_iter();
    files.filter(|(path, _)| path.starts_with(prefix)).map(|(_, bytes)| bytes[8]).collect()
}

#[track_caller]
fn assert_all_version_1(disk: &SimulatedDisk) {
    for prefix in ["manifest", "log/", "snapshots/"] {
        assert_eq!(versions(disk, prefix).into_iter().max(), Some(1), "{prefix}");
    }
}

#[test]
fn a_folder_is_of_version_2_only_until_the_checkpoint_after_its_last_slots() {
    let (disk, store) = holding("bloom", &windowed(100, Layout::Bloom), 0..10);
    store.checkpoint().unwrap();
    insert(&store, "bloom", 10..20).unwrap();
    assert_all_version_1(&disk);

    create_with(&store, "f", &windowed(100, Layout::Slots), 0..10);
    let all = || ["manifest", "log/0", "snapshots/"].map(|prefix| versions(&disk, prefix));
    assert_eq!(all(), [vec![1], vec![1, 2], vec![1, 2]]);
    store.checkpoint().unwrap();
    insert(&store, "f", 10..20).unwrap();
    assert_eq!(all(), [vec![2], vec![1], vec![1, 2]]);
    store.update("f", Update { shards: Some(2), ..Update::default() }).unwrap();
    assert_eq!(versions(&disk, "log/0"), [1, 2]);

    let store = after_power_cut(store, &disk);
    assert_eq!(["bloom", "f"].map(|name| found(&store, name, 0..30)), [20; 2]);
    rebuild(&store, &RebuildOptions { layout: Some(Layout::Bloom), ..forced() }, 0..20).unwrap();
    store.checkpoint().unwrap();
    assert_all_version_1(&disk);
}

#[test]
fn a_union_that_brings_slots_into_a_bloom_filter_makes_its_snapshot_version_2() {
    let (disk, store) = holding("bloom", &windowed(100, Layout::Bloom), 0..10);
    create_with(&store, "slots", &windowed(100, Layout::Slots), 10..20);
    store.merge("bloom", MergeOp::Union, &["slots".into()]).unwrap();
    store.drop_filter("slots").unwrap();
    store.checkpoint().unwrap();
    assert_eq!(versions(&disk, "snapshots/"), [2]);
    assert_eq!(found(&after_power_cut(store, &disk), "bloom", 0..30), 20);
}

#[test]
fn a_record_that_recovery_writes_again_goes_to_a_file_of_its_version() {
    let (disk, store) = holding("bloom", &strict(100), 0..10);
    let stale_head = disk.files()["log/head"].clone();
    store.create("f", &windowed(100, Layout::Slots)).unwrap();
    // With this head, nothing says that the last record was synced.
    let mut files = disk.files();
    files.insert("log/head".into(), stale_head);

    let disk = SimulatedDisk::holding(&files);
    let store = open(&disk);
    assert_eq!((layout_of(&store, "f"), versions(&disk, "log/0")), (Layout::Slots, vec![1, 2]));
}
