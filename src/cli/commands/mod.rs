//! One file for each subcommand but `serve`, with its `Args` and its `run`.

pub(super) mod add;
pub(super) mod bench;
pub(super) mod check;
pub(super) mod clear;
pub(super) mod completions;
pub(super) mod create;
pub(super) mod drop;
pub(super) mod export;
pub(super) mod health;
pub(super) mod import;
pub(super) mod info;
pub(super) mod ingest;
pub(super) mod list;
pub(super) mod merge;
pub(super) mod plan;
pub(super) mod rebuild;
pub(super) mod restore;
pub(super) mod snapshot;
pub(super) mod update;
pub(super) mod verify;
