//! Reading a partition by offset. There is no group: every replica reads every record.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Message as _, Offset, TopicPartitionList};

use super::message::{Sealed, Unreadable};
use crate::kafka::{Kafka, Logged};
use crate::limits::KAFKA_REQUEST_TIME_MAX;
use crate::store::Error;
use crate::store::log::Position;

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Broker {
    pub(super) kafka: Kafka,
    pub(super) topic: String,
}

/// Why reading stopped.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// It may pass.
    #[error("{0}")]
    Unreachable(String),
    /// Records are missing or cannot be understood, so nothing after them can be trusted.
    #[error("{0}")]
    Refused(String),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Kafka(failure.to_string())
    }
}

impl Broker {
    pub(super) fn reader(&self, partition: u32) -> Result<Reader, Failure> {
        let config = self.kafka.config(&[
            // The library wants a group's name even to read without one.
            ("group.id", &format!("bloomgate-{}", self.topic)),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            // Any other setting would pass over missing records in silence.
            ("auto.offset.reset", "error"),
            ("check.crcs", "true"),
            // A broker whose host has died closes no socket, and would be waited for a minute.
            ("socket.timeout.ms", "5000"),
            // Some brokers wait this long even if a record comes, and every write waits for a read.
            ("fetch.wait.max.ms", "10"),
            ("fetch.error.backoff.ms", "50"),
            ("fetch.queue.backoff.ms", "5"),
            ("queued.max.messages.kbytes", "16384"),
            ("max.partition.fetch.bytes", "4194304"),
        ]);
        let consumer = config.create_with_context(Logged).map_err(unusable)?;
        Ok(Reader { consumer, topic: self.topic.clone(), partition: partition as i32, position: 0 })
    }
}

pub(super) fn unusable(error: KafkaError) -> Failure {
    let problem = match error {
        // Its own text would quote the value.
        KafkaError::ClientConfig(_, _, name, _) => format!("{name} has a wrong value"),
        other => other.to_string(),
    };
    Failure::Refused(format!("the Kafka settings cannot be used: {problem}"))
}

pub(super) struct Reader {
    pub(super) consumer: BaseConsumer<Logged>,
    topic: String,
    partition: i32,
    /// The offset of the next record.
    pub(super) position: Position,
}

/// A record, or `None` for another program's, and its size.
pub(super) type Read = (Option<Sealed>, usize);

impl Reader {
    /// The offsets that the partition has.
    pub(super) fn extent(&self) -> Result<Range<Position>, Failure> {
        let marks =
            self.consumer.fetch_watermarks(&self.topic, self.partition, KAFKA_REQUEST_TIME_MAX);
        let (low, high) = marks.map_err(|error| self.unreachable(error))?;
        Ok(low.max(0) as Position..high.max(0) as Position)
    }

    pub(super) fn seek(&mut self, position: Position) -> Result<(), Failure> {
        let mut list = TopicPartitionList::new();
        self.position = position;
        list.add_partition_offset(&self.topic, self.partition, Offset::Offset(position as i64))
            .and_then(|()| self.consumer.assign(&list))
            .map_err(|error| self.unreachable(error))
    }

    /// The next record, if one comes within a tenth of a second.
    pub(super) fn poll(&mut self) -> Result<Option<Read>, Failure> {
        use RDKafkaErrorCode::{AutoOffsetReset, Fatal, LogTruncation, OffsetOutOfRange};
        let record = match self.consumer.poll(POLL) {
            None => return Ok(None),
            Some(Ok(record)) => record,
            Some(Err(error)) => {
                return match error.rdkafka_error_code() {
                    Some(AutoOffsetReset | OffsetOutOfRange | LogTruncation) => Err(self.refuse(
                        "is gone: retention has removed it, or the topic was recreated or truncated",
                    )),
                    Some(Fatal) => Err(self.refuse(format_args!("cannot be read: {error}"))),
                    _ => Err(self.unreachable(error)),
                };
            }
        };
        // The library steps over a batch that is damaged or compacted away.
        if record.offset() != self.position as i64 {
            let next = record.offset();
            return Err(self.refuse(format_args!(
                "is missing, and the next is {next}: the topic was compacted or is damaged"
            )));
        }
        let bytes = record.payload().unwrap_or_default();
        let sealed = match Sealed::open(bytes) {
            Ok(sealed) => Some(sealed),
            Err(Unreadable::Foreign) => None,
            Err(unreadable) => return Err(self.refuse(unreadable)),
        };
        self.position += 1;
        Ok(Some((sealed, bytes.len())))
    }

    /// The next record, which is known to exist.
    pub(super) fn next(&mut self) -> Result<Option<Sealed>, Failure> {
        let started = Instant::now();
        loop {
            let is_late = started.elapsed() > KAFKA_REQUEST_TIME_MAX;
            match self.poll() {
                Ok(Some((sealed, _))) => return Ok(sealed),
                Ok(None) if is_late => return Err(self.unreachable("it sends no records")),
                Err(failure) if is_late || matches!(failure, Failure::Refused(_)) => {
                    return Err(failure);
                }
                _ => {}
            }
        }
    }

    /// Visits our records in a range that is known to exist, until `visit` has a result.
    pub(super) fn scan<T>(
        &mut self,
        range: Range<Position>,
        mut visit: impl FnMut(Sealed) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        self.seek(range.start)?;
        while self.position < range.end {
            if let Some(result) = self.next()?.and_then(&mut visit) {
                return Ok(Some(result));
            }
        }
        Ok(None)
    }

    /// Blames the record at the present position.
    pub(super) fn refuse(&self, problem: impl std::fmt::Display) -> Failure {
        let Self { topic, partition, position, .. } = self;
        Failure::Refused(format!("record {position} of partition {partition} of {topic} {problem}"))
    }

    pub(super) fn unreachable(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::Unreachable(format!("cannot read the topic {}: {cause}", self.topic))
    }
}
