//! What goes into the log, and what happens when it refuses.

use std::time::SystemTime;

use tokio::sync::OwnedSemaphorePermit;

use super::*;
use crate::limits::FILTERS_MAX;
use crate::model::InsertReply;
use crate::store::log::{Commit, Log};
use crate::store::record::{Record, Version};

/// Keeps its records, or refuses them.
#[derive(Default)]
struct Recorder {
    records: Mutex<Vec<Record>>,
    refusing: Mutex<bool>,
    /// A filter that must already have each insert when its record comes.
    watched: Mutex<Option<Arc<NamedFilter>>>,
}

impl Log for Recorder {
    fn id(&self) -> u64 {
        1
    }

    fn position(&self) -> Position {
        self.records.lock().len() as u64
    }

    fn append(&self, record: Record, _: Option<OwnedSemaphorePermit>) -> Commit {
        if *self.refusing.lock() {
            return Commit::Done(Err(Error::Closed));
        }
        if let (Record::Insert(insert), Some(named)) = (&record, &*self.watched.lock()) {
            assert!(insert.keys.hashes.iter().all(|hash| named.filter.contains(hash)));
            assert!(named.snapshot.changed.swap(false, std::sync::atomic::Ordering::Relaxed));
        }
        self.records.lock().push(record);
        Commit::Done(Ok(self.position()))
    }

    fn close(&self) {}
}

fn recorded_store() -> (Store, Arc<Recorder>) {
    let log = Arc::new(Recorder::default());
    (Store::new(Backend::Memory(log.clone()), MemoryBudget::unlimited(), Arc::default()), log)
}

fn day_long(capacity: u64) -> Spec {
    Spec::new(capacity).with_retention(Duration::from_secs(86_400)).with_seed(1)
}

async fn insert(
    store: &Store,
    keys: &[u64],
    time: Option<SystemTime>,
) -> Result<InsertReply, Error> {
    store.insert(store.prepare_insert("seen", "user", keys, time)?).await?.acknowledged().await
}

fn contains(store: &Store, key: u64) -> bool {
    store.catalog.with("seen", |named| named.filter.contains(("user", key))).unwrap()
}

#[tokio::test]
async fn every_accepted_key_is_logged_whether_or_not_it_matched() {
    let (store, log) = recorded_store();
    store.create("seen", &day_long(1000)).unwrap();
    insert(&store, &[1, 2], None).await.unwrap();
    let again = insert(&store, &[1, 2], None).await.unwrap();
    assert_eq!(again.maybe_present_before, [true, true]);
    let expired =
        insert(&store, &[3], Some(SystemTime::now() - Duration::from_secs(200_000))).await.unwrap();
    assert_eq!(expired.skipped_expired, 1);

    let records = log.records.lock();
    let [Record::Install { .. }, Record::Insert(first), Record::Insert(second)] = &records[..]
    else {
        panic!("{records:?}");
    };
    assert_eq!((first.keys.hashes.len(), &first.keys.hashes), (2, &second.keys.hashes));
}

/// A snapshot relies on this for every record before its position.
#[tokio::test]
async fn an_insert_has_set_its_bits_and_marked_its_filter_before_it_is_logged() {
    let (store, log) = recorded_store();
    store.create("seen", &day_long(1000)).unwrap();
    *log.watched.lock() = store.catalog.get("seen").ok();
    // One that has room, and one that must wait for an allocation.
    for keys in [0..10, 10..5000] {
        insert(&store, &keys.collect::<Vec<_>>(), None).await.unwrap();
    }
    assert_eq!(log.records.lock().len(), 3);
}

#[test]
fn each_control_record_names_the_version_that_it_replaces() {
    let (store, log) = recorded_store();
    store.create("seen", &day_long(1000)).unwrap();
    let id = store.catalog.get("seen").unwrap().id();
    store.clear("seen").unwrap();
    store.update("seen", Update { no_grow: Some(true), ..Update::default() }).unwrap();
    store.drop_filter("seen").unwrap();
    store.create("seen", &day_long(1000)).unwrap();

    let spec = day_long(1000).with_rotate_every(Duration::from_secs(21_600)).with_no_grow(true);
    let expected = [
        Record::Clear { replaces: Version { id, epoch: 0 }, attributes: Default::default() },
        Record::Update { replaces: Version { id, epoch: 1 }, spec },
        Record::Drop { replaces: Version { id, epoch: 2 } },
    ];
    assert_eq!(log.records.lock()[1..4], expected);
    assert_ne!(store.catalog.get("seen").unwrap().id(), id);
}

#[tokio::test]
async fn a_change_that_the_log_refuses_changes_nothing() {
    let (store, log) = recorded_store();
    store.create("seen", &day_long(100_000)).unwrap();
    insert(&store, &[1], None).await.unwrap();
    let (spec, used) =
        (store.catalog.get("seen").unwrap().filter.spec(), store.budget.used_bytes());

    *log.refusing.lock() = true;
    let shorter = Update { retention: Some(Duration::from_secs(21_600)), ..Update::default() };
    assert!(store.update("seen", shorter).is_err());
    assert!(store.clear("seen").is_err());
    assert!(store.drop_filter("seen").is_err());
    assert!(store.create("other", &day_long(1000)).is_err());
    assert!(insert(&store, &[2], None).await.is_err());

    assert!(contains(&store, 1));
    assert_eq!(store.catalog.get("seen").unwrap().filter.spec(), spec);
    assert_eq!((store.catalog.len(), store.budget.used_bytes()), (1, used));
}

#[test]
fn the_number_of_filters_is_limited() {
    let store = Store::in_memory(MemoryBudget::unlimited());
    let (entry, _) = store.create("0", &Spec::new(1)).unwrap();
    for name in 1..FILTERS_MAX {
        store.catalog.replace(&name.to_string().into(), Some(entry.clone()));
    }
    assert_eq!(store.create("one-more", &Spec::new(1)).err(), Some(Error::TooManyFilters));
    assert!(store.create("0", &Spec::new(1)).is_ok());
}

#[test]
fn lookups_do_not_wait_for_control_changes() {
    let store = Store::in_memory(MemoryBudget::unlimited());
    store.create("seen", &day_long(1000)).unwrap();
    let _held = store.control.lock();
    assert!(!contains(&store, 1));
}
