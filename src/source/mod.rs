//! Reading rows out of files, folders, standard input, object stores, programs and topics.
//! It writes nothing.
//! `redis` reads whole filters, and not rows.
//!
//! A misread row is a false "absent" later. So every way of saving the same rows gives the same
//! keys, and input that could be read in two ways is refused, with the option that settles it.
//!
//! ```text
//! Source -> inputs -> bytes -> text::{whole_lines, table, json} -> Collector -> Rows
//!                           -> parquet, avro                       (conditions, ids, time)
//!                              \-> tree (nested fields, lists) -/
//! ```

#![forbid(unsafe_code)]

mod avro;
mod bytes;
mod collector;
mod columns;
mod command;
mod conditions;
mod error;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod ids;
mod inputs;
mod options;
mod panics;
mod parquet;
mod protobuf;
mod reader;
pub(crate) mod redis;
mod registry;
mod role;
mod row;
mod spelling;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod tls;
mod topic;
mod tree;
mod value;
mod warnings;

pub(crate) use collector::Summary;
pub(crate) use command::{Command, WATCHDOG_ARGUMENT, run_watchdog};
pub(crate) use error::Error;
pub(crate) use options::Source;
pub(crate) use reader::Reader;
pub(crate) use tls::TlsFiles;
pub(crate) use topic::{Ingest, Progress, Refusal, Topic};
