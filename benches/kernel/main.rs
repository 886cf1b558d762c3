//! The filter beside other crates and the hardware's limits: `cargo bench --bench kernel`.
//!
//! It prints Markdown. Name sections after `--` to run only those. The cases of a table take
//! turns, so that a slow spell of the machine falls on all alike: trust the ratios more than the
//! times.

#![forbid(unsafe_code)]

mod batches;
mod bulk;
mod contest;
mod filters;
mod fingerprints;
mod generations;
mod ids;
mod inserts;
mod keys;
mod limit;
mod lookups;
mod removals;
mod table;

use std::process::ExitCode;

use bloomgate::bloom::Kernel;

const RATE: f64 = 0.01;
const SEED: u64 = 1;
const BATCH_KEYS: usize = 120;

/// How much work a run does.
#[derive(Clone, Copy)]
struct Scale {
    /// The keys in a filter that fits the cache, and in one that does not.
    keys: [u64; 2],
    rounds: u64,
}

const FULL: Scale = Scale { keys: [100_000, 100_000_000], rounds: 41 };
/// For `cargo test --all-targets`, which runs this unoptimized.
const SMOKE: Scale = Scale { keys: [10_000, 100_000], rounds: 1 };

type Section = (&'static str, fn(Scale));

const SECTIONS: [Section; 8] = [
    ("lookups", lookups::run),
    ("ids", ids::run),
    ("inserts", inserts::run),
    ("batches", batches::sizes),
    ("latency", batches::latency),
    ("generations", generations::run),
    ("removals", removals::run),
    ("bulk", bulk::run),
];

fn main() -> ExitCode {
    let (flags, chosen): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|argument| argument.starts_with('-'));
    let is_benchmark = flags.iter().any(|flag| flag == "--bench");
    let names = SECTIONS.map(|(name, _)| name);
    let unknown = chosen.iter().find(|name| !names.contains(&name.as_str()));
    if let Some(unknown) = unknown.filter(|_| is_benchmark) {
        eprintln!("there is no section {unknown:?}; choose from {}", names.join(", "));
        return ExitCode::FAILURE;
    }

    println!("Kernel: {}, unless a row names another.", Kernel::active().name());
    for (name, run) in SECTIONS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            run(if is_benchmark { FULL } else { SMOKE });
        }
    }
    ExitCode::SUCCESS
}
