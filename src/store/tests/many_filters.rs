//! Many small filters share their syncs, when they are declared and at a checkpoint.

use super::*;

/// More than a checkpoint looks at in one turn.
const FILTERS: u64 = 300;

/// Filters of both layouts.
fn specs(count: u64) -> Vec<(String, Spec)> {
    let spec = |nth| if nth % 2 == 0 { strict(10) } else { windowed(10, Layout::Slots) };
    (0..count).map(|nth| (format!("f{nth}"), spec(nth))).collect()
}

fn declare_all(store: &Store, specs: &[(String, Spec)]) {
    store.create_declared(specs.iter().map(|(name, spec)| (&name[..], spec, false)));
}

#[test]
fn declaring_and_snapshotting_take_few_syncs_and_outlast_a_power_cut() {
    let ((disk, store), specs) = (new_store(), specs(FILTERS));
    let most = DiskOptions::default().single_syncs as u32 + 20;
    // The log's share depends on how soon its thread wakes, so it is left out.
    let syncs = |store: &Store| disk.syncs() - store.disk_counts().unwrap().log_syncs as u32;
    declare_all(&store, &specs);
    assert!(syncs(&store) <= most, "{} syncs", syncs(&store));

    let store = after_power_cut(store, &disk);
    for ((name, _), key) in specs.iter().zip(0..) {
        insert(&store, name, key..key + 1).unwrap();
    }
    let before = syncs(&store);
    assert_eq!(u64::from(store.checkpoint().unwrap().filters_written), FILTERS);
    assert!(syncs(&store) - before <= most, "{} syncs", syncs(&store) - before);

    let store = after_power_cut(store, &disk);
    for ((name, spec), key) in specs.iter().zip(0..) {
        assert_eq!(present(&store, name, 0..FILTERS).unwrap(), [key]);
        assert_eq!(layout_of(&store, name), spec.layout.unwrap_or(Layout::Bloom));
    }
}

#[test]
fn installs_that_wait_for_the_log_commit_together() {
    let (disk, store) = holding("other", &strict(10), 0..1);
    let log_syncs = || store.disk_counts().unwrap().log_syncs;
    let (before, version) = (log_syncs(), store.catalog.get("other").unwrap().version());
    let install = || {
        let (name, spec) = ("other".into(), strict(10));
        store.log().append(record::Record::Install { name, version, spec, snapshot: 0 }, None)
    };
    let queue_more = || Vec::from_iter((0..FILTERS).map(|_| install()));
    let (first, rest) = interleave(&disk, "log", || install().block(), queue_more);
    first.unwrap();
    rest.into_iter().for_each(|commit| assert!(commit.block().is_ok()));
    assert_eq!(log_syncs() - before, 2);
}

#[test]
fn wherever_declaring_fails_each_filter_is_there_or_can_be_declared_again() {
    let (specs, options) = (specs(4), DiskOptions { single_syncs: 1, ..DiskOptions::default() });
    for error in [None, Some(ErrorKind::Other), Some(ErrorKind::StorageFull)] {
        for after in 0.. {
            let disk = SimulatedDisk::new();
            let store = try_open(&disk, options.clone()).unwrap();
            disk.set_fault(Some(Fault { after, count: 1, error }));
            declare_all(&store, &specs);
            let created = store.catalog.names();

            let store = after_power_cut(store, &disk);
            assert!(created.iter().all(|name| store.catalog.get(name).is_ok()), "{after}");
            declare_all(&store, &specs);
            assert!(specs.iter().all(|(name, _)| store.catalog.get(name).is_ok()), "{after}");
            if created.len() == specs.len() {
                break;
            }
        }
    }
}

#[test]
fn declaring_leaves_alone_what_exists_and_what_cannot_be_created() {
    let disk = SimulatedDisk::new();
    let store = open_within(&disk, 1 << 20).unwrap();
    create_with(&store, "there", &strict(10), 0..10);
    let (small, huge) = (strict(10), strict(100_000_000));
    store.create_declared(
        [
            ("there", &small, false),
            ("huge", &huge, false),
            ("../name", &small, false),
            ("new", &small, false),
            ("sourced", &small, true),
        ]
        .into_iter(),
    );
    let store = after_power_cut(store, &disk);
    assert_eq!(store.catalog.names(), ["new", "sourced", "there"].map(Arc::from));
    assert_eq!(["there", "new"].map(|name| found(&store, name, 0..10)), [10, 0]);
    assert!(matches!(present(&store, "sourced", 0..1), Err(Error::Unavailable { .. })));
}
