//! Writing to the partition, waiting for records to come back, and knowing how current that makes us.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientContext, Message as _};
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};
use tracing::{error, warn};

use super::Standing;
use super::broker::{Broker, Failure, unusable};
use super::message::{Message, Stamp, VERSION};
use crate::Clock;
use crate::filter::{Filter, Now, random_u64, show_duration};
use crate::io::kafka::Logged;
use crate::limits::{KAFKA_REQUEST_TIME_MAX, KAFKA_WRITE_TIME_MAX, TOKEN_WAIT_MAX};
use crate::model::Partition;
use crate::store::Error;
use crate::store::log::{Commit, Log};
use crate::store::record::{Position, Record};

/// How far a replica has got, and the checksum of its last record, by which a snapshot knows its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Cursor {
    pub(super) position: Position,
    pub(super) checksum: u64,
}

/// Is shown a filter as it is just before a record for it is applied, on the applying thread.
pub(super) type Observer = Box<dyn FnOnce(&Filter, &Message, Now) + Send>;

struct Waiter {
    sent: Instant,
    result: oneshot::Sender<Result<Position, Error>>,
    permit: Option<OwnedSemaphorePermit>,
    observer: Option<Observer>,
}

/// What the producers tell of our records. They share this with the log.
#[derive(Clone, Default)]
struct Deliveries {
    partition: i32,
    /// Records of ours that have not come back, by their sequence numbers.
    waiters: Arc<Mutex<BTreeMap<u64, Waiter>>>,
    /// For metrics only, like the next: `Relaxed`.
    written_until: Arc<AtomicU64>,
    failures: Arc<AtomicU64>,
}

type Client = ThreadedProducer<Deliveries>;

impl Deliveries {
    fn fail(&self, sequence: u64, cause: impl std::fmt::Display) {
        if let Some(waiter) = self.waiters.lock().remove(&sequence) {
            self.failures.fetch_add(1, Relaxed);
            let problem =
                format!("Kafka did not confirm the change, which may yet take effect: {cause}");
            let _ = waiter.result.send(Err(Error::Kafka(problem)));
        }
    }
}

impl ClientContext for Deliveries {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, detail: &str) {
        Logged.log(level, facility, detail);
    }

    fn error(&self, error: KafkaError, detail: &str) {
        Logged.error(error, detail);
    }
}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, sequence: usize) {
        match result {
            Ok(record) if record.partition() == self.partition => {
                self.written_until.fetch_max((record.offset() + 1).max(0) as u64, Relaxed);
            }
            Ok(_) => {}
            Err((cause, _)) => self.fail(sequence as u64, cause),
        }
    }
}

pub(in crate::store) struct KafkaLog {
    broker: Broker,
    partition: Partition,
    cluster: u64,
    pub(super) sender: u64,
    next_sequence: AtomicU64,
    producer: ArcSwap<Client>,
    /// For announcements, if there are other partitions. A broker answers a connection's requests
    /// in order, so on the first producer a slow partition would hold up the changes to ours.
    announcer: Option<Client>,
    /// How long Kafka has to take a record. Changes outlast an outage as long as lookups do.
    write_time: Duration,
    deliveries: Deliveries,
    /// `Release` once a record has been applied, and `Acquire` before a lookup relies on it.
    position: AtomicU64,
    pub(super) cursor: Mutex<Cursor>,
    advanced: Notify,
    /// Bytes applied so far, which only pace snapshots: `Relaxed`.
    pub(super) applied_bytes: AtomicU64,
    clock: Arc<Clock>,
    opened: Instant,
    max_staleness: Duration,
    /// Microseconds from `opened` to the sending of our last record that came back, and zero
    /// before the first. Ordered like `position`.
    current_at: AtomicU64,
    /// Why `current_at` was set back to zero.
    suspension: Mutex<Option<String>>,
    broken: OnceLock<String>,
    /// `Relaxed`: a sender reads it under the lock of the waiters, which `close` takes afterwards.
    closed: AtomicBool,
}

impl KafkaLog {
    pub(super) fn new(
        broker: &Broker,
        own: Partition,
        cluster: u64,
        max_staleness: Duration,
        clock: Arc<Clock>,
    ) -> Result<Self, Failure> {
        let deliveries = Deliveries { partition: own.index as i32, ..Deliveries::default() };
        let write_time = max_staleness.clamp(KAFKA_REQUEST_TIME_MAX, KAFKA_WRITE_TIME_MAX);
        Ok(Self {
            producer: ArcSwap::from_pointee(producer(broker, write_time, &deliveries)?),
            announcer: if own.count > 1 { Some(announcer(broker, &deliveries)?) } else { None },
            write_time,
            broker: broker.clone(),
            partition: own,
            cluster,
            sender: random_u64(),
            next_sequence: 0.into(),
            deliveries,
            position: 0.into(),
            cursor: Mutex::default(),
            advanced: Notify::new(),
            applied_bytes: 0.into(),
            clock,
            opened: Instant::now(),
            max_staleness,
            current_at: 0.into(),
            suspension: Mutex::default(),
            broken: OnceLock::new(),
            closed: false.into(),
        })
    }

    /// Sends a record. The commit gives the result of applying it on this replica.
    pub(super) fn send(&self, message: &Message, permit: Option<OwnedSemaphorePermit>) -> Commit {
        self.send_observed(message, permit, None)
    }

    /// The same, with an observer for the moment at which the record comes back.
    pub(super) fn send_observed(
        &self,
        message: &Message,
        permit: Option<OwnedSemaphorePermit>,
        observer: Option<Observer>,
    ) -> Commit {
        let (sequence, (result, commit)) =
            (self.next_sequence.fetch_add(1, Relaxed), oneshot::channel());
        {
            // Checked under the lock, so that no waiter comes after the last sweep.
            let mut waiters = self.deliveries.waiters.lock();
            if let Err(error) = self.check_open() {
                return Commit::Done(Err(error));
            }
            waiters.insert(sequence, Waiter { sent: Instant::now(), result, permit, observer });
        }
        self.produce(&self.producer.load(), self.partition.index, sequence, message);
        Commit::Pending(commit)
    }

    /// Sends a record that no one waits for, to any partition.
    pub(super) fn post(&self, partition: u32, message: &Message) {
        let (own, sequence) = (self.producer.load(), self.next_sequence.fetch_add(1, Relaxed));
        let other = self.announcer.as_ref().filter(|_| matches!(message, Message::Announce { .. }));
        self.produce(other.unwrap_or(&own), partition, sequence, message);
    }

    fn produce(&self, producer: &Client, partition: u32, sequence: u64, message: &Message) {
        let Self { cluster, sender, .. } = *self;
        // Rebuilds search the log by these times, which a wall clock that goes back would upset.
        let time = self.clock.now().latest();
        let partitions = self.partition.count;
        let bytes =
            message.seal(Stamp { cluster, partitions, sender, sequence, reads: VERSION, time });
        let record = BaseRecord::<(), _, _>::with_opaque_to(&self.broker.topic, sequence as usize);
        let record = record.partition(partition as i32).payload(&bytes);
        if let Err((cause, _)) = producer.send(record) {
            self.deliveries.fail(sequence, cause);
        }
    }

    /// The observer of a record that has come back, if it is ours and has one.
    pub(super) fn take_observer(&self, stamp: Stamp) -> Option<Observer> {
        let sequence = (stamp.sender == self.sender).then_some(stamp.sequence)?;
        self.deliveries.waiters.lock().get_mut(&sequence)?.observer.take()
    }

    /// Called once a record has been applied. A control record's caller holds the control lock.
    pub(super) fn advance(&self, cursor: Cursor) {
        debug_assert!(cursor.position >= self.position(), "a replica has gone back in its log");
        *self.cursor.lock() = cursor;
        self.position.store(cursor.position, Release);
        self.advanced.notify_waiters();
    }

    /// A record of ours has come back, so we have everything that was acknowledged before it left.
    /// That makes us current only if it `is_timely` by the log's clock.
    pub(super) fn came_back(
        &self,
        sequence: u64,
        result: Result<Position, Error>,
        is_timely: bool,
    ) {
        if let Some(waiter) = self.deliveries.waiters.lock().remove(&sequence) {
            let sent = waiter.sent.saturating_duration_since(self.opened);
            if is_timely
                && self.current_at.fetch_max((sent.as_micros() as u64).max(1), Release) == 0
            {
                *self.suspension.lock() = None;
            }
            let _ = waiter.result.send(result);
        }
    }

    /// Makes the replica answer nothing until a timely record of ours comes back.
    pub(super) fn suspend(&self, reason: String) {
        if self.suspension.lock().replace(reason.clone()).is_none() {
            error!(reason, "the replica does not answer");
        }
        self.current_at.store(0, Release);
    }

    #[inline]
    pub(super) fn check_current(&self) -> Result<(), Error> {
        match self.staleness() {
            Some(behind) if behind <= self.max_staleness && self.broken.get().is_none() => Ok(()),
            staleness => Err(self.why_not_current(staleness)),
        }
    }

    #[inline]
    fn staleness(&self) -> Option<Duration> {
        let current_at = Some(self.current_at.load(Acquire)).filter(|&micros| micros > 0)?;
        Some(self.opened.elapsed().saturating_sub(Duration::from_micros(current_at)))
    }

    #[cold]
    fn why_not_current(&self, staleness: Option<Duration>) -> Error {
        if let Err(error) = self.check_open() {
            return error;
        }
        let most = show_duration(self.max_staleness);
        Error::Kafka(match (self.suspension.lock().clone(), staleness.map(|it| it.as_secs_f64())) {
            (Some(reason), _) => reason,
            (None, None) => "this replica is still catching up".into(),
            (None, Some(behind)) => format!(
                "this replica may be {behind:.1}s behind, and max_staleness is {most}: it cannot \
                 reach Kafka, or is catching up"
            ),
        })
    }

    pub(super) fn check_open(&self) -> Result<(), Error> {
        match self.broken.get() {
            Some(reason) => Err(Error::Kafka(reason.clone())),
            None if self.closed.load(Relaxed) => Err(Error::Closed),
            None => Ok(()),
        }
    }

    /// Returns at the position, or after a short while.
    pub(super) async fn wait_for(&self, position: Position) {
        let reached = async {
            loop {
                let advanced = pin!(self.advanced.notified());
                if self.position() >= position {
                    return;
                }
                advanced.await;
            }
        };
        let _ = tokio::time::timeout(TOKEN_WAIT_MAX, reached).await;
    }

    /// Fails the records that have waited too long, and replaces a producer that has given up.
    pub(super) fn sweep(&self) {
        let is_late =
            |waiter: &Waiter| waiter.sent.elapsed() > self.write_time + KAFKA_REQUEST_TIME_MAX;
        // A late heartbeat can still make us current, until it is older than `max_staleness`.
        let is_of_use = |waiter: &Waiter| {
            waiter.permit.is_none()
                && waiter.result.is_closed()
                && waiter.sent.elapsed() < self.max_staleness
        };
        let waiters = self.deliveries.waiters.lock();
        let late = waiters.iter().take_while(|(_, waiter)| is_late(waiter));
        let late: Vec<_> = late.filter(|(_, it)| !is_of_use(it)).map(|(&key, _)| key).collect();
        drop(waiters);
        late.into_iter().for_each(|key| self.deliveries.fail(key, "it was not read back in time"));

        let fatal = self.producer.load().client().fatal_error();
        if let Some((_, cause)) = fatal
            && let Ok(new) = producer(&self.broker, self.write_time, &self.deliveries)
        {
            warn!(cause, "the Kafka producer has failed, and is replaced");
            self.producer.store(Arc::new(new));
        }
    }

    /// From here on the replica answers nothing.
    pub(super) fn give_up(&self, problem: &str) {
        let reason =
            format!("{problem}. This replica cannot go on: see \"Ways back\" in docs/cluster.md");
        if self.broken.set(reason.clone()).is_ok() {
            error!(reason, "the replica has lost its log");
        }
        self.close();
    }

    pub(super) fn standing(&self) -> Standing {
        let position = self.position();
        Standing {
            staleness: self.staleness().unwrap_or_else(|| self.opened.elapsed()),
            max_staleness: self.max_staleness,
            position,
            lag_records: self.deliveries.written_until.load(Relaxed).saturating_sub(position),
            write_failures: self.deliveries.failures.load(Relaxed),
            is_broken: self.broken.get().is_some(),
        }
    }
}

impl Log for KafkaLog {
    fn id(&self) -> u64 {
        self.cluster
    }

    fn position(&self) -> Position {
        self.position.load(Acquire)
    }

    fn append(&self, record: Record, permit: Option<OwnedSemaphorePermit>) -> Commit {
        self.send(&Message::Change(record), permit)
    }

    fn probe(&self) -> Commit {
        Commit::Done(self.check_current().map(|()| 0))
    }

    /// Fails the records that have not come back. None was acknowledged, so it need not wait.
    fn close(&self) {
        self.closed.store(true, Relaxed);
        for waiter in std::mem::take(&mut *self.deliveries.waiters.lock()).into_values() {
            let _ = waiter.result.send(self.check_open().map(|()| 0));
        }
    }
}

/// The producer of this partition's records, which are acknowledged once all copies have them.
fn producer(
    broker: &Broker,
    write_time: Duration,
    deliveries: &Deliveries,
) -> Result<Client, Failure> {
    let request_time = KAFKA_REQUEST_TIME_MAX.as_millis().to_string();
    let config = broker.kafka.config(&[
        ("acks", "all"),
        ("enable.idempotence", "true"),
        ("message.timeout.ms", &write_time.as_millis().to_string()),
        // A broker whose host has died closes no socket, and must not use up all of that time.
        ("socket.timeout.ms", &request_time),
        ("request.timeout.ms", &request_time),
        ("linger.ms", "0"),
        ("retry.backoff.ms", "20"),
        ("retry.backoff.max.ms", "250"),
        // The store's own queue is what bounds this one.
        ("queue.buffering.max.messages", "0"),
    ]);
    config.create_with_context(deliveries.clone()).map_err(unusable)
}

/// The producer of announcements. It waits for no copies, so a slow partition delays no other.
fn announcer(broker: &Broker, deliveries: &Deliveries) -> Result<Client, Failure> {
    let request_time = KAFKA_REQUEST_TIME_MAX.as_millis().to_string();
    let config = broker.kafka.config(&[("acks", "1"), ("message.timeout.ms", &request_time)]);
    config.create_with_context(deliveries.clone()).map_err(unusable)
}
