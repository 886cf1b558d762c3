//! `bloomgate._native`: the Rust client and filter, for the Python code in `python/bloomgate`.

mod admin_calls;
mod arrow;
mod call;
mod classes;
mod column;
mod connection;
mod errors;
mod event_loop;
mod export_file;
mod filter;
mod fork;
mod key_calls;
mod keys;
mod parts;
mod rebuild;
mod results;
mod runtime;
mod screen;
mod settings;
mod table;
mod time;

use pyo3::prelude::*;

// The GIL keeps `fork` from copying a lock while a call holds it.
#[pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{
        admin_calls::{
            begin_rebuild, cancel_rebuild, clear, create, drop_filter, export, info, list_filters,
            merge, restore, snapshot, update,
        },
        call::Call,
        classes::set_classes,
        column::spell,
        connection::Connection,
        event_loop::{EventLoop, Outcome},
        filter::Filter,
        key_calls::{
            contains, contains_any, contains_each, contains_rows, explain, forget, insert,
            insert_many, insert_new, insert_rows, merge_tokens, remove, remove_rows,
            report_outcomes,
        },
        rebuild::Rebuild,
        screen::screen,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
