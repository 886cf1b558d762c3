//! A temporary working folder, and servers and commands that run in it.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use bloomgate::Clock;
use bloomgate::filter::{Filter, MemoryBudget, Spec};
use rustix::fs::{CWD, Mode, mkfifoat};
use tempfile::TempDir;

use crate::support::{Output, Server, bloomgate, run, wait_for, words};

const RESERVE_IN_USE: &str = "is in use to free space";

pub(crate) struct Folder(TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(relative)
    }

    pub(crate) fn read(&self, relative: &str) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap()
    }

    pub(crate) fn write(&self, relative: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(relative), contents).unwrap();
    }

    pub(crate) fn make_pipe(&self, relative: &str) {
        mkfifoat(CWD, self.path(relative), Mode::RUSR | Mode::WUSR).unwrap();
    }

    /// The names in a folder, in order.
    pub(crate) fn list(&self, relative: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(relative)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// The relative path of the last file in a folder whose name has `part`.
    pub(crate) fn find(&self, relative: &str, part: &str) -> String {
        let name = self.list(relative).into_iter().rfind(|name| name.contains(part));
        format!("{relative}/{}", name.expect(part))
    }

    /// A command, given as [`words`], not yet started.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = bloomgate(&words(line));
        command.current_dir(self.0.path());
        command
    }

    pub(crate) fn run(&self, line: &str) -> Output {
        run(&mut self.command(line), b"")
    }

    /// A client command for `server`, not yet started.
    pub(crate) fn client(&self, server: &Server, line: &str) -> Command {
        self.command(&format!("--server {} {line}", server.address))
    }

    pub(crate) fn cli(&self, server: &Server, line: &str) -> Output {
        run(&mut self.client(server, line), b"")
    }

    /// As [`Folder::cli`], for a server whose disk has been full. At any moment that server may be
    /// using its reserve to free space, and refuses changes until it is done.
    pub(crate) fn cli_after_reclaim(&self, server: &Server, line: &str) -> Output {
        wait_for("the reserve to be free", || {
            Some(self.cli(server, line)).filter(|output| !output.stderr.contains(RESERVE_IN_USE))
        })
    }

    /// A server that stores under `data`, once it is ready.
    pub(crate) fn serve(&self, flags: &str) -> Server {
        Server::listening(&mut self.command(&format!("serve --data-dir data {flags}"))).ready()
    }
}

/// Creates a filter whose rate is so low that tests can assert "absent", and adds `items`.
pub(crate) fn fill(server: &Server, name: &str, items: &str) {
    server.cli(&format!("create {name} --capacity 1k --fpr 1e-9 --seed 7")).ok();
    server.cli(&format!("add {name} {items}")).ok();
}

/// Those of `items` that may be in a filter.
#[track_caller]
pub(crate) fn held(server: &Server, name: &str, items: &str) -> String {
    let answers = server.cli(&format!("check {name} {items}")).ok();
    answers.lines().filter_map(|line| line.strip_suffix("\tmaybe")).collect::<Vec<_>>().join(" ")
}

/// An export of these ids, made by the library alone.
pub(crate) fn library_file(spec: &Spec, ids: impl IntoIterator<Item = Range<u64>>) -> Vec<u8> {
    let (now, mut file) = (Clock::new().now(), Vec::new());
    let filter = Filter::new(spec, &MemoryBudget::unlimited(), now).unwrap();
    filter.insert_batch("", &ids.into_iter().flatten().collect::<Vec<_>>(), None, now).unwrap();
    filter.write_to(&mut file, now).unwrap();
    file
}
