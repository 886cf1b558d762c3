//! Slots, removals and Redis keys stay out of the log while a replica of release 0.1 reads it.

use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::*;
use crate::filter::MergeOp;
use crate::model::{RebuildOptions, SetExpiry};
use crate::store::Loader;
use crate::store::log::Log;
use crate::store::replica::message::Stamp;
use crate::store::tests::expiries::keyed;
use crate::store::tests::layers::layer;
use crate::store::tests::removals::{forget, remove};
use crate::store::tests::{create_with, layout_of, windowed};

const HOUR: Duration = Duration::from_secs(3_600);

/// A replica of this release, and the means to write as one of the last.
struct Mixed {
    store: Running,
    older: BaseProducer,
    _mock: Mock,
}

impl Mixed {
    fn new() -> Self {
        let mock = mock();
        let store = join(&mock, None, MemoryBudget::unlimited(), Clock::new()).unwrap();
        let older = ClientConfig::new().set("bootstrap.servers", mock.bootstrap_servers()).create();
        Self { store, older: older.unwrap(), _mock: mock }
    }

    /// The store, once it has heard this from the older replica.
    fn after(&self, message: &Message) -> &Store {
        let (cluster, time) = (self.store.replica().unwrap().log.id(), self.store.now().wall);
        let stamp = Stamp { cluster, partitions: 1, sender: 1, sequence: 0, reads: 1, time };
        let bytes = message.seal(stamp);
        self.older.send(BaseRecord::<(), _>::to("log").partition(0).payload(&bytes)).unwrap();
        self.older.flush(Duration::from_secs(60)).unwrap();
        self.store.catch_up_blocking().unwrap();
        &self.store
    }

    fn beside_older(&self) -> &Store {
        self.after(&Message::Heartbeat)
    }

    /// The store, once it has heard nothing but itself for ten seconds.
    fn alone(&self) -> &Store {
        let (peers, now) = (&self.store.replica().unwrap().peers, Instant::now());
        (1..=20).for_each(|nth| peers.note_heartbeat(now + nth * Duration::from_millis(500)));
        &self.store
    }
}

#[track_caller]
fn assert_refused<T>(result: Result<T, Error>, replica: &str) {
    let error = result.err();
    let is_named = matches!(&error, Some(Error::OlderReplica(named)) if named.contains(replica));
    assert!(is_named, "{error:?}");
}

#[test]
fn slots_are_refused_and_the_default_is_bloom_until_the_older_replica_has_gone() {
    let (mixed, slots) = (Mixed::new(), windowed(100, Layout::Slots));
    let day = Spec::new(10_000).with_retention(24 * HOUR).with_rotate_every(HOUR);
    let month = day.clone().with_retention(720 * HOUR);
    assert_refused(mixed.beside_older().create("f", &slots), "not announced");
    mixed.after(&Message::Announce { partition: 0, address: "old:1".into() });
    assert_refused(mixed.beside_older().create("f", &slots), "old:1");
    // It has too many generations for the other layout.
    assert_refused(mixed.beside_older().create("month", &month), "old:1");
    mixed.beside_older().create("created", &day).unwrap();
    mixed.beside_older().declare("declared", &day, false).unwrap();

    let store = mixed.alone();
    for (name, spec) in [("f", &slots), ("month", &month), ("later", &day)] {
        store.create(name, spec).unwrap();
        assert_eq!(layout_of(store, name), Layout::Slots);
    }
    assert!(!store.create("created", &day).unwrap().1);
    assert_eq!(["created", "declared"].map(|name| layout_of(store, name)), [Layout::Bloom; 2]);
}

#[test]
fn no_restore_merge_or_rebuild_uploads_slots_beside_an_older_replica() {
    let (mixed, slots) = (Mixed::new(), windowed(100, Layout::Slots));
    create_with(mixed.alone(), "slots", &slots, 10..20);
    create_with(&mixed.store, "f", &windowed(100, Layout::Bloom), 0..10);
    let file = exported(&mixed.store, "slots").unwrap();
    let to_slots = RebuildOptions { layout: Some(Layout::Slots), ..forced() };
    let declared = Some(Declaration { spec: &slots, source: 1 });
    let restore = |store: &Store| store.restore("copy", false, &file[..]);
    let merge = |store: &Store| store.merge("f", MergeOp::Union, &["slots".into()]);

    assert_refused(restore(mixed.beside_older()), "");
    assert_refused(merge(mixed.beside_older()), "");
    for (options, declared) in [(&to_slots, None), (&forced(), declared)] {
        let unread = |_: &mut Loader<'_>| panic!("the source was read in vain");
        assert_refused(mixed.beside_older().rebuild("f", options, declared, unread), "");
        let older_joins = |_: &mut Loader<'_>| mixed.beside_older().check_current();
        assert_refused(mixed.alone().rebuild("f", options, declared, older_joins), "");
    }
    assert!(mixed.store.catalog.entry("copy").is_err());
    assert_eq!(
        (layout_of(&mixed.store, "f"), found(&mixed.store, "f", 0..20)),
        (Layout::Bloom, 10)
    );
    // What it can read is not held up.
    let bloom_file = exported(&mixed.store, "f").unwrap();
    mixed.beside_older().restore("bloom", false, &bloom_file[..]).unwrap();

    let store = mixed.alone();
    restore(store).unwrap();
    merge(store).unwrap();
    assert_eq!(["copy", "f"].map(|name| found(store, name, 0..20)), [10, 20]);
    store.rebuild("f", &forced(), declared, |loader| loader.load(&rows(0..5, None))).unwrap();
    assert_eq!((layout_of(store, "f"), found(store, "f", 0..20)), (Layout::Slots, 5));
}

#[test]
fn a_removal_is_refused_beside_an_older_replica() {
    let mixed = Mixed::new();
    create_with(&mixed.store, "f", &windowed(100, Layout::Bloom), 0..10);
    assert_refused(remove(mixed.beside_older(), "", 0..5), "not announced");
    assert_refused(forget(mixed.beside_older(), "u"), "not announced");
    remove(mixed.alone(), "", 0..5).unwrap();
    assert_eq!(found(&mixed.store, "f", 0..10), 5);
}

#[test]
fn attributes_layers_and_renames_are_refused_beside_an_older_replica() {
    let (mixed, spec) = (Mixed::new(), windowed(100, Layout::Bloom));
    mixed.alone().create_with("keyed", &spec, &keyed(&mixed.store)).unwrap();
    let file = exported(&mixed.store, "keyed").unwrap();
    create_with(mixed.beside_older(), "f", &spec, 0..10);
    let (filter, scope, only_if) = ("f".into(), Vec::new(), Default::default());
    let expiry = SetExpiry { filter, scope, to: Some(1), only_if };
    assert_refused(mixed.beside_older().set_expiry(&expiry), "");
    assert_refused(mixed.beside_older().load_layers("f", &[layer("", 10..20)]), "");
    assert_refused(mixed.beside_older().rename("f", "g", None), "");
    assert_refused(mixed.beside_older().create_with("g", &spec, &keyed(&mixed.store)), "");
    assert_refused(mixed.beside_older().restore("g", false, &file[..]), "");
    assert_eq!((found(&mixed.store, "f", 0..20), mixed.store.catalog.len()), (10, 2));
    mixed.beside_older().clear("f").unwrap();
}

#[test]
fn a_replica_that_has_just_started_listens_for_older_ones_before_it_sends_slots() {
    let mixed = Mixed::new();
    mixed.store.create("f", &windowed(100, Layout::Slots)).unwrap();
    assert!(mixed.store.replica().unwrap().peers.has_heard_all());
}
