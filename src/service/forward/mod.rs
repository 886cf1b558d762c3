//! Calls to other partitions, over gRPC and with the caller's own token.

mod admin;
pub(super) mod keys;
mod peers;
pub(super) mod rebuild;
mod status;
mod sum;
pub(super) mod transfers;

pub(crate) use peers::PeerTls;
pub(super) use peers::Peers;
pub(crate) use sum::add_up;

use super::{Caller, Service};

/// Passes one caller's call on to other servers.
#[derive(Clone, Copy)]
pub(super) struct Forwarder<'a> {
    pub(super) service: &'a Service,
    pub(super) caller: &'a Caller,
}
