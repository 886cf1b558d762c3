//! `check --file`, `info --file` and `verify`, which read an export with no server.

use bloomgate::filter::Spec;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use crate::cluster::Cluster;
use crate::disk::{Folder, library_file};
use crate::support::{assert_has, run};

/// The ids 0 to 99, in two partitions.
const PARTITIONED: &[u8] = include_bytes!("../golden/v1/partitioned.filter");

/// The ids 0 to 99.
fn plain() -> Vec<u8> {
    library_file(&Spec::new(100_000).with_seed(7), Some(0..100))
}

fn lines(end: u64, suffix: impl Fn(u64) -> &'static str) -> String {
    (0..end).map(|id| format!("{id}{}\n", suffix(id))).collect()
}

#[test]
fn plain_and_partitioned_exports_answer_and_are_described() {
    let folder = Folder::new();
    for (export, partitions) in [(&plain()[..], 1), (PARTITIONED, 2)] {
        folder.write("out", export);
        let answers = run(&mut folder.command("check --file out"), lines(500, |_| "").as_bytes());
        assert_eq!(answers.ok(), lines(500, |id| if id < 100 { "\tmaybe" } else { "\tabsent" }));
        assert_eq!(folder.run("check --file out -1 7").ok(), "-1\tabsent\n7\tmaybe\n");
        assert_eq!(run(&mut folder.command("check 7 --file -"), export).ok(), "7\tmaybe\n");

        let info = folder.run("info --file out --json").json();
        assert_eq!(info["name"], "out");
        assert!((90..110).contains(&info["estimated_keys"].as_u64().unwrap()), "{info}");
        assert_has(&folder.run("verify out").ok(), &["out is sound"]);
        let report = run(&mut folder.command("verify - --json"), export).json();
        assert_eq!(report, json!({"sound": true, "partitions": partitions, "damage": []}));
    }
}

#[test]
fn a_cluster_and_its_export_agree_on_keys_in_scopes() {
    let (folder, cluster) = (Folder::new(), Cluster::new(2));
    let servers = cluster.start_all(1, "");
    servers[0].cli("create f --capacity 1000 --fpr 1e-9 --seed 7").ok();
    (0..8).for_each(|user| _ = servers[0].cli(&format!("add f --scope u{user} a b c d")).ok());
    folder.cli(&servers[0], "export f out").ok();
    for user in 0..9 {
        let keys = format!("--scope u{user} a b c d e");
        let served = servers[0].cli(&format!("check f {keys}")).ok();
        assert_eq!(folder.run(&format!("check --file out {keys}")).ok(), served);
    }
    let served = servers[0].cli("info f --json").json();
    assert_eq!(folder.run("info --file out --json").json()["spec"], served["spec"]);
}

#[test]
fn a_wrong_or_damaged_file_gives_its_reason_and_no_answer() {
    let folder = Folder::new();
    let mut files = vec![
        (Vec::new(), "empty"),
        (b"\x1f\x8b\x08\0\0\0\0\0".into(), "gzip -dc"),
        (b"user,item\n".into(), "is text"),
    ];
    for good in [&plain()[..], PARTITIONED] {
        for place in [good.len() / 3, good.len() - 30, good.len() - 1] {
            let mut flipped = good.to_vec();
            flipped[place] ^= 1;
            files.extend([(flipped, "damaged"), (good[..place].into(), "cut short")]);
        }
        let mut newer = good.to_vec();
        newer[8] = 99;
        let checksum = xxh3_64(&newer[..16]).to_le_bytes();
        newer[16..24].copy_from_slice(&checksum);
        files.extend([(newer, "version 99"), ([good, b"\n"].concat(), "damaged")]);
        files.push((good[..5].into(), "cut short"));
    }
    for (contents, problem) in files {
        folder.write("wrong", contents);
        for line in ["check --file wrong 7", "info --file wrong", "verify wrong"] {
            let output = folder.run(line);
            output.says(1, &["wrong", problem]);
            assert_eq!(output.stdout, "");
        }
        let report: serde_json::Value = folder.run("verify wrong --json").stdout.parse().unwrap();
        assert_eq!(report["sound"], false);
        assert_has(report["damage"][0].as_str().unwrap(), &[problem]);
    }
    folder.run("check --file . 7").says(1, &["directory", "--local"]);
    folder.run("info --file missing").says(1, &["missing", "No such file"]);
}

#[test]
fn one_partitions_snapshot_is_refused_under_any_name() {
    let (folder, cluster) = (Folder::new(), Cluster::new(2));
    std::fs::create_dir(folder.path("store")).unwrap();
    let flags = format!("--snapshot-store {}", folder.path("store").display());
    let servers = cluster.start_all(1, &flags);
    servers[0].cli("create f --capacity 1000").ok();
    servers[0].cli("snapshot").ok();
    let snapshot = folder.find("store", ".filters");
    folder.write("renamed", folder.read(&snapshot));
    for file in [&snapshot, "renamed"] {
        for command in ["check a --file", "info --file", "verify"] {
            folder.run(&format!("{command} {file}")).says(1, &["one partition's snapshot"]);
        }
    }
}

#[test]
fn an_export_takes_no_name_and_no_other_place_to_look() {
    for (line, part) in [
        ("info f --file out", "--file"),
        ("check", "<NAME>"),
        ("verify", "required"),
        ("check --file -", "standard input"),
        ("check --file out a --local data", "--local"),
        ("--server unset info --file out", "--server"),
    ] {
        Folder::new().run(line).says(2, &[part]);
    }
}
