//! What a caller asks of a rebuild, and what it is told of one.

use std::time::{Duration, SystemTime};

use crate::filter::Layout;

/// How to rebuild a filter. Start from `default()`, which changes none of its settings.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RebuildOptions {
    /// How far the source trails live traffic. Inserts that arrived within this time before the
    /// rebuild began are taken from the server's log.
    pub source_lag: Duration,
    /// Accept a source that is empty, or very unlike the live filter.
    pub force: bool,
    /// Room for more keys than the filter holds now, as a fraction of those. `None` is 0.2, unless
    /// `capacity` is given: that then decides the size alone.
    pub headroom: Option<f64>,
    /// A new capacity.
    pub capacity: Option<u64>,
    /// A new target rate.
    pub false_positive_rate: Option<f64>,
    /// A new retention, which may be longer.
    pub retention: Option<Duration>,
    /// A new rotation period.
    pub rotate_every: Option<Duration>,
    /// A new layout.
    pub layout: Option<Layout>,
    /// Obey the filter's removals once more, and then drop them. That frees their memory, and lets
    /// later events of any time bring those keys back.
    pub drop_removals: bool,
    /// Leave out the layers that were imported from Redis, whose keys the source must then have.
    pub drop_layers: bool,
}

/// A filter's rebuilds: past, present and planned.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RebuildStatus {
    /// The rebuild under way.
    pub running: Option<RebuildRun>,
    /// The rebuild that made the filter's present bits. It is remembered across restarts.
    pub last_success: Option<RebuildRun>,
    /// The last rebuild to end, if it did not succeed.
    pub last_failure: Option<RebuildFailure>,
    /// Rebuilds that failed or were cancelled since the server started.
    pub failures: u64,
    /// When the server's config file calls for the next one.
    pub next_run: Option<SystemTime>,
    /// What may be wrong with the source of the last scheduled rebuild. A restart forgets these.
    pub warnings: Vec<String>,
}

/// One rebuild, so far or in all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RebuildRun {
    /// When it began.
    pub began: SystemTime,
    /// How long it has taken.
    pub duration: Duration,
    /// The rows that it has taken from its source, not counting expired ones.
    pub rows: u64,
}

/// A rebuild that failed or was cancelled.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RebuildFailure {
    /// When it ended.
    pub time: SystemTime,
    /// Why.
    pub reason: String,
}
