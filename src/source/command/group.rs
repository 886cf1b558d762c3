//! A program and all that it starts, which end when we do.
//!
//! They are a process group, which is killed on a drop. Nothing is dropped if this process is killed,
//! so the group also has a watchdog: this same binary, waiting for the end of a pipe that we hold.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{self, Child, Stdio};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, getpgrp, kill_process_group, waitid};

/// With this for its first argument, the binary must call [`run_watchdog`] with the second.
pub(crate) const WATCHDOG_ARGUMENT: &str = "--watch-source-command";

pub(super) struct Group {
    pub(super) leader: Child,
    /// It is reaped last, so that until then the group's id cannot pass to another.
    watchdog: Option<Child>,
}

impl Group {
    pub(super) fn start(program: &mut process::Command) -> io::Result<Self> {
        let mut group = Self { leader: program.process_group(0).spawn()?, watchdog: None };
        // On Linux, this path works even after an upgrade has replaced the binary.
        let binary = if cfg!(target_os = "linux") {
            "/proc/self/exe".into()
        } else {
            std::env::current_exe()?
        };
        let id = group.id().as_raw_nonzero().get();
        let mut watchdog = process::Command::new(binary);
        watchdog.arg0("bloomgate").args([WATCHDOG_ARGUMENT, &id.to_string()]).process_group(id);
        watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let watchdog = watchdog
            .spawn()
            .map_err(|error| io::Error::other(format!("its watchdog cannot be started: {error}")));
        group.watchdog = Some(watchdog?);
        Ok(group)
    }

    fn id(&self) -> Pid {
        Pid::from_child(&self.leader)
    }

    /// Whether the system has stopped the program for using the terminal, which belongs to our group.
    pub(super) fn waits_for_terminal(&self) -> bool {
        let status = waitid(WaitId::Pid(self.id()), WaitIdOptions::STOPPED | WaitIdOptions::NOHANG);
        let signal = status.ok().flatten().and_then(|status| status.stopping_signal());
        signal.is_some_and(|signal| {
            [Signal::TTIN, Signal::TTOU].map(Signal::as_raw).contains(&signal)
        })
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = kill_process_group(self.id(), Signal::KILL);
        for child in [Some(&mut self.leader), self.watchdog.as_mut()].into_iter().flatten() {
            // A program that runs as another user cannot be killed, and must not be waited for.
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// Kills its own process group once standard input ends, if that is the `group` that it was told.
pub(crate) fn run_watchdog(group: Option<OsString>) {
    let own = getpgrp();
    if group.is_some_and(|group| group == *own.as_raw_nonzero().to_string()) {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        let _ = kill_process_group(own, Signal::KILL);
    }
}
