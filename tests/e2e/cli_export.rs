//! `bloomgate export`, and the places that it may be asked to write to.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::thread;

use rustix::process::Signal;
use serde_json::json;

use crate::disk::{Folder, fill, held};
use crate::support::{Process, Server, assert_has, run, terminal, wait_for};

/// A server with the filter `f`, and the bytes of its export.
fn setup() -> (Folder, Server, Vec<u8>) {
    let (folder, server) = (Folder::new(), Server::in_memory());
    fill(&server, "f", "a");
    assert_has(&folder.cli(&server, "export f out").ok(), &["exported f to out (", "KiB)"]);
    let export = folder.read("out");
    (folder, server, export)
}

/// Exports hold their time, so two of one filter differ. A restore takes only a whole one.
#[track_caller]
fn assert_is_export(server: &Server, bytes: Vec<u8>) {
    server.pipe("restore copy - --replace", bytes).ok();
    assert_eq!(held(server, "copy", "a b"), "a");
}

#[test]
fn a_new_file_is_private_and_a_replaced_one_keeps_its_mode() {
    let (folder, server, _) = setup();
    let mode = || fs::metadata(folder.path("out")).unwrap().permissions().mode() & 0o777;
    let set_mode = |mode| fs::set_permissions(folder.path("out"), Permissions::from_mode(mode));
    assert_eq!(mode(), 0o600);
    set_mode(0o640).unwrap();
    server.cli("add f b").ok();
    let report = folder.cli(&server, "export f out --json").json();
    assert_eq!(report, json!({"name": "f", "file": "out", "bytes": folder.read("out").len()}));
    assert_eq!((mode(), folder.list("")), (0o640, vec!["out".into()]));
    folder.cli(&server, "restore g out").ok();
    assert_eq!(held(&server, "g", "a b c"), "a b");

    set_mode(0o440).unwrap();
    folder.cli(&server, "export f out").says(1, &["out", "read-only"]);
}

#[test]
fn a_refused_export_leaves_the_folder_as_it_was() {
    let (folder, server, export) = setup();
    folder.cli(&server, "export missing out").says(1, &["no filter named \"missing\""]);
    folder.cli(&server, "export missing new").says(1, &["no filter"]);
    folder.cli(&server, "export f .").says(1, &["names a folder"]);
    folder.cli(&server, "export f new/").says(1, &["new/", "names a folder"]);
    folder.cli(&server, "export f new/out").says(1, &["new/out", "No such file"]);
    assert_eq!((folder.list(""), folder.read("out")), (vec!["out".into()], export));
}

#[test]
fn an_export_that_is_cut_off_leaves_the_folder_as_it_was() {
    type Cut = fn(&mut Process, &mut Server);
    let cuts: [(Cut, &str); 4] = [
        (|export, _| export.signal(Signal::INT), "SIGINT"),
        (|export, _| export.signal(Signal::TERM), "SIGTERM"),
        (|_, server| server.process.signal(Signal::KILL), "cannot reach"),
        (
            |export, server| {
                export.limit_file_size(Some(1_000));
                server.process.signal(Signal::CONT);
            },
            "cannot write out: File too large",
        ),
    ];
    for (cut, message) in cuts {
        let (folder, mut server, old) = setup();
        server.cli("add f b").ok();
        server.process.freeze();
        let mut export = Process::spawn(&mut folder.client(&server, "export f out"));
        wait_for("the temporary file", || (folder.list("").len() == 2).then_some(()));
        cut(&mut export, &mut server);
        export.wait().says(1, &[message]);
        assert_eq!((folder.list(""), folder.read("out")), (vec!["out".into()], old));
    }
}

#[test]
fn links_and_pipes_are_written_through_and_not_replaced() {
    let (folder, server, _) = setup();
    fs::create_dir(folder.path("sub")).unwrap();
    symlink("target", folder.path("sub/link")).unwrap();
    // First the link dangles, and then it does not.
    for _ in 0..2 {
        folder.cli(&server, "export f sub/link").ok();
        assert!(folder.path("sub/link").is_symlink());
        assert_is_export(&server, folder.read("sub/target"));
        folder.write("sub/target", "old");
    }
    symlink("loop", folder.path("loop")).unwrap();
    folder.cli(&server, "export f loop").says(1, &["loop", "symbolic links"]);

    folder.make_pipe("pipe");
    let pipe = folder.path("pipe");
    let reader = thread::spawn(|| fs::read(pipe).unwrap());
    folder.cli(&server, "export f pipe").ok();
    assert!(fs::metadata(folder.path("pipe")).unwrap().file_type().is_fifo());
    assert_is_export(&server, reader.join().unwrap());
}

#[test]
fn standard_output_gets_the_file_and_nothing_else() {
    let (folder, server, _) = setup();
    for line in ["export f -", "export f /dev/stdout"] {
        let command = || folder.client(&server, line);
        run(command().stdout(File::create(folder.path("piped")).unwrap()), b"").ok();
        assert_is_export(&server, folder.read("piped"));
        run(command().arg("--json"), b"").says(2, &["--json", "standard output"]);
        let (_person, terminal) = terminal();
        run(command().stdout(terminal), b"").says(2, &["terminal"]);
    }
}

#[test]
fn a_closed_pipe_is_quiet_but_not_a_success() {
    let (folder, server, _) = setup();
    // Larger than a pipe's buffer, so the reader leaves in the middle.
    server.cli("create large --capacity 2M").ok();
    let (mut reader, writer) = std::io::pipe().unwrap();
    let mut export = Process::spawn(folder.client(&server, "export large -").stdout(writer));
    reader.read_exact(&mut [0; 8]).unwrap();
    drop(reader);
    let output = export.wait();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(1), ""));
}

#[test]
fn transfers_show_their_progress_on_a_terminal() {
    let (folder, server, _) = setup();
    for line in ["export f out", "restore g out"] {
        let (mut person, terminal) = terminal();
        run(folder.client(&server, line).env("TERM", "xterm").stderr(terminal), b"").ok();
        // A terminal that its last user has closed ends with an error.
        let mut shown = Vec::new();
        let _ = person.read_to_end(&mut shown);
        assert_has(&String::from_utf8_lossy(&shown), &[" of ", "KiB", "left"]);
    }
}
