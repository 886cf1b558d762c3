//! Choosing a layout, and all that works on a filter of slots.

use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::Value;
use tonic::Code;

use crate::disk::{Folder, held};
use crate::grpc::{ids, refused, seconds, serve, spec};
use crate::proto::{FilterSpec, InsertRequest, Layout};
use crate::support::{Server, assert_has, bloomgate, run, wait_for, words};

const HOUR: u64 = 3_600;
const DAY_BY_HOURS: &str = "--capacity 10k --retention 1d --rotate-every 1h";

fn layout(server: &Server, name: &str) -> String {
    server.cli(&format!("info {name} --json")).json()["spec"]["layout"].as_str().unwrap().into()
}

#[test]
fn the_default_goes_by_the_generations_and_matches_either_layout() {
    let server = Server::in_memory();
    for (name, flags, expected) in [
        ("plain", "--capacity 10k", "bloom"),
        ("five", "--capacity 10k --retention 4h --rotate-every 1h", "bloom"),
        ("day", DAY_BY_HOURS, "slots"),
        ("month", "--capacity 10k --retention 30d --rotate-every 1h", "slots"),
        ("five-slots", "--like five --layout slots", "slots"),
        ("day-bloom", "--like day --layout bloom", "bloom"),
        ("like-slots", "--like five-slots", "slots"),
        ("like-bloom", "--like day-bloom", "bloom"),
    ] {
        let summary = server.cli(&format!("create {name} {flags}")).ok();
        assert_eq!(layout(&server, name), expected, "{name}");
        assert_eq!(summary.contains("in slots"), expected == "slots", "{summary}");
    }
    let has_line = |name, line: &[&str]| {
        server.cli(&format!("info {name}")).ok().lines().any(|it| words(it).starts_with(line))
    };
    assert!(has_line("day", &["layout", "slots"]) && has_line("five", &["layout", "bloom"]));
    assert!(!has_line("plain", &["layout"]));

    assert_has(&server.cli(&format!("create day-bloom {DAY_BY_HOURS}")).ok(), &["already there"]);
    server.cli("create day --like day-bloom").says(1, &["its layout is slots, not bloom"]);
    server.cli("create f --like plain --layout slots").says(1, &["layout", "set a retention"]);
    server.cli("create f --like month --layout bloom").says(1, &["721", "64", "the slots layout"]);
    server.cli("create f --like day --layout cuckoo").says(2, &["bloom or slots"]);
}

#[test]
fn plan_shows_each_layout_that_can_hold_the_window_as_a_server_would_reserve_it() {
    let plan = |flags: &str| run(&mut bloomgate(&words(&format!("plan {flags}"))), b"");
    let (server, json) = (Server::in_memory(), plan(&format!("{DAY_BY_HOURS} --json")).json());
    assert_eq!(json["spec"]["layout"], "slots");
    for (nth, name, lines) in [(0, "bloom", 25), (1, "slots", 1)] {
        let planned = &json["layouts"][nth];
        assert_eq!(
            (&planned["layout"], &planned["lines_per_lookup"]),
            (&name.into(), &lines.into())
        );
        let created = server.cli(&format!("create {name} {DAY_BY_HOURS} --layout {name} --json"));
        let reserved = created.json()["reserved_bytes"].as_u64().unwrap();
        assert_eq!(planned["reserved_bytes"], reserved);
    }

    let rows = |flags: &str| {
        let text = plan(flags).ok();
        let table = text.lines().skip_while(|line| !line.starts_with("LAYOUT")).skip(1);
        table.map_while(|line| line.split_whitespace().next()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(rows(&format!("{DAY_BY_HOURS} --layout bloom")), "bloom slots");
    assert_eq!(rows("--capacity 10k --retention 30d --rotate-every 1h"), "slots");
    assert_eq!(rows("--capacity 10k"), "");
}

#[test]
fn a_config_file_names_a_layout_and_leaves_a_stored_one_alone() {
    let folder = Folder::new();
    let write = |layouts: [&str; 2]| {
        let window = "capacity = '10k'\nretention = '1d'\nrotate_every = '1h'";
        let [f, g] = layouts;
        folder.write("c.toml", format!("[filters.f]\n{window}\n{f}\n[filters.g]\n{window}\n{g}\n"));
    };
    write(["layout = 'bloom'", ""]);
    let mut server = folder.serve("--config c.toml");
    assert_eq!(["f", "g"].map(|name| layout(&server, name)), ["bloom", "slots"]);
    server.stop(Signal::KILL);

    write(["", "layout = 'bloom'"]);
    let mut server = folder.serve("--config c.toml");
    assert_eq!(["f", "g"].map(|name| layout(&server, name)), ["bloom", "slots"]);
    let logged = server.process.wait_for_log("a filter is not as the config file declares it");
    assert_eq!(logged["filter"], "g");
    assert_has(logged["problem"].as_str().unwrap(), &["layout is slots, not bloom", "rebuild"]);

    write(["layout = 'cuckoo'", "[filters.h]\ncapacity = 1\nlayout = 'slots'"]);
    let mistakes = folder.run("serve --config c.toml --check").stderr;
    assert_has(&mistakes, &["filters.f.layout", "bloom or slots", "filters.h.layout is slots"]);
}

#[test]
fn slots_are_exported_restored_merged_and_rebuilt_and_outlast_restarts() {
    let folder = Folder::new();
    folder.write("source.csv", "item\na\nb\nz\n");
    let mut server = folder.serve("");
    for line in [
        "create f --capacity 1k --fpr 1e-9 --retention 1d --layout slots",
        "create g --like f",
        "create both --like f",
        "create bloom --like f --layout bloom",
        "add f a b",
        "add g b c",
        "add bloom d",
        "export f f.export",
        "restore copy f.export",
        "restore to-bloom f.export",
        "restore to-slots f.export",
        "merge both f g --op intersection",
        "merge g bloom --op union",
        "merge bloom f --op union",
    ] {
        folder.cli(&server, line).ok();
    }
    folder.cli(&server, "merge f bloom --op intersection").says(1, &["\"bloom\""]);
    for (name, layout) in [("to-bloom", "bloom"), ("to-slots", "bloom"), ("to-slots", "slots")] {
        let line = format!("rebuild {name} source.csv --item-column item --layout {layout}");
        assert!(folder.cli(&server, &line).status.success());
    }
    server.cli("add to-slots c").ok();
    server.cli("add to-bloom d").ok();

    for signal in [Signal::KILL, Signal::TERM] {
        server.stop(signal);
        assert_eq!(folder.run("verify data --json").json()["sound"], true);
        server = folder.serve("");
        for (name, expected_layout, keys) in [
            ("f", "slots", "a b"),
            ("copy", "slots", "a b"),
            ("both", "slots", "b"),
            ("g", "slots", "b c d"),
            ("bloom", "bloom", "a b d"),
            ("to-bloom", "bloom", "a b d z"),
            ("to-slots", "slots", "a b c z"),
        ] {
            let found = (layout(&server, name), held(&server, name, "a b c d z"));
            assert_eq!(found, (expected_layout.into(), keys.into()), "{name}");
        }
    }
}

#[test]
fn the_load_generator_takes_a_layout_and_a_long_window() {
    let server = Server::in_memory();
    let bench = |flags: &str| server.cli(&format!("bench --capacity 20k --duration 100ms {flags}"));
    for flags in ["--layout slots", "--generations 721"] {
        let output = bench(flags);
        assert!(output.status.success(), "{output:?}");
    }
    assert_has(&bench("--generations 721 --layout bloom").stderr, &["in the bloom layout"]);
}

#[tokio::test]
async fn a_layout_that_the_server_does_not_know_is_refused() {
    let (_server, grpc) = serve(spec(1)).await;
    let unknown = FilterSpec { layout: 3, retention: seconds(HOUR), ..spec(1) };
    refused(grpc.create("g", unknown).await, Code::InvalidArgument, &["layout is 3"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_status_page_groups_a_month_of_hours_into_columns() {
    let month =
        FilterSpec { retention: seconds(720 * HOUR), rotate_every: seconds(HOUR), ..spec(10_000) };
    let (server, grpc) = serve(month).await;
    for age in 0..720 {
        let event_time = Some((SystemTime::now() - Duration::from_secs(age * HOUR)).into());
        grpc.insert(InsertRequest { event_time, ..ids([age]) }).await.unwrap();
    }
    assert_eq!(grpc.get("f").await.unwrap().spec.unwrap().layout(), Layout::Slots);
    assert_eq!(grpc.contains(ids(0..720)).await.unwrap(), [true; 720]);

    let filter = wait_for("the page to count the keys", || {
        let page: Value = server.get("/status.json").1.parse().unwrap();
        Some(page["filters"][0].clone()).filter(|filter| filter["stats"]["keys"] == 720)
    });
    let (stats, span) = (&filter["stats"], 12.0 * HOUR as f64);
    assert_eq!((&filter["spec"]["layout"], &stats["column_span"]), (&"slots".into(), &span.into()));
    let field = |name: &str| -> Vec<f64> {
        let columns = stats["generations"].as_array().unwrap().iter();
        columns.map(|column| column[name].as_f64().unwrap()).collect()
    };
    let (ends, keys) = (field("end"), field("keys"));
    assert!((60..=61).contains(&ends.len()), "{ends:?}");
    assert!(ends.windows(2).all(|pair| pair[1] - pair[0] == span), "{ends:?}");
    let ahead = stats["column_end"].as_f64().unwrap() - ends[ends.len() - 1];
    assert!(ahead == 0.0 || ahead == span, "{ahead}");
    assert_eq!(keys.iter().sum::<f64>(), 720.0);
}
