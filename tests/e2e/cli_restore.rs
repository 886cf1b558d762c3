//! `bloomgate restore`, and the files that it may be given.

use std::io::Write;

use rustix::process::Signal;

use crate::disk::{Folder, fill, held};
use crate::support::{Process, Server, assert_has, run, terminal};

/// A server whose filter `f` holds `a` and `b`, and `backup`, an export of it with only `a`.
fn setup() -> (Folder, Server) {
    let folder = Folder::new();
    let server = folder.serve("");
    fill(&server, "f", "a");
    folder.cli(&server, "export f backup").ok();
    server.cli("add f b").ok();
    (folder, server)
}

#[test]
fn a_taken_name_is_replaced_only_on_request() {
    let (folder, mut server) = setup();
    folder.cli(&server, "restore f backup").says(1, &["backup", "already exists", "--replace"]);
    assert_eq!(held(&server, "f", "a b"), "a b");
    assert_has(
        &folder.cli(&server, "restore f backup --replace").ok(),
        &["restored f (1,000 keys"],
    );
    assert_eq!(held(&server, "f", "a b"), "a");
    server.stop(Signal::KILL);
    assert_eq!(held(&folder.serve(""), "f", "a b"), "a");
}

#[test]
fn an_export_or_a_snapshot_goes_to_another_server() {
    let ((folder, server), other) = (setup(), Server::in_memory());
    let restored = other.pipe("restore g - --json", folder.read("backup")).json();
    assert_eq!(restored["spec"], server.cli("info f --json").json()["spec"]);
    assert_eq!(held(&other, "g", "a b"), "a");

    server.cli("snapshot").ok();
    folder.cli(&other, &format!("restore h {}", folder.find("data/snapshots", "f@"))).ok();
    assert_eq!(held(&other, "h", "a b c"), "a b");
}

#[test]
fn a_wrong_file_is_named_for_what_it_is_and_changes_nothing() {
    let (folder, server) = setup();
    let good = folder.read("backup");
    let mut flipped = good.clone();
    flipped[good.len() / 2] ^= 1;
    let files: [(&[u8], &str); 9] = [
        (b"", "empty"),
        (b"\x1f\x8b\x08\0\0\0\0\0", "gzip -dc"),
        ("user,item\r\n1,caf\u{e9}\r\n".as_bytes(), "is text"),
        (b"\xff\xfea\0\n\0", "is text"),
        (b"\0\x01\x02\x03", "does not start like a bloomgate filter file"),
        (&good[..5], "cut short"),
        (&good[..good.len() - 1], "cut short"),
        (&flipped, "damaged"),
        (&[&good[..], b"\n"].concat(), "damaged"),
    ];
    for (contents, problem) in files {
        folder.write("wrong", contents);
        folder.cli(&server, "restore f wrong --replace").says(1, &["from wrong", problem]);
        server.pipe("restore g -", contents).says(1, &["from standard input", problem]);
    }
    folder.cli(&server, "restore g missing").says(1, &["from missing", "No such file"]);
    folder.cli(&server, "restore g data").says(1, &["from data", "directory"]);
    let (_person, terminal) = terminal();
    run(folder.client(&server, "restore g -").stdin(terminal), b"").says(2, &["terminal"]);

    assert_eq!(held(&server, "f", "a b"), "a b");
    server.cli("info g").says(1, &["no filter"]);
}

/// The first reply to `BF.SCANDUMP`, for an empty filter of 100 items at 1%.
fn scandump_header() -> Vec<u8> {
    let counts = [0, 0, 1, 5, 2].map(u32::to_le_bytes);
    let sizes = [144, 1_152, 0, 0.005_f64.to_bits(), 11.03_f64.to_bits()].map(u64::to_le_bytes);
    [counts.as_flattened(), sizes.as_flattened(), b"\x08\0\0\0\x64\0\0\0\0\0\0\0\0"].concat()
}

#[test]
fn a_file_of_another_kind_is_not_called_damaged() {
    let (folder, server) = setup();
    let log = folder.read(&folder.find("data/log", ".log"));
    folder.cli(&server, "backup nightly").ok();
    server.cli("snapshot").ok();
    let files: [(&[u8], [&str; 2]); 15] = [
        (b"REDIS0012\xfa\x09redis-ver\x058.8.0", ["RDB", "import-redis"]),
        (b"VALKEY080\xfa\x0avalkey-ver", ["RDB", "import-redis"]),
        (b"*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n", ["AOF", "import-redis"]),
        (b"file appendonly.aof.1.base.rdb seq 1 type b\n", ["AOF", "import-redis"]),
        (b"\x07\x81\x30\x16\xe5\xa2\x89\xbe\xf8\x04\x02\0", ["DUMP", "import-redis"]),
        (&scandump_header(), ["BF.SCANDUMP", "BF.LOADCHUNK"]),
        (&[b"1\n", &scandump_header()[..]].concat(), ["BF.SCANDUMP", "BF.LOADCHUNK"]),
        (b"bloomgate dump 1BGFILTER\x01\0", ["BF.SCANDUMP", "BF.LOADCHUNK"]),
        (&log, ["data folder", "--local"]),
        (&folder.read("data/manifest"), ["data folder", "--local"]),
        (&folder.read("nightly/bloomgate-backup.json"), ["backup's list", "restore DIR"]),
        (b"PAR1\x15\0", ["Parquet", "bloomgate import"]),
        (b"Obj\x01\x04\x14avro", ["Avro", "bloomgate import"]),
        (b"\x04\x22\x4d\x18\x64\x40", ["compressed", "lz4 -dc"]),
        (b"REDIS\nVALKEY\n", ["is text", "bloomgate add"]),
    ];
    for (contents, parts) in files {
        folder.write("other", contents);
        let offline = ["verify other", "info --file other", "check --file other a"];
        let outputs = offline.map(|line| folder.run(line));
        for output in outputs.iter().chain([&folder.cli(&server, "restore g other")]) {
            output.says(1, &parts);
            assert!(!output.stderr.contains("damaged"), "{output:?}");
        }
    }
}

#[test]
fn a_refusal_does_not_wait_for_the_rest_of_the_input() {
    let (folder, server) = setup();
    let mut restore = Process::spawn(&mut folder.client(&server, "restore f -"));
    let mut input = restore.stdin();
    input.write_all(&folder.read("backup")[..100]).unwrap();
    restore.wait().says(1, &["--replace"]);
}

#[test]
fn the_old_and_the_new_filter_must_both_fit_in_the_budget() {
    let (folder, server) = (Folder::new(), Server::start(&["--in-memory", "--max-memory", "20MB"]));
    server.cli("create f --capacity 10M").ok();
    folder.cli(&server, "export f large").ok();
    server.cli("add f a").ok();
    let reserved = server.metric("bloomgate_memory_reserved_bytes");
    // Each refusal comes while most of the file is still to be sent.
    folder.cli(&server, "restore f large").says(1, &["--replace"]);
    for line in ["restore g large", "restore f large --replace", "merge f f --op union"] {
        folder.cli(&server, line).says(1, &["memory budget"]);
    }
    assert_eq!(held(&server, "f", "a"), "a");
    assert_eq!(server.metric("bloomgate_memory_reserved_bytes"), reserved);
    server.cli("drop f").ok();
    folder.cli(&server, "restore f large").ok();
}
