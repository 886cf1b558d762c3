//! `bloomgate bench`. What it counts is tested here, and never how fast anything is.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::{Output, Process, Server, assert_has, wait_for, words};

fn filters(server: &Server) -> Vec<serde_json::Value> {
    server.cli("list --json").json().as_array().unwrap().clone()
}

/// Starts a long run, and returns once its load has begun.
fn running(server: &Server, flags: &str) -> Process {
    let line = format!("bench --capacity 10K --rate 100 --json {flags}");
    let process = Process::spawn(&mut server.command(&words(&line)));
    wait_for("lookups", || {
        (server.metric("bloomgate_keys_checked_total") > Some(0.0)).then_some(())
    });
    process
}

/// A run whose filter is dropped or cleared with at least a second of the load to come.
fn disturbed(change: &str, mode: &str) -> Output {
    let attempt = |seconds: u64| {
        let server = Server::in_memory();
        let deadline = Instant::now() + Duration::from_secs(seconds - 1);
        let mut process = running(&server, &format!("--duration {seconds}s --mode {mode}"));
        let filter = filters(&server).pop()?;
        let changed = server.cli(&format!("{change} {}", filter["name"].as_str().unwrap()));
        (Instant::now() < deadline).then(|| changed.ok())?;
        Some(process.wait())
    };
    [3, 12, 48].into_iter().find_map(attempt).expect("no change came in time")
}

#[test]
fn every_mode_sends_its_mix_and_removes_its_filter() {
    for flags in
        ["", "--mode stream --generations 1", "--ids --generations 2", "--ids --mode stream"]
    {
        let server = Server::in_memory();
        let line = format!(
            "bench --capacity 30001 --rate 100 --duration 1s --batch 50 --inserts 10% {flags}"
        );
        let report = server.cli(&format!("{line} --json")).json();
        let requests = report["requests"].as_f64().unwrap();
        assert_eq!(
            (&report["errors"], &report["false_absents"]),
            (&0.into(), &0.into()),
            "{report}"
        );
        assert!(
            (1.0..=100.0).contains(&requests) && report["achieved_rate"].as_f64().unwrap() <= 100.0
        );
        let millis = |field: &str| report[field].as_f64().unwrap();
        assert!(millis("p50_ms") <= millis("p99_ms"));
        // With at most a hundred of a kind, its 99th percentile is its longest.
        let longest = report["insert_p99_ms"].as_f64().unwrap_or(0.0).max(millis("lookup_p99_ms"));
        assert_eq!(
            (longest, report["insert_p99_ms"].is_null()),
            (millis("max_ms"), requests < 10.0)
        );
        assert!(report["false_positive_rate"].as_f64().unwrap() < 0.03, "{report}");

        let inserts = (requests / 10.0).floor();
        let totals =
            ["inserted", "checked"].map(|it| server.metric(&format!("bloomgate_keys_{it}_total")));
        assert_eq!(totals, [Some(30_001.0 + 50.0 * inserts), Some(50.0 * (requests - inserts))]);
        assert!(filters(&server).is_empty());
    }
}

#[test]
fn its_filter_has_the_generations_asked_for_and_goes_at_an_interrupt() {
    let server = Server::in_memory();
    let mut process = running(&server, "--duration 1m --inserts 0");
    assert_eq!(filters(&server)[0]["segment_count"], 5);
    process.signal(Signal::INT);
    process.wait().says(1, &["interrupted"]);
    assert!(filters(&server).is_empty());
}

#[test]
fn failed_requests_are_counted_and_lost_keys_fail_the_run() {
    for (change, mode, code, count) in [
        ("drop", "unary", 0, "errors"),
        ("drop", "stream", 0, "errors"),
        ("clear", "unary", 1, "false_absents"),
    ] {
        let output = disturbed(change, mode);
        let report: serde_json::Value = output.stdout.parse().unwrap();
        assert!(
            output.status.code() == Some(code) && report[count].as_u64() > Some(0),
            "{output:?}"
        );
        assert_has(
            &output.stderr,
            &[if code == 0 { "no filter named" } else { "answered \"absent\"" }],
        );
    }
}

#[test]
fn values_outside_their_limits_are_refused() {
    let server = Server::in_memory();
    for flag in [
        "--rate 0",
        "--batch 1M",
        "--duration 0s",
        "--generations 4096",
        "--inserts 5",
        "--capacity 1",
    ] {
        server.cli(&format!("bench {flag}")).says(2, &["it must be"]);
    }
}
