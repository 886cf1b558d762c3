//! Damage in a data folder: what an operator sees, and the ways out.

use std::fs;

use rustix::process::Signal;
use tonic::Code;

use crate::disk::{Folder, fill, held};
use crate::grpc::{Grpc, ids, refused};
use crate::support::{Server, assert_has, run};

/// A stopped server's folder with the filters `f` and `g`, an export of `f`, and `f`'s snapshot.
fn stopped() -> (Folder, String) {
    let folder = Folder::new();
    let mut server = folder.serve("");
    fill(&server, "f", "1");
    fill(&server, "g", "1");
    folder.cli(&server, "export f backup").ok();
    server.cli("add f 2").ok();
    server.stop(Signal::TERM);
    let snapshot = folder.find("data/snapshots", "f@");
    (folder, snapshot)
}

fn flip(folder: &Folder, file: &str, from_end: usize) {
    let mut bytes = folder.read(file);
    *bytes.iter_mut().nth_back(from_end).unwrap() ^= 1;
    folder.write(file, bytes);
}

/// Asserts that everything which tells of `f` names the file and the ways out.
async fn assert_reported(folder: &Folder, file: &str) -> Server {
    let parts =
        [file, "bloomgate restore f FILE --replace", "bloomgate clear f", "bloomgate drop f"];
    let report = folder.run("verify data");
    report.says(1, &["not sound", "1 of 2 filters"]);
    assert_has(&report.stdout, &parts);
    assert_has(&report.stdout, &["f     unavailable", "g     ready", "damage: "]);

    let mut server = folder.serve("");
    let event = server.process.wait_for_log("a filter is unavailable");
    assert_has(event["reason"].as_str().unwrap(), &parts);
    assert_has(&server.cli("info f").ok(), &parts);
    assert_has(&server.cli("list").ok(), &parts);
    let grpc = Grpc::connect(&server).await;
    refused(grpc.contains(ids([1])).await, Code::Unavailable, &parts);
    refused(grpc.insert(ids([3])).await, Code::Unavailable, &parts);
    server
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_cut_or_missing_snapshot_takes_out_only_its_filter() {
    let harms: [fn(&Folder, &str); 3] = [
        |folder, file| flip(folder, file, 100),
        |folder, file| folder.write(file, &folder.read(file)[..1_000]),
        |folder, file| fs::remove_file(folder.path(file)).unwrap(),
    ];
    for harm in harms {
        let (folder, snapshot) = stopped();
        let good = folder.read(&snapshot);
        harm(&folder, &snapshot);
        let mut server = assert_reported(&folder, &snapshot).await;
        // None of these may pass for a way out, or spread the loss.
        for line in ["create f --like g", "export f copy", "merge g f --op union"] {
            folder.cli(&server, line).says(1, &["unavailable", &snapshot]);
        }
        server.cli("add g 2").ok();
        assert_eq!(held(&server, "g", "1 2 3"), "1 2");
        assert_eq!(server.get("/readyz").0, 200);
        assert_eq!(server.metric("bloomgate_filters_unavailable"), Some(1.0));
        let available =
            |name| server.metric(&format!("bloomgate_filter_available{{filter={name:?}}}"));
        assert_eq!(["f", "g"].map(available), [Some(0.0), Some(1.0)]);

        server.stop(Signal::TERM);
        folder.write(&snapshot, good);
        assert_eq!(held(&folder.serve(""), "f", "1 2 3"), "1 2");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_bit_in_the_log_is_not_taken_for_a_torn_tail() {
    let (folder, _) = stopped();
    let mut server = folder.serve("");
    server.cli("add f 3 4 5 6 7 8").ok();
    server.stop(Signal::KILL);
    let log = folder.find("data/log", ".log");
    flip(&folder, &log, 20);
    assert_eq!(held(&assert_reported(&folder, &log).await, "g", "1 2"), "1");
}

#[test]
fn restore_clear_and_drop_each_get_out_for_good() {
    let ways: [(&[&str], &str); 3] = [
        (&["restore f backup --replace"], "1 3"),
        (&["clear f"], "3"),
        (&["drop f", "create f --like g"], "3"),
    ];
    for ((lines, keys), signal) in
        ways.into_iter().flat_map(|way| [(way, Signal::KILL), (way, Signal::TERM)])
    {
        let (folder, snapshot) = stopped();
        flip(&folder, &snapshot, 100);
        let damaged = folder.read(&snapshot);
        let mut server = folder.serve("");
        assert_eq!(server.metric("bloomgate_filters_unavailable"), Some(1.0));
        lines.iter().for_each(|line| drop(folder.cli(&server, line).ok()));
        server.cli("add f 3").ok();
        assert_eq!(server.metric("bloomgate_filters_unavailable"), Some(0.0));

        server.stop(signal);
        folder.run("verify data").ok();
        assert_eq!(held(&folder.serve(""), "f", "1 2 3"), keys, "{lines:?}");
        assert_eq!(folder.read(&folder.find("data/damaged", "f@")), damaged);
    }
}

#[test]
fn verify_fails_on_damage_whatever_becomes_of_its_output() {
    let (folder, snapshot) = stopped();
    flip(&folder, &snapshot, 100);
    let output = folder.run("verify data --json");
    output.says(1, &["not sound"]);
    let report: serde_json::Value = output.stdout.parse().unwrap();
    assert_eq!(
        (&report["sound"], &report["filters"][0]["state"]),
        (&false.into(), &"unavailable".into())
    );
    assert_has(report["damage"][0].as_str().unwrap(), &[&snapshot]);

    let closed = std::io::pipe().unwrap().1;
    run(folder.command("verify data").stdout(closed), b"").says(1, &["not sound"]);
}
