//! The command line: one file per subcommand.

#![forbid(unsafe_code)]
// These macros panic on a closed pipe; `output` has what to use.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod args;
mod commands;
mod error;
mod output;
mod serve;
mod signals;

use std::process::ExitCode;

use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::client::Client;
use crate::io::show;
use args::connection::Connection;
use commands::{
    add, bench, check, clear, completions, create, drop, export, health, import, info, ingest,
    list, merge, plan, rebuild, restore, snapshot, update, verify,
};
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
pub(crate) struct Global {
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Global {
    async fn connect(&self) -> Result<Client, Error> {
        self.connection.connect().await
    }
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the server
    Serve(Box<serve::Args>),
    /// Create a filter
    Create(create::Args),
    /// Add items to a filter
    Add(add::Args),
    /// Print "maybe" or "absent" for each item
    Check(check::Args),
    /// Add the rows of files, folders or object stores to a filter
    Import(Box<import::Args>),
    /// Add the JSON events of a Kafka topic to a filter, as they come
    Ingest(Box<ingest::Args>),
    /// Replace a filter's keys with the rows of such files, while it serves
    Rebuild(Box<rebuild::Args>),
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
    /// Measure a server's latency under a steady load
    Bench(bench::Args),
    /// Exit with 0 if the server on this machine is ready
    Health(health::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
}

impl Command {
    async fn run(self, global: &Global) -> Result<(), Error> {
        signals::survive_file_size_limit()?;
        match self {
            Self::Serve(args) => serve::run(*args, global).await,
            Self::Create(args) => create::run(args, global).await,
            Self::Add(args) => add::run(args, global).await,
            Self::Check(args) => check::run(args, global).await,
            Self::Import(args) => import::run(*args, global).await,
            Self::Ingest(args) => ingest::run(*args, global).await,
            Self::List => list::run(global).await,
            Self::Info(args) => info::run(args, global).await,
            Self::Update(args) => update::run(args, global).await,
            Self::Clear(args) => clear::run(args, global).await,
            Self::Drop(args) => drop::run(args, global).await,
            Self::Rebuild(args) => rebuild::run(*args, global).await,
            Self::Export(args) => export::run(args, global).await,
            Self::Restore(args) => restore::run(args, global).await,
            Self::Merge(args) => merge::run(args, global).await,
            Self::Snapshot => snapshot::run(global).await,
            Self::Verify(args) => verify::run(&args, global),
            Self::Bench(args) => bench::run(args, global).await,
            Self::Health(args) => health::run(args, global).await,
            Self::Completions(args) => completions::run(&args),
            Self::Plan(args) => plan::run(&args, global),
        }
    }
}

/// Runs the `bloomgate` command. It is public only for the binary, and is no part of the API.
pub fn main() -> ExitCode {
    match parse_arguments() {
        Ok(cli) => run(cli).map_or_else(Error::report, |()| ExitCode::SUCCESS),
        Err(error) => error::report_arguments(&error),
    }
}

fn parse_arguments() -> Result<Cli, clap::Error> {
    let matches = Cli::command().try_get_matches()?;
    let cli = Cli::from_arg_matches(&matches)?;
    // Ignoring one would leave the server on another address, or open, against what was meant.
    let is_given = |flag| matches.value_source(flag) == Some(ValueSource::CommandLine);
    if matches!(cli.command, Command::Serve(_))
        && let Some((flag, own)) = Connection::FLAGS.into_iter().find(|&(flag, _)| is_given(flag))
    {
        let flag = flag.replace('_', "-");
        let message = format!("--{flag} is for client commands; serve takes {own}");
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
