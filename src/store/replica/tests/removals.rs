//! Removals in a shared log, where a record's effect must depend on its place alone.

use super::*;
use crate::filter::Serial;
use crate::limits::UPLOADS_MAX;
use crate::model::InsertReply;
use crate::store::Batch;
use crate::store::tests::removals::{an_hour_ago, batch, forget, keys_of, remove, rows_of, see};
use crate::store::tests::{block_on, strict};

fn pair_with_filter() -> Pair {
    let pair = Pair::new(None);
    pair.roomy.create("f", &strict(1000)).unwrap();
    pair.assert_tight_has("f");
    pair
}

/// Sends a batch through the tight replica before that has applied what `first` does on the other.
fn insert_unaware(pair: &Pair, batch: Batch, first: impl FnOnce(&Store)) -> InsertReply {
    // Its applier stops at the first record that needs this lock.
    let control = pair.tight.control.lock();
    pair.roomy.cancel_rebuild("f").unwrap();
    first(&pair.roomy);
    let pending = block_on(pair.tight.insert(batch)).unwrap();
    drop(control);
    block_on(pending.acknowledged()).unwrap()
}

#[test]
fn an_insert_through_a_replica_that_has_not_heard_of_a_forget_gets_the_new_salt() {
    let pair = pair_with_filter();
    see(&pair.roomy, "u", 0..10);
    // The first is sent without its scope, and so again. The second names it.
    for keys in [10..20, 20..30] {
        let batch = batch(&pair.tight, "u", keys.clone(), None);
        insert_unaware(&pair, batch, |store| drop(forget(store, "u").unwrap()));
        pair.assert_both_have("u", keys);
    }
}

#[test]
fn such_a_replica_tells_its_caller_what_was_skipped_and_what_was_new() {
    let pair = pair_with_filter();
    for scope in ["u", "v"] {
        let old = batch(&pair.tight, scope, 0..10, an_hour_ago()).exclusive().unwrap();
        let reply = insert_unaware(&pair, old, |store| {
            remove(store, scope, 0..4).unwrap();
            see(store, scope, 4..6);
        });
        assert_eq!(
            (reply.skipped_removed, reply.maybe_present_before),
            (4, [[true; 6].as_slice(), &[false; 4]].concat())
        );
        pair.assert_both_have(scope, 4..10);
    }
    // What it still takes for present has been removed.
    let again = batch(&pair.tight, "u", 8..10, None).exclusive().unwrap();
    let reply = insert_unaware(&pair, again, |store| drop(remove(store, "u", 9..10).unwrap()));
    assert_eq!(reply.maybe_present_before, [true, false]);
}

#[test]
fn a_removal_that_kafka_delivers_twice_hides_nothing_more_even_after_a_snapshot_or_a_clear() {
    let (mock, snapshots) = (mock(), Arc::new(MemorySnapshots::default()));
    let start = || join_with(&mock, &snapshots);
    let first = start();
    let named = first.create("f", &strict(1000)).map(|_| first.catalog.get("f").unwrap()).unwrap();
    let mut removal = named.filter.plan_remove([("u", 1)].into_iter(), None, first.now()).unwrap();
    removal.serial = Serial { sender: 1, number: 1 };
    let record = Message::Change(Record::Remove(named.version(), removal));
    first.replica().unwrap().commit(&record).unwrap();
    see(&first, "u", 1..2);
    first.checkpoint().unwrap();
    first.replica().unwrap().commit(&record).unwrap();

    let second = start();
    second.catch_up_blocking().unwrap();
    assert_eq!([&first, &second].map(|store| keys_of(store, "u")), [[1]; 2]);

    first.clear("f").unwrap();
    see(&first, "u", 1..2);
    assert_eq!(first.replica().unwrap().commit(&record), Err(Error::Overtaken));
    assert_eq!(keys_of(&first, "u"), [1]);
}

#[test]
fn an_upload_has_the_removals_of_its_beginning_and_its_reader_applies_the_rest_in_order() {
    let pair = pair_with_filter();
    let replica = pair.roomy.replica().unwrap();
    std::thread::scope(|scope| {
        let (begun, has_begun) = std::sync::mpsc::channel();
        let (go_on, may_go_on) = std::sync::mpsc::channel::<()>();
        let store = &*pair.roomy;
        scope.spawn(move || {
            let wait = move || {
                begun.send(()).unwrap();
                may_go_on.recv().unwrap();
            };
            AFTER_BEGIN.set(Some(Box::new(wait)));
            store
                .rebuild("f", &forced(), None, |loader| loader.load(&rows_of("u", 0..10, None)))
                .unwrap();
        });
        has_begun.recv().unwrap();
        see(&pair.tight, "u", 10..20);
        forget(&pair.tight, "u").unwrap();
        see(&pair.tight, "u", 20..30);
        forget(&pair.tight, "u").unwrap();
        see(&pair.tight, "u", 30..40);
        remove(&pair.tight, "u", 30..36).unwrap();
        see(&pair.tight, "u", 35..36);
        replica.catch_up().unwrap();
        go_on.send(()).unwrap();
    });
    pair.assert_both_have("u", 35..40);
}

#[test]
fn an_upload_that_is_read_again_does_not_get_an_insert_that_was_refused() {
    let pair = pair_with_filter();
    let (sender, named) = (pair.roomy.replica().unwrap(), pair.roomy.catalog.get("f").unwrap());
    see(&pair.roomy, "u", 0..5);
    // Others have taken all the places for uploads, so this one is not loaded as it passes.
    (0..UPLOADS_MAX).for_each(|_| drop(sender.commit(&Message::Begin { id: FilterId(1) })));
    let upload = sender.commit(&Message::Begin { id: named.id() }).unwrap();
    sender.commit(&Message::Chunk { upload, bytes: exported(&pair.roomy, "f").unwrap() }).unwrap();
    let old = batch(&pair.tight, "u", 0..2, an_hour_ago());
    let reply = insert_unaware(&pair, old, |store| drop(remove(store, "u", 0..2).unwrap()));
    assert_eq!(reply.skipped_removed, 2);

    let (old, spec) = (named.version(), named.filter.spec());
    let install =
        Install { upload, name: "f".into(), replaces: Some(old), version: old.next(), spec };
    sender.commit(&Message::Install(install)).unwrap();
    pair.assert_both_have("u", 2..5);
}

#[test]
fn a_replay_of_the_topic_takes_only_the_inserts_after_a_forget() {
    let pair = pair_with_filter();
    for keys in [0..10, 10..20] {
        see(&pair.tight, "u", keys);
        forget(&pair.roomy, "u").unwrap();
    }
    see(&pair.tight, "u", 20..30);
    let options = crate::model::RebuildOptions { source_lag: Duration::from_secs(600), ..forced() };
    pair.roomy.rebuild("f", &options, None, |_| Ok(())).unwrap();
    pair.assert_both_have("u", 20..30);
}

#[test]
fn the_largest_calls_fit_in_the_records_that_a_broker_takes() {
    let (mock, mut rows) = (mock(), Rows::default());
    let store = join(&mock, None, MemoryBudget::unlimited(), Clock::new()).unwrap();
    store.create("f", &Spec::new(300_000)).unwrap();
    remove(&store, "u", 0..100_000).unwrap();
    see(&store, "u", 0..100_000);
    (0..100_000).for_each(|nth| rows.push(nth.to_string(), "item", an_hour_ago()));
    assert_eq!(block_on(store.insert_rows("f", rows)).unwrap().inserted, 100_000);
    assert_eq!(keys_of(&store, "u").len(), 100);
}
