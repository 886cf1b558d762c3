//! What any store can be asked about its cluster. One that is in no cluster has no peers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::message::Message;
use super::{Replica, Standing};
use crate::store::log::Log;
use crate::store::{Error, Store};

impl Store {
    /// Whether the store has met a gap in its log, or another log, and has given up for good.
    pub(crate) fn has_lost_log(&self) -> bool {
        self.replica_status().is_some_and(|status| status.is_broken)
    }

    /// Tells this store's cluster from every other. `None` if it is in no cluster.
    pub(crate) fn cluster_id(&self) -> Option<u64> {
        Some(self.replica()?.log.id())
    }

    /// The servers of a partition that have lately said that they take calls.
    pub(crate) fn peers(&self, partition: u32) -> Vec<Arc<str>> {
        self.replica().map_or_else(Vec::new, |replica| replica.peers.of(partition))
    }

    /// Starts or stops telling the cluster that this server takes calls.
    pub(crate) fn set_announced(&self, is_announced: bool) {
        if let Some(replica) = self.replica() {
            replica.joined.get_or_init(Instant::now);
            replica.peers.is_announced.store(is_announced, Relaxed);
        }
    }

    /// Whether this server is in a cluster, and has yet to take calls.
    pub(in crate::store) fn is_joining(&self) -> bool {
        self.replica().is_some_and(|replica| replica.joined.get().is_none())
    }

    /// The address that this server announces to its cluster.
    pub(crate) fn address(&self) -> Option<&str> {
        self.replica()?.options.address.as_deref()
    }

    /// The time since this server first announced itself; zero if it never has.
    pub(crate) fn age(&self) -> Duration {
        let joined = self.replica().and_then(|replica| replica.joined.get());
        joined.map_or(Duration::ZERO, Instant::elapsed)
    }

    /// How far a replica is behind its log, and whether it has lost it. `None` in no cluster.
    pub(crate) fn replica_status(&self) -> Option<Standing> {
        Some(self.replica()?.log.standing())
    }

    /// Fails if this is a replica that may lack changes older than its bound on staleness.
    #[inline]
    pub(crate) fn check_current(&self) -> Result<(), Error> {
        self.replica().map_or(Ok(()), |replica| replica.log.check_current())
    }

    /// Whether this is a replica that lacks a filter which is in its log.
    pub(crate) fn has_lost_filter(&self) -> bool {
        self.shares_log() && self.catalog.has_unavailable()
    }

    /// Whether another replica may have created a filter that is not known here yet.
    pub(crate) fn may_be_behind_on(&self, name: &str) -> bool {
        self.shares_log() && self.catalog.entry(name).is_err()
    }

    /// Waits until this store has everything that any replica has acknowledged.
    pub(crate) async fn catch_up(&self) -> Result<(), Error> {
        let Some(Replica { log, .. }) = self.replica() else { return Ok(()) };
        log.check_current()?;
        log.send(&Message::Heartbeat, None).wait().await.map(drop)
    }

    /// As [`Store::check_tokens`], but a replica waits briefly for the inserts that it lacks.
    pub(crate) async fn wait_for_tokens(&self, tokens: &str) -> Result<(), Error> {
        let mut positions = tokens.split(',').map(|token| self.position_of(token));
        let furthest = positions.try_fold(0, |most, it| it.map(|it| it.max(most)))?;
        if let Some(replica) = self.replica() {
            replica.log.wait_for(furthest).await;
        }
        self.check_tokens(tokens)
    }
}
