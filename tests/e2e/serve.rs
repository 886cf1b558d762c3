//! Starting and stopping `bloomgate serve`.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::Value;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::grpc::{Grpc, endpoint, ids, next, open, refused, spec};
use crate::proto::{ContainsStreamRequest, InsertStreamRequest};
use crate::support::{Process, Server, assert_has, bloomgate, run, wait_for, words};

/// Far longer than a test waits, so that an exit shows that nothing held up the drain.
const ENDLESS_DRAIN: [&str; 3] = ["--in-memory", "--drain-timeout", "1h"];

#[test]
fn either_signal_stops_a_server_from_the_moment_that_it_listens() {
    for signal in [Signal::TERM, Signal::INT] {
        let output = Server::listening(bloomgate(&["serve"]).args(ENDLESS_DRAIN)).stop(signal);
        assert_eq!(output.status.code(), Some(0));
        assert_has(&output.stderr, &["stopped"]);
    }
}

#[test]
fn flags_come_from_the_environment_unless_they_are_given() {
    for in_memory in ["1", "true"] {
        let mut command = bloomgate(&["serve", "--listen", "localhost:0"]);
        command.env("BLOOMGATE_IN_MEMORY", in_memory).env("BLOOMGATE_MAX_MEMORY", "1.5Gi");
        let server = Server::listening(command.env("BLOOMGATE_LISTEN", "nonsense")).ready();
        assert_eq!(server.metric("bloomgate_memory_budget_bytes"), Some(1_610_612_736.0));
    }
    for name in ["LISTEN", "IN_MEMORY", "MAX_MEMORY", "DRAIN_TIMEOUT", "LOG_FORMAT", "LOG_LEVEL"] {
        let flag = format!("--{}", name.to_lowercase().replace('_', "-"));
        let mut command = bloomgate(&["serve"]);
        run(command.env(format!("BLOOMGATE_{name}"), "junk"), b"").says(2, &[&flag, "junk"]);
    }
}

#[test]
fn a_text_log_has_no_colour_in_a_pipe() {
    let mut process = Process::spawn(&mut bloomgate(&words("serve --in-memory --log-format text")));
    wait_for("the server", || process.stderr().contains("INFO ready").then_some(()));
    assert_has(&process.stderr(), &["listening address=127.0.0.1:"]);
    assert!(!process.stderr().contains('\x1b'));
    process.signal(Signal::TERM);
    assert!(process.wait().status.success());
}

#[test]
fn a_port_in_use_is_one_line_that_names_the_flag() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for flag in ["--listen", "--admin-listen"] {
        let output = run(&mut bloomgate(&["serve", "--in-memory", flag, &address]), b"");
        output.says(1, &[&address, "in use", flag]);
    }
}

#[test]
fn a_closed_log_does_not_stop_the_server() {
    let (log, sink) = std::io::pipe().unwrap();
    let mut process = Process::spawn(bloomgate(&["serve", "--in-memory"]).stderr(sink));
    let mut events =
        BufReader::new(log).lines().map(|line| line.unwrap().parse::<Value>().unwrap());
    let listening = events.find(|event| event["message"] == "listening").unwrap();
    events.find(|event| event["message"] == "ready").unwrap();
    drop(events);

    // Each of these is logged.
    for line in ["create f --capacity 10", "clear f", "drop f"] {
        let server = ["--server", listening["address"].as_str().unwrap()];
        run(bloomgate(&server).args(words(line)), b"").ok();
    }
    process.signal(Signal::TERM);
    assert_eq!(process.wait().status.code(), Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shutdown_ends_open_streams_and_health_watches() {
    let mut server = Server::start(&ENDLESS_DRAIN);
    let grpc = Grpc::connect(&server).await;
    grpc.create("f", spec(100)).await.unwrap();
    let (inserts, requests) = open::<InsertStreamRequest>();
    let mut acknowledgements = grpc.filters().insert_stream(requests).await.unwrap();
    inserts.send(ids([1]).into()).unwrap();
    assert_eq!(next(&mut acknowledgements).await.unwrap().unwrap().error, None);
    let (_lookups, requests) = open::<ContainsStreamRequest>();
    let mut answers = grpc.filters().contains_stream(requests).await.unwrap();
    let mut health = HealthClient::new(grpc.0.clone());
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(next(&mut watch).await.unwrap().unwrap().status(), ServingStatus::Serving);

    server.process.signal(Signal::TERM);
    refused(next(&mut acknowledgements).await, Code::Unavailable, &["stopping"]);
    refused(next(&mut answers).await, Code::Unavailable, &["stopping"]);
    assert_eq!(next(&mut watch).await.unwrap().unwrap().status(), ServingStatus::NotServing);
    assert_eq!(server.process.wait().status.code(), Some(0));
}

/// Opens a stream whose reply cannot fit the client's window, and never reads it.
async fn stall(server: &Server) -> impl Sized + use<> {
    let grpc = Grpc(endpoint(server).initial_stream_window_size(1_024).connect().await.unwrap());
    grpc.create("f", spec(100)).await.unwrap();
    let (lookups, requests) = open::<ContainsStreamRequest>();
    let answers = grpc.filters().contains_stream(requests).await.unwrap();
    lookups.send(ids(0..100_000).into()).unwrap();
    wait_for("the lookup", || server.metric("bloomgate_keys_checked_total").filter(|&n| n > 0.0));
    (grpc, lookups, answers)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_has_stopped_reading_holds_a_shutdown_only_until_the_deadline() {
    let mut server = Server::start(&["--in-memory", "--drain-timeout", "200ms"]);
    let _stalled = stall(&server).await;
    let output = server.stop(Signal::TERM);
    assert_eq!(output.status.code(), Some(0));
    assert_has(&output.stderr, &["still open at the deadline", "200ms", "stopped"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_draining_server_is_alive_but_not_ready_and_a_second_signal_ends_it() {
    let mut server = Server::start(&ENDLESS_DRAIN);
    let _stalled = stall(&server).await;
    server.process.signal(Signal::TERM);
    server.process.wait_for_log("draining");
    assert_eq!([server.get("/healthz").0, server.get("/readyz").0], [200, 503]);

    let output = server.stop(Signal::INT);
    assert_eq!(output.status.code(), Some(1));
    assert_has(&output.stderr, &["second signal"]);
}

#[test]
fn every_kernel_of_this_cpu_can_be_forced_and_reads_what_another_wrote() {
    let folder = tempfile::tempdir().unwrap();
    let kernels = bloomgate::bloom::Kernel::available();
    for (nth, name) in kernels.iter().map(|kernel| kernel.name()).enumerate() {
        let mut server =
            Server::start(&["--data-dir", folder.path().to_str().unwrap(), "--kernel", name]);
        assert_eq!(
            server.metric(&format!("bloomgate_kernel_info{{kernel=\"{name}\"}}")),
            Some(1.0)
        );
        server.cli("create f --capacity 1000 --fpr 1e-9").ok();
        server.cli(&format!("add f {nth}")).ok();
        assert_eq!(server.cli("check f 0 1 2 3").ok().matches("maybe").count(), nth + 1);
        server.stop(Signal::TERM);
    }
    run(&mut bloomgate(&["serve", "--in-memory", "--kernel", "mmx"]), b"")
        .says(2, &["has only", "scalar"]);
}
