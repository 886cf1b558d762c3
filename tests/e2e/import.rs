//! `import` and `--dry-run`. How each format is read is tested beside the readers.

use std::io::{Read, Write};
use std::time::SystemTime;

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Process, Server, assert_has, bloomgate, run, terminal, wait_for, words};

const COLUMNS: &str = "--scope-column user --item-column item";

fn start(flags: &str) -> Server {
    let server = Server::in_memory();
    server.cli(&format!("create seen --capacity 100000 --fpr 1e-9 --seed 7 {flags}")).ok();
    server
}

fn views(count: usize) -> String {
    (0..count).fold("user,item\n".into(), |text, row| text + &format!("u{},{row:06}\n", row % 2))
}

#[test]
fn every_row_is_found_and_repeating_changes_nothing() {
    let server = start("");
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("views.csv"), views(90_000)).unwrap();
    let import = format!("import seen {} {COLUMNS}", folder.path().display());
    assert_eq!(
        server.cli(&import).ok(),
        "read 90,000 rows from 1 file: 90,000 inserted, 0 expired, 0 rejected\n"
    );
    let items: String = (0..90_000).map(|row| format!("{row:06}\n")).collect();
    let answers = || ["u0", "u1"].map(|u| server.pipe(&format!("check seen --scope {u}"), &items));
    let before = answers().map(|answers| answers.ok());
    for (user, answers) in before.iter().enumerate() {
        let found = answers.lines().map(|line| line.ends_with("maybe"));
        assert!(found.eq((0..90_000).map(|row| row % 2 == user)));
    }
    assert_eq!(
        server.cli(&format!("{import} --json")).json(),
        json!({
            "name": "seen", "files": 1, "read": 90_000,
            "inserted": 90_000, "expired": 0, "rejected": 0, "skipped_removed": 0, "revived": 0, "passed_over": 0, "paths_left_out": 0,
        })
    );
    assert!(answers().map(|answers| answers.ok()) == before);
}

#[test]
fn a_bad_row_fails_the_run_unless_it_is_allowed() {
    let server = start("");
    let input = views(9_000) + "u1,1.2E+17\nu1,last\n";
    let import = format!("import seen - {COLUMNS}");
    server.pipe(&import, &input).says(
        1,
        &["standard input, line 9002", "1.2E+17", "8,192 rows already inserted", "again is safe"],
    );
    let output = server.pipe(&format!("{import} --max-bad-rows 1"), &input);
    assert!(output.status.success());
    assert_has(&output.stdout, &["read 9,002 rows", "9,001 inserted", "1 rejected"]);
    assert_has(&output.stderr, &["line 9002", "skipped 1 bad row"]);
    assert_eq!(server.cli("check seen --scope u1 last").ok(), "last\tmaybe\n");
}

#[test]
fn rows_outside_the_window_are_counted() {
    let server = start("--retention 1d");
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let import = "import seen - --item-column item --time-column at";
    let mixed = server.pipe(import, format!("item,at\nold,2020-01-01\nnew,{now}\n")).ok();
    assert_has(&mixed, &["1 inserted, 1 expired"]);
    assert_eq!(server.cli("check seen old new").ok(), "old\tabsent\nnew\tmaybe\n");
    server.pipe(import, "item,at\nold,2020-01-01\n").says(0, &["NOTHING WAS INSERTED", "seen"]);
    server.pipe("import seen -", "a\n").says(0, &["no --time-column"]);
    server.pipe(import, "item,at\n").says(0, &["no rows"]);
}

#[test]
fn a_missing_filter_is_reported_before_anything_is_read() {
    let server = Server::in_memory();
    let mut import = Process::spawn(&mut server.command(&words("import nothing -")));
    let _still_open = import.stdin();
    import.wait().says(1, &["nothing"]);
}

#[test]
fn losing_the_server_fails_the_run() {
    let mut server = start("");
    let mut import =
        Process::spawn(&mut server.command(&words(&format!("import seen - {COLUMNS}"))));
    let mut input = import.stdin();
    input.write_all(views(20_000).as_bytes()).unwrap();
    let has_begun = || server.cli("check seen --scope u0 000000").ok().contains("maybe");
    wait_for("the first rows", || has_begun().then_some(()));
    server.stop(Signal::KILL);
    drop(input);
    let output = import.wait();
    assert_eq!((output.status.code(), &*output.stdout), (Some(1), ""));
}

#[test]
fn a_dry_run_needs_no_server() {
    let line = format!("import seen - {COLUMNS} --time-column at --dry-run");
    let input = b"Views\r\nUser;Item;At\r\nann;0012;2026-01-31 12:00:00\r\n";
    let text = run(&mut bloomgate(&words(&line)), input).ok();
    assert_has(&text, &["delimited by \";\", header on line 2", "\"ann\"  \"0012\"  2026-01-31T"]);
    let report = run(bloomgate(&words(&line)).arg("--json"), input).json();
    let key = json!({ "scope": "ann", "item": "0012", "time": "2026-01-31T12:00:00Z" });
    assert_eq!(report["keys"], json!([key]));
}

#[test]
fn mistakes_in_the_flags_are_usage_errors() {
    for (arguments, message) in [
        ("", "FILE"),
        ("- --item-column 0", "--item-column"),
        ("- --scope-column user", "--item-column"),
        ("- --item-column a --time-column b --time-format %d/%m", "whole date"),
        ("- --max-bad-rows many", "--max-bad-rows"),
        ("- --store-option hunter2", "KEY=VALUE"),
        ("- --store-option password=hunter2", "unknown store option"),
        ("s3://me:hunter2@logs/a", "credentials"),
    ] {
        let output = run(&mut bloomgate(&words(&format!("import seen {arguments}"))), b"");
        output.says(2, &[message]);
        assert!(!output.stderr.contains("hunter2"));
    }
}

#[test]
fn a_terminal_sees_the_rate_and_the_time_left() {
    let server = start("");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, views(9_000)).unwrap();
    let (mut person, screen) = terminal();
    let mut command = server.command(&words(&format!("import seen {COLUMNS}")));
    run(command.arg(file.path()).env("TERM", "xterm").stderr(screen), b"").ok();
    drop(command);
    let mut shown = Vec::new();
    // With its other side closed, a terminal ends in an error.
    let _ = person.read_to_end(&mut shown);
    assert_has(&String::from_utf8_lossy(&shown), &["/s, ", " left"]);
}
