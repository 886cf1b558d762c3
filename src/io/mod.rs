//! Helpers for the outside world that several layers share. None of them knows what a filter is.

pub(crate) mod kafka;
pub(crate) mod show;
pub(crate) mod text_file;
