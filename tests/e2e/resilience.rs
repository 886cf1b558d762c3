//! The Rust client while the server is away, slow or refusing, and the same for object stores.

mod stores;

use std::time::Duration;

use bloomgate::client::{Client, ErrorKind, Outcomes};
use rustix::process::Signal;

use crate::support::{PATIENCE, Server, assert_has, bloomgate, run};

fn calls(server: &Server, method: &str, code: &str) -> Option<f64> {
    server.metric(&format!(r#"bloomgate_requests_total{{method="{method}",code="{code}"}}"#))
}

#[tokio::test(flavor = "multi_thread")]
async fn screening_says_maybe_after_any_error_or_time_out() {
    let mut server = Server::in_memory();
    server.cli("create f --capacity 100 --seed 1").ok();
    server.cli("add f --scope u 1").ok();
    let client = Client::builder(&server.address).connect_lazily().unwrap();
    let screen = async |filter, budget| {
        let screened = client.screen(filter, "u", &[1_u64, 2], budget).await;
        (screened.maybe_present, screened.error.map(|error| error.kind()))
    };
    assert_eq!(screen("f", PATIENCE).await, (vec![true, false], None));
    assert_eq!(screen("g", PATIENCE).await, (vec![true, true], Some(ErrorKind::NotFound)));

    let foreign = client.screen_after("f", "u", &[2_u64], "1-1", PATIENCE).await;
    assert_eq!(
        (foreign.maybe_present, foreign.error.unwrap().kind()),
        (vec![true], ErrorKind::Unavailable)
    );

    server.process.freeze();
    let late = screen("f", Duration::from_millis(20)).await;
    assert_eq!(late, (vec![true, true], Some(ErrorKind::DeadlineExceeded)));
    server.cli("check f a --timeout 1s").says(1, &["no answer came", "within 1s"]);
    server.process.signal(Signal::CONT);
    assert_eq!(screen("f", PATIENCE).await, (vec![true, false], None));

    server.stop(Signal::KILL);
    assert_eq!(screen("f", PATIENCE).await, (vec![true, true], Some(ErrorKind::Unreachable)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_patient_client_rides_out_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let data_dir = folder.path().to_str().unwrap();
    let mut server = Server::start(&["--data-dir", data_dir]);
    server.cli("create f --capacity 100 --seed 1").ok();
    let builder = Client::builder(&server.address).retries(u32::MAX).timeout(PATIENCE);
    let client = builder.clone().connect().await.unwrap();
    client.insert("f", "", &[1_u64]).await.unwrap();
    server.stop(Signal::KILL);

    let hurried = builder.timeout(Duration::from_secs(2)).connect_lazily().unwrap();
    let inserting = tokio::spawn(async move { client.insert("f", "", &[1_u64, 2]).await });
    let error = hurried.contains("f", "", &[1_u64]).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::DeadlineExceeded);
    assert_has(&error.to_string(), &["within 2s", "cannot reach"]);

    let _server = Server::start(&["--data-dir", data_dir, "--listen", &server.address]);
    assert_eq!(inserting.await.unwrap().unwrap().maybe_present_before, [true, false]);
}

#[tokio::test]
async fn only_what_is_safe_and_may_help_is_sent_again() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("c.toml");
    let unbuilt = "[filters.f]\ncapacity = 100\n[filters.f.source]\npath = 'none'\n[filters.f.rebuild]\nsource_lag = '0s'";
    std::fs::write(&config, unbuilt).unwrap();
    let server = Server::start(&["--in-memory", "--config", config.to_str().unwrap()]);
    let client = Client::builder(&server.address).retries(2).connect().await.unwrap();

    let kind = async |filter| client.contains(filter, "", &[1_u64]).await.unwrap_err().kind();
    assert_eq!([kind("f").await, kind("g").await], [ErrorKind::Unavailable, ErrorKind::NotFound]);
    assert_eq!(calls(&server, "Contains", "UNAVAILABLE"), Some(3.0));
    assert_eq!(calls(&server, "Contains", "NOT_FOUND"), Some(1.0));
    client.export("f", &mut Vec::new(), |_, _| ()).await.unwrap_err();
    assert_eq!(calls(&server, "ExportFilter", "UNAVAILABLE"), Some(1.0));
}

#[tokio::test]
async fn a_client_does_not_move_between_servers_that_share_no_log() {
    let mut servers = [(); 2].map(|()| Server::in_memory());
    servers.iter().for_each(|server| drop(server.cli("create f --capacity 100").ok()));
    servers[0].cli("add f 1").ok();
    servers[0].stop(Signal::KILL);
    let client = Client::connect(&format!("{},{}", servers[0].address, servers[1].address)).await;
    let error = client.unwrap().contains("f", "", &[1_u64]).await.unwrap_err();
    assert_has(&error.to_string(), &["several addresses", "in no cluster"]);
}

#[tokio::test]
async fn outcomes_reach_the_server() {
    let server = Server::in_memory();
    server.cli("create f --capacity 100").ok();
    let (client, mut outcomes) =
        (Client::connect(&server.address).await.unwrap(), Outcomes::default());
    (outcomes.true_absents, outcomes.false_maybes, outcomes.false_absents) = (99, 1, 2);
    client.report_outcomes("f", outcomes).await.unwrap();
    assert_eq!(calls(&server, "ReportOutcomes", "OK"), Some(1.0));
    let error = client.report_outcomes("g", outcomes).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_token_stays_out_of_debug_output() {
    let builder = Client::builder("localhost:1").token("secret-0123456789");
    let shown = format!("{builder:?} {:?}", builder.clone().connect_lazily().unwrap());
    assert!(!shown.contains("secret"), "{shown}");
}

#[test]
fn health_tells_a_ready_server_from_none() {
    let mut server = Server::in_memory();
    let any_address = server.admin_address.replace("127.0.0.1", "0.0.0.0");
    let health = |flags: &[&str]| {
        run(bloomgate(&["health"]).args(flags).env("BLOOMGATE_ADMIN_LISTEN", &any_address), b"")
    };
    assert_eq!(health(&[]).ok(), "ready\n");
    assert_eq!(health(&["--live", "--json"]).json()["live"], true);
    assert_eq!(health(&["--admin", &server.address]).status.code(), Some(1));
    server.process.freeze();
    health(&[]).says(1, &["cannot reach an admin port at 127.0.0.1"]);
}

#[test]
fn completions_name_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(&mut bloomgate(&["completions", shell]), b"").ok();
        assert_has(&script, &["rebuild", "source-lag", "auth-file"]);
    }
}
