//! `dedup`: its order, its input, and what it does when a pipe or the server goes away.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};

use rustix::process::Signal;

use crate::cluster::Cluster;
use crate::disk::{Folder, held};
use crate::support::{Process, Server, assert_has, run, wait_for};

const CREATE: &str = "create f --capacity 500k --fpr 1e-9 --seed 7";

fn serve() -> Server {
    let server = Server::in_memory();
    server.cli(CREATE).ok();
    server
}

fn urls(seed: u64, count: usize, pages: u32) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| format!("https://a.example/{}\n", random.u32(..pages))).collect()
}

fn firsts(text: &str) -> String {
    let mut seen = HashSet::new();
    text.split_inclusive('\n').filter(|&line| seen.insert(line)).collect()
}

#[test]
fn lines_come_out_at_their_first_place_and_not_in_a_later_run() {
    let folder = Folder::new();
    folder.run(&format!("{CREATE} --local data")).ok();
    // Short lines fill a request by their number, and long ones by their bytes.
    let long: String = (0..1_500).map(|nth| format!("{:08192}\n", nth % 1_300)).collect();
    let input = urls(1, 250_000, 150_000) + &long;
    folder.write("in", &input);
    let dedup = |flags: &str| {
        let mut command = folder.command(&format!("dedup f --local data {flags}"));
        run(command.stdin(File::open(folder.path("in")).unwrap()), b"").ok()
    };
    assert!(dedup("") == firsts(&input));
    assert_eq!(dedup(""), "");
    assert!(dedup("--scope other") == firsts(&input));
}

#[test]
fn four_racing_runs_print_each_line_once() {
    let server = serve();
    let inputs = [1, 1, 2, 3].map(|seed| urls(seed, 40_000, 30_000));
    let printed = std::thread::scope(|scope| {
        let runs = inputs.each_ref().map(|input| {
            let mut command = server.command(&["dedup", "f"]);
            scope.spawn(move || run(&mut command, input.as_bytes()).ok())
        });
        runs.map(|run| run.join().unwrap()).concat()
    });
    let expected = firsts(&inputs.concat());
    let [mut printed, mut expected] = [&printed, &expected].map(|it| Vec::from_iter(it.lines()));
    printed.sort_unstable();
    expected.sort_unstable();
    assert!(printed == expected, "{} lines, not {}", printed.len(), expected.len());
}

#[test]
fn a_cluster_keeps_the_order_across_partitions() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, "");
    servers[0].cli(CREATE).ok();
    let input = urls(1, 120_000, 100_000);
    for line in ["dedup f", "dedup f --scope crawl"] {
        assert!(servers[0].pipe(line, &input).ok() == firsts(&input));
        assert_eq!(servers[1].pipe(line, &input).ok(), "");
    }
}

#[test]
fn a_slow_pipe_is_answered_line_by_line_until_the_server_goes() {
    let mut server = serve();
    let mut dedup = Process::spawn(&mut server.command(&["dedup", "f"]));
    let mut input = dedup.stdin();
    for (text, so_far) in [("a\n", "a\n"), ("a\nb\r", "a\nb\n"), ("\nc\nd", "a\nb\nc\n")] {
        input.write_all(text.as_bytes()).unwrap();
        wait_for("the line", || (dedup.stdout() == so_far).then_some(()));
    }
    server.stop(Signal::TERM);
    writeln!(input).unwrap();
    let output = dedup.wait();
    output.says(1, &[&server.address, "line 5 may have been inserted"]);
    assert_eq!(output.stdout, "a\nb\nc\n");
}

#[test]
fn a_signal_stops_it_with_every_inserted_line_printed() {
    let server = serve();
    let mut dedup = Process::spawn(&mut server.command(&["dedup", "f"]));
    let (mut pipe, input) = (dedup.stdin(), urls(1, 200_000, 200_000));
    let sent = input.clone();
    // The pipe stays open, so only the signal can end the run.
    let writer = std::thread::spawn(move || (pipe.write_all(sent.as_bytes()), pipe));
    wait_for("a line", || (!dedup.stdout().is_empty()).then_some(()));
    dedup.signal(Signal::INT);
    let output = dedup.wait();
    output.says(1, &["signal"]);
    drop(writer.join());
    assert!(output.stdout + &server.pipe("dedup f", &input).ok() == firsts(&input));
}

#[test]
fn text_gives_the_keys_of_add_and_raw_keeps_every_byte() {
    let server = serve();
    server.cli("add f old").ok();
    assert_eq!(server.pipe("dedup f", "\u{feff}a\r\n\r\n \nold\ra\n b\né").ok(), "a\n b\né\n");
    let utf16: Vec<_> = "\u{feff}é\r\nz".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(server.pipe("dedup f", utf16).ok(), "z\n");
    let stopped = server.pipe("dedup f", b"c\ncaf\xe9\nd\n");
    stopped.says(1, &["line 2", "--raw"]);
    assert_eq!((&*stopped.stdout, &*held(&server, "f", "c d")), ("c\n", "c"));
    let raw = server.pipe("dedup f --raw", b"a\na\r\n\n\xe9\0\n\xe9\0\n \n").ok();
    assert_eq!(raw, "a\r\n\u{fffd}\0\n \n");
}

#[test]
fn a_long_line_stops_the_run_or_is_skipped() {
    let server = serve();
    let input = format!("a\n{}\nb\n{}\nc\n", "x".repeat(8_193), "y".repeat(20 << 20));
    let stopped = server.pipe("dedup f", &input);
    stopped.says(1, &["line 2", "8192"]);
    assert_eq!(stopped.stdout, "a\n");
    let skipped = server.pipe("dedup f --skip-long-lines", &input);
    skipped.says(0, &["skipped 2 lines", "line 2"]);
    assert_eq!(skipped.stdout, "b\nc\n");
    let marks = server.pipe("dedup f --skip-long-lines", "\u{feff}".repeat(3 << 20) + "\nd\n");
    marks.says(0, &["skipped 1 line"]);
    assert_eq!(marks.stdout, "d\n");
}

#[test]
#[cfg(target_os = "linux")]
fn a_reader_that_leaves_ends_the_run_without_another_line() {
    let server = serve();
    let (reader, writer) = std::io::pipe().unwrap();
    let mut dedup = Process::spawn(server.command(&["dedup", "f"]).stdout(writer));
    let mut input = dedup.stdin();
    writeln!(input, "a").unwrap();
    assert_eq!(BufReader::new(reader).lines().next().unwrap().unwrap(), "a");
    dedup.wait().ok();
}

#[test]
#[cfg(target_os = "linux")]
fn an_output_that_fails_stops_the_inserts_and_counts_the_loss() {
    let server = serve();
    let input: String = (0..300_000).map(|number| format!("{number}\n")).collect();
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = run(server.command(&["dedup", "f"]).stdout(full), input.as_bytes());
    output.says(1, &["standard output"]);
    let lost = server.pipe("check f --only maybe", &input).ok().lines().count();
    assert!((1..=200_000).contains(&lost), "{lost}");
    assert_has(&output.stderr.replace(',', ""), &[&format!("up to {lost} new line")]);
}

#[test]
fn skipped_lines_and_mistakes_are_reported() {
    let server = serve();
    server.cli("create w --capacity 1k --retention 1h").ok();
    server.cli("remove f a").ok();
    let old = "--event-time 2020-01-01T00:00:00Z";
    for (name, cause, printed) in [("w", "retention", ""), ("f", "cut-off", "b\n")] {
        let output = server.pipe(&format!("dedup {name} {old}"), "a\nb\n");
        output.says(0, &["NOT added or printed", cause]);
        assert_eq!(output.stdout, printed);
    }
    server.cli("dedup g").says(1, &["no filter named"]);
    server.cli("dedup f --json").says(2, &["--json"]);
}
