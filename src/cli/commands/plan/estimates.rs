//! The memory, disk and cores of a single server that has one filter and the default settings.
//!
//! Memory and disk follow the server's own rules. The times are from `docs/performance.md`.

use crate::filter::Plan;
use crate::server::Config;
use crate::store::default_snapshot_log_bytes;

pub(super) const DAY_SECONDS: u64 = 86_400;

/// A log record's frame, an insert's fields, and one key's hash.
const LOGGED_VIEW_BYTES: f64 = 40.0 + 24.0 + 8.0;

/// "CPU per request" with 32 connections, less the time of its keys.
const CALL_SECONDS: f64 = 12e-6;
/// "Windows": an absent key, in each Bloom generation and in all of a table of slots.
const BLOOM_KEY_SECONDS: f64 = 18e-9;
const SLOTS_KEY_SECONDS: f64 = 30e-9;
/// "Durability": 14,300 synced inserts a second.
const INSERT_SECONDS: f64 = 70e-6;
/// "Latency": calls that come apart each wake a thread, until so many come that they share wake-ups.
const WAKE_SECONDS: f64 = 30e-6;
const WAKING_CORES_MAX: f64 = 0.11;
/// The share of the cores that requests may take. The rest is for bursts, snapshots and sweeps.
const BUSY_SHARE: f64 = 0.5;

#[derive(Clone, Copy)]
pub(super) struct Load {
    /// In all. Each is taken to be an insert of its own, which is the costliest way to send them.
    pub(super) views_per_day: Option<f64>,
    pub(super) requests_per_second: Option<u64>,
    pub(super) candidates: u64,
}

pub(super) struct Estimates {
    pub(super) load: Load,
    /// The machine's or the container's memory, and what a server makes of that for filters.
    pub(super) memory_bytes: u64,
    pub(super) budget_bytes: u64,
    pub(super) rebuild_memory_bytes: u64,
    pub(super) disk_bytes: u64,
    pub(super) log_bytes_per_day: Option<u64>,
    pub(super) busy_cores: Option<f64>,
    /// The lookups that one core serves, with the same room to spare as in [`Estimates::cores`].
    pub(super) requests_per_core: u64,
}

impl Estimates {
    /// `memory_bytes` is the server's memory, if that is given.
    pub(super) fn new(plan: &Plan, load: Load, memory_bytes: Option<u64>) -> Self {
        let (reserved, defaults) = (plan.reserved_bytes(), Config::default().memory_plan());
        let memory_bytes = memory_bytes.unwrap_or(defaults.limit_for(reserved));
        let key_seconds = if plan.spec().has_slots() {
            SLOTS_KEY_SECONDS
        } else {
            BLOOM_KEY_SECONDS * f64::from(plan.generations())
        };
        let request_seconds = CALL_SECONDS + key_seconds * load.candidates as f64;
        let inserts = load.views_per_day.unwrap_or(0.0) / DAY_SECONDS as f64;
        let busy_cores = load.requests_per_second.map(|requests| {
            let waking = (WAKE_SECONDS * (requests as f64 + inserts)).min(WAKING_CORES_MAX);
            requests as f64 * request_seconds + inserts * INSERT_SECONDS + waking
        });
        Self {
            load,
            memory_bytes,
            budget_bytes: budget_within(memory_bytes),
            rebuild_memory_bytes: defaults.limit_for(plan.rebuild_peak_bytes()),
            // The old snapshot and log stay until the new snapshot is durable.
            disk_bytes: 2 * (reserved + default_snapshot_log_bytes(reserved)),
            log_bytes_per_day: load.views_per_day.map(|views| (views * LOGGED_VIEW_BYTES) as u64),
            busy_cores,
            requests_per_core: ((BUSY_SHARE - WAKING_CORES_MAX) / request_seconds) as u64,
        }
    }

    /// The cores for the inserts alone, with the same room to spare.
    pub(super) fn insert_cores(&self) -> f64 {
        self.load.views_per_day.unwrap_or(0.0) / DAY_SECONDS as f64 * INSERT_SECONDS / BUSY_SHARE
    }

    pub(super) fn cores(&self) -> Option<u64> {
        self.busy_cores.map(|busy| (busy / BUSY_SHARE).ceil() as u64)
    }
}

/// The memory budget that a server sets itself on a machine with this much memory.
pub(super) fn budget_within(memory_bytes: u64) -> u64 {
    Config::default().memory_plan().fitted_to(memory_bytes).default_budget(memory_bytes)
}
