//! `add` and `check`: their input, their output and their pipes.

use std::ffi::OsStr;
use std::io::{PipeWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::grpc::{Grpc, ids, text};
use crate::support::{Process, Server, run, wait_for, words};

fn serve() -> Server {
    let server = Server::in_memory();
    server.cli("create f --capacity 300k --fpr 1e-9 --retention 24h --seed 7").ok();
    server
}

fn numbers(count: u64) -> String {
    (0..count).map(|number| format!("{number}\n")).collect()
}

fn closed_pipe() -> PipeWriter {
    std::io::pipe().unwrap().1
}

#[tokio::test]
async fn lines_are_the_keys_that_a_service_sends() {
    let server = serve();
    server.pipe("add f", "123\n0456\n1e3\né\n").ok();
    server.cli("add f -5 -- --json").ok();
    let grpc = Grpc::connect(&server).await;
    assert_eq!(grpc.contains(ids([123, 456, 1_000])).await.unwrap(), [true, false, false]);
    let spelled = text("", &["0456", "1e3", "é", "-5", "--json"]);
    assert_eq!(grpc.contains(spelled).await.unwrap(), [true; 5]);
}

#[test]
fn files_from_other_systems_give_the_same_keys() {
    let server = serve();
    let utf16 = "\u{feff}007\r\né\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let inputs: [Vec<u8>; 4] =
        ["\u{feff}007\r\né\r\n".into(), "007\ré".into(), "\n007\n\n\né\n\n".into(), utf16];
    let answers = "007\tmaybe\né\tmaybe\n";
    for (nth, input) in inputs.iter().enumerate() {
        assert_eq!(server.pipe(&format!("add f --scope {nth} --json"), input).json()["added"], 2);
        assert_eq!(server.cli(&format!("check f --scope {nth} 007 é")).ok(), answers);
        assert_eq!(server.pipe(&format!("check f --scope {nth}"), input).ok(), answers);
    }
}

#[test]
fn what_may_be_stray_is_kept_with_a_warning() {
    let server = serve();
    server.pipe("add f", "a\nb \n c\n").says(0, &["warning: line 2", "white space"]);
    server.pipe("add f", "a\n\"b\"\n").says(0, &["warning: line 2", "CSV"]);
    server.pipe("add f", "\x1b[32mb\n").says(0, &["warning: line 1", "escape code"]);
    let output = run(&mut server.command(&["check", "f", "b ", "b"]), b"");
    assert_eq!(output.ok(), "b \tmaybe\nb\tabsent\n");
}

#[test]
fn an_ambiguous_line_stops_with_its_number_and_the_way_out() {
    let server = serve();
    let long = [b'x'; 8_193];
    for (line, parts) in [
        (&b"caf\xe9"[..], ["not UTF-8", "--raw"]),
        (b"a\0b", ["NUL", "--raw"]),
        (&long, ["8192", "one item on each line"]),
    ] {
        let input = [numbers(30_000).as_bytes(), b"\n", line, b"\nlast\n"].concat();
        let added = server.pipe("add f", &input);
        added.says(1, &["line 30002", "30,000 items already added", parts[0], parts[1]]);
        let checked = server.pipe("check f", &input);
        checked.says(1, &["line 30002"]);
        assert_eq!(checked.stdout.matches("\tmaybe\n").count(), 30_000);
    }
    assert_eq!(server.cli("check f last").ok(), "last\tabsent\n");
}

#[test]
fn raw_takes_lines_and_arguments_as_bytes() {
    let server = serve();
    server.pipe("add f --raw", b"caf\xe9\na\0b\n").ok();
    let check = |line| run(server.command(&words(line)).arg(OsStr::from_bytes(b"caf\xe9")), b"");
    check("check f").says(2, &["item 1", "--raw"]);
    let answer = json!({ "item_hex": "636166e9", "maybe_present": true });
    assert_eq!(check("check f --raw --json").json(), answer);
}

#[test]
fn a_long_input_is_answered_in_order() {
    let server = serve();
    assert_eq!(server.pipe("add f", numbers(150_000)).ok(), "added 150,000 items to f\n");
    let answer =
        |number| format!("{number}\t{}\n", if number < 150_000 { "maybe" } else { "absent" });
    assert!(
        server.pipe("check f", numbers(200_000)).ok()
            == (0..200_000).map(answer).collect::<String>()
    );

    let lines = server.pipe("check f --json", "1\nx\"\n").ok();
    let answers: Vec<Value> = lines.lines().map(|line| line.parse().unwrap()).collect();
    let answer = |item, maybe| json!({ "item": item, "maybe_present": maybe });
    assert_eq!(answers, [answer("1", true), answer("x\"", false)]);
}

#[test]
fn input_that_trickles_in_is_handled_before_it_ends() {
    let mut server = serve();
    let mut add = Process::spawn(&mut server.command(&["add", "f"]));
    let mut check = Process::spawn(&mut server.command(&["check", "f"]));
    let (mut to_add, mut to_check) = (add.stdin(), check.stdin());
    for (item, newline) in [("a", "\n"), ("b", "\r")] {
        write!(to_add, "{item}{newline}").unwrap();
        let answer = format!("{item}\tmaybe\n");
        wait_for("the add", || {
            (server.cli(&format!("check f {item}")).ok() == answer).then_some(())
        });
        write!(to_check, "{item}{newline}").unwrap();
        wait_for("the answer", || check.stdout().ends_with(&answer).then_some(()));
    }

    // Losing the server is a failure, never an "absent".
    server.stop(Signal::TERM);
    writeln!(to_add, "c").and_then(|()| writeln!(to_check, "a")).unwrap();
    add.wait().says(1, &[&server.address, "2 items already added"]);
    check.wait().says(1, &[&server.address]);
    assert_eq!(check.stdout(), "a\tmaybe\nb\tmaybe\n");
}

#[test]
fn an_empty_input_still_needs_the_filter() {
    let server = serve();
    assert_eq!(server.cli("add f").ok(), "added 0 items to f\n");
    assert_eq!(server.cli("check f").ok(), "");
    server.cli("add g").says(1, &["no filter named \"g\""]);
    server.cli("check g").says(1, &["no filter named \"g\""]);
}

#[test]
fn expired_items_are_reported() {
    let server = serve();
    let an_hour_ago = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() - 3_600;
    server.cli(&format!("add f a --event-time {an_hour_ago}")).ok();
    let output = server.pipe("add f --event-time 2020-01-01T00:00:00+01:00 --json", "b\nc\n");
    output.says(0, &["warning: 2 items NOT added", "retention"]);
    let totals: Value = output.stdout.parse().unwrap();
    assert_eq!([&totals["added"], &totals["skipped_expired"]], [0, 2]);
    server.cli("add f d --event-time 20200101").says(1, &["event_time", "2000"]);
    assert_eq!(server.cli("check f a b d").ok(), "a\tmaybe\nb\tabsent\nd\tabsent\n");
}

#[test]
fn a_closed_output_is_quiet_but_neither_cuts_an_add_short_nor_hides_its_failure() {
    let server = serve();
    let closed =
        |line, input: &[u8]| run(server.command(&words(line)).stdout(closed_pipe()), input);
    let input = numbers(100_000);
    for line in ["add f", "check f", "list", "info f --json", "plan --capacity 1M", "--help"] {
        closed(line, input.as_bytes()).ok();
    }
    assert_eq!(server.cli("check f 99999").ok(), "99999\tmaybe\n");
    closed("add f", b"a\n\xff\n").says(1, &["line 2"]);
    let unheard = run(server.command(&["add", "g", "a"]).stderr(closed_pipe()), b"");
    assert_eq!(unheard.status.code(), Some(1));
}

#[test]
#[cfg(target_os = "linux")]
fn answers_that_cannot_be_written_are_a_failure() {
    let server = serve();
    let full = std::fs::OpenOptions::new().write(true).open("/dev/full").unwrap();
    run(server.command(&["check", "f", "a"]).stdout(full), b"").says(1, &["standard output"]);
}
