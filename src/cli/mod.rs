//! The command line: one file per subcommand, on the library's public API only.

#![forbid(unsafe_code)]
// These macros panic on a closed pipe; `output` has what to use.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod add;
mod check;
mod clear;
mod create;
mod drop;
mod export;
mod info;
mod list;
mod merge;
mod plan;
mod restore;
mod serve;
mod snapshot;
mod update;
mod verify;

mod confirm;
mod describe;
mod error;
mod items;
mod lines;
mod output;
mod parse;
mod progress;
mod show;
mod signals;
mod spec_flags;
mod staged;

use std::process::ExitCode;

use bloomgate::client::{Client, ErrorKind};
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use error::Error;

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
struct Global {
    /// The server that client commands call
    #[arg(long, global = true, value_name = "HOST:PORT")]
    #[arg(env = "BLOOMGATE_SERVER", default_value = "127.0.0.1:50051")]
    server: String,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
}

impl Global {
    async fn connect(&self) -> Result<Client, Error> {
        Client::connect(&self.server).await.map_err(|error| match error.kind() {
            ErrorKind::InvalidArgument => Error::Usage(format!("{error}, such as localhost:50051")),
            _ => error.into(),
        })
    }
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Args),
    /// Create a filter
    Create(create::Args),
    /// Add items to a filter
    Add(add::Args),
    /// Print "maybe" or "absent" for each item
    Check(check::Args),
    /// List the filters
    List,
    /// Show a filter's settings, state and segments
    Info(info::Args),
    /// Change a filter's settings in place
    Update(update::Args),
    /// Forget all of a filter's keys
    Clear(clear::Args),
    /// Remove a filter
    Drop(drop::Args),
    /// Write a filter to a portable file
    Export(export::Args),
    /// Make a filter from an exported file
    Restore(restore::Args),
    /// Make a filter the union or the intersection of itself and others
    Merge(merge::Args),
    /// Snapshot the filters that have changed, which shortens the next start
    Snapshot,
    /// Check a data folder for damage, without a server
    Verify(verify::Args),
    /// Work out what a filter would cost, without a server
    Plan(plan::Args),
}

impl Command {
    async fn run(self, global: &Global) -> Result<(), Error> {
        signals::survive_file_size_limit()?;
        match self {
            Self::Serve(args) => serve::run(args, global).await,
            Self::Create(args) => create::run(args, global).await,
            Self::Add(args) => add::run(args, global).await,
            Self::Check(args) => check::run(args, global).await,
            Self::List => list::run(global).await,
            Self::Info(args) => info::run(args, global).await,
            Self::Update(args) => update::run(args, global).await,
            Self::Clear(args) => clear::run(args, global).await,
            Self::Drop(args) => drop::run(args, global).await,
            Self::Export(args) => export::run(args, global).await,
            Self::Restore(args) => restore::run(args, global).await,
            Self::Merge(args) => merge::run(args, global).await,
            Self::Snapshot => snapshot::run(global).await,
            Self::Verify(args) => verify::run(&args, global),
            Self::Plan(args) => plan::run(&args, global),
        }
    }
}

pub(crate) fn main() -> ExitCode {
    match parse_arguments() {
        Ok(cli) => run(cli).map_or_else(Error::report, |()| ExitCode::SUCCESS),
        Err(error) => error::report_arguments(&error),
    }
}

fn parse_arguments() -> Result<Cli, clap::Error> {
    let matches = Cli::command().try_get_matches()?;
    let cli = Cli::from_arg_matches(&matches)?;
    // Ignoring it would leave the server on another address than the one that was meant.
    if matches!(cli.command, Command::Serve(_))
        && matches.value_source("server") == Some(ValueSource::CommandLine)
    {
        let message = "--server is for client commands; serve takes --listen";
        return Err(Cli::command().error(clap::error::ErrorKind::ArgumentConflict, message));
    }
    Ok(cli)
}

fn run(Cli { command, global }: Cli) -> Result<(), Error> {
    // A client command runs on this thread and may block on its input, its output or a question.
    // Meanwhile the one worker answers the server's pings, which keeps the connection open.
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if !matches!(command, Command::Serve(_)) {
        builder.worker_threads(1);
    }
    let runtime = builder.enable_all().build();
    let runtime = runtime.map_err(|cause| Error::Failed(format!("cannot start: {cause}")))?;
    let result = runtime.block_on(command.run(&global));
    // Dropping the runtime would wait for blocking work, such as a start that was interrupted.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }
}
