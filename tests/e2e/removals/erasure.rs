//! A forgotten user's keys leave every file by the time that `info` states.

use std::path::Path;
use std::time::{Duration, SystemTime};

use bloomgate::client::{Client, Erasure, Update};
use bloomgate::filter::{Layout, Spec};
use futures_util::future::join_all;

use super::files::{Traces, hashes, search};
use super::{HOUR, LAYOUTS, ago, connect, forced, held, ids, rebuild, rows, serve, until};
use crate::disk::Folder;
use crate::support::Server;

const SEED: u64 = 7;
const KEYS: u64 = 500;
/// Several times what the rate of [`spec`] gives.
const BY_CHANCE: usize = 3;
const SECOND: Duration = Duration::from_secs(1);
const FLAGS: &str = "--snapshot-every 1s --log-retention 2s";

fn spec() -> Spec {
    Spec::new(4_000).with_false_positive_rate(0.001).with_seed(SEED)
}

/// A filter without a window, and one of each layout.
pub(crate) fn specs() -> [Spec; 3] {
    let [bloom, slots] = LAYOUTS.map(|it| spec().with_retention(24 * HOUR).with_layout(it));
    [spec(), bloom, slots]
}

/// The files that have more of a user's keys than chance explains.
fn traces(folder: &Path, user: &str) -> Vec<Traces> {
    let mut files = search(folder, &hashes(SEED, user, 0..KEYS));
    files.retain(|file| file.hashes > 0 || file.bits > BY_CHANCE);
    files
}

async fn snapshot_has(client: &Client, folder: &Path, user: &str) -> bool {
    client.snapshot().await.unwrap();
    // A later snapshot may replace it during one search.
    (0..3).any(|_| traces(folder, user).iter().any(|file| file.bits == KEYS as usize))
}

async fn wait_for_erasure(client: &Client, folder: &Path) {
    let erasure = client.info("f").await.unwrap().erasure;
    let Some(Erasure::By(stated)) = erasure else { panic!("no time is stated: {erasure:?}") };
    until("the erasure", async || {
        let began = SystemTime::now();
        // One search could miss a file that moves.
        let left: Vec<_> = (0..2).flat_map(|_| traces(folder, "ann")).collect();
        assert!(left.is_empty() || began <= stated, "after the stated time: {left:?}");
        left.is_empty().then_some(())
    })
    .await;
}

/// Forgets a user, and rebuilds from a source that still has her. The servers store into `folder`.
pub(crate) async fn check_erasure(client: &Client, folder: &Path, spec: &Spec) {
    let time = ago(HOUR);
    let archive = || rows(&["ann", "bob"], 0..KEYS, Some(time));
    client.create("f", spec).await.unwrap();
    client.insert_rows("f", archive()).await.unwrap();
    client.insert("f", "ann", &ids(0..KEYS)).await.unwrap();
    assert!(snapshot_has(client, folder, "ann").await);

    let erasure = client.forget("f", &["ann"], None).await.unwrap().erasure.unwrap();
    match spec.retention {
        Some(retention) => assert!(erasure > Erasure::By(time + HOUR + retention), "{erasure:?}"),
        None => assert_eq!(erasure, Erasure::NeedsRebuild),
    }
    assert!(snapshot_has(client, folder, "ann").await, "a forget alone clears no bit");
    let rebuilt = rebuild(client, "f", &forced(Duration::ZERO, false), archive()).await;
    assert_eq!((rebuilt.inserted, rebuilt.skipped_removed), (KEYS, KEYS));
    let import = async || {
        let imported = client.insert_rows("f", archive()).await.unwrap();
        assert_eq!((imported.inserted, imported.skipped_removed), (KEYS, KEYS));
    };
    import().await;
    wait_for_erasure(client, folder).await;

    // Nor does a skipped row get into the log, or from there into a snapshot.
    import().await;
    assert!(traces(folder, "ann").is_empty());
    assert!(snapshot_has(client, folder, "bob").await);
    assert!(traces(folder, "ann").is_empty());
    assert_eq!(held(client, "f", "bob", 0..KEYS).await, ids(0..KEYS));
}

/// Forgets a user, and lets the retention pass with no other call.
pub(crate) async fn check_expiry(client: &Client, folder: &Path, layout: Layout) {
    let spec = spec().with_retention(60 * SECOND).with_rotate_every(SECOND).with_layout(layout);
    client.create("f", &spec).await.unwrap();
    client.insert("f", "ann", &ids(0..KEYS)).await.unwrap();
    assert!(snapshot_has(client, folder, "ann").await);
    client.forget("f", &["ann"], None).await.unwrap();
    // Only now, so that no key expires before it has been found.
    let mut update = Update::default();
    update.retention = Some(2 * SECOND);
    client.update("f", &update).await.unwrap();
    wait_for_erasure(client, folder).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_rebuild_and_the_stated_wait_no_file_has_a_forgotten_user() {
    let check = async |spec| {
        let folder = Folder::new();
        let server = serve(&folder, FLAGS);
        check_erasure(&connect(&server).await, &folder.path("data"), &spec).await;
    };
    join_all(specs().map(check)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_the_retention_and_the_stated_wait_no_file_has_a_forgotten_user() {
    let check = async |layout| {
        let folder = Folder::new();
        let server = serve(&folder, FLAGS);
        check_expiry(&connect(&server).await, &folder.path("data"), layout).await;
    };
    join_all(LAYOUTS.map(check)).await;
}

#[tokio::test]
async fn no_time_is_stated_while_the_log_or_a_replay_keeps_the_keys() {
    let folder = Folder::new();
    let (server, data) = (serve(&folder, "--log-retention 1h"), folder.path("data"));
    let (client, began) = (connect(&server).await, SystemTime::now());
    let archive = || rows(&["ann", "bob"], 0..KEYS, Some(began - HOUR));
    client.create("f", &spec()).await.unwrap();
    client.insert_rows("f", archive()).await.unwrap();
    assert!(traces(&data, "ann").iter().any(|file| file.hashes == KEYS as usize));
    client.forget("f", &["ann"], None).await.unwrap();

    // The log does not tell whose those rows are, so a replay cannot leave them out.
    let erasure = rebuild(&client, "f", &forced(HOUR, false), archive()).await.info.erasure;
    assert!(snapshot_has(&client, &data, "ann").await);
    assert_eq!(erasure, Some(Erasure::NeedsRebuild));

    let rebuilt = rebuild(&client, "f", &forced(Duration::ZERO, false), archive()).await;
    let Some(Erasure::By(stated)) = rebuilt.info.erasure else { panic!("{rebuilt:?}") };
    assert!(stated > began + HOUR);
    client.snapshot().await.unwrap();
    assert!(traces(&data, "ann").iter().any(|file| file.path.starts_with(data.join("kept"))));
}

#[tokio::test]
async fn no_time_is_stated_by_a_server_that_takes_no_snapshots() {
    let folder = Folder::new();
    for (server, has_files) in
        [(serve(&folder, "--snapshot-every 0s"), true), (Server::in_memory(), false)]
    {
        let client = connect(&server).await;
        let created = client.create("f", &spec().with_retention(HOUR)).await.unwrap();
        assert_eq!(created.info.erasure, None);
        let erasure = client.forget("f", &["ann"], None).await.unwrap().erasure.unwrap();
        assert_eq!(erasure == Erasure::NeedsSnapshots, has_files, "{erasure:?}");
        assert_eq!(client.info("f").await.unwrap().erasure, Some(erasure));
    }
}
