//! The gRPC protocol.

pub(crate) mod admin_service;
mod batch;
pub(crate) mod calls;
pub(crate) mod connection;
pub(crate) mod filter_service;
pub(crate) mod framing;
pub(crate) mod generated;
pub(crate) mod headers;
pub(crate) mod histogram;
pub(crate) mod inflate;
mod methods;
pub(crate) mod replies;
pub(crate) mod requests;
pub(crate) mod router;
pub(crate) mod status;
pub(crate) mod streams;
