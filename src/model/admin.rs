//! What administrative calls take and give.

use std::time::Duration;

use super::rebuild::RebuildStatus;
use super::removal::Erasure;
use crate::filter::{KeyInfo, KeyScopes, MeasuredRate, Spec, Stats};

/// A filter on a server.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FilterInfo {
    /// Its name.
    pub name: String,
    /// Its settings; `None` only for an unavailable filter whose settings are not known.
    pub spec: Option<Spec>,
    /// Its state; `None` if it is unavailable. In a partitioned cluster, counts are sums over the
    /// partitions, and the fill and the rates here and below are those of the worst partition.
    pub stats: Option<Stats>,
    /// The keys of the fullest partition, as a fraction of those that it is sized for. `None`
    /// unless the cluster is partitioned.
    pub fullest_share_load: Option<f64>,
    /// Why it cannot answer, and what to do; `None` if it can.
    pub unavailable: Option<String>,
    /// Its rebuilds.
    pub rebuild: RebuildStatus,
    /// The server's recent lookups of keys that were never inserted.
    pub sampled: MeasuredRate,
    /// What callers have reported of their exact checks in the last ten minutes.
    pub reported: MeasuredRate,
    /// The false "absent"s that callers have reported since the server started. It should be 0.
    pub false_absents: u64,
    /// Whether its keys have scopes; `Unknown` if it is unavailable.
    pub key_scopes: KeyScopes,
    /// The keys looked up since the server started that had no scope although all the filter's have
    /// one, or the reverse. Always 0 unless `key_scopes` is `Scoped` or `Unscoped`.
    pub scope_mismatches: u64,
    /// When the bits of its forgotten scopes are gone; `None` if it has forgotten none.
    pub erasure: Option<Erasure>,
    /// Tells this data folder, or this cluster, from every other.
    pub(crate) deployment: u64,
    /// The filter as the Redis port shows it.
    pub(crate) key: KeyInfo,
    /// Only some partitions have it. This is known only to the server that has asked them.
    pub(crate) is_partial: bool,
}

/// The outcome of [`Client::create`](crate::client::Client::create).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Created {
    /// The filter.
    pub info: FilterInfo,
    /// `false` if it was already there with the same spec.
    pub is_new: bool,
}

/// The settings that can change in place. Start from `Update::default()`, which changes none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// A shorter retention.
    pub retention: Option<Duration>,
    /// Whether to stop growing.
    pub no_grow: Option<bool>,
    /// Shards for segments opened from now on.
    pub shards: Option<u32>,
}

/// The outcome of [`Client::snapshot`](crate::client::Client::snapshot).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// Filters that had changed.
    pub filters_written: u32,
    /// Filters whose last snapshot still holds.
    pub filters_unchanged: u32,
    /// The size of the new snapshots.
    pub bytes_written: u64,
}

/// The outcome of [`Rebuild::commit`](crate::client::Rebuild::commit).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Rebuilt {
    /// The filter, with its new bits.
    pub info: FilterInfo,
    /// Rows that were inserted.
    pub inserted: u64,
    /// Rows left out because their time was already outside the window.
    pub skipped_expired: u64,
    /// Rows left out because they were not after the cut-off of a removal.
    pub skipped_removed: u64,
    /// Inserted rows that had no time, and were of a removed key or a forgotten scope.
    pub revived: u64,
    /// Keys taken from the server's log, for the source lag.
    pub replayed: u64,
}

/// Part of the list of filters, without their segments.
pub(crate) struct Page {
    pub(crate) filters: Vec<FilterInfo>,
    /// The last name on this page if there are more, and otherwise empty.
    pub(crate) next_token: String,
}
