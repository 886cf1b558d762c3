//! `--local`: commands on a data folder, with no server.

use std::fs;
use std::io::Write;
use std::ops::Range;

use rustix::process::Signal;

use crate::disk::{Folder, fill, held};
use crate::support::{Output, Process, Server, assert_has, run, wait_for};
use crate::topic::{QUICK, Topic};

const SPEC: &str = "--capacity 1k --fpr 1e-9 --seed 7";

fn local(folder: &Folder, line: &str) -> Output {
    folder.run(&format!("{line} --local data"))
}

/// The filter `f`, which holds `a`.
fn setup() -> Folder {
    let folder = Folder::new();
    local(&folder, &format!("create f {SPEC}")).ok();
    local(&folder, "add f a").ok();
    folder
}

fn lines(ids: Range<u64>) -> String {
    ids.map(|id| format!("{id}\n")).collect()
}

/// An `add` that has taken 100,000 ids and waits for more. The first half is acknowledged: it warns
/// of the last line as it reads it, and it reads a batch only after the reply to the one before.
fn waiting_add(folder: &Folder) -> (Process, impl Write + use<>) {
    let mut add = Process::spawn(&mut folder.command("add f --local data"));
    let mut input = add.stdin();
    input.write_all((lines(0..100_000) + "odd \n").as_bytes()).unwrap();
    wait_for("the last line", || add.stderr().contains("line 100001").then_some(()));
    (add, input)
}

#[test]
fn every_client_command_works_and_a_server_finds_the_result() {
    let folder = setup();
    folder.write("rows.txt", "b\nc\n");
    for line in [
        "import f rows.txt",
        "create g --like f",
        "add g d",
        "rebuild g rows.txt --force --source-lag 0s",
        "export f out",
        "restore h out",
        "clear h",
        "add h e",
        "merge f h --op union",
        "update f --no-grow",
        "drop h",
        "snapshot",
        "backup copy",
        "restore copy --replace",
        "info f",
        "verify",
    ] {
        local(&folder, line).ok();
    }
    assert_eq!(folder.run("--local data check f e z").ok(), "e\tmaybe\nz\tabsent\n");
    assert_eq!(local(&folder, "list --json").json().as_array().unwrap().len(), 2);
    local(&folder, "check h a").says(1, &["no filter"]);
    let server = folder.serve("");
    assert_eq!(held(&server, "f", "a b c d e"), "a b c e");
    assert_eq!(held(&server, "g", "a b c d e"), "b c");
}

#[test]
fn it_beats_the_variable_and_is_refused_beside_what_needs_a_server() {
    let (folder, other) = (setup(), Server::in_memory());
    run(folder.command("add f b --local data").env("BLOOMGATE_SERVER", &other.address), b"").ok();
    assert_eq!(local(&folder, "check f b").ok(), "b\tmaybe\n");
    let flag = format!("--server {}", other.address);
    for line in [&format!("list {flag}"), &format!("{flag} list"), "serve", "bench", "health"] {
        folder.run(&format!("{line} --local new")).says(2, &["--local"]);
    }
    assert_eq!(folder.list(""), ["data"]);
}

#[test]
fn a_folder_in_use_is_refused_with_what_to_do() {
    let folder = setup();
    let mut server = folder.serve("");
    local(&folder, "add f b").says(1, &["/data is in use", "--server"]);
    server.stop(Signal::TERM);
    let _add = waiting_add(&folder);
    local(&folder, "list").says(1, &["/data is in use", "another command"]);
}

#[test]
fn a_kill_loses_nothing_that_was_acknowledged() {
    let folder = setup();
    let (mut add, _input) = waiting_add(&folder);
    if cfg!(target_os = "linux") {
        // Tokio passes signals through a pair of Unix sockets, which are not in this table.
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        for file in fs::read_dir(format!("/proc/{}/fd", add.id())).unwrap() {
            let target = fs::read_link(file.unwrap().path()).unwrap_or_default();
            let inode = target.to_str().unwrap().strip_prefix("socket:[").unwrap_or("none");
            assert!(!table.contains(&format!(" {} ", inode.trim_end_matches(']'))), "{target:?}");
        }
    }
    add.signal(Signal::KILL);
    add.wait();
    let check = run(&mut folder.command("check f --local data"), lines(0..50_000).as_bytes());
    assert_eq!(check.stdout.matches("\tmaybe\n").count(), 50_000);
}

#[test]
fn a_command_that_only_reads_writes_no_snapshot() {
    let folder = Folder::new();
    let mut server = folder.serve("");
    fill(&server, "f", "a");
    server.stop(Signal::KILL);
    let before = folder.list("data/snapshots");
    for line in ["check f a", "info f", "list", "export f out", "backup copy"] {
        local(&folder, line).ok();
    }
    assert_eq!(folder.list("data/snapshots"), before);
    // Even a command that fails closes the folder.
    run(&mut folder.command("add f --local data"), b"b\n\0\n").says(1, &["already added"]);
    assert_ne!(folder.list("data/snapshots"), before);
}

#[test]
fn log_is_kept_for_rebuilds_only_where_a_server_keeps_it() {
    assert!(!setup().path("data/kept").exists());

    let folder = Folder::new();
    let mut server = folder.serve("--log-retention 1h");
    fill(&server, "f", "a");
    server.stop(Signal::TERM);
    local(&folder, "add f b").ok();
    folder.write("rows.txt", "c\n");
    local(&folder, "rebuild f rows.txt --source-lag 1h").ok();
    let server = folder.serve("--log-retention 1h");
    folder.cli(&server, "rebuild f rows.txt --source-lag 1h").ok();
    assert_eq!(held(&server, "f", "a b c d"), "a b c");
}

#[test]
fn damage_is_a_warning_and_never_an_absent() {
    let folder = setup();
    folder.write(&folder.find("data/snapshots", "f@"), "");
    let check = local(&folder, "check f a");
    assert_eq!((check.status.code(), &check.stdout[..]), (Some(1), ""));
    assert_has(&check.stderr, &["warning: found damage", "error: filter \"f\" is unavailable"]);
}

#[test]
fn the_memory_budget_is_that_of_the_servers_variable() {
    let folder = Folder::new();
    let mut create = folder.command("create f --capacity 10M --local data");
    run(create.env("BLOOMGATE_MAX_MEMORY", "1MB"), b"").says(1, &["memory budget"]);
    run(create.env("BLOOMGATE_MAX_MEMORY", "1G"), b"").says(2, &["BLOOMGATE_MAX_MEMORY"]);
}

#[test]
fn an_ingest_logs_only_its_own_lines() {
    let (folder, topic) = (setup(), Topic::new(1));
    topic.views(0..10);
    folder.write("kafka", QUICK);
    let flags = "--topic views --item-column id --until-end --kafka-properties kafka";
    let ingest = local(&folder, &format!("ingest f {flags} --kafka-brokers {}", topic.brokers()));
    assert!(ingest.status.success() && !ingest.stderr.contains("recovered"), "{ingest:?}");
    assert_eq!(local(&folder, "check f 9 10").ok(), "9\tmaybe\n10\tabsent\n");
}
