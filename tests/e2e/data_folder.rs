//! A server's data folder: where it is, who may have it, and stopping and starting on it.

use std::fs::{self, OpenOptions};
use std::io::Write;

use rustix::process::Signal;
use serde_json::json;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::disk::{Folder, fill, held};
use crate::grpc::{Grpc, ids, refused, spec};
use crate::support::{Server, assert_has, wait_for};

#[test]
fn without_flags_it_stores_under_the_working_folder() {
    let folder = Folder::new();
    let serve = || Server::listening(&mut folder.command("serve")).ready();
    let mut server = serve();
    fill(&server, "f", "a");
    server.stop(Signal::KILL);
    assert_eq!(folder.list(""), ["bloomgate-data"]);
    assert_eq!(held(&serve(), "f", "a b"), "a");
}

#[test]
fn in_memory_writes_nothing_and_takes_no_snapshots() {
    let folder = Folder::new();
    let mut server = Server::listening(&mut folder.command("serve --in-memory")).ready();
    fill(&server, "f", "a");
    server.cli("snapshot").says(1, &["in memory only"]);
    assert!(server.stop(Signal::TERM).status.success());
    assert_eq!(folder.list(""), [""; 0]);
    folder.run("serve --in-memory --data-dir data").says(2, &["--in-memory", "--data-dir"]);
}

#[test]
fn a_folder_in_use_is_refused_to_a_second_server_and_to_verify() {
    let folder = Folder::new();
    let server = folder.serve("");
    fill(&server, "f", "a");
    folder
        .run("serve --data-dir ./data/")
        .says(1, &["/data is in use", "--data-dir", "--in-memory"]);
    folder.run("verify data").says(1, &["/data is in use", "stop"]);
    assert_eq!(held(&server, "f", "a b"), "a");
}

#[test]
fn what_is_not_a_data_folder_is_refused_and_left_alone() {
    let folder = Folder::new();
    folder.write("file", "text");
    folder.run("verify .").says(1, &["not a bloomgate data folder"]);
    folder.run("verify missing").says(1, &["missing", "No such file"]);
    folder.run("verify file").says(1, &["file", "it is text"]);
    folder.run("serve --data-dir file").says(1, &["cannot create the data folder file"]);
    assert_eq!(folder.list(""), ["file"]);
}

#[test]
fn a_stop_takes_a_snapshot_and_a_restart_has_everything() {
    let folder = Folder::new();
    let mut server = folder.serve("--sync-interval 1h");
    server.cli("create windowed --capacity 10 --fpr 1e-6 --retention 1h").ok();
    server.pipe("add windowed", (0..500).map(|id| format!("{id}\n")).collect::<String>()).ok();
    fill(&server, "f", "a");
    let specs = |server: &Server| {
        ["f", "windowed"]
            .map(|name| server.cli(&format!("info {name} --json")).json()["spec"].take())
    };
    let before = specs(&server);
    assert!(server.stop(Signal::TERM).status.success());
    assert_eq!(server.process.wait_for_log("snapshot taken")["filters_written"], 2);
    let report = "NAME      STATE\nf         ready\nwindowed  ready\ndata is sound\n";
    assert_eq!(folder.run("verify data").ok(), report);

    let server = folder.serve("");
    assert_eq!(specs(&server), before);
    assert_eq!(held(&server, "f", "a b"), "a");
    assert_eq!(held(&server, "windowed", "0 250 499"), "0 250 499");
}

#[test]
fn a_snapshot_on_request_skips_what_has_not_changed() {
    let folder = Folder::new();
    let server = folder.serve("");
    fill(&server, "f", "a");
    fill(&server, "g", "a");
    assert_has(&server.cli("snapshot").ok(), &["2 filters written", "0 unchanged"]);
    server.cli("add f b").ok();
    let report = server.cli("snapshot --json").json();
    let bytes = folder.read(&folder.find("data/snapshots", "f@")).len();
    assert_eq!(
        report,
        json!({"filters_written": 1, "filters_unchanged": 1, "bytes_written": bytes})
    );
}

#[test]
fn snapshots_come_by_the_clock_and_by_the_size_of_the_log() {
    for flags in ["--snapshot-every 10ms", "--snapshot-every 0s --snapshot-log-size 100"] {
        let folder = Folder::new();
        let server = folder.serve(flags);
        fill(&server, "f", "a");
        wait_for(flags, || server.metric("bloomgate_snapshots_total").filter(|&count| count > 0.0));
    }
}

#[test]
fn a_torn_tail_is_a_note_and_costs_no_key() {
    let folder = Folder::new();
    let mut server = folder.serve("");
    fill(&server, "f", "a");
    server.stop(Signal::KILL);
    let log = folder.path(folder.find("data/log", ".log"));
    OpenOptions::new().append(true).open(log).unwrap().write_all(b"half").unwrap();

    assert_has(&folder.run("verify data").ok(), &["note:", "torn write of 4 B", "data is sound"]);
    let filters = [json!({"name": "f", "state": "ready", "unavailable_reason": null})];
    let report = json!({"sound": true, "filters": filters, "damage": [], "torn_bytes": 4});
    assert_eq!(folder.run("verify data --json").json(), report);
    assert_eq!(held(&folder.serve(""), "f", "a b"), "a");
}

/// A server that cannot finish its recovery: a file that it opens is a pipe without a writer.
fn held_in_recovery(folder: &Folder) -> Server {
    let mut server = folder.serve("");
    fill(&server, "f", "1");
    server.stop(Signal::KILL);
    fs::rename(folder.path("data/log/head"), folder.path("head")).unwrap();
    folder.make_pipe("pipe");
    fs::hard_link(folder.path("pipe"), folder.path("data/log/head")).unwrap();
    Server::listening(&mut folder.command("serve --data-dir data --drain-timeout 1h"))
}

fn put_the_file_back(folder: &Folder) {
    fs::rename(folder.path("head"), folder.path("data/log/head")).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn until_it_has_recovered_a_server_is_alive_but_not_ready() {
    let folder = Folder::new();
    let mut server = held_in_recovery(&folder);
    let grpc = Grpc::connect(&server).await;
    let health = async || {
        let reply = HealthClient::new(grpc.0.clone()).check(HealthCheckRequest::default()).await;
        reply.unwrap().into_inner().status()
    };
    assert_eq!([server.get("/healthz").0, server.get("/readyz").0], [200, 503]);
    assert_eq!(health().await, ServingStatus::NotServing);
    refused(grpc.contains(ids([1])).await, Code::Unavailable, &["starting"]);
    refused(grpc.insert(ids([2])).await, Code::Unavailable, &["starting"]);
    refused(grpc.create("g", spec(10)).await, Code::Unavailable, &["starting"]);
    server.cli("list").says(1, &["starting"]);

    put_the_file_back(&folder);
    let _writer = OpenOptions::new().read(true).write(true).open(folder.path("pipe")).unwrap();
    server.process.wait_for_log("ready");
    assert_eq!((server.get("/readyz").0, health().await), (200, ServingStatus::Serving));
    assert_eq!(grpc.contains(ids([1, 2])).await.unwrap(), [true, false]);
}

#[test]
fn a_stop_does_not_wait_for_recovery_and_loses_nothing() {
    let folder = Folder::new();
    let output = held_in_recovery(&folder).stop(Signal::TERM);
    assert_eq!(output.status.code(), Some(0));
    assert_has(&output.stderr, &["stopped while starting"]);
    put_the_file_back(&folder);
    assert_eq!(held(&folder.serve(""), "f", "1 2"), "1");
}
