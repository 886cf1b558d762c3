//! Helpers for the outside world that several layers share. None of them knows what a filter is.

pub(crate) mod backoff;
#[cfg(feature = "server")]
pub(crate) mod decode;
#[cfg(feature = "server")]
pub(crate) mod kafka;
#[cfg(feature = "server")]
pub(crate) mod lines;
#[cfg(feature = "server")]
pub(crate) mod object_store;
#[cfg(feature = "server")]
pub(crate) mod option_value;
#[cfg(feature = "server")]
pub(crate) mod pattern;
#[cfg(feature = "server")]
pub(crate) mod resp;
#[cfg(feature = "server")]
pub(crate) mod show;
#[cfg(any(feature = "server", feature = "bindings"))]
pub(crate) mod staged;
#[cfg(feature = "server")]
pub(crate) mod text_file;
#[cfg(feature = "server")]
pub(crate) mod watched;
