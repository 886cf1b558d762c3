//! `bloomgate._native`: the Rust client and filter, for the Python code in `python/bloomgate`.

mod arrow;
mod call;
mod client;
mod column;
mod errors;
mod export_file;
mod filter;
mod fork;
mod keys;
mod parts;
mod rebuild;
mod results;
mod runtime;
mod settings;
mod table;
mod time;

use pyo3::prelude::*;

// The GIL keeps `fork` from copying a lock while a call holds it.
#[pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{
        call::{Call, Inbox},
        client::{Connection, merge_tokens},
        filter::Filter,
        keys::{candidates, spell},
        rebuild::Rebuild,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
