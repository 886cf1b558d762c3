//! A program as the source: `--exec`, and `command` in the config file.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;

use crate::rebuild::{found, holding, status};
use crate::scheduled::{Site, wait_for_failures, wait_for_rows};
use crate::support::{Output, Process, Server, assert_has, run, wait_for, words};

const REBUILD: &str = "rebuild f --source-lag 0s --force";

fn exec(server: &Server, line: &str, program: &str) -> Output {
    run(server.command(&words(line)).args(["--exec", program]), b"")
}

/// A named pipe that a script and its child hold open for as long as either lives.
struct Lifeline(File);

impl Lifeline {
    /// It starts a child, says that it has, and then waits in silence.
    const SCRIPT: &str = "exec 3>lifeline; sleep 600 & echo >&3; wait";

    fn new(site: &Site) -> Self {
        let path = site.path("lifeline");
        assert!(std::process::Command::new("mkfifo").arg(&path).status().unwrap().success());
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Self(rustix::fs::open(path, flags, Mode::empty()).unwrap().into())
    }

    fn wait_for_read(&mut self, what: &str, bytes: usize) {
        wait_for(what, || match self.0.read(&mut [0]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            read => (read.unwrap() == bytes).then_some(()),
        });
    }

    fn wait_for_start(&mut self) {
        self.wait_for_read("the program to start", 1);
    }

    fn wait_for_end(&mut self) {
        self.wait_for_read("the program and its child to end", 0);
    }
}

#[test]
fn a_line_is_split_into_words_and_nothing_is_expanded() {
    let server = holding(&["--in-memory"], 0..0);
    let program = r#"printf '%s\n' $HOME * "it's" a\ b '&&' `id`"#;
    assert_has(&exec(&server, "import f --format lines", program).ok(), &["6 inserted"]);
    let items = "$HOME\n*\nit's\na b\n&&\n`id`\n";
    assert_eq!(server.pipe("check f --only maybe", items).ok(), items);
    assert_eq!(exec(&server, "check f --only maybe --format lines", program).ok(), items);

    exec(&server, "import f", "printf 'a").says(2, &["--exec", "quote"]);
    exec(&server, "import f", "echo a | gzip").says(2, &["there is no shell"]);
    exec(&server, "import f", " ").says(2, &["names no program"]);
    exec(&server, "import f keys.txt", "true").says(2, &["not both"]);
    let output = exec(&server, "import f", "'./none --password=hunter2'");
    output.says(1, &["./none: the program cannot be started"]);
    assert!(!output.stderr.contains("hunter2"));
}

#[test]
fn a_rebuild_commits_only_if_the_program_exits_with_0() {
    let server = holding(&["--in-memory"], 0..100);
    // More than the pipes hold, so that rows are sent before the end.
    let rows = "seq 1000 60000; seq 1 60000 >&2";
    for (end, parts) in [
        (
            "echo FATAL: gone >&2; printf \"\\033[2J\" >&2; exit 3",
            ["status: 3", "60000 / FATAL: gone / \\u{1b}"],
        ),
        ("kill -9 $$", ["SIGKILL", "59999 / 60000"]),
        ("exec >&-; exit 1", ["status: 1", "the output of sh"]),
        ("sleep 600 & exit 1", ["status: 1", "f is unchanged"]),
    ] {
        exec(&server, REBUILD, &format!("sh -c '{rows}; {end}'")).says(1, &parts);
        assert_eq!((found(&server, "f", 0..100), found(&server, "f", 1_000..1_100)), (100, 0));
        wait_for("the rebuild to end", || status(&server, "f")["running"].is_null().then_some(()));
    }
    assert_has(&exec(&server, REBUILD, &format!("sh -c '{rows}'")).ok(), &["59,001 inserted"]);
    assert_eq!((found(&server, "f", 0..100), found(&server, "f", 1_000..1_100)), (0, 100));
    exec(&server, REBUILD, "sh -c 'echo 1; echo psql:a.sql:2: ERROR: no table >&2; seq 9000 >&2'")
        .says(0, &["warning: ", "exited with 0", "ERROR: no table"]);
}

#[test]
fn a_password_among_the_arguments_is_hidden_in_the_programs_errors() {
    let server = holding(&["--in-memory"], 0..0);
    let secrets =
        r#"db://me:hunter1@host --password hunter2 "user=me password=hunter3" "SECRET 'hunter4'""#;
    let output =
        exec(&server, "import f", &format!("sh -c 'echo \"$@\" >&2; exit 1' sh {secrets}"));
    output.says(1, &["db://me:***@host --password *** user=me password=*** SECRET '***'"]);
    assert!(!exec(&server, "import f", "db://me:hunter1@host").stderr.contains("hunter"));
}

#[test]
fn the_program_starts_after_the_rebuild_has_begun() {
    let server = holding(&["--in-memory"], 0..0);
    let add = format!("sh -c '\"$0\" add f 7 >&2; echo 8' '{}'", env!("CARGO_BIN_EXE_bloomgate"));
    exec(&server, REBUILD, &add).ok();
    assert_eq!(found(&server, "f", 7..9), 2);
}

#[test]
fn the_program_and_its_children_end_with_the_command() {
    let (site, server) = (Site::new(""), holding(&["--in-memory"], 0..100));
    let mut lifeline = Lifeline::new(&site);
    for ending in ["cancel", "kill", "timeout"] {
        let mut command = server.command(&words(REBUILD));
        command.args(["--exec", &format!("sh -c '{}'", Lifeline::SCRIPT)]);
        command.args(["--exec-timeout", if ending == "timeout" { "3s" } else { "1h" }]);
        let mut process = Process::spawn(command.current_dir(site.path("")));
        lifeline.wait_for_start();
        match ending {
            "kill" => process.signal(Signal::KILL),
            "timeout" => process.wait().says(1, &["longer than the 3s that --exec-timeout"]),
            _ => {
                server.cli("rebuild f --cancel").ok();
                process.wait().says(1, &["cancelled", "f is unchanged"]);
            }
        }
        lifeline.wait_for_end();
        wait_for("the rebuild to end", || status(&server, "f")["running"].is_null().then_some(()));
    }
    assert_eq!(found(&server, "f", 0..100), 100);
}

#[test]
fn a_program_that_waits_for_the_terminal_is_not_waited_for() {
    let server = holding(&["--in-memory"], 0..0);
    exec(&server, "import f", "sh -c 'kill -TTIN $$'").says(1, &["ask for a password"]);
}

#[test]
fn only_a_rebuild_from_a_pipe_gets_a_warning() {
    let server = holding(&["--in-memory"], 0..0);
    server.pipe(&format!("{REBUILD} -"), "1").says(0, &["standard input is a pipe", "--exec"]);
    server.pipe("import f -", "1").ok();
    server.redirect(&format!("{REBUILD} -"), "1").ok();
}

fn declared(command: &str) -> String {
    format!(
        "[filters.f]\ncapacity = 1000\nfpr = 1e-9\nsource.command = {command}\n\
         rebuild.source_lag = '0s'\nrebuild.force = true\n"
    )
}

#[test]
fn a_scheduled_command_that_fails_leaves_the_old_answers_whole() {
    let site = Site::new(&declared("['./query', 0, '99']"));
    site.write("query", "#!/bin/sh\nseq \"$1\" \"$2\"; . ./end");
    std::fs::set_permissions(site.path("query"), std::fs::Permissions::from_mode(0o755)).unwrap();
    site.write("end", "");
    let mut server = site.serve();
    let failures = wait_for_rows(&server, 100)["failures"].as_u64().unwrap();

    site.write("end", "echo the connection was lost >&2; exit 2");
    site.reload(&mut server, &declared("['./query', '0', '49']"));
    let failure = wait_for_failures(&server, failures + 1)["last_failure"].take();
    assert_has(failure["reason"].as_str().unwrap(), &["./query", "the connection was lost"]);
    assert_eq!(found(&server, "f", 0..100), 100);
}

#[test]
fn a_scheduled_command_ends_with_its_rebuild_or_its_server() {
    let site = Site::new(&declared(&format!("['sh', '-c', '{}']", Lifeline::SCRIPT)));
    let mut lifeline = Lifeline::new(&site);
    for signal in [Signal::TERM, Signal::KILL] {
        let mut server = site.serve();
        lifeline.wait_for_start();
        server.stop(signal);
        lifeline.wait_for_end();
    }
    let mut server = site.serve();
    lifeline.wait_for_start();
    site.reload(&mut server, "");
    lifeline.wait_for_end();
}
