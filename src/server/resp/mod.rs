//! The Redis port: it parses a command, calls the service's keyspace, and encodes the reply.
//!
//! A connection runs its commands one after another. Only adds are left to finish in the
//! background, so that a pipeline of them shares one sync.

mod arguments;
mod bloom;
mod commands;
mod connection;
mod failure;
mod handshake;
mod input;
mod keys;
mod output;
mod parser;
mod reply;
mod server_info;
mod session;

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use tokio::io::{AsyncRead, AsyncWrite};

pub(super) use commands::counted_commands;
#[cfg(fuzzing)]
pub use parser::fuzz::parse_commands;

use super::net::Protocol;
use super::port::Port;
use crate::service::Error;
use crate::service::keyspace::Keyspace;
use connection::Connection;
use session::Shared;

pub(super) struct Resp(Shared);

impl Resp {
    pub(super) fn new(port: Port, keyspace: Keyspace) -> Arc<Self> {
        Arc::new(Self(Shared { port, keyspace, connections: AtomicI64::new(0) }))
    }
}

impl Protocol for Resp {
    async fn serve(
        self: Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Send + Unpin,
        refusal: Option<Error>,
    ) {
        Connection::new(&self.0, io).serve(refusal).await;
    }
}
