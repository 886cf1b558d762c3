//! A program whose output is a source. The output ends without an error only if the program has
//! exited with 0, so a query that dies part-way is never taken for a whole one.

mod group;
mod output;
mod words;

pub(crate) use group::{WATCHDOG_ARGUMENT, run_watchdog};
pub(super) use output::Output;
pub(crate) use words::Command;
