//! Starting a replica: finding its cluster, loading a snapshot, and catching up.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::apply::Applier;
use super::broker::{Broker, Failure, Reader};
use super::log::{Cursor, KafkaLog};
use super::manifest::Manifest;
use super::message::{Message, Stamp};
use super::peers::ANNOUNCE_INTERVAL;
use super::{Replica, ReplicaOptions, snapshots, topic};
use crate::Clock;
use crate::filter::{MemoryBudget, random_u64};
use crate::limits::KAFKA_REQUEST_TIME_MAX;
use crate::model::Partition;
use crate::store::backend::Backend;
use crate::store::log::Log;
use crate::store::{Error, Store};

const POLL: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

impl Store {
    /// Returns a replica once it is current. It waits for as long as Kafka is out of reach. Blocks.
    pub(crate) fn join(
        options: ReplicaOptions,
        budget: MemoryBudget,
        clock: Arc<Clock>,
        stop: &CancellationToken,
    ) -> Result<Arc<Self>, Error> {
        let broker = Broker { kafka: options.kafka.clone(), topic: options.topic.clone() };
        let (partition, mut reader) = (options.partition, broker.reader(options.partition.index)?);
        let copies =
            until_reachable(stop, || topic::check_shape(&reader, &broker.topic, partition.count))?;
        let mut manifests = snapshots::manifests(&options)?;
        let cluster =
            until_reachable(stop, || find_cluster(&broker, partition, &manifests, &clock))?;

        let log =
            KafkaLog::new(&broker, partition, cluster, options.max_staleness, Arc::clone(&clock))?;
        let replica = Arc::new(Replica {
            options,
            broker,
            log,
            peers: Default::default(),
            joined: Default::default(),
            has_rebuilt: false.into(),
            sent_bits: Mutex::default(),
            last_removal: Mutex::default(),
            amendments_sent: 0.into(),
            snapshot_memory: Default::default(),
            last_snapshot: Mutex::new(snapshots::LastSnapshot::now(0)),
            loaded_stem: Default::default(),
            keeps_loaded_until: Mutex::default(),
            snapshot_counts: Default::default(),
        });
        let backend = Backend::Replica(Arc::clone(&replica));
        let (store, log) =
            (Arc::new(Self { partition, ..Self::new(backend, budget, clock) }), &replica.log);

        let has_snapshots = !manifests.is_empty();
        let distrust = snapshots::remove_future(&mut manifests, store.now());
        let loaded = store.load_newest(&replica.options, &manifests)?;
        if let Some(manifest) = loaded {
            replica.loaded_stem.get_or_init(|| manifest.stem.clone());
        }
        let (cursor, log_time) =
            (loaded.map_or_else(Cursor::default, |it| it.cursor), loaded.map(|it| it.taken));
        until_reachable(stop, || resume(&mut reader, cursor, has_snapshots)).map_err(|error| {
            distrust
                .map_or(error.clone(), |distrust| Error::Kafka(format!("{distrust}; and {error}")))
        })?;
        log.advance(cursor);
        // The time to the first snapshot starts now, however long the loading took.
        *replica.last_snapshot.lock() = snapshots::LastSnapshot::now(0);

        let started = spawn("bloomgate-apply", &store, move |store, replica| {
            Applier::new(store, replica, log_time).run(reader)
        })
        .and_then(|()| spawn("bloomgate-pulse", &store, |_, replica| replica.send_heartbeats()))
        .and_then(|()| {
            spawn("bloomgate-topic", &store, move |_, replica| replica.review_topic(copies))
        })
        .and_then(|()| until_current(log, stop));
        if started.is_err() {
            log.close();
        }
        started.map(|()| store)
    }
}

/// The threads end once the log is closed.
fn spawn(
    name: &str,
    store: &Arc<Store>,
    work: impl FnOnce(&Store, &Replica) + Send + 'static,
) -> Result<(), Error> {
    let store = Arc::clone(store);
    let run = move || {
        if let Some(replica) = store.replica()
            && catch_unwind(AssertUnwindSafe(|| work(&store, replica))).is_err()
        {
            replica.log.give_up("an internal error has stopped one of its threads");
        }
    };
    let spawned = thread::Builder::new().name(name.into()).spawn(run);
    spawned.map(drop).map_err(|error| Error::Kafka(format!("cannot start a thread: {error}")))
}

fn until_reachable<T>(
    stop: &CancellationToken,
    mut attempt: impl FnMut() -> Result<T, Failure>,
) -> Result<T, Error> {
    while !stop.is_cancelled() {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(Failure::Unreachable(problem)) => warn!(problem, "waiting for Kafka"),
            Err(Failure::Refused(problem)) => return Err(Error::Kafka(problem)),
        }
        thread::sleep(RETRY);
    }
    Err(Error::Closed)
}

/// Returns the cluster's id, and founds the cluster if the topic is new. Only partition 0 is asked.
/// Otherwise a server with a wrong count could take an unused partition for its own, and serve it
/// empty.
fn find_cluster(
    broker: &Broker,
    partition: Partition,
    snapshots: &[Manifest],
    clock: &Arc<Clock>,
) -> Result<u64, Failure> {
    let (mut first, topic) = (broker.reader(0)?, &broker.topic);
    let recreated = || {
        Failure::Refused(format!(
            "the snapshots are of another log than the topic {topic} has: it was recreated, or the \
             snapshot store is another cluster's. See \"Ways back\" in docs/cluster.md"
        ))
    };
    let Stamp { cluster, partitions, .. } = match topic::identify(&mut first)? {
        Some(stamp) => stamp,
        None if snapshots.is_empty() => {
            // Of the servers that try this at once, the first in the log names the cluster.
            let founder =
                KafkaLog::new(broker, partition, random_u64(), Duration::ZERO, Arc::clone(clock))?;
            founder.post(0, &Message::Genesis);
            wait_for_genesis(&mut first)?
        }
        None => return Err(recreated()),
    };
    if partitions != partition.count {
        return Err(Failure::Refused(format!(
            "the topic {topic} is of a cluster with {partitions} partitions, and this server was \
             started as {partition}. Changing their number takes a new topic: see docs/cluster.md"
        )));
    }
    if snapshots.iter().all(|it| it.cluster == cluster && it.partition == partition) {
        Ok(cluster)
    } else {
        Err(recreated())
    }
}

fn wait_for_genesis(first: &mut Reader) -> Result<Stamp, Failure> {
    let started = Instant::now();
    while started.elapsed() < KAFKA_REQUEST_TIME_MAX {
        if let Some(stamp) = topic::identify(first)? {
            return Ok(stamp);
        }
        thread::sleep(POLL);
    }
    Err(first.unreachable("it does not take a first record; is this user allowed to write?"))
}

/// Puts the reader where a snapshot ends, once it is sure that the log goes on from there.
fn resume(reader: &mut Reader, cursor: Cursor, has_snapshots: bool) -> Result<(), Failure> {
    let (extent, Cursor { position, checksum }) = (reader.extent()?, cursor);
    let is_same = |reader: &mut Reader| {
        reader.seek(position - 1)?;
        Ok::<_, Failure>(reader.next()?.map_or(0, |record| record.checksum) == checksum)
    };
    let problem = if position < extent.start {
        let snapshot = match (position, has_snapshots) {
            (0, false) => "there is no snapshot",
            (0, true) => "no snapshot can be read",
            _ => "the newest snapshot ends there",
        };
        format!("is gone, and {snapshot}: retention has removed all before {}", extent.start)
    } else if position > extent.end || (position > extent.start && !is_same(reader)?) {
        "does not follow the snapshot: the topic was truncated or copied".into()
    } else {
        info!(position, records = extent.end - position, "replaying the log");
        return reader.seek(position);
    };
    reader.position = position;
    Err(reader.refuse(format_args!("{problem}. See \"Ways back\" in docs/cluster.md")))
}

fn until_current(log: &KafkaLog, stop: &CancellationToken) -> Result<(), Error> {
    let mut reported = Instant::now();
    while log.check_current().is_err() {
        log.check_open()?;
        if stop.is_cancelled() {
            return Err(Error::Closed);
        }
        if reported.elapsed() > REPORT_INTERVAL {
            let standing = log.standing();
            info!(standing.position, standing.lag_records, standing.write_failures, "catching up");
            reported = Instant::now();
        }
        thread::sleep(POLL);
    }
    Ok(())
}

impl Replica {
    /// Sends heartbeats and announcements until the log is closed.
    fn send_heartbeats(&self) {
        let ReplicaOptions { partition: own, max_staleness, ref address, .. } = self.options;
        let interval = (max_staleness / 10).min(Duration::from_millis(250));
        let announcement = address
            .as_deref()
            .map(|it| Message::Announce { partition: own.index, address: it.into() });
        let mut announced = None::<Instant>;
        while self.log.check_open().is_ok() {
            self.log.sweep();
            // No one waits for it: the log itself notes when a heartbeat comes back.
            drop(self.log.send(&Message::Heartbeat, None));
            if let Some(announcement) = &announcement
                && self.peers.is_announced.load(Relaxed)
                && self.log.check_current().is_ok()
                && announced.is_none_or(|time| time.elapsed() >= ANNOUNCE_INTERVAL)
            {
                (0..own.count).for_each(|partition| self.log.post(partition, announcement));
                announced = Some(Instant::now());
            }
            thread::sleep(interval);
        }
    }
}
