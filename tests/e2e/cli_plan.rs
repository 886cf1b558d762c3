//! `bloomgate plan`, from traffic or from a memory size.

use serde_json::Value;

use crate::disk::Folder;
use crate::support::{Output, Server, assert_has, bloomgate, run, words};

const MIB: u64 = 1 << 20;

fn plan(flags: &str) -> Output {
    run(bloomgate(&["plan"]).args(words(flags)), b"")
}

fn json(flags: &str) -> Value {
    plan(&format!("{flags} --json")).json()
}

fn estimate(plan: &Value, key: &str) -> f64 {
    plan["estimates"][key].as_f64().expect(key)
}

#[test]
fn the_capacity_is_the_views_of_one_retention() {
    let expected = json("--capacity 600M --retention 30d");
    for flags in [
        "--users 1M --views-per-day 20 --days 30",
        "--users 8M --views-per-day 2.5 --retention 30d",
        "--views-per-day 20M --days 30",
    ] {
        let planned = json(flags);
        for key in ["spec", "reserved_bytes", "create_command"] {
            assert_eq!(planned[key], expected[key], "{flags}");
        }
    }
    assert_eq!(json("--views-per-day 100 --retention 1h")["spec"]["capacity"], 5);
    assert_eq!(json("--users 100 --views-per-day 1.1 --days 1")["spec"]["capacity"], 110);

    let text = plan("--users 1M --views-per-day 20 --days 30 --requests-per-second 18k").ok();
    assert_has(&text, &["600,000,000", "ESTIMATE", "server memory", "disk", "cores"]);
    assert!(text.ends_with("bloomgate create NAME --capacity 600M --retention 30d\n"), "{text}");
}

#[test]
fn the_printed_command_creates_the_planned_filter() {
    let server = Server::in_memory();
    for (name, flags) in [
        ("a", "--users 1234 --views-per-day 7 --days 3 --fpr 0.07% --rotate-every 90m --seed 5"),
        ("b", "--capacity 1500 --fpr 1e-9 --no-grow --shards 2 --seed 5"),
        ("c", "--memory 8MiB --retention 1d --layout slots --seed 5"),
    ] {
        let planned = json(flags);
        let command = planned["create_command"].as_str().unwrap();
        let line = command.replace("bloomgate create NAME", &format!("create {name} --json"));
        let created = server.cli(&line).json();
        for key in ["spec", "reserved_bytes"] {
            assert_eq!(planned[key], created[key], "{command}");
        }
    }
}

#[test]
fn a_memory_size_gives_the_largest_capacity_within_a_servers_default_budget() {
    for (memory, budget_mib) in [("512MiB", 188), ("2GiB", 1_436), ("16GiB", 12_288)] {
        for flags in ["", "--days 30", "--days 30 --rotate-every 1h --fpr 0.1%"] {
            let planned = json(&format!("--memory {memory} {flags}"));
            let reserved = |plan: &Value| plan["reserved_bytes"].as_u64().unwrap();
            let more = planned["spec"]["capacity"].as_u64().unwrap() / 100 * 101;
            assert!(reserved(&planned) <= budget_mib * MIB, "{planned}");
            assert!(reserved(&json(&format!("--capacity {more} {flags}"))) > budget_mib * MIB);
        }
    }
}

#[test]
fn a_server_with_the_estimated_memory_has_room_for_the_filter() {
    for capacity in [1_000, 100_000_000, 1_000_000_000, 10_000_000_000_u64] {
        let memory = estimate(&json(&format!("--capacity {capacity}")), "server_memory_bytes");
        let largest = json(&format!("--memory {memory}"))["spec"]["capacity"].as_u64().unwrap();
        assert!(largest >= capacity, "{largest} keys fit in {memory} bytes");
    }
}

#[test]
fn the_disk_and_the_log_are_what_a_server_writes() {
    let (folder, planned) = (Folder::new(), json("--views-per-day 10 --days 100"));
    let server = folder.serve("");
    server.cli("create f --capacity 1k --retention 100d").ok();
    let logged = || folder.read(&folder.find("data/log", ".log")).len();
    server.cli("add f first").ok();
    let before = logged();
    (0..10).for_each(|item| drop(server.cli(&format!("add f {item}")).ok()));
    assert_eq!((logged() - before) as f64, estimate(&planned, "log_bytes_per_day"));

    // Two snapshots, and twice the log that starts one.
    for (capacity, log) in [("1M", Some(64 * MIB)), ("1B", None)] {
        let planned = json(&format!("--capacity {capacity}"));
        let reserved = planned["reserved_bytes"].as_u64().unwrap();
        let expected = 2 * reserved + 2 * log.unwrap_or(reserved / 4);
        assert_eq!(planned["estimates"]["disk_bytes"], expected);
    }
}

#[test]
fn the_cores_agree_with_the_measured_load() {
    let busy = |flags: &str| estimate(&json(flags), "busy_cores");
    // The rows of "Latency" in docs/performance.md, where one request in 20 is an insert.
    for (rate, measured) in [(18_000, 0.41), (4_000, 0.18)] {
        let (lookups, views) = (rate / 20 * 19, rate / 20 * 86_400);
        let load = format!("--requests-per-second {lookups} --views-per-day {views}");
        let estimated = busy(&format!("{load} --days 1 --rotate-every 1h"));
        assert!((estimated / measured - 1.0).abs() < 0.15, "{estimated} for {measured}");
    }
    let load = "--capacity 100M --requests-per-second 100k";
    assert!(busy(&format!("{load} --candidates 1000")) > 2.0 * busy(load) - 0.2);
    assert!(busy(&format!("{load} --days 1")) > busy(&format!("{load} --days 1 --layout slots")));
    assert_eq!(json(load)["estimates"]["cores"], 4);
    assert_has(&plan("--views-per-day 10B --days 1").ok(), &["16.2 more for the inserts"]);
    assert_eq!(json("--capacity 100M")["estimates"]["cores"], Value::Null);
}

#[test]
fn what_is_missing_or_too_much_is_named() {
    for (flags, code, parts) in [
        ("", 2, ["--views-per-day", "--memory"]),
        ("--users 1M --days 30", 2, ["required", "--views-per-day"]),
        ("--views-per-day 20", 2, ["--days", "--retention"]),
        ("--views-per-day 0 --days 1", 2, ["--views-per-day", "more than zero"]),
        ("--views-per-day 100.000 --days 1", 2, ["--views-per-day", "a point"]),
        ("--views-per-day 1 --days 0", 2, ["--days", "from 1"]),
        ("--capacity 1M --days 1 --retention 1d", 2, ["--days", "--retention"]),
        ("--capacity 1M --memory 1GiB", 2, ["--capacity", "--memory"]),
        ("--capacity 1M --views-per-day 1 --days 1", 2, ["--capacity", "--views-per-day"]),
        ("--memory 8GiB --users 1M", 2, ["--memory", "--users"]),
        ("--capacity 1M --candidates 1M", 2, ["--candidates", "100,000"]),
        ("--users 1e19 --views-per-day 1e19 --days 9", 1, ["views in 9d", "1,000,000,000,000"]),
        ("--views-per-day 1 --retention 0", 1, ["retention is 0", "from 1s"]),
        ("--memory 8", 1, ["--memory is 8 B", "8GiB"]),
        ("--memory 1GiB --fpr 1", 1, ["false_positive_rate", "0.01 is 1%"]),
    ] {
        plan(flags).says(code, &parts);
    }
    plan("--memory 16000PiB --requests-per-second 1e19 --candidates 100k").ok();
}
