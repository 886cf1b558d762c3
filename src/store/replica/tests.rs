//! Moments that cannot be brought about from outside a replica, on librdkafka's mock cluster.

mod clocks;
mod older;
mod redis;
mod removals;
mod scopes;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::ops::{Deref, Range};
use std::pin::pin;

use futures_util::FutureExt;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;
use tokio_util::sync::CancellationToken;

use super::message::Install;
use super::*;
use crate::Clock;
use crate::filter::MemoryBudget;
use crate::model::Rows;
use crate::store::record::FilterId;
use crate::store::tests::layers::assert_has;
use crate::store::tests::rebuilds::{forced, rows};
use crate::store::tests::{exported, found, insert, wait_until};
use crate::store::yield_to_lookups::PacedWriter;
use crate::store::{Declaration, Stop};

thread_local! {
    static AFTER_BEGIN: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// Where an upload has begun, and its file has not been made yet.
pub(super) fn after_begin() {
    AFTER_BEGIN.take().into_iter().for_each(|action| action());
}

/// Room for one filter of [`large`], and not for two.
const TIGHT_BYTES: u64 = 2 << 20;

fn large() -> Spec {
    Spec::new(1_000_000).with_no_grow(true)
}

type Mock = MockCluster<'static, DefaultProducerContext>;

fn mock() -> Mock {
    let mock = MockCluster::new(1).unwrap();
    mock.create_topic("log", 1, 1).unwrap();
    mock
}

/// A replica with no limit on its memory, which starts from these snapshots.
fn join_with(mock: &Mock, snapshots: &Arc<MemorySnapshots>) -> Running {
    join(mock, Some(Arc::clone(snapshots) as _), MemoryBudget::unlimited(), Clock::new()).unwrap()
}

fn join(
    mock: &Mock,
    snapshot_store: Option<Arc<dyn SnapshotStore>>,
    budget: MemoryBudget,
    clock: Clock,
) -> Result<Running, Error> {
    let mut kafka = Kafka::default();
    kafka.brokers = mock.bootstrap_servers();
    let options = ReplicaOptions {
        kafka,
        topic: "log".into(),
        partition: Partition::WHOLE,
        max_staleness: Duration::from_secs(60),
        address: None,
        snapshot_store,
        snapshot_every: None,
        snapshot_log_bytes: None,
    };
    Store::join(options, budget, clock.into(), &CancellationToken::new()).map(Running)
}

/// A replica that is closed when the test ends.
struct Running(Arc<Store>);

impl Deref for Running {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.close();
    }
}

/// A roomy replica and a tight one.
struct Pair {
    roomy: Running,
    tight: Running,
    _mock: Mock,
}

impl Pair {
    fn new(snapshot_store: Option<Arc<dyn SnapshotStore>>) -> Self {
        let mock = mock();
        let roomy = join(&mock, None, MemoryBudget::unlimited(), Clock::new()).unwrap();
        let tight = join(&mock, snapshot_store, MemoryBudget::new(TIGHT_BYTES), Clock::new());
        Self { roomy, tight: tight.unwrap(), _mock: mock }
    }

    #[track_caller]
    fn assert_tight_has(&self, name: &str) {
        self.tight.replica().unwrap().catch_up().unwrap();
        assert_eq!(self.tight.catalog.entry(name).unwrap().why_unavailable(), None);
    }

    fn both(&self) -> [&Store; 2] {
        [&*self.roomy, &*self.tight].map(|store| store.catch_up_blocking().map(|()| store).unwrap())
    }

    #[track_caller]
    fn assert_both_have(&self, scope: &str, keys: Range<u64>) {
        self.both().into_iter().for_each(|store| assert_has(store, scope, keys.clone()));
    }
}

#[test]
fn an_upload_whose_sender_has_died_gives_way_to_a_new_filter() {
    let (pair, mut bytes) = (Pair::new(None), Vec::new());
    let (sender, now) = (pair.roomy.replica().unwrap(), pair.roomy.now());
    let filter = Filter::new(&large(), &MemoryBudget::unlimited(), now).unwrap();
    filter.write_to(&mut bytes, now).unwrap();
    bytes.truncate(100_000);
    let upload = sender.commit(&Message::Begin { id: FilterId(1) }).unwrap();
    sender.commit(&Message::Chunk { upload, bytes }).unwrap();
    wait_until(|| pair.tight.budget.used_bytes() > TIGHT_BYTES / 2);

    pair.roomy.create("f", &large()).unwrap();
    pair.assert_tight_has("f");
}

#[test]
fn a_change_reaches_the_log_while_the_control_lock_is_held() {
    let pair = Pair::new(None);
    pair.roomy.create("f", &large()).unwrap();
    pair.assert_tight_has("f");
    std::thread::scope(|scope| {
        let _control = pair.roomy.control.lock();
        scope.spawn(|| pair.roomy.drop_filter("f").unwrap());
        wait_until(|| pair.tight.catalog.entry("f").is_err());
    });
}

/// Two of these fit in [`TIGHT_BYTES`], and three do not.
fn medium() -> Spec {
    Spec::new(600_000).with_no_grow(true)
}

#[test]
fn a_rebuild_gives_way_to_a_new_filter_but_not_to_one_that_could_never_fit() {
    let (pair, spec) = (Pair::new(None), medium());
    pair.roomy.create("f", &spec).unwrap();
    let declared = Some(Declaration { spec: &spec, source: 1 });
    let rebuilt = pair.tight.rebuild("f", &forced(), declared, |loader| {
        pair.roomy.create("huge", &Spec::new(10_000_000))?;
        pair.tight.replica().unwrap().catch_up()?;
        assert!(!loader.stopped().is_cancelled());
        pair.roomy.create("g", &spec)?;
        pair.assert_tight_has("g");
        Ok(())
    });
    assert!(matches!(rebuilt, Err(Error::RebuildStopped { stop: Stop::NoRoom, .. })));
    pair.assert_tight_has("f");
}

#[test]
fn a_filter_with_no_room_for_its_second_copy_is_replaced_all_the_same() {
    let pair = Pair::new(None);
    pair.roomy.create("f", &medium()).unwrap();
    let rebuilt = pair.roomy.rebuild("f", &forced(), None, |loader| {
        pair.roomy.create("g", &medium())?;
        insert(&pair.roomy, "f", 10..20)?;
        loader.load(&rows(0..10, None))
    });
    rebuilt.unwrap();
    ["f", "g"].into_iter().for_each(|name| pair.assert_tight_has(name));
    assert_eq!(found(&pair.tight, "f", 0..20), 20);
}

#[test]
fn an_upload_with_another_seed_makes_its_filter_unavailable() {
    // The tight replica has room for both copies of the first, and frees the second beforehand.
    for spec in [medium(), large()] {
        let pair = Pair::new(None);
        let old = pair.roomy.create("f", &spec.clone().with_seed(1)).unwrap().0.version();
        pair.roomy.create("other", &spec.clone().with_seed(2)).unwrap();
        let file = exported(&pair.roomy, "other").unwrap();
        pair.roomy.drop_filter("other").unwrap();
        pair.tight.catch_up_blocking().unwrap();

        let sender = pair.roomy.replica().unwrap();
        let upload = sender.commit(&Message::Begin { id: old.id }).unwrap();
        for bytes in file.chunks(500_000) {
            sender.commit(&Message::Chunk { upload, bytes: bytes.into() }).unwrap();
        }
        let (name, spec) = ("f".into(), spec.with_seed(2));
        let install = Install { upload, name, replaces: Some(old), version: old.next(), spec };
        assert!(sender.commit(&Message::Install(install)).is_err());
        for store in [&pair.roomy, &pair.tight] {
            store.catch_up_blocking().unwrap();
            let entry = store.catalog.entry("f").unwrap();
            assert!(entry.why_unavailable().unwrap().contains("has another seed"));
            assert_eq!(entry.spec().unwrap().seed, Some(1));
        }
    }
}

#[derive(Default)]
struct MemorySnapshots {
    objects: Mutex<BTreeMap<String, Vec<u8>>>,
    /// If this is set, each write waits until that replica wants its memory back.
    slow_for: OnceLock<Arc<Store>>,
    is_writing: AtomicBool,
}

impl SnapshotStore for MemorySnapshots {
    fn location(&self) -> &str {
        "memory"
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.objects.lock().keys().cloned().collect())
    }

    fn put(
        &self,
        name: &str,
        write: &mut dyn FnMut(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let wait = || {
            self.is_writing.store(true, Relaxed);
            if let Some(replica) = self.slow_for.get().and_then(|store| store.replica()) {
                wait_until(|| {
                    replica.snapshot_memory.is_wanted() || replica.log.check_open().is_err()
                });
            }
            Ok(())
        };
        let mut bytes = Vec::new();
        write(&mut PacedWriter(&mut bytes, wait))?;
        self.objects.lock().insert(name.into(), bytes);
        Ok(())
    }

    fn get(&self, name: &str) -> io::Result<Box<dyn Read + '_>> {
        let bytes = self.objects.lock().get(name).cloned().ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(io::Cursor::new(bytes)))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.objects.lock().remove(name);
        Ok(())
    }
}

#[test]
fn a_snapshot_gives_way_to_what_needs_the_memory_of_its_old_bits() {
    let replace: fn(&Store) = |store| {
        store.drop_filter("f").unwrap();
        store.create("f", &large()).unwrap();
    };
    let clear_and_insert: fn(&Store) = |store| {
        store.clear("f").unwrap();
        insert(store, "f", 1..2).unwrap();
    };
    for (change, is_own) in [(replace, false), (replace, true), (clear_and_insert, false)] {
        let snapshot_store = Arc::new(MemorySnapshots::default());
        let pair = Pair::new(Some(Arc::clone(&snapshot_store) as _));
        pair.roomy.create("f", &large()).unwrap();
        let tight = Arc::clone(snapshot_store.slow_for.get_or_init(|| Arc::clone(&pair.tight.0)));
        let snapshot = std::thread::spawn(move || tight.replica().unwrap().snapshot(&tight));
        wait_until(|| snapshot_store.is_writing.load(Relaxed));

        assert!(pair.tight.create("more", &large()).is_err());
        assert!(!snapshot.is_finished());
        change(if is_own { &pair.tight } else { &pair.roomy });
        pair.assert_tight_has("f");
        let failure = snapshot.join().unwrap().err().unwrap().to_string();
        assert!(failure.contains("its memory was needed"), "{failure}");
    }
}

#[test]
fn rows_that_wait_for_the_log_do_not_keep_their_filter_from_being_freed() {
    let (pair, mut rows) = (Pair::new(None), Rows::default());
    pair.roomy.create("f", &large()).unwrap();
    rows.push("", "a", None);
    let named = pair.roomy.catalog.writable("f").unwrap();
    let mut inserting = pin!(pair.roomy.insert_rows("f", rows));
    // The applier needs this lock before it answers, so the insert is sure to be left waiting.
    let cursor = pair.roomy.replica().unwrap().log.cursor.lock();
    assert!(inserting.as_mut().now_or_never().is_none());
    drop(cursor);
    pair.roomy.drop_filter("f").unwrap();
    pair.roomy.dropped.lock().clear();
    wait_until(|| Arc::strong_count(&named) == 1);
}

#[test]
fn a_scheduled_rebuild_clears_the_reports_of_false_absents() {
    let (pair, spec) = (Pair::new(None), medium());
    pair.roomy.create("f", &spec).unwrap();
    let named = pair.roomy.catalog.get("f").unwrap();
    named.report_false_absents(1, std::time::SystemTime::now());
    let declared = Some(Declaration { spec: &spec, source: 1 });
    pair.roomy.rebuild("f", &forced(), declared, |_| Ok(())).unwrap();
    assert!(named.false_absents_since_rebuild().is_none());
}
