//! Removing keys and forgetting scopes. The tests of clusters run many of the same checks.

pub(crate) mod arguments;
pub(crate) mod calls;
pub(crate) mod erasure;
mod files;
pub(crate) mod history;
mod memory;
mod merges;
mod model;
pub(crate) mod races;
pub(crate) mod rebuilds;

use std::fmt::Debug;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bloomgate::client::{Client, Error, ErrorKind, RebuildOptions, Rebuilt, Rows};
use bloomgate::filter::{Layout, Spec};

use crate::disk::Folder;
use crate::support::{PATIENCE, Server, assert_has};

pub(crate) const HOUR: Duration = Duration::from_secs(3_600);
pub(crate) const LAYOUTS: [Layout; 2] = [Layout::Bloom, Layout::Slots];
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// So strict that tests can assert "absent".
pub(crate) fn strict(capacity: u64) -> Spec {
    Spec::new(capacity).with_false_positive_rate(1e-9).with_seed(7)
}

/// The same with a window of a day.
pub(crate) fn windowed(capacity: u64, layout: Layout) -> Spec {
    strict(capacity).with_retention(24 * HOUR).with_layout(layout)
}

/// A server on the folder's `data`.
pub(crate) fn serve(folder: &Folder, flags: &str) -> Server {
    Server::listening(&mut folder.command(&format!("serve --data-dir data {flags}"))).ready()
}

/// It calls this server alone, and repeats what is safe to repeat.
pub(crate) async fn connect(server: &Server) -> Client {
    Client::builder(&server.address).route_directly(false).connect().await.unwrap()
}

pub(crate) fn ids(range: Range<u64>) -> Vec<u64> {
    range.collect()
}

/// The same ids within each scope.
pub(crate) fn rows(scopes: &[&str], ids: Range<u64>, time: Option<SystemTime>) -> Rows {
    let mut rows = Rows::default();
    for id in ids {
        scopes.iter().for_each(|scope| rows.push(scope, id.to_string(), time));
    }
    rows
}

/// A time in the past, in whole milliseconds as a server keeps it.
pub(crate) fn ago(age: Duration) -> SystemTime {
    let since_epoch = (SystemTime::now() - age).duration_since(UNIX_EPOCH).unwrap();
    UNIX_EPOCH + Duration::from_millis(since_epoch.as_millis() as u64)
}

/// Those of the ids that answer "maybe", once the server has all that was acknowledged.
pub(crate) async fn held(client: &Client, name: &str, scope: &str, range: Range<u64>) -> Vec<u64> {
    client.info(name).await.unwrap();
    let answers = client.contains(name, scope, &ids(range.clone())).await.unwrap();
    range.zip(answers).filter_map(|(id, maybe)| maybe.then_some(id)).collect()
}

/// Options that accept any source.
pub(crate) fn forced(source_lag: Duration, drop_removals: bool) -> RebuildOptions {
    let mut options = RebuildOptions::default();
    (options.force, options.source_lag, options.drop_removals) = (true, source_lag, drop_removals);
    options
}

pub(crate) async fn rebuild(
    client: &Client,
    name: &str,
    options: &RebuildOptions,
    source: Rows,
) -> Rebuilt {
    let mut rebuild = client.begin_rebuild(name, options).await.unwrap();
    rebuild.send(source).await.unwrap();
    rebuild.commit().await.unwrap()
}

/// Polls until `probe` has a value.
pub(crate) async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Asserts a failure of this kind, whose message has all of `parts`.
#[track_caller]
pub(crate) fn fails<T: Debug>(result: Result<T, Error>, kind: ErrorKind, parts: &[&str]) {
    let error = result.expect_err(&parts.join(" "));
    assert_eq!(error.kind(), kind, "{error}");
    assert_has(&error.to_string(), parts);
}
