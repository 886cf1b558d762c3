//! How a command fails: one line on standard error, and an exit code.

use std::process::ExitCode;

use crate::{client, filter};

use super::output;

const USAGE: u8 = 2;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The command line is wrong in itself.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
    /// The reader of standard output has all that it wants, as `head` does.
    #[error("standard output is closed")]
    OutputClosed,
    /// The reader left in the middle of output that is of use only whole. It has its own message.
    #[error("the output was cut short")]
    OutputCut,
}

impl Error {
    pub(crate) fn report(self) -> ExitCode {
        let code = match self {
            Self::OutputClosed => return ExitCode::SUCCESS,
            Self::OutputCut => return ExitCode::FAILURE,
            Self::Usage(_) => ExitCode::from(USAGE),
            Self::Failed(_) => ExitCode::FAILURE,
        };
        output::note("error", &self.to_string());
        code
    }
}

impl From<client::Error> for Error {
    fn from(error: client::Error) -> Self {
        Self::Failed(match error.kind() {
            client::ErrorKind::Unreachable => format!(
                "{error}; start one with `bloomgate serve`, or name another with --server or \
                 BLOOMGATE_SERVER"
            ),
            client::ErrorKind::Unauthenticated => {
                format!("{error}; --help lists the connection's flags")
            }
            _ => error.to_string(),
        })
    }
}

impl From<filter::Error> for Error {
    fn from(error: filter::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Prints help as it is, and any other message of clap's as one line.
pub(crate) fn report_arguments(error: &clap::Error) -> ExitCode {
    use clap::error::ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand as NoCommand;
    if !error.use_stderr() || error.kind() == NoCommand {
        let _ = error.print();
        return ExitCode::from(if error.use_stderr() { USAGE } else { 0 });
    }
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let parts: Vec<_> = paragraphs
        .take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"))
        .map(|part| part.lines().map(str::trim).collect::<Vec<_>>().join(" "))
        .collect();
    Error::Usage(format!("{} (see --help)", parts.join("; "))).report()
}
