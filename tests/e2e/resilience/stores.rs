//! Object stores that ask for a pause, stay away, or lack a call.

use std::thread;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::mock_s3::{ACCESS_KEY, MockS3, SECRET_KEY};
use crate::support::{PATIENCE, Server, run, words};

/// Longer than six retries with growing pauses would take.
const THROTTLED: Duration = Duration::from_secs(5);

fn replica_flags(store: &MockS3) -> String {
    let options = format!(
        "endpoint={} allow_http=true access_key_id={ACCESS_KEY} secret_access_key={SECRET_KEY}",
        store.endpoint()
    );
    let flags = options.split(' ').map(|option| format!(" --snapshot-store-option {option}"));
    flags.fold("--snapshot-store s3://logs/cluster".into(), |all, flag| all + &flag)
}

#[test]
fn a_source_outlasts_a_store_that_asks_for_a_pause() {
    let server = Server::in_memory();
    let read = |command: &str, throttled: &'static str| {
        let (store, filter) = (MockS3::start(), format!("{command}-{}", throttled.len()));
        server.cli(&format!("create {filter} --capacity 100 --fpr 1e-9")).ok();
        store.put("views/a", "a\n");
        store.slow_down(throttled, THROTTLED);
        let mut command = server.command(&[command, &filter, "s3://logs/views"]);
        let output = run(store.configure(&mut command), b"");
        assert!(output.status.success() && store.refusals() > 0, "{throttled}: {output:?}");
        assert_eq!(server.cli(&format!("check {filter} a")).ok(), "a\tmaybe\n");
    };
    thread::scope(|scope| {
        for throttled in ["HEAD ", "GET /logs?", "GET /logs/views/a"] {
            scope.spawn(|| read("import", throttled));
        }
        read("rebuild", "GET /logs/views/a");
    });
}

#[test]
fn a_store_that_never_recovers_fails_the_run_with_its_own_answer() {
    let (server, store) = (Server::in_memory(), MockS3::start());
    server.cli("create f --capacity 100").ok();
    store.slow_down("GET ", 2 * PATIENCE);
    let line = "import f s3://logs/views/ --store-option retry_timeout=1s";
    let output = run(store.configure(&mut server.command(&words(line))), b"");
    output.says(1, &["s3://logs/views/", "503", "SlowDown", "retry_timeout: 1s"]);
}

#[test]
fn snapshots_and_a_replicas_start_outlast_a_store_that_asks_for_a_pause() {
    let (cluster, store) = (Cluster::new(1), MockS3::start());
    let first = cluster.start_all(1, &replica_flags(&store)).remove(0);
    first.cli("create f --capacity 100 --fpr 1e-9").ok();
    first.cli("add f a").ok();
    store.slow_down("PUT ", THROTTLED);
    first.cli("snapshot").ok();
    let refusals = store.refusals();

    store.slow_down("GET ", THROTTLED);
    let mut joiner = cluster.start_all(1, &replica_flags(&store)).remove(0);
    assert_eq!(joiner.process.wait_for_log("a snapshot was loaded")["filters"], 1);
    assert_eq!(joiner.cli("check f a").ok(), "a\tmaybe\n");
    assert!(0 < refusals && refusals < store.refusals());
}

#[test]
fn old_snapshots_leave_a_store_that_has_no_bulk_delete() {
    let (cluster, store) = (Cluster::new(1), MockS3::start());
    let server = cluster.start_all(1, &replica_flags(&store)).remove(0);
    server.cli("create f --capacity 100").ok();
    for key in 0..5 {
        server.cli(&format!("add f {key}")).ok();
        server.cli("snapshot").ok();
    }
    // The newest three stay, each with its manifest.
    assert_eq!(store.keys().len(), 6, "{:?}", store.keys());
}
