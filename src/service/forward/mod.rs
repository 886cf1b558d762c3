//! Calls to other partitions, over gRPC and with the caller's own token.

pub(super) mod admin;
pub(super) mod keys;
mod peers;
pub(super) mod rebuild;
mod status;
mod sum;
pub(super) mod transfers;

pub(crate) use peers::PeerTls;
pub(super) use peers::Peers;
