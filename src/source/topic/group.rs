//! One stay in a consumer group: the partitions that it is given, and their offsets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext, RebalanceProtocol};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use tracing::{debug, info, warn};

use super::offsets::Offsets;
use super::{Failure, Progress, Topic};
use crate::kafka::Logged;

const QUERY_TIME: Duration = Duration::from_secs(10);

/// An offset for each of some partitions.
type Positions = BTreeMap<i32, i64>;

/// What ends a stay.
#[derive(Debug)]
pub(super) enum Trouble {
    /// Joining again may help.
    Passing(KafkaError),
    Lasting(Failure),
}

impl From<KafkaError> for Trouble {
    fn from(error: KafkaError) -> Self {
        Self::Passing(error)
    }
}

#[derive(Default)]
pub(super) struct State {
    pub(super) held: BTreeMap<i32, Offsets>,
    pub(super) was_assigned: bool,
    /// From a rebalance or a commit, which cannot return it.
    pub(super) trouble: Option<Trouble>,
    is_leaving: bool,
}

/// librdkafka calls it from within `poll`, so `state` is never locked over that, nor over a request.
pub(super) struct Membership {
    filter: String,
    topic: Topic,
    progress: Arc<Progress>,
    state: Mutex<State>,
    /// Held over a commit, so that an older one cannot overtake the last.
    committing: Mutex<()>,
}

pub(super) struct Member(pub(super) BaseConsumer<Membership>);

impl Member {
    pub(super) fn join(
        filter: &str,
        topic: &Topic,
        progress: &Arc<Progress>,
    ) -> Result<Self, Failure> {
        let config = topic.kafka.config(&[
            ("group.id", &topic.group),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            // Any other setting passes over a gap in silence.
            ("auto.offset.reset", "error"),
            ("enable.partition.eof", "true"),
            ("check.crcs", "true"),
            ("queued.max.messages.kbytes", "16384"),
            // The default idles for a second whenever the queue has been full.
            ("fetch.queue.backoff.ms", "20"),
        ]);
        let membership = Membership {
            filter: filter.into(),
            topic: topic.clone(),
            progress: Arc::clone(progress),
            state: Mutex::default(),
            committing: Mutex::default(),
        };
        let consumer: BaseConsumer<_> =
            config.create_with_context(membership).map_err(|error| match error {
                // Its text would quote the value.
                KafkaError::ClientConfig(_, _, name, _) => {
                    topic.kafka_failure(format!("the property {name} is not valid"))
                }
                error => topic.kafka_failure(error),
            })?;
        consumer.subscribe(&[&topic.name]).map_err(|error| topic.kafka_failure(error))?;
        Ok(Self(consumer))
    }

    pub(super) fn state(&self) -> parking_lot::MutexGuard<'_, State> {
        self.0.context().state.lock()
    }

    /// The server has every key that has been read.
    pub(super) fn note_acknowledged(&self) {
        self.state().held.values_mut().for_each(Offsets::note_acknowledged);
        self.0.context().publish_lag();
    }

    pub(super) fn note_end(&self, partition: i32) {
        let positions = self.0.position().and_then(|list| positions(&list)).unwrap_or_default();
        if let Some(offsets) = self.state().held.get_mut(&partition) {
            offsets.note_end(positions.get(&partition).copied());
        }
    }

    /// It blocks for as long as the group's coordinator is away. An asynchronous commit would
    /// not, but its outcome never reaches the context.
    pub(super) fn commit(&self) {
        self.0.context().commit(&self.0);
    }

    /// Asks the brokers where the partitions end.
    pub(super) fn measure_lag(&self, time: Duration) {
        let held: Vec<_> = self.state().held.keys().copied().collect();
        let ends = self.0.context().edges(&self.0, &held, Offset::End, time);
        for (partition, end) in ends.unwrap_or_default() {
            self.state().held.entry(partition).and_modify(|offsets| offsets.end = end);
        }
        self.0.context().publish_lag();
    }

    /// Where all of the topic's partitions end, whoever holds them.
    pub(super) fn ends(&self) -> KafkaResult<Positions> {
        let membership = self.0.context();
        let metadata = self.0.fetch_metadata(Some(&membership.topic.name), QUERY_TIME)?;
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let partitions: Vec<_> = partitions.map(|partition| partition.id()).collect();
        if partitions.is_empty() {
            return Err(KafkaError::MetadataFetch(RDKafkaErrorCode::UnknownTopicOrPartition));
        }
        membership.edges(&self.0, &partitions, Offset::End, QUERY_TIME)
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
        let committed = self.0.context().committed(&self.0, &others)?;
        Ok(others.iter().all(|partition| committed.get(partition) >= ends.get(partition)))
    }
}

/// Dropping the consumer then revokes its partitions, which commits them.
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
    ) -> Result<(), Trouble> {
        let Self { filter, topic, .. } = self;
        let partitions: Vec<_> = assigned.elements().iter().map(|it| it.partition()).collect();
        // In this order, so that a commit is never seen to be past the end.
        let committed = self.committed(consumer, &partitions)?;
        let starts = self.edges(consumer, &partitions, Offset::Beginning, QUERY_TIME)?;
        let ends = self.edges(consumer, &partitions, Offset::End, QUERY_TIME)?;
        let (mut taken, mut fresh) = (BTreeMap::new(), Vec::new());
        for ((partition, start), end) in starts.into_iter().zip(ends.into_values()) {
            let committed = committed.get(&partition).copied();
            let offsets = match Offsets::resume(partition, committed, start..end) {
                Ok(offsets) => offsets,
                Err(_) if topic.accept_gaps => {
                    warn!(filter, partition, committed, start, "the ingest passes over a gap");
                    Offsets::at(start, end)
                }
                Err(gap) => return Err(Trouble::Lasting(gap)),
            };
            if committed != Some(offsets.committed) {
                fresh.push((partition, Offset::Offset(start)));
            }
            assigned.set_partition_offset(
                &topic.name,
                partition,
                Offset::Offset(offsets.committed),
            )?;
            taken.insert(partition, offsets);
        }
        // Or a group that has inserted nothing yet would pass for a new one after a gap.
        if !fresh.is_empty() {
            consumer.commit(&self.list(fresh.iter().copied())?, CommitMode::Sync)?;
        }
        let (group, from_earliest) = (&topic.group, fresh.len());
        info!(filter, group, ?partitions, from_earliest, "the ingest has its partitions");
        let mut state = self.state.lock();
        state.held.extend(taken);
        state.was_assigned = true;
        Ok(())
    }

    fn give_up(&self, consumer: &BaseConsumer<Self>, revoked: &TopicPartitionList) {
        if !consumer.assignment_lost() {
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
        let due: Positions = self.state.lock().held.iter().filter_map(due).collect();
        if due.is_empty() {
            return;
        }
        let list = self.list(due.iter().map(|(&partition, &at)| (partition, Offset::Offset(at))));
        let result = list.and_then(|list| consumer.commit(&list, CommitMode::Sync));
        let mut state = self.state.lock();
        match result {
            Ok(()) => due.into_iter().for_each(|(partition, offset)| {
                state.held.entry(partition).and_modify(|it| it.committed = offset);
            }),
            Err(error) if is_denial(&error) => {
                state.trouble.get_or_insert(error.into());
            }
            Err(error) => warn!(filter = self.filter, %error, "a commit failed"),
        }
    }

    /// It leaves out those that the group has never committed.
    fn committed(&self, consumer: &BaseConsumer<Self>, of: &[i32]) -> KafkaResult<Positions> {
        if of.is_empty() {
            return Ok(Positions::new());
        }
        let list = self.list(of.iter().map(|&partition| (partition, Offset::Invalid)))?;
        positions(&consumer.committed_offsets(list, QUERY_TIME)?)
    }

    /// The beginning or the end of every one of these partitions, in one request per broker.
    fn edges(
        &self,
        consumer: &BaseConsumer<Self>,
        of: &[i32],
        edge: Offset,
        time: Duration,
    ) -> KafkaResult<Positions> {
        if of.is_empty() {
            return Ok(Positions::new());
        }
        let list = self.list(of.iter().map(|&partition| (partition, edge)))?;
        Some(positions(&consumer.offsets_for_times(list, time)?)?)
            .filter(|found| found.len() == of.len())
            .ok_or(KafkaError::OffsetFetch(RDKafkaErrorCode::OffsetNotAvailable))
    }

    fn list(
        &self,
        offsets: impl Iterator<Item = (i32, Offset)>,
    ) -> KafkaResult<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in offsets {
            list.add_partition(&self.topic.name, partition).set_offset(offset)?;
        }
        Ok(list)
    }

    fn publish_lag(&self) {
        let state = self.state.lock();
        let lag = state.held.values().map(Offsets::lag).fold(0, u64::saturating_add);
        self.progress.lag.store(lag, Relaxed);
    }
}

pub(super) fn is_denial(error: &KafkaError) -> bool {
    let code = error.rdkafka_error_code();
    matches!(
        code,
        Some(
            RDKafkaErrorCode::TopicAuthorizationFailed | RDKafkaErrorCode::GroupAuthorizationFailed
        )
    )
}

/// The offsets that are numbers. A partition's error must not pass for the lack of one.
fn positions(list: &TopicPartitionList) -> KafkaResult<Positions> {
    let mut positions = Positions::new();
    for element in list.elements() {
        element.error()?;
        if let Offset::Offset(offset) = element.offset() {
            positions.insert(element.partition(), offset);
        }
    }
    Ok(positions)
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
        let by_steps = matches!(consumer.rebalance_protocol(), RebalanceProtocol::Cooperative);
        let result = if change == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            let is_leaving = self.state.lock().is_leaving;
            let taken = if is_leaving { Ok(()) } else { self.take(consumer, partitions) };
            // librdkafka waits for an answer, even if it is that nothing will be read.
            let none = TopicPartitionList::new();
            let list = if taken.is_ok() && !is_leaving { &*partitions } else { &none };
            let answer =
                if by_steps { consumer.incremental_assign(list) } else { consumer.assign(list) };
            taken.and(answer.map_err(Trouble::from))
        } else {
            self.give_up(consumer, partitions);
            let answer = if by_steps {
                consumer.incremental_unassign(partitions)
            } else {
                consumer.unassign()
            };
            answer.map_err(Trouble::from)
        };
        if let Err(trouble) = result {
            debug!(filter = self.filter, ?trouble, "a rebalance failed");
            self.state.lock().trouble.get_or_insert(trouble);
        }
    }
}
