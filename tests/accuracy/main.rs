//! Measured false-positive rates against their targets, through the public API.
//!
//! Every filter and every key is seeded, so a run gives the same figures on any machine. To see
//! them: `cargo test --release --test accuracy -- --nocapture --test-threads 1`.

mod keys;
mod measure;
mod slots;
mod traffic;
mod unwindowed;
mod windowed;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

const TARGETS: [f64; 4] = [0.1, 0.01, 0.001, 0.0001];

/// 2026-01-01 00:00 UTC, at which a generation starts.
fn start() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_767_225_600)
}
