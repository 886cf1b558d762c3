//! What the benchmarks that drive the real binary share.

// Each of them uses only a part.
#![allow(dead_code, unused_imports)]

mod process;

use tempfile::TempDir;

pub(crate) use process::{Process, memory_of};

pub(crate) const MIB: f64 = (1 << 20) as f64;

/// On the disk that holds `target/`.
pub(crate) fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub(crate) fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
