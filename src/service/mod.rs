//! What a server does for its callers.

pub(crate) mod access;
pub(crate) mod admission;
pub(crate) mod describe;
pub(crate) mod forward;
pub(crate) mod lookup;
pub(crate) mod outcomes;
pub(crate) mod rebuild;
pub(crate) mod transfer;
