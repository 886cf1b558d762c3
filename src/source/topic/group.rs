//! One membership of a consumer group, from joining to leaving: its partitions and their offsets.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, RebalanceProtocol};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use tracing::{debug, info, warn};

use super::offsets::{Commit, Extent, Offsets};
use super::queries::{self, Commits, HighWatermarks, Positions, QUERY_TIME, edges, positions};
use super::{Failure, Ingest};
use crate::io::kafka::Logged;
use crate::limits::INGEST_FETCH_BYTES_MAX;

/// Some producers always have a transaction open, so it is warned of no more often than this.
const TRANSACTION_WARNING_EVERY: Duration = Duration::from_secs(60);

/// Why a member leaves its group.
#[derive(Debug)]
pub(super) enum Disruption {
    /// Joining again may help.
    Transient(KafkaError),
    Fatal(Failure),
}

impl From<KafkaError> for Disruption {
    fn from(error: KafkaError) -> Self {
        Self::Transient(error)
    }
}

#[derive(Default)]
pub(super) struct State {
    pub(super) held: BTreeMap<i32, Offsets>,
    pub(super) was_assigned: bool,
    /// Left here by a rebalance or a commit, which have no way to return an error to the reader.
    pub(super) disruption: Option<Disruption>,
    is_leaving: bool,
    warned_of_transaction: Option<Instant>,
}

/// The consumer's context. librdkafka calls it from within `poll`, so `state` must never be locked
/// during a poll, or during a request to the brokers.
pub(super) struct Membership {
    ingest: Ingest,
    high_watermarks: HighWatermarks,
    state: Mutex<State>,
    /// Held during a commit, so that an older commit cannot arrive after a newer one.
    committing: Mutex<()>,
}

pub(super) struct Member(pub(super) BaseConsumer<Membership>);

impl Member {
    pub(super) fn join(ingest: &Ingest) -> Result<Self, Failure> {
        let topic = &ingest.topic;
        let mut config = topic.kafka.config(&[
            ("group.id", &topic.group),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            // Any other setting would silently skip a gap.
            ("auto.offset.reset", "error"),
            ("enable.partition.eof", "true"),
            ("check.crcs", "true"),
            // Fetching pauses at either size. A queued message takes some 300 bytes beside its own.
            ("queued.max.messages.kbytes", "8192"),
            ("queued.min.messages", "16384"),
            // The default idles for a second whenever the queue has been full.
            ("fetch.queue.backoff.ms", "10"),
        ]);
        if config.get("fetch.max.bytes").is_none() {
            // librdkafka refuses a fetch size below message.max.bytes, which is for producers.
            let bytes = INGEST_FETCH_BYTES_MAX.to_string();
            config.set("fetch.max.bytes", &bytes).set("message.max.bytes", &bytes);
        }
        let unusable = |error| match error {
            // Its text would quote the value.
            KafkaError::ClientConfig(_, _, name, _) => {
                topic.kafka_failure(format!("the property {name} is not valid"))
            }
            error => topic.kafka_failure(error),
        };
        let membership = Membership {
            ingest: ingest.clone(),
            high_watermarks: HighWatermarks::connect(topic).map_err(unusable)?,
            state: Mutex::default(),
            committing: Mutex::default(),
        };
        let consumer: BaseConsumer<_> = config.create_with_context(membership).map_err(unusable)?;
        consumer.subscribe(&[&topic.name]).map_err(|error| topic.kafka_failure(error))?;
        Ok(Self(consumer))
    }

    pub(super) fn state(&self) -> parking_lot::MutexGuard<'_, State> {
        self.0.context().state.lock()
    }

    /// Records that the server has acknowledged every key read so far.
    pub(super) fn note_acknowledged(&self) {
        let has_read_any = self.0.context().ingest.progress.events.load(Relaxed) > 0;
        for offsets in self.state().held.values_mut() {
            offsets.note_acknowledged(has_read_any);
        }
        self.0.context().publish_lag();
    }

    pub(super) fn note_end(&self, partition: i32) {
        let positions = self.0.position().and_then(|list| positions(&list)).unwrap_or_default();
        if let Some(offsets) = self.state().held.get_mut(&partition) {
            offsets.note_end(positions.get(&partition).copied());
        }
    }

    /// Commits what has been acknowledged, and blocks while the group's coordinator is away. An
    /// asynchronous commit would not block, but its outcome is never reported.
    pub(super) fn commit(&self) {
        self.0.context().commit(&self.0);
    }

    /// The last commit before leaving. It cannot wait until the consumer closes, because by then
    /// the consumer can no longer ask for the group's offsets.
    pub(super) fn commit_unless_evicted(&self) {
        if !self.0.assignment_lost() {
            self.commit();
        }
    }

    /// Asks the brokers where the partitions end, and warns of a transaction that stays open.
    pub(super) fn measure_lag(&self, time: Duration) {
        let membership = self.0.context();
        let held: Vec<_> = self.state().held.keys().copied().collect();
        let ends = membership.stable_and_real_ends(&self.0, &held, time).unwrap_or_default();
        let mut state = self.state();
        for (partition, (stable, end)) in ends {
            let Some(offsets) = state.held.get_mut(&partition) else { continue };
            let is_still_open = offsets.note_measured(stable, end);
            let is_due = |warned: Instant| warned.elapsed() >= TRANSACTION_WARNING_EVERY;
            if is_still_open && state.warned_of_transaction.is_none_or(is_due) {
                state.warned_of_transaction = Some(Instant::now());
                let (filter, offset) = (&membership.ingest.filter, stable);
                warn!(filter, partition, offset, "an open transaction holds back the ingest");
            }
        }
        drop(state);
        membership.publish_lag();
    }

    /// Where all of the topic's partitions end, whoever holds them.
    pub(super) fn ends(&self) -> KafkaResult<Positions> {
        let Membership { ingest, high_watermarks, .. } = &**self.0.context();
        let metadata = self.0.fetch_metadata(Some(&ingest.topic.name), QUERY_TIME)?;
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let partitions: Vec<_> = partitions.map(|partition| partition.id()).collect();
        if partitions.is_empty() {
            return Err(KafkaError::MetadataFetch(RDKafkaErrorCode::UnknownTopicOrPartition));
        }
        high_watermarks.get(&ingest.topic.name, &partitions, QUERY_TIME)
    }

    /// Whether the group has caught up: this member with its partitions, and others with `ends`.
    pub(super) fn has_reached(&self, ends: &Positions) -> KafkaResult<bool> {
        let others: Vec<_> = {
            let held = &self.state().held;
            if !held.values().all(Offsets::has_caught_up) {
                return Ok(false);
            }
            ends.keys().copied().filter(|partition| !held.contains_key(partition)).collect()
        };
        let topic = &self.0.context().ingest.topic.name;
        let committed = queries::committed(&self.0, topic, &others)?;
        let reached = |partition| committed.get(partition).map(|commit| &commit.skipped_to);
        Ok(others.iter().all(|partition| reached(partition) >= ends.get(partition)))
    }
}

/// The consumer is dropped next, which revokes its partitions. The flag keeps that last rebalance
/// from sending requests.
impl Drop for Member {
    fn drop(&mut self) {
        self.state().is_leaving = true;
    }
}

impl Membership {
    /// Decides where each new partition starts, and writes that into `assigned`.
    fn take(
        &self,
        consumer: &BaseConsumer<Self>,
        assigned: &mut TopicPartitionList,
    ) -> Result<(), Disruption> {
        let Ingest { filter, topic, .. } = &self.ingest;
        let partitions: Vec<_> = assigned.elements().iter().map(|it| it.partition()).collect();
        // In this order, so that a commit is never seen to be past the end.
        let committed = queries::committed(consumer, &topic.name, &partitions)?;
        let starts = edges(consumer, &topic.name, &partitions, Offset::Beginning, QUERY_TIME)?;
        let ends = self.stable_and_real_ends(consumer, &partitions, QUERY_TIME)?;
        let (mut taken, mut fresh) = (BTreeMap::new(), Commits::new());
        for ((partition, start), (stable, end)) in starts.into_iter().zip(ends.into_values()) {
            let committed = committed.get(&partition).copied();
            let offsets = self.resume(partition, committed, Extent { start, stable, end })?;
            if committed != Some(offsets.committed) {
                fresh.insert(partition, offsets.committed);
            }
            let offset = Offset::Offset(offsets.first_fetch());
            assigned.set_partition_offset(&topic.name, partition, offset)?;
            taken.insert(partition, offsets);
        }
        // Commit the starting offsets at once. Otherwise a group that has inserted nothing yet would
        // look new after a gap, and the gap would go unnoticed.
        queries::commit(consumer, &topic.name, &fresh)?;
        let (group, from_earliest) = (&topic.group, fresh.len());
        info!(filter, group, ?partitions, from_earliest, "the ingest has its partitions");
        let mut state = self.state.lock();
        state.held.extend(taken);
        state.was_assigned = true;
        Ok(())
    }

    /// Decides where one partition starts, and warns of the events that this passes over.
    fn resume(
        &self,
        partition: i32,
        commit: Option<Commit>,
        extent: Extent,
    ) -> Result<Offsets, Disruption> {
        let (filter, start) = (&self.ingest.filter, extent.start);
        let committed = commit.map(|commit| commit.offset);
        match Offsets::resume(partition, commit, extent) {
            Ok(offsets) => {
                if committed.is_some_and(|committed| committed < start) {
                    let what =
                        "retention has removed unreadable events that the ingest had skipped";
                    warn!(filter, partition, committed, start, "{what}");
                }
                Ok(offsets)
            }
            Err(_) if self.ingest.topic.accept_gaps => {
                warn!(filter, partition, committed, start, "the ingest passes over a gap");
                Ok(Offsets::earliest(extent))
            }
            Err(gap) => Err(Disruption::Fatal(gap)),
        }
    }

    fn release(&self, consumer: &BaseConsumer<Self>, revoked: &TopicPartitionList) {
        if !consumer.assignment_lost() && !self.state.lock().is_leaving {
            self.commit(consumer);
        }
        let mut state = self.state.lock();
        for element in revoked.elements() {
            state.held.remove(&element.partition());
        }
    }

    fn commit(&self, consumer: &BaseConsumer<Self>) {
        let _turn = self.committing.lock();
        let due = |(&partition, it): (&i32, &Offsets)| {
            (it.committable != it.committed).then_some((partition, it.committable))
        };
        let due: Commits = self.state.lock().held.iter().filter_map(due).collect();
        let (topic, partitions) = (&self.ingest.topic.name, Vec::from_iter(due.keys().copied()));
        // Kafka deletes a group's offsets with their topic. librdkafka reads a recreated topic on
        // from the old offsets, and a commit would hide that it has passed over the first events.
        let result = match queries::committed(consumer, topic, &partitions) {
            Ok(stored) if stored.len() < due.len() => {
                let gone = KafkaError::OffsetFetch(RDKafkaErrorCode::NoOffset);
                self.state.lock().disruption.get_or_insert(gone.into());
                return;
            }
            stored => stored.and_then(|_| queries::commit(consumer, topic, &due)),
        };
        let mut state = self.state.lock();
        match result {
            Ok(()) => {
                for (partition, commit) in due {
                    state.held.entry(partition).and_modify(|it| it.committed = commit);
                }
            }
            Err(error) if is_denial(&error) => {
                state.disruption.get_or_insert(error.into());
            }
            Err(error) => warn!(filter = self.ingest.filter, %error, "a commit failed"),
        }
    }

    /// The last stable offset and the high watermark of each partition.
    fn stable_and_real_ends(
        &self,
        consumer: &BaseConsumer<Self>,
        of: &[i32],
        time: Duration,
    ) -> KafkaResult<BTreeMap<i32, (i64, i64)>> {
        // In this order, so that an event that arrives between the two requests does not look like
        // an open transaction.
        let ends = self.high_watermarks.get(&self.ingest.topic.name, of, time)?;
        let stable = edges(consumer, &self.ingest.topic.name, of, Offset::End, time)?;
        let pairs = stable.into_iter().zip(ends.into_values());
        Ok(pairs.map(|((partition, stable), end)| (partition, (stable, end.max(stable)))).collect())
    }

    fn publish_lag(&self) {
        let state = self.state.lock();
        let lag = state.held.values().map(Offsets::lag).fold(0, u64::saturating_add);
        self.ingest.progress.lag.store(lag, Relaxed);
    }
}

pub(super) fn is_denial(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::{GroupAuthorizationFailed, TopicAuthorizationFailed};
    matches!(error.rdkafka_error_code(), Some(TopicAuthorizationFailed | GroupAuthorizationFailed))
}

impl ClientContext for Membership {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, detail: &str) {
        Logged.log(level, facility, detail);
    }

    fn error(&self, error: KafkaError, detail: &str) {
        Logged.error(error, detail);
    }
}

impl ConsumerContext for Membership {
    fn rebalance(
        &self,
        consumer: &BaseConsumer<Self>,
        change: RDKafkaRespErr,
        partitions: &mut TopicPartitionList,
    ) {
        let is_incremental =
            matches!(consumer.rebalance_protocol(), RebalanceProtocol::Cooperative);
        let result = if change == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            let is_leaving = self.state.lock().is_leaving;
            let taken = if is_leaving { Ok(()) } else { self.take(consumer, partitions) };
            // librdkafka waits for an answer, even if it is that nothing will be read.
            let none = TopicPartitionList::new();
            let list = if taken.is_ok() && !is_leaving { &*partitions } else { &none };
            let answer = if is_incremental {
                consumer.incremental_assign(list)
            } else {
                consumer.assign(list)
            };
            taken.and(answer.map_err(Disruption::from))
        } else {
            self.release(consumer, partitions);
            let answer = if is_incremental {
                consumer.incremental_unassign(partitions)
            } else {
                consumer.unassign()
            };
            answer.map_err(Disruption::from)
        };
        if let Err(disruption) = result {
            debug!(filter = self.ingest.filter, trouble = ?disruption, "a rebalance failed");
            self.state.lock().disruption.get_or_insert(disruption);
        }
    }
}
