//! A store whose log is a Kafka partition, shared with other replicas.
//!
//! Every change is sent to the log, and takes effect when it is read back: one thread applies
//! all records in order, its own like any other's. So a call is acknowledged only once the broker
//! has the record and this replica has applied it. What a record does depends on the records
//! before it alone. A replica that cannot do it makes that filter unavailable.

mod apply;
mod broker;
mod clock_check;
mod cluster;
mod control;
mod join;
mod log;
mod log_clock;
mod manifest;
mod message;
mod peers;
mod reclaim;
mod snapshot_memory;
pub(super) mod snapshot_store;
mod snapshots;
#[cfg(test)]
mod tests;
mod topic;
mod upload;

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) use manifest::check_not_one_partition;

use super::counts::CheckpointCounts;
use super::log::{Log, Position};
use super::{DiskCounts, Error, SnapshotStore, Store};
use crate::io::kafka::Kafka;
use crate::model::partition::Partition;
use broker::Broker;
use log::KafkaLog;
use message::Message;
use peers::Peers;
use snapshot_memory::SnapshotMemory;
use upload::SentBits;

pub(crate) struct ReplicaOptions {
    pub(crate) kafka: Kafka,
    pub(crate) topic: String,
    pub(crate) partition: Partition,
    pub(crate) max_staleness: Duration,
    /// Where other servers and clients reach this one.
    pub(crate) address: Option<String>,
    pub(crate) snapshot_store: Option<Arc<dyn SnapshotStore>>,
    pub(crate) snapshot_every: Option<Duration>,
    pub(crate) snapshot_log_bytes: Option<u64>,
}

pub(crate) struct Replica {
    options: ReplicaOptions,
    broker: Broker,
    pub(super) log: KafkaLog,
    peers: Peers,
    joined: OnceLock<Instant>,
    /// The filters that this replica is sending to the others, by where each upload began.
    sent_bits: Mutex<HashMap<Position, SentBits>>,
    /// It has bits from a scheduled rebuild that no snapshot has. `Relaxed`: the control lock orders it.
    pub(super) has_rebuilt: AtomicBool,
    snapshot_memory: SnapshotMemory,
    last_snapshot: Mutex<snapshots::LastSnapshot>,
    /// The snapshot that it started from.
    loaded_stem: OnceLock<String>,
    /// Until then that one is not removed, since the start expired keys by a clock that may be wrong.
    keeps_loaded_until: Mutex<Option<Instant>>,
    pub(super) snapshot_counts: CheckpointCounts,
}

/// How a replica stands, for metrics.
pub(crate) struct Standing {
    /// The time since the last moment at which it is known to have had every record.
    pub(crate) staleness: Duration,
    pub(crate) max_staleness: Duration,
    pub(crate) position: u64,
    /// Records between its position and the last that it has written itself.
    pub(crate) lag_records: u64,
    pub(crate) write_failures: u64,
    pub(crate) is_broken: bool,
}

#[allow(dead_code)]
impl Replica {
    /// Tells this cluster from every other.
    pub(crate) fn cluster(&self) -> u64 {
        self.log.id()
    }

    /// The servers of a partition that have lately said that they are ready.
    pub(crate) fn peers(&self, partition: u32) -> Vec<Arc<str>> {
        self.peers.of(partition)
    }

    /// Starts or stops telling the others that this server takes calls.
    pub(crate) fn set_announced(&self, is_announced: bool) {
        self.joined.get_or_init(Instant::now);
        self.peers.set_announced(is_announced);
    }

    pub(crate) fn address(&self) -> Option<&str> {
        self.options.address.as_deref()
    }

    pub(super) fn is_joining(&self) -> bool {
        self.joined.get().is_none()
    }

    /// The time since it first took calls.
    pub(crate) fn age(&self) -> Duration {
        self.joined.get().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// `None` if it takes no snapshots.
    pub(super) fn disk_counts(&self) -> Option<DiskCounts> {
        self.options.snapshot_store.as_ref()?;
        Some(self.snapshot_counts.read(self.log.applied_bytes.load(Relaxed)))
    }

    pub(crate) fn standing(&self) -> Standing {
        self.log.standing()
    }

    /// Sends a record, and waits until it has been applied here.
    fn commit(&self, message: &Message) -> Result<Position, Error> {
        self.log.send(message, None).block()
    }

    /// Waits until everything that any replica has acknowledged has been applied here.
    pub(super) fn catch_up(&self) -> Result<Position, Error> {
        self.log.check_current()?;
        self.commit(&Message::Heartbeat)
    }
}

impl Store {
    /// Fails if this is a replica that may lack changes older than its bound on staleness.
    #[inline]
    pub(crate) fn check_current(&self) -> Result<(), Error> {
        self.replica().map_or(Ok(()), |replica| replica.log.check_current())
    }

    /// Whether this is a replica that lacks a filter which is in its log.
    pub(crate) fn has_lost_filter(&self) -> bool {
        self.replica().is_some() && self.catalog.has_unavailable()
    }

    /// Waits until this store has everything that any replica has acknowledged.
    pub(crate) async fn catch_up(&self) -> Result<(), Error> {
        let Some(Replica { log, .. }) = self.replica() else { return Ok(()) };
        log.check_current()?;
        log.send(&Message::Heartbeat, None).wait().await.map(drop)
    }

    pub(super) async fn wait_for_position(&self, position: Position) {
        if let Some(replica) = self.replica() {
            replica.log.wait_for(position).await;
        }
    }
}
