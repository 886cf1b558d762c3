//! A store whose log is a Kafka partition, shared with other replicas.
//!
//! Every change is sent to the log, and takes effect when it is read back: one thread applies all
//! records in order, whoever sent them. So a call is acknowledged only once the broker has the
//! record and this replica has applied it. A record's effect depends only on the records before it.
//! A replica that cannot apply one makes that filter unavailable.

mod apply;
mod broker;

mod cluster;
mod control;
mod join;
mod log;
mod log_clock;
mod manifest;
mod message;
mod peers;
mod reclaim;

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
use super::record::Position;
use super::{DiskCounts, Error, SnapshotStore};
use crate::io::kafka::Kafka;
use crate::model::partition::Partition;
use broker::Broker;
use log::KafkaLog;
use message::Message;
use peers::Peers;
use reclaim::SnapshotMemory;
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

pub(super) struct Replica {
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
    /// Until then that snapshot is kept, since this start expired keys by a clock that may be
    /// wrong.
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

impl Replica {
    /// `None` if it takes no snapshots.
    pub(super) fn disk_counts(&self) -> Option<DiskCounts> {
        self.options.snapshot_store.as_ref()?;
        Some(self.snapshot_counts.read(self.log.applied_bytes.load(Relaxed)))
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
