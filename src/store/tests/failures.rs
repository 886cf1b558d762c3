//! A disk that is full, failing or slow, and callers that give up.

use futures_util::FutureExt;

use super::*;
use crate::limits::BATCH_KEYS_MAX;

fn store_with_keys(options: DiskOptions) -> (Store, SimulatedDisk) {
    let disk = SimulatedDisk::new();
    let store = try_open(&disk, options).unwrap();
    create_with(&store, "seen", &strict(1000), 0..10);
    (store, disk)
}

fn fault(after: u32, count: u32, kind: ErrorKind) -> Option<Fault> {
    Some(Fault { after, count, error: Some(kind) })
}

#[test]
fn a_full_disk_refuses_changes_leaves_lookups_working_and_recovers() {
    let (store, disk) = store_with_keys(DiskOptions::default());
    disk.set_fault(fault(0, u32::MAX, ErrorKind::StorageFull));
    let is_full = |error: Option<Error>| matches!(error, Some(Error::Disk { full: true, .. }));
    assert!(is_full(insert(&store, "seen", 10..20).err()));
    assert!(is_full(insert(&store, "seen", 20..30).err()));
    assert!(is_full(store.clear("seen").err()) && is_full(store.checkpoint().err()));
    // Once the log is known to fail, an insert is refused before it sets any bits.
    assert_eq!((found(&store, "seen", 0..10), found(&store, "seen", 20..30)), (10, 0));
    let problems = || store.problems().into_iter().map(|(kind, _)| kind).collect::<Vec<_>>();
    assert_eq!(problems(), [ProblemKind::LogFailing, ProblemKind::SnapshotFailing]);

    disk.set_fault(None);
    insert(&store, "seen", 30..40).unwrap();
    assert_eq!(problems(), [ProblemKind::SnapshotFailing]);
    let store = after_power_cut(store, &disk);
    assert_eq!(present(&store, "seen", 0..40), Ok((0..10).chain(30..40).collect()));
}

#[test]
fn a_failed_sync_fails_its_insert_and_is_not_tried_again() {
    let (store, disk) = store_with_keys(DiskOptions::default());
    // The write succeeds; the sync fails and drops the pages, and so does the cleaning up.
    disk.set_fault(fault(1, 2, ErrorKind::Other));
    assert!(matches!(insert(&store, "seen", 10..100), Err(Error::Disk { full: false, .. })));
    insert(&store, "seen", 100..110).unwrap();
    let store = after_power_cut(store, &disk);
    assert_eq!(present(&store, "seen", 0..110), Ok((0..10).chain(100..110).collect()));
}

#[test]
fn inserts_acknowledged_before_a_failed_sync_are_written_again() {
    let options = DiskOptions { sync_interval: Some(HOUR), ..DiskOptions::default() };
    let (store, disk) = store_with_keys(options);
    disk.set_fault(fault(1, 1, ErrorKind::Other));
    let wal = &store.local().unwrap().wal;
    assert!(wal.sync().is_err() && wal.sync().is_ok());
    assert_eq!(found(&after_power_cut(store, &disk), "seen", 0..10), 10);
}

#[test]
fn the_interval_mode_syncs_by_itself() {
    let options =
        DiskOptions { sync_interval: Some(Duration::from_millis(1)), ..DiskOptions::default() };
    let (store, disk) = store_with_keys(options);
    store.local().unwrap().wal.sync().unwrap();
    let (synced, is_synced) = std::sync::mpsc::channel();
    disk.before_next_sync("log", move || synced.send(()).unwrap());
    insert(&store, "seen", 10..20).unwrap();
    is_synced.recv_timeout(Duration::from_secs(60)).unwrap();
}

#[test]
fn while_the_log_is_stuck_lookups_go_on_inserts_share_a_sync_and_the_queue_pushes_back() {
    let (store, disk) = store_with_keys(DiskOptions::default());
    let syncs = || store.disk_counts().unwrap().log_syncs;
    let before = syncs();
    let stuck = || insert(&store, "seen", 10..20).unwrap();
    let (_, waiting) = interleave(&disk, "log", stuck, || {
        let mut waiting: Vec<_> = (20..70)
            .map(|key| start_insert(&store, "seen", key..key + 1).unwrap().acknowledged().boxed())
            .collect();
        assert!(waiting.iter_mut().all(|reply| reply.now_or_never().is_none()));
        assert_eq!(found(&store, "seen", 0..10), 10);
        waiting
    });
    waiting.into_iter().for_each(|reply| drop(block_on(reply).unwrap()));
    assert_eq!(syncs() - before, 2);

    let keys = vec![1_u64; BATCH_KEYS_MAX];
    let enqueue =
        || store.insert(store.prepare_insert("seen", "", &keys, None).unwrap()).now_or_never();
    let (_, queued) =
        interleave(&disk, "log", stuck, || std::iter::from_fn(enqueue).take(100).count());
    assert_eq!(queued, LOG_QUEUE_BYTES_MAX / (8 * BATCH_KEYS_MAX + 256));
}

#[test]
fn an_insert_cancelled_at_any_wait_is_never_logged_without_being_applied() {
    let (store, disk) = store_with_keys(DiskOptions::default());
    // Each batch is polled once and dropped. Some stop at an allocation, and some at the sync.
    block_on(async {
        for batch in 0..200 {
            let keys: Vec<u64> = (batch * 50..(batch + 1) * 50).collect();
            let batch = store.prepare_insert("seen", "", &keys, None).unwrap();
            async { store.insert(batch).await?.acknowledged().await }.now_or_never();
        }
    });
    insert(&store, "seen", 0..1).unwrap();
    let applied = present(&store, "seen", 0..10_000).unwrap();
    let logged = present(&after_power_cut(store, &disk), "seen", 0..10_000).unwrap();
    assert!(logged.len() >= 1000 && logged.iter().all(|key| applied.binary_search(key).is_ok()));
}

#[test]
fn a_cut_or_damaged_file_restores_nothing() {
    let (store, disk) = store_with_keys(DiskOptions::default());
    let (file, files, used) =
        (exported(&store, "seen").unwrap(), disk.files(), store.budget.used_bytes());
    let mut flipped = file.clone();
    flipped[1000] ^= 1;
    for bad in [&file[..file.len() - 1], &flipped] {
        for name in ["seen", "new"] {
            assert!(matches!(store.restore(name, true, bad), Err(Error::BadFile(_))));
        }
    }
    assert_eq!(store.restore("seen", false, &file[..]).err(), Some(Error::Exists("seen".into())));
    assert_eq!((disk.files(), store.budget.used_bytes(), store.catalog.len()), (files, used, 1));
}
