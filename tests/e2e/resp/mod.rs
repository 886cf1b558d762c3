//! The Redis port.

pub(crate) mod client;
mod commands;
mod connections;
mod differential;
pub(crate) mod dump;
mod keys;
mod loading;
mod scopes;

use crate::support::{Server, words};

/// Opens the port, on a free number.
pub(crate) const LISTEN: &str = "--resp-listen=127.0.0.1:0";

/// A server in memory, with the port open and these further flags.
pub(crate) fn serve(flags: &str) -> Server {
    Server::start(&words(&format!("--in-memory {LISTEN} {flags}")))
}
