//! A new retention, and the rotation period that the filter already has.

use serde_json::Value;

use crate::disk::{Folder, held};
use crate::support::{Server, assert_has};

const HOUR: f64 = 3_600.0;

/// The retention and the rotation period, in hours.
fn window(server: &Server, name: &str) -> [f64; 2] {
    let info: Value = server.cli(&format!("info {name} --json")).json();
    ["retention_seconds", "rotate_every_seconds"]
        .map(|it| info["spec"][it].as_f64().unwrap() / HOUR)
}

#[test]
fn an_update_that_cannot_be_made_in_place_names_a_rebuild_that_works() {
    let server = Server::in_memory();
    for (name, old, new, cause, expected) in [
        ("shorter", "--retention 30d", "7d", "generations of 7d12h", [168.0, 42.0]),
        ("longer", "--retention 30d", "60d", "the filter's is 30d", [1_440.0, 180.0]),
        ("far-longer", "--retention 1d", "60d", "the filter's is 1d", [1_440.0, 360.0]),
        ("first", "", "1d", "for ever", [24.0, 6.0]),
    ] {
        server.cli(&format!("create {name} --capacity 1k --fpr 1e-9 {old}")).ok();
        let flag = format!("--retention {new}");
        let refusal = server.cli(&format!("update {name} {flag}"));
        refusal.says(1, &[&format!("retention is {new}"), cause, "bloomgate rebuild", &flag]);
        assert!(!refusal.stderr.contains("rotate_every"), "{refusal:?}");

        server.redirect(&format!("rebuild {name} - {flag}"), "a\n").says(0, &["--time-column"]);
        assert_eq!((window(&server, name), &*held(&server, name, "a b")), (expected, "a"));
    }
    server.cli("update longer --retention 0").says(1, &["retention is 0", "from 1s"]);
}

#[test]
fn a_period_that_was_chosen_is_never_lengthened_unasked() {
    let server = Server::in_memory();
    server.cli("create f --capacity 1k --retention 30d --rotate-every 1h").ok();
    for line in ["rebuild f - --retention 365d", "create g --like f --retention 365d"] {
        let refusal = server.redirect(line, "a\n");
        assert_has(&refusal.stderr, &["rotate_every is not given", "filter's is 1h", "use 3h or"]);
    }
    assert_eq!(window(&server, "f"), [720.0, 1.0]);
}

#[test]
fn a_copy_keeps_the_period_only_where_it_suits_the_retention() {
    let server = Server::in_memory();
    server.cli("create f --capacity 1k --retention 30d").ok();
    for (retention, expected) in [("1d", [24.0, 6.0]), ("10d", [240.0, 180.0])] {
        server.cli(&format!("create {retention} --like f --retention {retention}")).ok();
        assert_eq!(window(&server, retention), expected);
    }
    let mistake = "create g --like f --retention 1d --rotate-every 2d";
    server.cli(mistake).says(1, &["rotate_every is 2d"]);
}

#[test]
fn a_create_that_differs_only_by_the_default_period_says_how_to_match() {
    let server = Server::in_memory();
    server.cli("create f --capacity 1k --retention 30d").ok();
    server.cli("update f --retention 10d").ok();
    let create = "create f --capacity 1k --retention 10d";
    server.cli(create).says(1, &["already exists", "the default", "set rotate_every to 7d12h"]);
    server.cli(&format!("{create} --rotate-every 7d12h")).ok();
}

#[test]
fn a_declared_retention_is_blamed_and_not_the_period_that_follows_from_it() {
    let folder = Folder::new();
    folder.run("create plain --capacity 1k --retention 30d --local data").ok();
    folder.run("create sourced --capacity 1k --retention 1d --local data").ok();
    folder.write("keys.txt", "a\n");
    folder.write(
        "c.toml",
        "[filters.plain]\ncapacity = '1k'\nretention = '7d'\n\
         [filters.sourced]\ncapacity = '1k'\nretention = '60d'\n\
         source.path = 'keys.txt'\nrebuild.source_lag = '0s'\n",
    );
    let mut server = folder.serve("--config c.toml");
    server.process.wait_for_log("rebuilt");
    assert_eq!(window(&server, "sourced"), [1_440.0, 360.0]);
    let log = server.process.stderr();
    assert_has(&log, &["its retention is 30d, not 7d, which takes a rebuild"]);
    assert!(!log.contains("rotate_every"), "{log}");
}
