//! Wrong command lines, and finding the server.

use crate::disk::{Folder, fill, held};
use crate::support::{Output, Server, assert_has, bloomgate, run, words};

fn offline(line: &str) -> Output {
    run(&mut bloomgate(&words(line)), b"")
}

#[test]
fn a_wrong_command_line_is_one_line_and_exit_code_2() {
    for (line, parts) in [
        ("chek f", ["chek", "'check'"]),
        ("info", ["required", "<NAME>"]),
        ("create f", ["--capacity", "100M"]),
        ("create f --capcity 1", ["--capcity", "--capacity"]),
        ("plan --capacity -5", ["--capacity", "100M"]),
        ("plan --capacity 1,5M", ["1,5M", "1.5M"]),
        ("plan --capacity 1e20", ["too large", "100M"]),
        ("plan --capacity 1 --fpr NaN", ["--fpr", "1%"]),
        ("plan --capacity 1 --retention 24", ["--retention", "24h"]),
        ("plan --capacity 1 --retention -1h", ["--retention", "24h"]),
        ("plan --capacity 1 --seed -1", ["--seed", "-1"]),
        ("update f", ["nothing to change", "--retention"]),
        ("update f --grow --no-grow", ["--grow", "--no-grow"]),
        ("add f -", ["standard input", "no ITEM"]),
        ("add f a --event-time 1769860800000", ["--event-time", "milliseconds"]),
        ("list --server nowhere", ["nowhere", "HOST:PORT"]),
        ("serve --in-memory --max-memory 8G", ["8GiB", "8GB"]),
        ("serve --in-memory --listen 50051", ["--listen", "HOST:PORT"]),
        ("serve --in-memory --server 127.0.0.1:0", ["--server", "--listen"]),
    ] {
        let output = offline(line);
        output.says(2, &parts);
        assert_eq!(output.stdout, "");
    }
}

#[test]
fn an_unknown_flag_is_never_offered_as_a_key() {
    for (line, advice) in [
        ("add f --only-new", "bloomgate dedup"),
        ("--json add f a --nx", "bloomgate dedup"),
        ("add f --from list.txt", "bloomgate import"),
        ("add f --file=list.txt", "bloomgate import"),
        ("dedup f list.txt", "< FILE"),
        ("add f --scpe a", "'--scope'"),
        ("add f -x", "no one-letter flags"),
        ("check f --scope -x a", "--FLAG=VALUE"),
        ("check f --quiet", "'--quiet'"),
        ("remove f --yes", "'--yes'"),
        ("forget f --scope a --yes", "'--yes'"),
        ("import f --quiet", "'--quiet'"),
        ("create --quiet", "'--quiet'"),
    ] {
        let output = offline(line);
        output.says(2, &["unexpected argument", advice]);
        assert!(!output.stderr.contains("-- -"), "{output:?}");
    }
}

#[test]
fn a_lone_item_that_names_a_file_is_taken_with_a_warning() {
    let (folder, server) = (Folder::new(), Server::in_memory());
    fill(&server, "f", "first");
    folder.write("list.txt", "a\n");
    let warning = "\"list.txt\" is taken as one item";
    folder.cli(&server, "add f list.txt").says(0, &[warning, "bloomgate import"]);
    assert_eq!(held(&server, "f", "a list.txt"), "list.txt");
    let checked = folder.cli(&server, "check f list.txt");
    checked.says(0, &[warning, "--from"]);
    assert_eq!(checked.stdout, "list.txt\tmaybe\n");
    folder.cli(&server, "remove f list.txt").says(0, &[warning, "--from"]);
    assert_eq!(held(&server, "f", "list.txt"), "");

    for line in ["add f list.txt b", "add f other.txt", "add f ."] {
        folder.cli(&server, line).ok();
    }
    run(&mut folder.client(&server, "add f"), b"list.txt\n").ok();
}

#[test]
fn a_value_outside_its_limits_is_refused_alike_with_and_without_a_server() {
    let server = Server::in_memory();
    for (flags, part) in [
        ("--capacity 0", "capacity is 0"),
        ("--capacity 18446744073709551615", "capacity is 18446744073709551615"),
        ("--capacity 1 --fpr 0", "false_positive_rate is 0"),
        ("--capacity 1 --fpr 1", "0.01 is 1%"),
        ("--capacity 1 --fpr 1e999", "false_positive_rate is inf"),
        ("--capacity 1 --shards 0", "shards is 0"),
        ("--capacity 1 --retention 0", "retention is 0"),
        ("--capacity 1 --retention 30d --rotate-every 1h --layout bloom", "use 12h or more"),
        ("--capacity 1 --retention 30d --rotate-every 1m", "use 11m or more"),
        ("--capacity 1 --layout slots", "layout is slots"),
    ] {
        offline(&format!("plan {flags}")).says(1, &[part]);
        server.cli(&format!("create f {flags}")).says(1, &[part]);
    }
    assert_eq!(server.cli("list --json").ok(), "[]\n");
}

#[test]
fn help_and_version_succeed_and_no_command_does_not() {
    assert_has(&offline("--help").ok(), &["serve", "plan", "BLOOMGATE_SERVER"]);
    assert_has(&offline("--version").ok(), &[env!("CARGO_PKG_VERSION")]);
    assert_eq!(offline("").status.code(), Some(2));
}

#[test]
fn the_server_flag_goes_on_either_side_of_the_command_and_beats_the_environment() {
    let server = Server::in_memory();
    let flags = format!("--server {} --json", server.address);
    for line in [format!("{flags} list"), format!("list {flags}")] {
        assert_eq!(offline(&line).ok(), "[]\n");
    }
}

#[test]
fn a_server_that_is_not_there_is_one_line_with_the_address_and_what_to_do() {
    // Bound but not listening: connections are refused, and no one else can take the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let absent = socket.local_addr().unwrap().to_string();
    for line in ["list", "create f --capacity 1", "add f", "check f a", "drop f --json"] {
        let output = offline(&format!("{line} --server {absent}"));
        output.says(1, &[&absent, "bloomgate serve", "--server"]);
        assert_eq!(output.stdout, "");
    }
}

#[test]
fn the_admin_port_in_place_of_the_grpc_port_is_one_line_too() {
    let server = Server::in_memory();
    offline(&format!("list --server {}", server.admin_address)).says(1, &[&server.admin_address]);
}
