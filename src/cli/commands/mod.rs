//! The subcommands. Each has a file with its arguments and its `run`, and a variant of [`Command`].

mod add;
mod backup;
mod bench;
mod check;
mod clear;
mod completions;
mod create;
mod dedup;
mod drop;
mod export;
mod forget;
mod health;
mod import;
mod import_redis;
mod info;
mod ingest;
mod list;
mod merge;
mod plan;
mod rebuild;
mod remove;
mod restore;
mod snapshot;
mod update;
mod verify;

use super::args::confirm::Confirm;
use super::args::parse;
use super::output::{self, describe};
use super::{Error, Global, serve, show};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Run the server
    Serve(Box<serve::Args>),
    /// Create a filter
    Create(create::Args),
    /// Add items to a filter
    Add(add::Args),
    /// Print "maybe" or "absent" for each item
    Check(Box<check::Args>),
    /// Add the lines of standard input, and print those that are new
    Dedup(dedup::Args),
    /// Make items answer "absent" until they are added again
    Remove(Box<remove::Args>),
    /// Forget all the keys of a scope, such as a user
    Forget(Box<forget::Args>),
    /// Add the rows of files, folders or object stores to a filter
    Import(Box<import::Args>),
    /// Copy the Bloom filters of a live Redis into a filter, as read-only layers
    ImportRedis(Box<import_redis::Args>),
    /// Add the events of a Kafka topic to a filter, as they come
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
    Clear(Confirm),
    /// Remove a filter
    Drop(Confirm),
    /// Write a filter to a portable file
    Export(export::Args),
    /// Export every filter into a folder
    Backup(backup::Args),
    /// Make a filter from an exported file, or all the filters of a backup
    Restore(restore::Args),
    /// Make a filter the union or the intersection of itself and others
    Merge(merge::Args),
    /// Snapshot the filters that have changed, which shortens the next start
    Snapshot,
    /// Check a data folder, an export or a backup for damage, without a server
    Verify(verify::Args),
    /// Work out the capacity, memory, disk and cores for a filter, without a server
    Plan(Box<plan::Args>),
    /// Measure a server's latency under a steady load
    Bench(bench::Args),
    /// Exit with 0 if the server on this machine is ready
    Health(health::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
}

impl Command {
    /// Whether it was given `--file`.
    pub(super) fn reads_export(&self) -> bool {
        match self {
            Self::Check(args) => args.file.is_some(),
            Self::Info(args) => args.file.is_some(),
            _ => false,
        }
    }

    pub(super) async fn run(self, global: &Global) -> Result<(), Error> {
        match self {
            Self::Serve(args) => serve::run(*args, global).await,
            Self::Create(args) => create::run(args, global).await,
            Self::Add(args) => add::run(args, global).await,
            Self::Check(args) => check::run(*args, global).await,
            Self::Dedup(args) => dedup::run(args, global).await,
            Self::Remove(args) => remove::run(*args, global).await,
            Self::Forget(args) => forget::run(*args, global).await,
            Self::Import(args) => import::run(*args, global).await,
            Self::ImportRedis(args) => import_redis::run(*args, global).await,
            Self::Ingest(args) => ingest::run(*args, global).await,
            Self::List => list::run(global).await,
            Self::Info(args) => info::run(args, global).await,
            Self::Update(args) => update::run(args, global).await,
            Self::Clear(args) => clear::run(args, global).await,
            Self::Drop(args) => drop::run(args, global).await,
            Self::Rebuild(args) => rebuild::run(*args, global).await,
            Self::Export(args) => export::run(args, global).await,
            Self::Backup(args) => backup::run(args, global).await,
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
