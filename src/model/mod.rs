//! Plain values that the layers above pass to each other.

pub(crate) mod admin;
pub(crate) mod keys;
pub(crate) mod partition;
pub(crate) mod rebuild;
pub(crate) mod replies;
pub(crate) mod rows;
pub(crate) mod transfer;
