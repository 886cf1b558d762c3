//! `bloomgate backup`, and restoring and verifying its folder.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::disk::{Folder, fill, held};
use crate::support::{Server, assert_has};

const LIST: &str = "copy/bloomgate-backup.json";

/// A server whose `f` holds `a` and whose `g` holds `b`, and its backup in `copy`.
fn setup() -> (Folder, Server) {
    let folder = Folder::new();
    let server = folder.serve("");
    fill(&server, "f", "a");
    fill(&server, "g", "b");
    assert_has(&folder.cli(&server, "backup copy").ok(), &["backed up 2 filters to copy"]);
    (folder, server)
}

fn names(server: &Server) -> Vec<String> {
    let filters = server.cli("list --json").json();
    filters.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().into()).collect()
}

#[test]
fn each_filter_gets_a_private_file_of_its_own_and_other_files_are_left_alone() {
    let (folder, server, other) = (Folder::new(), Server::in_memory(), Server::in_memory());
    let filters = ["A:b", "a.b", "a:b", "a_b", "mine"];
    filters.iter().for_each(|name| fill(&server, name, name));
    fs::create_dir(folder.path("copy")).unwrap();
    folder.write("copy/mine.bloom", "mine");
    for _ in 0..2 {
        folder.cli(&server, "backup copy").ok();
        let files = "A_b.bloom a.b.bloom a_b~2.bloom a_b~3.bloom bloomgate-backup.json mine.bloom";
        assert_eq!(folder.list("copy").join(" "), format!("{files} mine~2.bloom"));
    }
    assert_eq!(folder.read("copy/mine.bloom"), b"mine");
    let mode = |path| fs::metadata(folder.path(path)).unwrap().permissions().mode() & 0o777;
    folder.cli(&server, "backup new/copy").ok();
    assert_eq!(["new/copy", "copy/A_b.bloom", LIST].map(mode), [0o700, 0o600, 0o600]);

    assert_has(&folder.run("verify copy").ok(), &["copy is sound"]);
    assert_has(&folder.cli(&other, "restore copy").ok(), &["restored 5 filters"]);
    filters.iter().for_each(|name| assert_eq!(held(&other, name, &filters.join(" ")), *name));
}

#[test]
fn a_taken_name_stops_a_restore_before_any_change() {
    let (folder, server) = setup();
    server.cli("drop f").ok();
    server.cli("add g c").ok();
    folder.cli(&server, "restore copy").says(1, &["\"g\"", "--replace", "nothing was restored"]);
    assert_eq!(names(&server), ["g"]);
    folder.cli(&server, "restore f copy").ok();
    folder.cli(&server, "restore h copy").says(1, &["no filter named \"h\""]);
    assert_eq!([held(&server, "f", "a"), held(&server, "g", "b c")], ["a", "b c"]);
    assert_eq!(folder.cli(&server, "restore copy --replace --json").json()[1]["name"], "g");
    assert_eq!(held(&server, "g", "b c"), "b");
}

#[test]
fn a_missing_damaged_or_swapped_file_stops_a_restore_before_any_change() {
    let ((folder, _server), other) = (setup(), Server::in_memory());
    let refused = |problem| {
        folder.cli(&other, "restore copy").says(1, &["g.bloom", problem]);
        let verify = folder.run("verify copy");
        verify.says(1, &["1 of 2 filters"]);
        assert_has(&verify.stdout, &[problem]);
    };
    let mut flipped = folder.read("copy/g.bloom");
    *flipped.last_mut().unwrap() ^= 1;
    folder.write("copy/g.bloom", flipped);
    refused("damaged");
    folder.write("copy/g.bloom", folder.read("copy/f.bloom"));
    refused("not the export that the list names");
    fs::remove_file(folder.path("copy/g.bloom")).unwrap();
    refused("No such file");
    fs::remove_file(folder.path(LIST)).unwrap();
    folder.cli(&other, "restore copy").says(1, &["bloomgate-backup.json", "cut short"]);
    folder.cli(&other, "restore copy/f.bloom").says(2, &["NAME FILE"]);
    assert!(names(&other).is_empty());
}

#[test]
fn a_failed_backup_leaves_the_earlier_one_whole() {
    let ((folder, server), other) = (setup(), Server::in_memory());
    server.cli("add f c").ok();
    let before = folder.list("copy");
    fs::set_permissions(folder.path("copy/g.bloom"), Permissions::from_mode(0o400)).unwrap();
    folder.cli(&server, "backup copy").says(1, &["g.bloom", "read-only"]);
    assert_eq!(folder.list("copy"), before);
    folder.cli(&other, "restore copy").ok();
    assert_eq!(held(&other, "f", "a c"), "a");
}

#[test]
fn a_folder_that_is_not_free_for_a_backup_is_refused() {
    let (folder, server) = setup();
    folder.cli(&server, "backup data").says(1, &["data folder"]);
    folder.cli(&server, "backup copy/f.bloom").says(1, &["is a file"]);
    let other_backup = File::open(folder.path("copy")).unwrap();
    other_backup.lock().unwrap();
    folder.cli(&server, "backup copy").says(1, &["another backup"]);
}

#[test]
fn a_dropped_filter_keeps_its_file_but_is_not_restored() {
    let ((folder, server), other) = (setup(), Server::in_memory());
    server.cli("drop g").ok();
    assert_has(&folder.cli(&server, "backup copy").ok(), &["1 filter ", "g.bloom stays"]);
    folder.run("verify copy").ok();
    folder.cli(&other, "restore copy").ok();
    folder.cli(&other, "restore g copy").says(1, &["dropped", "g.bloom"]);
    assert_eq!(names(&other), ["f"]);
    folder.cli(&other, "restore g copy/g.bloom").ok();
}

#[test]
fn an_unavailable_filter_fails_a_backup_and_its_restore_after_the_others() {
    let ((folder, mut server), other) = (setup(), Server::in_memory());
    server.cli("add g c").ok();
    server.stop(Signal::TERM);
    folder.write(&folder.find("data/snapshots", "f@"), "");
    let backup = folder.cli(&folder.serve(""), "backup copy");
    assert_eq!(backup.status.code(), Some(1));
    assert_has(&backup.stderr, &["f is unavailable", "not whole"]);
    folder.run("verify copy").says(1, &["1 of 2 filters"]);
    folder.cli(&other, "restore copy").says(1, &["unavailable at the backup: f"]);
    assert_eq!((names(&other), held(&other, "g", "b c")), (vec!["g".into()], "b c".into()));
}

#[test]
fn a_list_is_read_as_editors_save_it_and_a_wrong_one_is_explained() {
    let (folder, server) = setup();
    let list = String::from_utf8(folder.read(LIST)).unwrap();
    let windows = format!("\u{feff}{}", list.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [windows.into_bytes(), utf16] {
        folder.write(LIST, saved);
        folder.run("verify copy").ok();
    }
    for (wrong, problem) in [
        (list[..list.len() / 2].into(), "not valid JSON"),
        (list.replace("\"version\": 1", "\"version\": 2"), "upgrade"),
        (list.replace("g.bloom", "../g.bloom"), "number 2 lacks a valid \"file\""),
        (list.replace("g.bloom", "f.bloom"), "twice"),
        ("[]".into(), "\"version\""),
    ] {
        folder.write(LIST, wrong);
        for line in ["restore copy --replace", "verify copy", "backup copy"] {
            folder.cli(&server, line).says(1, &[LIST, problem]);
        }
    }
}
