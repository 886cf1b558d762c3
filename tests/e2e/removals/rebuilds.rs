//! What a rebuild may bring back, and what it may not.

use std::time::Duration;

use bloomgate::client::Client;
use bloomgate::filter::Layout;
use rustix::process::Signal;

use super::{
    HOUR, LAYOUTS, ago, connect, forced, held, ids, rebuild, rows, serve, strict, windowed,
};
use crate::disk::Folder;
use crate::support::Server;

/// Imports two users, forgets one, and rebuilds with a lag that replays the import.
pub(crate) async fn replay_an_import(client: &Client, name: &str, layout: Layout) {
    client.create(name, &windowed(5_000, layout)).await.unwrap();
    // The import's records have one form before the filter's first removal, and another after it.
    for (user, time) in [("ann", None), ("cat", None), ("dan", Some(ago(HOUR)))] {
        client.insert_rows(name, rows(&[user, "bob"], 0..100, time)).await.unwrap();
        client.insert(name, user, &ids(100..200)).await.unwrap();
        client.forget(name, &[user], None).await.unwrap();
        client.insert(name, user, &ids(200..210)).await.unwrap();
        client.remove(name, "bob", &ids(0..10), None).await.unwrap();
        let source = rows(&["eve"], 0..100, Some(ago(HOUR)));
        assert!(rebuild(client, name, &forced(HOUR, false), source).await.replayed >= 100);
        assert_eq!(held(client, name, user, 0..300).await, ids(200..210), "{user}");
    }
}

pub(crate) async fn assert_import_stays_forgotten(client: &Client, name: &str) {
    for user in ["ann", "cat", "dan"] {
        assert_eq!(held(client, name, user, 0..300).await, ids(200..210), "{user}");
    }
    assert_eq!(held(client, name, "bob", 0..300).await, ids(10..100));
    assert_eq!(held(client, name, "eve", 0..300).await, ids(0..100));
}

#[tokio::test]
async fn a_replayed_import_does_not_bring_a_forgotten_user_back() {
    for layout in LAYOUTS {
        let folder = Folder::new();
        let mut server = serve(&folder, "--log-retention 2h");
        replay_an_import(&connect(&server).await, "f", layout).await;
        server.stop(Signal::KILL);
        let server = serve(&folder, "--log-retention 2h");
        assert_import_stays_forgotten(&connect(&server).await, "f").await;
    }
}

#[tokio::test]
async fn rows_without_times_bring_keys_back_with_a_warning_unless_the_lag_dates_them() {
    let folder = Folder::new();
    let mut server = serve(&folder, "--log-retention 2h");
    let (client, source) = (connect(&server).await, || rows(&["ann", "bob"], 0..20, None));
    client.create("f", &strict(1_000)).await.unwrap();
    client.forget("f", &["ann"], None).await.unwrap();
    client.remove("f", "bob", &ids(0..5), None).await.unwrap();

    let rebuilt = rebuild(&client, "f", &forced(HOUR, false), source()).await;
    assert_eq!((rebuilt.inserted, rebuilt.skipped_removed, rebuilt.revived), (15, 25, 0));
    assert_eq!(held(&client, "f", "ann", 0..20).await, [0; 0]);
    assert_eq!(held(&client, "f", "bob", 0..20).await, ids(5..20));

    let rebuilt = rebuild(&client, "f", &forced(Duration::ZERO, false), source()).await;
    assert_eq!((rebuilt.inserted, rebuilt.skipped_removed, rebuilt.revived), (40, 0, 25));
    assert_eq!(held(&client, "f", "ann", 0..20).await, ids(0..20));
    let warning = "rows without a time were of removed keys or forgotten scopes, and are back";
    assert_eq!(server.process.wait_for_log(warning)["rows"], 25);
}

#[tokio::test]
async fn calls_during_a_rebuild_hold_against_rows_without_times() {
    let server = Server::in_memory();
    let client = connect(&server).await;
    for (name, drops) in [("keeps", false), ("drops", true)] {
        client.create(name, &strict(1_000)).await.unwrap();
        let mut rebuild = client.begin_rebuild(name, &forced(Duration::ZERO, drops)).await.unwrap();
        rebuild.send(rows(&["ann", "bob"], 0..10, None)).await.unwrap();
        client.forget(name, &["ann"], None).await.unwrap();
        client.remove(name, "bob", &ids(5..15), None).await.unwrap();
        client.insert(name, "ann", &ids(30..35)).await.unwrap();
        rebuild.send(rows(&["ann", "bob"], 10..20, None)).await.unwrap();
        rebuild.commit().await.unwrap();
        assert_eq!(held(&client, name, "ann", 0..40).await, ids(30..35));
        assert_eq!(held(&client, name, "bob", 0..40).await, [ids(0..5), ids(15..20)].concat());
    }
}

#[tokio::test]
async fn a_replay_obeys_the_removals_in_its_log_after_they_were_dropped() {
    let folder = Folder::new();
    let server = serve(&folder, "--log-retention 2h");
    let client = connect(&server).await;
    client.create("f", &strict(1_000)).await.unwrap();
    for user in ["ann", "bob"] {
        client.insert("f", user, &ids(0..10)).await.unwrap();
    }
    client.forget("f", &["ann"], None).await.unwrap();
    client.remove("f", "bob", &ids(0..5), None).await.unwrap();
    for drops in [true, false] {
        rebuild(&client, "f", &forced(HOUR, drops), rows(&["eve"], 0..10, None)).await;
        let left = [held(&client, "f", "ann", 0..10).await, held(&client, "f", "bob", 0..10).await];
        assert_eq!(left, [vec![], ids(5..10)], "drops: {drops}");
    }
}
