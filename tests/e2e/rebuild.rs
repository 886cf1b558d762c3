//! Streamed rebuilds: under load, cut short, and from the command line.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bloomgate::client::{Client, ErrorKind, RebuildOptions, Rows};
use bloomgate::filter::Spec;
use rustix::process::Signal;
use serde_json::Value;
use tonic::Code;

use crate::grpc::Grpc;
use crate::proto::rebuild_filter_request::Step;
use crate::proto::{self, InsertRowsRequest, RebuildBegin, RebuildCommit, RebuildFilterRequest};
use crate::support::{Process, Server, assert_has, wait_for, words};

pub(crate) fn lines(keys: Range<u64>) -> String {
    keys.map(|key| format!("{key}\n")).collect()
}

/// How many of the keys answer "maybe".
pub(crate) fn found(server: &Server, name: &str, keys: Range<u64>) -> usize {
    server.pipe(&format!("check {name}"), lines(keys)).ok().matches("maybe").count()
}

pub(crate) fn status(server: &Server, name: &str) -> Value {
    server.cli(&format!("info {name} --json")).json()["rebuild"].take()
}

fn rows(scope: &str, keys: Range<u64>) -> Rows {
    let mut rows = Rows::default();
    keys.for_each(|key| rows.push(scope, key.to_string(), None));
    rows
}

pub(crate) fn holding(flags: &[&str], keys: Range<u64>) -> Server {
    let server = Server::start(flags);
    server.cli("create f --capacity 100K --fpr 1e-9 --seed 1").ok();
    server.pipe("add f", lines(keys)).ok();
    server
}

/// A `rebuild` that has sent some rows, and waits for more on its standard input.
fn half_fed(server: &Server) -> (Process, std::process::ChildStdin) {
    let mut process =
        Process::spawn(&mut server.command(&words("rebuild f - --force --source-lag 0s")));
    let mut stdin = process.stdin();
    stdin.write_all(lines(1_000_000..1_300_000).as_bytes()).unwrap();
    wait_for("rows to arrive", || {
        (status(server, "f")["running"]["rows"].as_u64()? > 0).then_some(())
    });
    (process, stdin)
}

/// One scope's keys, from zero up: those sent, and those acknowledged.
#[derive(Default)]
struct Written {
    sent: AtomicU64,
    acknowledged: AtomicU64,
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_rebuilds_under_load_lose_no_racing_key_and_fail_no_read() {
    const SCOPES: [&str; 3] = ["a", "b", "c"];
    let folder = tempfile::tempdir().unwrap();
    let flags = [
        "--data-dir",
        folder.path().to_str().unwrap(),
        "--log-retention",
        "1h",
        "--snapshot-log-size",
        "64KB",
    ];
    let mut server = Server::start(&flags);
    let client = Client::connect(&server.address).await.unwrap();
    client.create("f", &Spec::new(500).with_false_positive_rate(1e-9).with_seed(1)).await.unwrap();
    let (written, stop) =
        (Arc::new(SCOPES.map(|_| Written::default())), Arc::new(AtomicBool::new(false)));
    let misses = async |client: &Client, scope, keys: Range<u64>| {
        let answers = client.contains("f", scope, &keys.collect::<Vec<_>>()).await.unwrap();
        answers.into_iter().filter(|maybe| !maybe).count()
    };

    let mut load = tokio::task::JoinSet::new();
    for (nth, scope) in SCOPES.into_iter().enumerate() {
        let (writer, own, over) = (client.clone(), Arc::clone(&written), Arc::clone(&stop));
        load.spawn(async move {
            while !over.load(SeqCst) {
                let first = own[nth].sent.fetch_add(2, SeqCst);
                writer.insert("f", scope, &[first, first + 1]).await.unwrap();
                own[nth].acknowledged.store(first + 2, SeqCst);
            }
        });
        let (reader, own, over) = (client.clone(), Arc::clone(&written), Arc::clone(&stop));
        load.spawn(async move {
            while !over.load(SeqCst) {
                let end = own[nth].acknowledged.load(SeqCst);
                let keys: Vec<_> = (end.saturating_sub(200)..end).collect();
                assert!(!reader.contains("f", scope, &keys).await.unwrap().contains(&false));
            }
        });
    }

    for round in 0..100 {
        // The source is either up to date when the rebuild begins, or has none of the inserts.
        let trails = round % 2 == 1;
        let mut options = RebuildOptions::default();
        options.source_lag = Duration::from_secs(if trails { 3_600 } else { 0 });
        // It then lacks what the source before it had, which the check would refuse.
        options.force = trails;
        let mut rebuild = client.begin_rebuild("f", &options).await.unwrap();
        let sent = written.each_ref().map(|own| own.sent.load(SeqCst));
        for (scope, sent) in SCOPES.into_iter().zip(sent).filter(|_| !trails) {
            rebuild.send(rows(scope, 0..sent)).await.unwrap();
        }
        rebuild.send(rows("archive", round..round + 1_000)).await.unwrap();
        while written[0].acknowledged.load(SeqCst) <= sent[0] {
            tokio::task::yield_now().await;
        }
        rebuild.commit().await.unwrap();
        for (scope, own) in SCOPES.into_iter().zip(written.iter()) {
            assert_eq!(
                misses(&client, scope, 0..own.acknowledged.load(SeqCst)).await,
                0,
                "round {round}"
            );
        }
        assert_eq!(
            misses(&client, "archive", 0..round + 1_000).await,
            round as usize,
            "old keys go"
        );
    }
    stop.store(true, SeqCst);
    load.join_all().await;

    server.stop(Signal::KILL);
    let server = Server::start(&flags);
    let client = Client::connect(&server.address).await.unwrap();
    for (scope, own) in SCOPES.into_iter().zip(written.iter()) {
        assert_eq!(misses(&client, scope, 0..own.acknowledged.load(SeqCst)).await, 0);
    }
    assert_eq!(misses(&client, "archive", 0..1_099).await, 99);
}

#[test]
fn the_command_replaces_the_keys_and_says_what_it_did() {
    let server = holding(&["--in-memory"], 0..1_000);
    let output = server.redirect("rebuild f - --fpr 1e-8 --capacity 50K", lines(100..2_000));
    output.says(0, &["warning: f took an insert", "--source-lag"]);
    assert_has(&output.stdout, &["read 1,900 rows", "1,900 inserted", "rebuilt f (50,000 keys"]);
    assert_eq!((found(&server, "f", 0..100), found(&server, "f", 100..2_000)), (0, 1_900));

    let report = server.redirect("rebuild f - --source-lag 0s --json", lines(100..2_001)).json();
    assert_eq!((&report["inserted"], &report["replayed"]), (&1_901.into(), &0.into()));
    assert_has(&server.cli("info f").ok(), &["last rebuild", "1,901 rows in"]);
    assert_eq!(server.metric("bloomgate_filter_last_rebuild_rows{filter=\"f\"}"), Some(1_901.0));

    server.redirect("rebuild g -", "1\n").says(1, &["no filter named"]);
    server.redirect("rebuild f - --headroom 20", "1\n").says(1, &["headroom is 20", "0.2 is 20%"]);
    server.redirect("rebuild f - --source-lag 1h", "1\n").says(1, &["no log"]);
    server.cli("rebuild f").says(2, &["FILE"]);
}

#[test]
fn an_empty_source_a_wrong_column_or_a_bad_row_leaves_the_old_answers() {
    let server = holding(&["--in-memory"], 0..1_000);
    let table: String = (0..1_000).map(|key| format!("u{key},{key}\n")).collect();
    let table = format!("user,item\n{table}");
    let failures = [
        ("", String::new(), &["the source is empty", "--force"][..]),
        ("--item-column user", table.clone(), &["sampled from the filter", "columns"]),
        ("--item-column item", table.clone() + "u1,\n", &["line 1002", "f is unchanged"]),
    ];
    for (flags, input, reasons) in failures {
        server.redirect(&format!("rebuild f - --source-lag 0s {flags}"), input).says(1, reasons);
        wait_for("the rebuild to end", || status(&server, "f")["running"].is_null().then_some(()));
        assert_eq!(found(&server, "f", 0..2_000), 1_000);
    }
    assert_eq!(server.metric("bloomgate_filter_rebuild_failures_total{filter=\"f\"}"), Some(3.0));
    server.redirect("rebuild f - --source-lag 0s --item-column user --force", table).ok();
    assert_eq!(found(&server, "f", 0..2_000), 0);
    assert_eq!(server.metric("bloomgate_filter_rebuild_failing{filter=\"f\"}"), Some(0.0));
}

#[test]
fn a_killed_client_a_cancel_and_a_killed_server_leave_the_old_answers() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--data-dir", folder.path().to_str().unwrap()];
    let mut server = holding(&flags, 0..1_000);
    let reserved = server.metric("bloomgate_memory_reserved_bytes");
    let is_whole = |server: &Server| {
        assert_eq!(
            (found(server, "f", 0..2_000), found(server, "f", 1_000_000..1_001_000)),
            (1_000, 0)
        );
        wait_for("the memory", || {
            (server.metric("bloomgate_memory_reserved_bytes") == reserved).then_some(())
        });
    };

    let (mut process, _stdin) = half_fed(&server);
    assert_has(&server.cli("info f").ok(), &["rebuilding"]);
    server.redirect("rebuild f -", "1\n").says(1, &["is being rebuilt"]);
    process.signal(Signal::KILL);
    let failure =
        wait_for("the failure", || status(&server, "f")["last_failure"].as_object().cloned());
    assert_eq!(failure["reason"], "the client's stream ended without a commit");
    is_whole(&server);

    let (mut process, stdin) = half_fed(&server);
    assert_eq!(server.cli("rebuild f --cancel").ok(), "cancelled the rebuild of f\n");
    assert_eq!(server.cli("rebuild f --cancel").ok(), "f is not being rebuilt\n");
    drop(stdin);
    let output = process.wait();
    assert!(!output.status.success() && output.stderr.contains("it was cancelled"), "{output:?}");
    is_whole(&server);

    for signal in [Signal::KILL, Signal::TERM] {
        let (mut process, stdin) = half_fed(&server);
        server.stop(signal);
        drop(stdin);
        assert_eq!(process.wait().status.code(), Some(1));
        server = Server::start(&flags);
        is_whole(&server);
    }
}

#[tokio::test]
async fn only_a_commit_that_counts_every_row_swaps() {
    let server = holding(&["--in-memory"], 0..100);
    let mut admin = Grpc::connect(&server).await.admin();
    let begin =
        || Step::Begin(RebuildBegin { name: "f".into(), force: true, ..Default::default() });
    let one = || {
        Step::Rows(proto::Rows { keys: "777".into(), item_lengths: vec![3], ..Default::default() })
    };
    let commit = |rows| Step::Commit(RebuildCommit { rows, rows_elsewhere: 0 });
    let check = |rows| Step::Check(RebuildCommit { rows, rows_elsewhere: 0 });
    let streams = [
        (vec![], Some(Code::InvalidArgument)),
        (vec![one(), commit(1)], Some(Code::InvalidArgument)),
        (vec![begin(), one()], Some(Code::Aborted)),
        (vec![begin(), begin(), commit(0)], Some(Code::InvalidArgument)),
        (vec![begin(), one(), commit(2)], Some(Code::InvalidArgument)),
        (vec![begin(), one(), check(2)], Some(Code::InvalidArgument)),
        (vec![begin(), one(), check(1)], Some(Code::Aborted)),
        (vec![begin(), Step::Rows(Default::default()), one(), commit(1)], None),
        (vec![begin(), one(), check(1), check(1), one(), commit(2)], None),
    ];
    for (steps, expected) in streams {
        let requests = steps.into_iter().map(|step| RebuildFilterRequest { step: Some(step) });
        let mut responses =
            admin.rebuild_filter(tokio_stream::iter(requests)).await.unwrap().into_inner();
        let end = loop {
            match responses.message().await {
                Ok(Some(_)) => {}
                other => break other.err().map(|status| status.code()),
            }
        };
        assert_eq!(
            (end, found(&server, "f", 0..1_000)),
            (expected, if end.is_some() { 100 } else { 1 })
        );
    }

    // Nor does a caller who overlooks an error get to commit.
    let client = Client::connect(&server.address).await.unwrap();
    let mut rebuild = client.begin_rebuild("f", &RebuildOptions::default()).await.unwrap();
    rebuild.send(rows("", 777..778)).await.unwrap();
    rebuild.send(rows(&"x".repeat(9_000), 0..1)).await.unwrap_err();
    assert_eq!(rebuild.commit().await.unwrap_err().kind(), ErrorKind::InvalidArgument);
}

#[tokio::test]
async fn packed_rows_are_the_same_keys_as_batches_and_malformed_ones_change_nothing() {
    let server = Server::in_memory();
    server.cli("create f --capacity 100K --fpr 1e-9 --retention 4h --rotate-every 1h").ok();
    let client = Client::connect(&server.address).await.unwrap();
    let (mut mixed, now) = (rows("u1", 0..20_000), std::time::SystemTime::now());
    for hours in 0..8 {
        mixed.push("", format!("{hours}"), Some(now - Duration::from_secs(hours * 3_600 + 60)));
    }
    let reply = client.insert_rows("f", mixed).await.unwrap();
    assert_eq!((reply.inserted, reply.skipped_expired), (20_004, 4));
    let answers = client.contains_after("f", "u1", &[0_u64, 19_999, 20_000], &reply.token).await;
    assert_eq!((answers.unwrap(), found(&server, "f", 0..8)), (vec![true, true, false], 4));

    let mut filters = Grpc::connect(&server).await.filters();
    let sound = proto::Rows { keys: "9192".into(), item_lengths: vec![2, 2], ..Default::default() };
    let malformed = [
        (proto::Rows { item_lengths: vec![2, 1], ..sound.clone() }, "add up to 3"),
        (proto::Rows { item_lengths: vec![2, u32::MAX], ..sound.clone() }, "add up to"),
        (proto::Rows { scope_lengths: vec![0], ..sound.clone() }, "scope_lengths has 1"),
        (proto::Rows { event_unix_millis: vec![0], ..sound.clone() }, "event_unix_millis has 1"),
        (
            proto::Rows { event_unix_millis: vec![0, i64::MIN], ..sound.clone() },
            "before the year 2000",
        ),
        (
            proto::Rows { event_unix_millis: vec![0, i64::MAX], ..sound.clone() },
            "ahead of the clock",
        ),
        (
            proto::Rows { item_lengths: vec![0; 100_001], ..Default::default() },
            "the limit is 100000",
        ),
        (
            proto::Rows { keys: vec![0; 8_193], item_lengths: vec![8_193], ..sound },
            "the limit is 8192",
        ),
    ];
    for (rows, reason) in malformed {
        let request = InsertRowsRequest { filter: "f".into(), rows: Some(rows) };
        let status = filters.insert_rows(request).await.unwrap_err();
        assert!(
            status.code() == Code::InvalidArgument && status.message().contains(reason),
            "{status}"
        );
    }
    assert_eq!(found(&server, "f", 90..100), 0);
}
