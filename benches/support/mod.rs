//! What the benchmarks that drive the real binary share.

// Each of them uses only a part.
#![allow(dead_code, unused_imports)]

mod process;

use tempfile::TempDir;

pub(crate) use process::{Process, THIS_BUILD, cpu_seconds, memory_of};

pub(crate) const MIB: f64 = (1 << 20) as f64;

/// Other builds of the binary to measure beside this one, each given as `--against PATH`.
pub(crate) fn other_builds() -> Vec<String> {
    values_of("--against")
}

/// The argument after each use of a flag.
pub(crate) fn values_of(flag: &str) -> Vec<String> {
    let arguments: Vec<_> = std::env::args().collect();
    arguments.windows(2).filter(|pair| pair[0] == flag).map(|pair| pair[1].clone()).collect()
}

/// The number of rounds: `--rounds N`, or else `usual`.
pub(crate) fn rounds(usual: usize) -> usize {
    values_of("--rounds")
        .last()
        .map_or(usual, |rounds| rounds.parse().expect("--rounds takes a number"))
}

/// Whether to run one of a benchmark's `parts`: those that the arguments name, or else all.
pub(crate) fn is_wanted(part: &str, parts: &[&str]) -> bool {
    let is_named = |part: &str| std::env::args().skip(1).any(|word| word == part);
    is_named(part) || !parts.iter().copied().any(is_named)
}

/// On the disk that holds `target/`.
pub(crate) fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub(crate) fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
