//! Asks the brokers for a topic's offsets and settings, and stores the group's offsets.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};
use tracing::warn;

use super::Topic;
use super::offsets::Commit;
use crate::io::kafka::{Logged, read_settings};

pub(super) const QUERY_TIME: Duration = Duration::from_secs(10);

/// An offset for each of some partitions.
pub(super) type Positions = BTreeMap<i32, i64>;
pub(super) type Commits = BTreeMap<i32, Commit>;

/// A client that only asks where partitions really end.
///
/// The group's consumer reads committed events only, so the brokers tell it that a partition ends
/// where an open transaction begins. librdkafka has one isolation level for each client.
pub(super) struct HighWatermarks(BaseConsumer<Logged>);

impl HighWatermarks {
    pub(super) fn connect(topic: &Topic) -> KafkaResult<Self> {
        let mut config = topic.kafka.config(&[]);
        config.set("isolation.level", "read_uncommitted").create_with_context(Logged).map(Self)
    }

    pub(super) fn get(&self, topic: &str, of: &[i32], time: Duration) -> KafkaResult<Positions> {
        let ends = edges(&self.0, topic, of, Offset::End, time);
        if ends.is_err() {
            // A client that reads nothing would keep asking a crashed leader. This finds the new one.
            let _ = self.0.fetch_metadata(Some(topic), time);
        }
        // The client's log lines and errors stay in its queue until it is polled.
        while self.0.poll(Duration::from_millis(1)).is_some() {}
        ends
    }
}

/// The beginning or the end of every one of these partitions, in one request per broker.
pub(super) fn edges(
    consumer: &BaseConsumer<impl ConsumerContext>,
    topic: &str,
    of: &[i32],
    edge: Offset,
    time: Duration,
) -> KafkaResult<Positions> {
    if of.is_empty() {
        return Ok(Positions::new());
    }
    Some(positions(&consumer.offsets_for_times(list(topic, of, edge)?, time)?)?)
        .filter(|found| found.len() == of.len())
        .ok_or(KafkaError::OffsetFetch(RDKafkaErrorCode::OffsetNotAvailable))
}

/// The group's commits. Partitions that it has never committed are left out.
pub(super) fn committed(
    consumer: &BaseConsumer<impl ConsumerContext>,
    topic: &str,
    of: &[i32],
) -> KafkaResult<Commits> {
    if of.is_empty() {
        return Ok(Commits::new());
    }
    let found = consumer.committed_offsets(list(topic, of, Offset::Invalid)?, QUERY_TIME)?;
    numbered(&found, Commit::parse)
}

/// Stores the commits, and blocks until the group's coordinator answers.
pub(super) fn commit(
    consumer: &BaseConsumer<impl ConsumerContext>,
    topic: &str,
    commits: &Commits,
) -> KafkaResult<()> {
    if commits.is_empty() {
        return Ok(());
    }
    let mut list = TopicPartitionList::new();
    for (&partition, commit) in commits {
        let mut element = list.add_partition(topic, partition);
        element.set_offset(Offset::Offset(commit.offset))?;
        if let Some(metadata) = commit.metadata() {
            element.set_metadata(metadata);
        }
    }
    consumer.commit(&list, CommitMode::Sync)
}

pub(super) fn positions(list: &TopicPartitionList) -> KafkaResult<Positions> {
    numbered(list, |offset, _| offset)
}

/// Converts each numeric offset, with its metadata. An error for one partition fails the whole
/// call, so that it is not mistaken for a partition with no offset.
fn numbered<T>(
    list: &TopicPartitionList,
    convert: impl Fn(i64, &str) -> T,
) -> KafkaResult<BTreeMap<i32, T>> {
    let mut found = BTreeMap::new();
    for element in list.elements() {
        element.error()?;
        if let Offset::Offset(offset) = element.offset() {
            found.insert(element.partition(), convert(offset, element.metadata()));
        }
    }
    Ok(found)
}

fn list(topic: &str, partitions: &[i32], offset: Offset) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for &partition in partitions {
        list.add_partition(topic, partition).set_offset(offset)?;
    }
    Ok(list)
}

/// Warns of a topic whose settings can lose events before an ingest has read them. Compaction
/// keeps only the last event of each message key, and leaves no sign of the others. It blocks for
/// some seconds if the brokers do not answer.
pub(super) fn warn_of_compaction(filter: &str, topic: &Topic) {
    let settings = read_settings(&topic.kafka, &topic.name);
    let topic = &topic.name;
    match settings {
        Ok(settings) if settings.get("cleanup.policy").is_some_and(|it| it.contains("compact")) => {
            let what = "the topic is compacted, so events can vanish before they are read";
            warn!(filter, topic, "{what}");
        }
        Ok(_) => {}
        Err(cause) => {
            let what = "the topic's settings cannot be read, so compaction is not checked";
            warn!(filter, topic, cause, "{what}");
        }
    }
}
