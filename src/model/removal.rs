//! Removing keys and forgetting scopes: what a caller asks, and what it is told.

use std::time::SystemTime;

use super::rows::Rows;
use crate::filter::Target;

/// A call that removes keys, or one that forgets scopes.
#[derive(Clone)]
pub(crate) struct Remove {
    pub(crate) filter: String,
    pub(crate) target: Target,
    /// The scope of all the rows. If it is empty, each has its own.
    pub(crate) scope: String,
    /// For scopes, their items are empty.
    pub(crate) rows: Rows,
    /// `None` is the server's present.
    pub(crate) cut_off: Option<SystemTime>,
}

impl Remove {
    /// Each row's scope and item.
    pub(crate) fn keys(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let common = Some(self.scope.as_bytes()).filter(|scope| !scope.is_empty());
        self.rows.iter().map(move |(own, item, _)| (common.unwrap_or(own), item))
    }
}

/// The acknowledgement of [`Client::remove`](crate::client::Client::remove) or
/// [`Client::forget`](crate::client::Client::forget).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Removed {
    /// For [`Client::contains_after`](crate::client::Client::contains_after).
    pub token: String,
    /// For forgotten scopes, when their old bits will be gone.
    pub erasure: Option<Erasure>,
}

/// When the bits of forgotten scopes are physically gone from a server's memory and files. Of two
/// values, the greater is further off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Erasure {
    /// By this time, which may have passed, provided that the server runs and its snapshots succeed.
    /// A cluster's Kafka topic keeps hashes for its own retention.
    By(SystemTime),
    /// The server takes no snapshots by the clock, so it cannot name a time.
    NeedsSnapshots,
    /// The filter has no retention, so they stay until it is rebuilt or cleared.
    NeedsRebuild,
}

impl Removed {
    /// Makes it stand for another part of the same call too.
    pub(crate) fn absorb(&mut self, other: Self) {
        super::partition::merge_tokens(&mut self.token, &other.token);
        self.erasure = self.erasure.max(other.erasure);
    }
}
