//! Removals on replicas: the same answers on each, and in the snapshot store.

use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;

use super::{ALL_BROKERS, Cluster};
use crate::removals::calls::forget_half;
use crate::removals::erasure::{check_erasure, check_expiry, specs};
use crate::removals::history::{History, for_each_seed};
use crate::removals::races::{outcome, race};
use crate::removals::rebuilds::{assert_import_stays_forgotten, replay_an_import};
use crate::removals::{LAYOUTS, connect, held, ids, rows, strict, windowed};

const STORE: &str = "--snapshot-store snapshots";

/// It starts with one replica of each partition, and gains another of the first.
fn run_histories(partitions: u32) {
    for_each_seed(async |seed| {
        let cluster = Cluster::new(partitions);
        let start = |nth: usize, flags: &str| {
            cluster.start(nth as u32 % partitions, &format!("{STORE} {flags}"))
        };
        let retention = Duration::from_secs(8);
        let mut history = History::new(seed, retention, partitions as usize, &start).await;
        history.run(10).await;
        history.join().await;
        history.run(25).await;
    });
}

#[test]
fn histories_on_two_replicas_agree_with_the_model() {
    run_histories(1);
}

#[test]
fn histories_on_two_partitions_agree_with_the_model() {
    run_histories(2);
}

#[tokio::test(flavor = "multi_thread")]
async fn races_end_the_same_way_on_every_replica() {
    let check = async |layout| {
        let cluster = Cluster::new(1);
        let mut servers = cluster.start_all(2, STORE);
        let clients = [connect(&servers[0]).await, connect(&servers[1]).await];
        clients[0].create("f", &windowed(20_000, layout)).await.unwrap();
        race(&clients, "f").await;
        let first = outcome(&clients[0], "f").await;
        assert!(outcome(&clients[1], "f").await == first);
        servers[0].stop(Signal::KILL);
        // One starts from the snapshot that was taken during the races, and one from the log alone.
        for flags in [STORE, ""] {
            let server = cluster.start(0, flags);
            assert!(outcome(&connect(&server).await, "f").await == first, "{flags:?}");
        }
    };
    join_all(LAYOUTS.map(check)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_insert_through_a_replica_that_has_not_heard_of_a_forget_is_kept() {
    let cluster = Cluster::mock(1);
    let mut servers = cluster.start_all(2, "");
    let (ahead, behind) = (connect(&servers[0]).await, connect(&servers[1]).await);
    ahead.create("f", &strict(1_000)).await.unwrap();
    let delay = |time| cluster.faults().broker_round_trip_time(ALL_BROKERS, time).unwrap();
    // It misses the filter's first forget, and then one that replaces a salt that it knows.
    for first in [0, 100] {
        behind.insert("f", "ann", &ids(first..first + 10)).await.unwrap();
        servers[1].process.freeze();
        // This answers the fetch that it has under way. Its next one is slow.
        ahead.insert("f", "bob", &["a"]).await.unwrap();
        ahead.forget("f", &["ann"], None).await.unwrap();
        delay(Duration::from_millis(300));
        servers[1].process.signal(Signal::CONT);
        let (plain, exclusive) = (ids(first + 10..first + 20), ids(first + 5..first + 10));
        let (plain, exclusive, as_rows) = tokio::join!(
            behind.insert("f", "ann", &plain),
            behind.insert_new("f", "ann", &exclusive),
            behind.insert_rows("f", rows(&["ann"], first + 20..first + 30, None)),
        );
        delay(Duration::ZERO);
        plain.and(as_rows).unwrap();
        assert_eq!(exclusive.unwrap().is_new, [true; 5]);
        for client in [&ahead, &behind] {
            assert_eq!(held(client, "f", "ann", 0..200).await, ids(first + 5..first + 30));
        }
    }
    let late = cluster.start(0, "");
    assert_eq!(held(&connect(&late).await, "f", "ann", 0..200).await, ids(105..130));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forgotten_user_is_as_absent_on_one_replica_as_on_the_other() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, "");
    let (one, other) = (connect(&servers[0]).await, connect(&servers[1]).await);
    let check = async |(layout, [halved, replayed]): (_, [&str; 2])| {
        let left = forget_half(&one, halved, layout).await;
        assert_eq!(held(&other, halved, "ann", 0..10_000).await, left);
        replay_an_import(&one, replayed, layout).await;
        assert_import_stays_forgotten(&other, replayed).await;
    };
    join_all(LAYOUTS.into_iter().zip([["a", "b"], ["c", "d"]]).map(check)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_the_stated_wait_the_snapshot_store_does_not_have_a_forgotten_user() {
    let start = || {
        let cluster = Cluster::new(1);
        let servers = cluster.start_all(2, &format!("{STORE} --snapshot-every 1s"));
        (servers, cluster.path("snapshots"), cluster)
    };
    let rebuilt = async |spec| {
        let (servers, store, _cluster) = start();
        check_erasure(&connect(&servers[0]).await, Path::new(&store), &spec).await;
    };
    let expired = async |layout| {
        let (servers, store, _cluster) = start();
        check_expiry(&connect(&servers[0]).await, Path::new(&store), layout).await;
    };
    tokio::join!(join_all(specs().map(rebuilt)), join_all(LAYOUTS.map(expired)));
}
