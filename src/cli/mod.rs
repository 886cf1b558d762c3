//! The command line. `commands` and `serve` do the work, with the help of `args`, `backup`
//! and `output`.

#![forbid(unsafe_code)]
// These macros panic on a closed pipe; `output` has what to use.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod args;
mod backup;
mod commands;
mod error;
mod output;
mod serve;
mod signals;

use std::process::ExitCode;

use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser};
use serde_json::Value;

use crate::client::Client;
use crate::io::show;
use crate::source;
use args::connection::{self, Connection};
use args::local::Local;
use commands::Command;
use error::Error;

const EXIT_USAGE: u8 = 2;

/// A server of named Bloom filters, and its client.
#[derive(Debug, Parser)]
#[command(name = "bloomgate", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Global {
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    local: Local,
    #[command(flatten)]
    connection: Connection,
}

impl Global {
    async fn connect(&self) -> Result<Client, Error> {
        match self.local.connect().await? {
            Some(client) => Ok(client),
            None => connection::connect(self.connection.builder()?).await,
        }
    }

    /// Prints a command's result: `json` with `--json`, and otherwise `text`.
    fn print(&self, json: &Value, text: &str) -> Result<(), Error> {
        if self.json { output::json(json) } else { output::line(text) }
    }
}

/// Runs the `bloomgate` command. It is public only for the binary, and is no part of the API.
pub fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    if arguments.next().is_some_and(|first| first == source::WATCHDOG_ARGUMENT) {
        source::run_watchdog(arguments.next());
        return ExitCode::from(EXIT_USAGE);
    }
    match parse_arguments() {
        Ok(cli) => run(cli).map_or_else(report, |()| ExitCode::SUCCESS),
        Err(error) => report_arguments(&error),
    }
}

fn parse_arguments() -> Result<Cli, clap::Error> {
    let matches = Cli::command().try_get_matches()?;
    let cli = Cli::from_arg_matches(&matches)?;
    // Connection flags are global, so clap accepts them for `serve`. Ignoring one would leave the
    // server on another address than was meant, or without TLS or tokens.
    let is_given = |flag| matches.value_source(flag) == Some(ValueSource::CommandLine);
    if matches!(cli.command, Command::Serve(_))
        && let Some((flag, own)) = Connection::FLAGS.into_iter().find(|&(flag, _)| is_given(flag))
    {
        let flag = flag.replace('_', "-");
        return Err(conflict(&format!("--{flag} is for client commands; serve takes {own}")));
    }
    let problem = match (&cli.command, is_given("local"), is_given("server")) {
        (Command::Serve(_), true, _) => "--local is for client commands; serve takes --data-dir",
        (Command::Bench(_) | Command::Health(_), true, _) => {
            "--local has no server for this command to examine"
        }
        (_, true, true) => "--local and --server cannot both be given",
        (command, true, _) | (command, _, true) if command.reads_export() => {
            "--file reads an export, so it goes with neither --local nor --server"
        }
        _ => return Ok(cli),
    };
    Err(conflict(problem))
}

fn conflict(message: &str) -> clap::Error {
    Cli::command().error(clap::error::ErrorKind::ArgumentConflict, message)
}

fn run(Cli { command, global }: Cli) -> Result<(), Error> {
    // A client command runs on this thread and may block on its input, its output or a question.
    // Meanwhile the one worker answers the server's pings, which keeps the connection open.
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if !matches!(command, Command::Serve(_)) {
        // With `--local`, a second one does the server's work.
        builder.worker_threads(if global.local.dir.is_some() { 2 } else { 1 });
    }
    let runtime = builder.enable_all().build();
    let runtime = runtime.map_err(|cause| Error::Failed(format!("cannot start: {cause}")))?;
    let result = runtime.block_on(async {
        signals::survive_file_size_limit()?;
        let result = command.run(&global).await;
        let Err(unclosed) = global.local.close().await else { return result };
        // The command's own failure is still printed, and this one decides the exit code.
        let _ = result.map_err(report);
        Err(unclosed)
    });
    // Dropping the runtime would wait for blocking work, such as a start that was interrupted.
    runtime.shutdown_background();
    result
}

/// Prints the error as one line, and returns its exit code.
fn report(error: Error) -> ExitCode {
    let code = match error {
        Error::OutputClosed => return ExitCode::SUCCESS,
        Error::OutputCut => return ExitCode::FAILURE,
        Error::Usage(_) => ExitCode::from(EXIT_USAGE),
        Error::Failed(_) | Error::Filter(_) | Error::Source(_) => ExitCode::FAILURE,
    };
    output::note("error", &error.to_string());
    code
}

/// Prints help as it is, and any other message of clap's as one line.
fn report_arguments(error: &clap::Error) -> ExitCode {
    use clap::error::ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand as NoCommand;
    if !error.use_stderr() || error.kind() == NoCommand {
        let _ = error.print();
        return ExitCode::from(if error.use_stderr() { EXIT_USAGE } else { 0 });
    }
    // The error does not say which subcommand it is about.
    let partial = Cli::command().ignore_errors(true).try_get_matches().unwrap_or_default();
    report(Error::Usage(args::usage::explain(error, partial.subcommand_name())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }
}
