//! A backup: a folder with an export of each filter, and a list that says which belong to it.

mod file_names;
mod list;

pub(super) use file_names::FileNames;
pub(super) use list::{Entry, LIST_FILE, List, Stamp, State};
