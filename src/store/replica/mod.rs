//! A store whose log is a Kafka partition, shared with other replicas.
//!
//! Every change is sent to the log, and takes effect when it is read back: one thread applies all
//! records in order, whoever sent them. So a call is acknowledged only once the broker has the
//! record and this replica has applied it. A record's effect depends only on the records before it.
//! A replica that cannot apply one makes that filter unavailable.

mod apply;
mod broker;

mod cluster;
mod join;
mod keys;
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
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(super) use keys::SentInsert;
pub(crate) use manifest::check_not_one_partition;

use super::counts::CheckpointCounts;
use super::log::{ReplayError, Span};
use super::record::{Position, Record, Version};
use super::{DiskCounts, Entry, Error, SnapshotStore, Store};
use crate::filter::format::{REDIS_VERSION, version_for};
use crate::filter::{
    self, Attributes, Filter, Layout, Millis, Plan, Spec, millis, wait_for_readers,
};
use crate::io::kafka::Kafka;
use crate::limits::{CLOCK_SKEW_MAX, KAFKA_WRITE_TIME_MAX, REPLICAS_MAX};
use crate::model::Partition;
use broker::Broker;
use log::KafkaLog;
use message::{Message, Sealed};
use peers::Peers;
use reclaim::SnapshotMemory;
use upload::SentBits;

/// How far out of order the records' times can be.
const DISORDER: Duration = CLOCK_SKEW_MAX.saturating_add(KAFKA_WRITE_TIME_MAX);
/// Reading this many records takes about as long as a seek.
const RECORDS_PER_SEEK: u64 = 10_000;
/// Enough records for every live replica to have written one of them.
const RECORDS_PER_PROBE: u64 = REPLICAS_MAX as u64;
/// How often a new replica checks whether it has heard the others.
const LISTEN_STEP: Duration = Duration::from_millis(50);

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
    /// The number of the last removal that it has sent.
    last_removal: Mutex<u64>,
    /// Numbers its records of amendments. `Relaxed`: each filter's lock orders its own.
    amendments_sent: AtomicU64,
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

    /// The same for a record that earlier releases may not read.
    pub(super) fn commit_change(&self, record: Record) -> Result<(), Error> {
        self.confirm_all_read(record.format_version())?;
        self.commit(&Message::Change(record)).map(drop)
    }

    /// Waits until everything that any replica has acknowledged has been applied here.
    pub(super) fn catch_up(&self) -> Result<Position, Error> {
        self.log.check_current()?;
        self.commit(&Message::Heartbeat)
    }

    /// Fails while a server of an earlier release lives that cannot read this format version.
    pub(super) fn check_all_read(&self, version: u32) -> Result<(), Error> {
        self.peers.unable_to_read(version).map_or(Ok(()), |server| Err(Error::OlderReplica(server)))
    }

    /// The same, just before something of that version is sent. A replica that has just started may
    /// not have heard of the others yet, and waits for that. The control lock must not be held.
    fn confirm_all_read(&self, version: u32) -> Result<(), Error> {
        while version > 1 && !self.peers.has_heard_all() {
            std::thread::sleep(LISTEN_STEP);
            self.catch_up()?;
        }
        self.check_all_read(version)
    }

    /// The spec of a new filter, with the default layout changed to one that every server reads.
    fn readable_by_all(&self, spec: &Spec) -> Result<Spec, Error> {
        let bloom = spec.clone().with_layout(Layout::Bloom);
        match self.confirm_all_read(version_for([Plan::new(spec)?.spec()])) {
            Err(Error::OlderReplica(_)) if spec.layout.is_none() && Plan::new(&bloom).is_ok() => {
                Ok(bloom)
            }
            checked => checked.map(|()| spec.clone()),
        }
    }

    /// Has every replica create a filter, unless another record takes the name first.
    pub(super) fn create(
        &self,
        store: &Store,
        name: &str,
        spec: &Spec,
        is_built: bool,
        attributes: &Attributes,
    ) -> Result<Entry, Error> {
        if !attributes.is_default() {
            self.confirm_all_read(REDIS_VERSION)?;
        }
        let spec = &self.readable_by_all(spec)?;
        store.free_dropped();
        // This settles the seed, and shows that the filter fits, here at least.
        let reserve = || Filter::without_segments(spec, &store.budget, store.now());
        let spec = match reserve() {
            // A snapshot under way gives up its memory, but not to a filter that could never fit:
            // a client that kept asking for one would keep every snapshot from ending.
            Err(filter::Error::OverBudget { needed, .. })
                if needed <= store.unreserved_bytes(|_| true) =>
            {
                self.snapshot_memory.release();
                wait_for_readers(|| store.free_dropped());
                reserve()
            }
            reserved => reserved,
        }?
        .spec();
        let id = Version::fresh().id;
        let attributes = attributes.clone();
        self.commit(&Message::Create { name: name.into(), id, spec, is_built, attributes })?;
        store.catalog.entry(name)
    }

    /// Ends the filter's rebuilds on all replicas. Returns whether this one had one.
    pub(super) fn cancel_rebuild(&self, store: &Store, name: &str) -> Result<bool, Error> {
        let was_running = store.rebuilds.is_running(name);
        self.catch_up()?;
        let id = store.catalog.entry(name)?.version().id;
        self.commit(&Message::CancelRebuild { id })?;
        Ok(was_running)
    }

    /// Visits every record that a span covers.
    pub(super) fn replay(
        &self,
        span @ Span { first, .. }: Span,
        mut check_live: impl FnMut() -> Result<(), Error>,
        mut visit: impl FnMut(Record, Position) -> Result<(), Error>,
    ) -> Result<(), ReplayError> {
        let end = self.catch_up()?;
        let mut reader = self.broker.reader(self.options.partition.index)?;
        let (mut early, mut late) = (reader.extent()?.start, end);
        // The latest of several records, since some may be from a replica whose clock was behind.
        let mut time_at = |position: Position| {
            let mut time = None;
            reader.scan(position..end.min(position + RECORDS_PER_PROBE), |record, _| {
                time = time.max(Some(record.stamp.time));
                None::<()>
            })?;
            Ok::<_, Error>(time.unwrap_or(Millis::MAX).saturating_add(millis(DISORDER)))
        };
        if early > 0 && time_at(early)? >= first {
            return Err(ReplayError::ReachesBackTo(time_at(early)?, "the topic's retention.ms"));
        }
        // A binary search. The broker's own index may hold its times and not ours, or be missing.
        while late.saturating_sub(early) > RECORDS_PER_SEEK {
            check_live()?;
            let middle = early.midpoint(late);
            *if time_at(middle)? < first { &mut early } else { &mut late } = middle;
        }
        let failure = reader.scan(early..end, |Sealed { message, .. }, position| match message {
            Message::Change(record) if span.covers(&record, position) => {
                check_live().and_then(|()| visit(record, position)).err()
            }
            _ => check_live().err(),
        });
        failure?.map_or(Ok(()), |error| Err(error.into()))
    }
}
