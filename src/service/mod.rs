//! What a server does for its callers.

pub(crate) mod access;
pub(crate) mod admission;
pub(crate) mod describe;
mod error;
pub(crate) mod forward;
pub(crate) mod lookup;
pub(crate) mod outcomes;
pub(crate) mod rebuild;
pub(crate) mod transfer;

pub(crate) use error::{Error, ErrorKind};
