//! The signals that a command handles itself.

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Error;

/// SIGTERM and SIGINT. Once this has been installed, they no longer end the process.
pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub(super) fn install() -> Result<Self, Error> {
        Ok(Self {
            terminate: handle(SignalKind::terminate())?,
            interrupt: handle(SignalKind::interrupt())?,
        })
    }

    pub(super) async fn next(&mut self) -> &'static str {
        tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "SIGINT",
        }
    }
}

/// SIGHUP, which asks for a reload.
pub(super) fn hangups() -> Result<Signal, Error> {
    handle(SignalKind::hangup())
}

/// Makes a write past `ulimit -f` fail as it would on a full disk, and not end the process.
pub(super) fn survive_file_size_limit() -> Result<(), Error> {
    // The handler stays installed after its stream is dropped.
    handle(SignalKind::from_raw(libc::SIGXFSZ)).map(drop)
}

fn handle(kind: SignalKind) -> Result<Signal, Error> {
    signal(kind).map_err(|cause| Error::Failed(format!("cannot handle signals: {cause}")))
}
