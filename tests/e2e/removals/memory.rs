//! Removals in the memory budget.

use std::time::{Duration, SystemTime};

use bloomgate::client::ErrorKind::ResourceExhausted;
use futures_util::future::join_all;
use rustix::process::Signal;

use super::{
    HOUR, LAYOUTS, ago, connect, fails, forced, held, ids, rebuild, rows, serve, strict, until,
};
use crate::disk::Folder;
use crate::support::Server;

#[tokio::test]
async fn past_the_budget_a_removal_is_refused_until_a_rebuild_drops_the_others() {
    let folder = Folder::new();
    let mut server = serve(&folder, "--max-memory 1MiB");
    let client = connect(&server).await;
    let source = || rows(&["ann", "bob"], 0..1_000, Some(ago(HOUR)));
    let empty = client.create("f", &strict(10_000)).await.unwrap().info.stats.unwrap();
    client.insert_rows("f", source()).await.unwrap();
    client.forget("f", &["ann"], None).await.unwrap();
    client.remove("f", "bob", &ids(0..100), None).await.unwrap();

    // Ever smaller batches, until not one more key fits.
    let mut removed = 0;
    for batch in [4_096, 256, 16, 1] {
        while client.remove("f", "", &ids(removed..removed + batch), None).await.is_ok() {
            removed += batch;
            assert!(removed * 40 < 1 << 20);
        }
    }
    let advice = ["rebuild", "--drop-removals"];
    fails(client.remove("f", "bob", &ids(0..200), None).await, ResourceExhausted, &advice);
    fails(client.forget("f", &["bob"], None).await, ResourceExhausted, &advice);
    let full = client.info("f").await.unwrap().stats.unwrap();
    assert_eq!(full.removal_bytes, 40 * (removed + 101));
    assert_eq!(full.reserved_bytes, empty.reserved_bytes + full.removal_bytes);
    // A repeat takes no more room.
    client.remove("f", "bob", &ids(0..100), None).await.unwrap();

    server.stop(Signal::KILL);
    let server = serve(&folder, "--max-memory 1MiB");
    let client = connect(&server).await;
    assert_eq!(held(&client, "f", "bob", 0..2_000).await, ids(100..1_000));
    let kept = rebuild(&client, "f", &forced(Duration::ZERO, false), source()).await;
    assert_eq!(kept.info.stats.unwrap().removal_bytes, full.removal_bytes);
    let freed = rebuild(&client, "f", &forced(Duration::ZERO, true), source()).await;
    let freed = freed.info.stats.unwrap();
    assert_eq!((freed.removal_bytes, freed.reserved_bytes), (0, empty.reserved_bytes));
    assert_eq!(held(&client, "f", "ann", 0..2_000).await, [0; 0]);
    assert_eq!(held(&client, "f", "bob", 0..2_000).await, ids(100..1_000));
    client.remove("f", "bob", &ids(0..removed / 2), None).await.unwrap();
    assert_eq!(held(&client, "f", "bob", 0..2_000).await, [0; 0]);
}

#[tokio::test]
async fn removals_leave_the_budget_with_their_retention() {
    let server = Server::in_memory();
    let (client, second) = (connect(&server).await, Duration::from_secs(1));
    let spec = strict(1_000).with_retention(second).with_rotate_every(second);
    let empty = client.create("f", &spec).await.unwrap().info.stats.unwrap();
    client.insert_rows("f", rows(&["ann", "bob"], 0..10, None)).await.unwrap();
    client.remove("f", "bob", &ids(0..10), None).await.unwrap();
    client.forget("f", &["ann"], None).await.unwrap();
    let freed = until("the entries to go", async || {
        let stats = client.info("f").await.unwrap().stats;
        let answers = client.contains_rows("f", rows(&["ann", "bob"], 0..10, None)).await;
        assert_eq!(answers.unwrap(), [false; 20]);
        stats.filter(|stats| stats.removal_bytes == 0)
    });
    assert_eq!(freed.await.reserved_bytes, empty.reserved_bytes);
}

#[tokio::test]
async fn a_salt_outlives_its_retention_while_new_keys_need_it() {
    let server = Server::in_memory();
    let (client, second) = (connect(&server).await, Duration::from_secs(1));
    let check = async |layout| {
        let (name, mut times) = (format!("{layout:?}"), Vec::new());
        let spec = strict(10_000).with_retention(2 * second).with_rotate_every(second);
        client.create(&name, &spec.with_layout(layout)).await.unwrap();
        client.forget(&name, &["ann"], None).await.unwrap();
        // This entry goes when the salt would have.
        client.remove(&name, "bob", &["a"], None).await.unwrap();
        until("the removed key's entry to go", async || {
            let has_gone = client.info(&name).await.unwrap().stats.unwrap().removed_keys == 0;
            times.push(SystemTime::now());
            let items = ids(0..times.len() as u64);
            client.insert(&name, "ann", &items[items.len() - 1..]).await.unwrap();
            let answers = client.contains(&name, "ann", &items).await.unwrap();
            let expired = times.partition_point(|&time| time < SystemTime::now() - 2 * second);
            assert!(!answers[expired..].contains(&false), "{layout:?}");
            has_gone.then_some(())
        })
        .await;
    };
    join_all(LAYOUTS.map(check)).await;
}
