//! Reading a running program's output.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{self, ChildStderr, ChildStdout, Stdio};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use tokio_util::sync::CancellationToken;

use super::group::Group;
use super::words::Command;
use crate::io::show::{self, long_excerpt};
use crate::limits::{COMMAND_ERROR_BYTES_MAX, COMMAND_ERROR_LINES_MAX};
use crate::source::error::{Error, Reason, check_cancelled};

/// How soon a reader whose program is silent notices an exit, a cancel or the time limit.
const POLL_TIME: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };
/// As many reads as empty a pipe of the largest usual size.
const LAST_ERROR_READS: usize = (1 << 20) / COMMAND_ERROR_BYTES_MAX;

pub(in crate::source) struct Output {
    group: Group,
    /// Each is `None` once it has ended.
    stdout: Option<ChildStdout>,
    stderr: Option<ChildStderr>,
    /// The end of the error output.
    errors: Vec<u8>,
    /// The first line of it that spoke of an error.
    first_error: Option<String>,
    secrets: Vec<String>,
    /// Gets a warning if the program succeeds but speaks of an error.
    pub(in crate::source) warning: Arc<OnceLock<String>>,
    started: Instant,
    timeout: Duration,
    cancel: CancellationToken,
}

impl Output {
    /// Starts the program in `folder`, or in our own working folder if that is empty.
    pub(in crate::source) fn start(
        command: &Command,
        folder: &Path,
        cancel: CancellationToken,
    ) -> Result<Self, Error> {
        // A bare name is looked for on the PATH.
        let start = if command.program.contains('/') { folder } else { Path::new("") };
        let mut program = process::Command::new(start.join(&command.program));
        if !folder.as_os_str().is_empty() {
            program.current_dir(folder);
        }
        program.args(&command.arguments);
        program.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut group =
            Group::start(&mut program).map_err(|it| Reason::NotStarted(it.to_string()))?;
        Ok(Self {
            stdout: group.leader.stdout.take(),
            stderr: group.leader.stderr.take(),
            group,
            errors: Vec::new(),
            first_error: None,
            secrets: command.secrets(),
            warning: Arc::default(),
            started: Instant::now(),
            timeout: command.timeout,
            cancel,
        })
    }

    fn read_or_end(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        loop {
            check_cancelled(&self.cancel)?;
            // Errors are read too, or the program would block once their pipe is full.
            let [has_output, has_errors] = self.wait(&POLL_TIME)?;
            if has_errors {
                self.read_errors()?;
            }
            // What the program has started may keep the output open after it has failed.
            match self.group.leader.try_wait()? {
                Some(status) if !status.success() => {
                    return Err(self.failure(format!("has failed ({status})")));
                }
                Some(_) if self.stdout.is_none() => {
                    self.warn_of_errors();
                    return Ok(0);
                }
                _ if self.started.elapsed() > self.timeout => {
                    return Err(self.failure(format!(
                        "has run for longer than the {} that --exec-timeout, or command_timeout in \
                         a config file, allows",
                        show::duration(self.timeout),
                    )));
                }
                None if !has_output && self.group.waits_for_terminal() => {
                    let problem = "wants to use the terminal, perhaps to ask for a password: give \
                        it that in a file or a variable";
                    return Err(self.failure(problem.into()));
                }
                _ => {}
            }
            if let Some(stdout) = self.stdout.as_mut().filter(|_| has_output) {
                match stdout.read(buffer)? {
                    0 => self.stdout = None,
                    count => return Ok(count),
                }
            }
        }
    }

    /// Whether the output, and the error output, can be read without blocking.
    fn wait(&self, time: &Timespec) -> io::Result<[bool; 2]> {
        let pipes = [self.stdout.as_ref().map(AsFd::as_fd), self.stderr.as_ref().map(AsFd::as_fd)];
        let mut open: Vec<_> =
            pipes.iter().flatten().map(|it| PollFd::new(it, PollFlags::IN)).collect();
        match poll(&mut open, Some(time)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut are_ready = open.iter().map(|pipe| !pipe.revents().is_empty());
        Ok(pipes.map(|pipe| pipe.is_some() && are_ready.next() == Some(true)))
    }

    fn read_errors(&mut self) -> io::Result<()> {
        let mut buffer = [0; COMMAND_ERROR_BYTES_MAX];
        match self.stderr.as_mut().map_or(Ok(0), |stderr| stderr.read(&mut buffer))? {
            0 => self.stderr = None,
            count => self.errors.extend(&buffer[..count]),
        }
        if self.first_error.is_none() {
            let is_error = |line: &&str| {
                ["error:", "fatal:"].iter().any(|it| line.to_lowercase().contains(it))
            };
            let text = String::from_utf8_lossy(&self.errors);
            // A line that has not ended may have only a part of a secret, which would not be hidden.
            let mut lines =
                text.split_inclusive('\n').filter(|it| it.ends_with('\n') || self.stderr.is_none());
            self.first_error = lines.find(is_error).map(|line| self.printable(line));
        }
        self.errors.drain(..self.errors.len().saturating_sub(COMMAND_ERROR_BYTES_MAX));
        Ok(())
    }

    fn printable(&self, line: &str) -> String {
        let hidden = self.secrets.iter().fold(line.to_owned(), |line, it| line.replace(it, "***"));
        long_excerpt(hidden.trim())
    }

    /// Reads the errors that have arrived.
    fn catch_up_on_errors(&mut self) {
        for _ in 0..LAST_ERROR_READS {
            let has_errors = matches!(self.wait(&Timespec::default()), Ok([_, true]));
            if !has_errors || self.read_errors().is_err() {
                break;
            }
        }
    }

    fn failure(&mut self, problem: String) -> Error {
        self.catch_up_on_errors();
        let text = String::from_utf8_lossy(&self.errors);
        let lines = text.rsplit(['\n', '\r']).filter(|line| !line.trim().is_empty());
        let mut lines: Vec<_> =
            lines.take(COMMAND_ERROR_LINES_MAX).map(|it| self.printable(it)).collect();
        lines.reverse();
        let said =
            if lines.is_empty() { String::new() } else { format!(": {}", lines.join(" / ")) };
        Reason::Program(problem + &said).into()
    }

    /// Some programs go on after a failed query and exit with 0, as `psql -f` does.
    fn warn_of_errors(&mut self) {
        self.catch_up_on_errors();
        if let Some(line) = &self.first_error {
            let _ = self.warning.set(format!(
                "the program has exited with 0, but rows may be missing, since it said: {line}"
            ));
        }
    }
}

impl Read for Output {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() { Ok(0) } else { Ok(self.read_or_end(buffer)?) }
    }
}
