//! `remove` and `forget`.

use serde_json::{Value, json};

use crate::disk::{Folder, held};
use crate::support::{Server, assert_has, run};

const ROWS: &str = "item,user\na,u1\nb,u1\na,u2\na,u3\n";
const COLUMNS: &str = "--item-column item --scope-column user";

/// `f` keeps keys for ever, and `w` for a day. Both have the [`ROWS`].
fn fill(server: Server) -> Server {
    for (name, flags) in [("f", ""), ("w", "--retention 24h")] {
        server.cli(&format!("create {name} --capacity 1k --fpr 1e-9 --seed 7 {flags}")).ok();
        assert!(server.pipe(&format!("import {name} - {COLUMNS}"), ROWS).status.success());
    }
    server
}

fn left(server: &Server, name: &str) -> String {
    let rows = server.pipe(&format!("check {name} --only maybe --from - {COLUMNS}"), ROWS).ok();
    rows.replace('\t', ":").lines().collect::<Vec<_>>().join(" ")
}

#[test]
fn remove_takes_arguments_lines_and_rows() {
    let server = fill(Server::in_memory());
    server.cli("add f a b c -5").ok();
    assert_eq!(server.cli("remove f a -5").ok(), "removed 2 items from f\n");
    assert_eq!(server.pipe("remove f --json", "b\r\nnever\r\n").json()["removed"], 2);
    assert_eq!(held(&server, "f", "a b c -5"), "c");

    server.pipe("remove f --scope u1 --from -", "b\n").ok();
    server.pipe(&format!("remove f --from - {COLUMNS}"), "user;item\nu2;a\n").ok();
    let dry = server.pipe(&format!("remove f --from - {COLUMNS} --dry-run"), ROWS).ok();
    assert_has(&dry, &["\"u3\""]);
    assert_eq!(left(&server, "f"), "u1:a u3:a");
    server.cli("add f a").ok();
    assert_eq!(held(&server, "f", "a b"), "a");
}

#[test]
fn a_cut_off_decides_which_events_come_back() {
    let server = fill(Server::in_memory());
    server.cli("remove f --scope u1 a --cut-off 1700000000").ok();
    server.cli("forget f --scope u2 --cut-off 1700000000").ok();
    for scope in ["u1", "u2"] {
        let add = |time| server.cli(&format!("add f --scope {scope} a --event-time {time} --json"));
        let skipped = add(1_700_000_000);
        skipped.says(0, &["1 item NOT added", "cut-off"]);
        let totals: Value = skipped.stdout.parse().unwrap();
        assert_eq!([&totals["added"], &totals["skipped_removed"]], [0, 1]);
        assert_eq!(add(1_700_000_001).json()["added"], 1);
    }
    server.cli("forget f --scope u3 --cut-off 4000000000").says(1, &["nothing was forgotten"]);
    server.cli("remove f a --cut-off 4000000000").says(1, &["cut_off"]);
}

#[test]
fn forget_and_info_say_when_the_bits_are_gone() {
    let folder = Folder::new();
    let server = fill(folder.serve(""));
    assert!(!server.cli("info f").ok().contains("forgotten"));
    let said = server.cli("forget f w f --scope u1 --scope u2").ok();
    assert_eq!(said.lines().count(), 2);
    assert_has(
        &said,
        &["2 scopes in f; the old bits stay until", "in w; the old bits will be gone by"],
    );
    assert_eq!([left(&server, "f"), left(&server, "w")], ["u3:a", "u3:a"]);

    let report = server.pipe("forget f,w --from - --json", "u1\nu1\n").json();
    assert_eq!(report["filters"][0]["erasure"], json!({"state": "needs_rebuild", "gone_by": null}));
    server.cli("remove w --scope u3 a").ok();
    let info = server.cli("info w --json").json();
    assert_eq!([&info["removed_keys"], &info["forgotten_scopes"]], [1, 2]);
    assert_eq!(info["erasure"]["state"], "scheduled");
    assert_eq!(info["erasure"], report["filters"][1]["erasure"]);
    assert_has(&server.cli("info w").ok(), &["removed keys", "removal memory", "will be gone by"]);

    folder.cli(&server, "export w out").ok();
    let exported = folder.run("info --file out --json").json();
    assert_eq!([&exported["forgotten_scopes"], &exported["erasure"]], [&json!(2), &Value::Null]);
}

#[test]
fn forget_reads_lists_and_named_columns() {
    let server = fill(Server::in_memory());
    for (flags, input, rest) in [
        ("--header yes", "\u{feff}user\r\nu1\r\n\r\n", "u2:a u3:a"),
        ("--scope-column user", "ticket,user\nu3,u2\n", "u3:a"),
        ("--scope-column who.id", r#"{"who":{"id":"u3"}}"#, ""),
    ] {
        assert_has(&server.pipe(&format!("forget f --from - {flags}"), input).ok(), &["1 scope"]);
        assert_eq!(left(&server, "f"), rest);
    }
    server.pipe("forget f --from - --format lines", "Smith, Ann\n").ok();
    server.cli("forget f --from -").says(0, &["no rows"]);
}

#[test]
fn forget_changes_nothing_if_a_filter_or_a_column_is_in_doubt() {
    let server = fill(Server::in_memory());
    server.cli("forget f missing w --scope u1").says(1, &["missing", "nothing was forgotten"]);
    for (input, parts) in [
        (ROWS, ["a table", "--scope-column"]),
        ("u1 a\nu2 a\n", ["a table", "--scope-column"]),
        (r#"{"user":"u1"}"#, ["JSON", "--scope-column"]),
        ("ticket\nu1\nu2\n", ["line 1", "--header"]),
        ("u1\nu2\nu3,u4\n", ["line 3", "several fields"]),
        ("u1\nNULL\n", ["line 2", "the scope"]),
    ] {
        server.pipe("forget f --from -", input).says(1, &parts);
    }
    let by_column = |input| server.pipe("forget f --from - --scope-column user", input);
    by_column("item,who\na,u1\n").says(1, &["no header", "--scope-column"]);
    by_column("item,user\na,u1\nb,\n").says(1, &["line 3", "scope is empty"]);
    assert_eq!(server.cli("info f --json").json()["forgotten_scopes"], 0);
}

#[test]
fn a_bad_row_stops_with_what_was_done_or_is_skipped_aloud() {
    let server = fill(Server::in_memory());
    let input: String = (0..9_000).map(|nth| format!("id{nth}\n")).collect::<String>() + "NULL\n";
    for (command, done, skipped) in [
        ("remove f --scope u1", "8,192 items already removed", "NOT removed"),
        ("forget f w", "8,192 scopes in f, 8,192 scopes in w", "NOT forgotten"),
    ] {
        let stopped = server.pipe(&format!("{command} --from -"), &input);
        stopped.says(1, &["line 9001", done, "again is safe"]);
        let allowed = server.pipe(&format!("{command} --from - --max-bad-rows 1 --json"), &input);
        assert_has(&allowed.stderr, &["line 9001", "1 bad row", skipped]);
        assert_eq!(allowed.stdout.parse::<Value>().unwrap()["rejected"], 1);
    }
}

#[test]
fn flags_that_would_be_ignored_are_refused() {
    let folder = Folder::new();
    for (line, part) in [
        ("forget f", "--scope"),
        ("forget f --scope=", "empty"),
        ("forget f --scope u1 --from x", "--from"),
        ("forget f --scope u1 --dry-run", "--from"),
        ("forget f --from x --format csv", "--scope-column"),
        ("forget f --from x --item-column a", "--item-column"),
        ("remove f a --from x", "--from"),
        ("remove f a --dry-run", "--from"),
        ("remove f --item-column a", "--from"),
        ("remove f --from x --scope-column a", "--item-column"),
    ] {
        run(&mut folder.command(line), b"").says(2, &[part]);
    }
}
