//! What any store can be asked about its cluster. One that is in no cluster has no peers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Standing;
use crate::store::Store;
use crate::store::log::Log;

#[allow(dead_code)]
impl Store {
    /// Whether a filter or a token that is missing here may only be late. If so,
    /// [`Store::catch_up`] and [`Store::wait_for_tokens`] settle it.
    #[inline]
    pub(crate) fn may_lag(&self) -> bool {
        self.replica().is_some()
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
            replica.peers.set_announced(is_announced);
        }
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
}
