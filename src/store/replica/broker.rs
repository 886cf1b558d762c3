//! Reading a partition by offset. There is no group: every replica reads every record.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Message as _, Offset, TopicPartitionList};

use super::message::{Sealed, Unreadable};
use crate::io::kafka::{Kafka, Logged};
use crate::limits::KAFKA_REQUEST_TIME_MAX;
use crate::store::Error;
use crate::store::record::Position;

const POLL: Duration = Duration::from_millis(100);
/// Heartbeats come four times a second. After this long without a record, the reader may have been
/// away while its topic was replaced, which librdkafka does not report.
const SILENCE_MAX: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Broker {
    pub(super) kafka: Kafka,
    pub(super) topic: String,
}

/// Why reading stopped.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// Trying again may help.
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
        let (topic, partition) = (self.topic.clone(), partition as i32);
        Ok(Reader { consumer, topic, partition, position: 0, last: None, state: State::Unassigned })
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
    last: Option<LastRecord>,
    state: State,
}

/// The record that was read last.
#[derive(Clone, Copy)]
struct LastRecord {
    offset: Position,
    /// Zero for another program's record.
    checksum: u64,
    read_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unassigned,
    Reading,
    /// It has gone back one record, which must still have this checksum.
    Rereading(u64),
    /// The record before was read again and matched. The next is taken however late it comes, so
    /// that a slow broker cannot stall the reader.
    Confirmed,
}

/// A record, or `None` for another program's, and its size.
pub(super) type Read = (Option<Sealed>, usize);

impl Reader {
    /// The offsets that the partition has.
    pub(super) fn extent(&self) -> Result<Range<Position>, Failure> {
        let marks =
            self.consumer.fetch_watermarks(&self.topic, self.partition, KAFKA_REQUEST_TIME_MAX);
        if marks.is_err() {
            // A client that reads nothing would keep asking a crashed leader. This finds the new one.
            let _ = self.consumer.fetch_metadata(Some(&self.topic), KAFKA_REQUEST_TIME_MAX);
        }
        let (low, high) = marks.map_err(|error| self.unreachable(error))?;
        Ok(low.max(0) as Position..high.max(0) as Position)
    }

    pub(super) fn seek(&mut self, position: Position) -> Result<(), Failure> {
        (self.position, self.last) = (position, self.last.filter(|it| it.offset + 1 == position));
        self.fetch_from(position, State::Reading)
    }

    /// This also discards the records that the library has fetched ahead.
    fn fetch_from(&mut self, offset: Position, state: State) -> Result<(), Failure> {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, self.partition, Offset::Offset(offset as i64))
            .and_then(|()| self.consumer.assign(&list))
            .map_err(|error| self.unreachable(error))?;
        self.state = state;
        Ok(())
    }

    /// The next record, if one comes within a tenth of a second.
    pub(super) fn poll(&mut self) -> Result<Option<Read>, Failure> {
        use RDKafkaErrorCode::{AutoOffsetReset, Fatal, LogTruncation, OffsetOutOfRange};
        let Some(polled) = self.consumer.poll(POLL) else { return Ok(None) };
        let opened = polled.map(|record| {
            let bytes = record.payload().unwrap_or_default();
            (record.offset() as Position, Sealed::open(bytes), bytes.len())
        });
        let error = match opened {
            Ok((offset, sealed, bytes)) => return self.take(offset, sealed, bytes),
            Err(error) => error,
        };
        match (error.rdkafka_error_code(), self.state) {
            // Retention may have removed the record that was to be read again, and no more.
            (Some(AutoOffsetReset | OffsetOutOfRange), State::Rereading(_)) => {
                self.fetch_from(self.position, State::Confirmed).map(|()| None)
            }
            (Some(AutoOffsetReset | OffsetOutOfRange | LogTruncation), _) => Err(self.refuse(
                "is gone: retention has removed it, or the topic was recreated or truncated",
            )),
            (Some(Fatal), _) => Err(self.refuse(format_args!("cannot be read: {error}"))),
            _ => Err(self.unreachable(error)),
        }
    }

    /// Passes a record on only if it follows the one before, in the same log.
    fn take(
        &mut self,
        offset: Position,
        sealed: Result<Sealed, Unreadable>,
        bytes: usize,
    ) -> Result<Option<Read>, Failure> {
        let checksum = sealed.as_ref().map_or(0, |sealed| sealed.checksum);
        match (self.state, self.last) {
            (State::Reading, Some(last)) if last.read_at.elapsed() > SILENCE_MAX => {
                return self
                    .fetch_from(last.offset, State::Rereading(last.checksum))
                    .map(|()| None);
            }
            (State::Rereading(expected), Some(last)) if offset == last.offset => {
                if checksum != expected {
                    return Err(self.refuse(
                        "does not follow the last one read: the topic was recreated or truncated",
                    ));
                }
                self.state = State::Confirmed;
                return Ok(None);
            }
            _ => self.state = State::Reading,
        }
        // The library steps over a batch that is damaged or compacted away.
        if offset != self.position {
            return Err(self.refuse(format_args!(
                "is missing, and the next is {offset}: the topic was compacted or is damaged"
            )));
        }
        let sealed = match sealed {
            Ok(sealed) => Some(sealed),
            Err(Unreadable::Foreign) => None,
            Err(unreadable) => return Err(self.refuse(unreadable)),
        };
        self.position += 1;
        self.last = Some(LastRecord { offset, checksum, read_at: Instant::now() });
        Ok(Some((sealed, bytes)))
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

    /// Visits our records in a range that is known to exist, until `visit` has a result. It is given
    /// the position after each.
    pub(super) fn scan<T>(
        &mut self,
        range: Range<Position>,
        mut visit: impl FnMut(Sealed, Position) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        self.seek(range.start)?;
        while self.position < range.end {
            if let Some(result) = self.next()?.and_then(|sealed| visit(sealed, self.position)) {
                return Ok(Some(result));
            }
        }
        Ok(None)
    }

    /// A refusal that names the record at the present position.
    pub(super) fn refuse(&self, problem: impl std::fmt::Display) -> Failure {
        let Self { topic, partition, position, .. } = self;
        Failure::Refused(format!("record {position} of partition {partition} of {topic} {problem}"))
    }

    pub(super) fn unreachable(&self, cause: impl std::fmt::Display) -> Failure {
        // The library logs the real cause, such as a refused login, only while it is polled.
        let started = Instant::now();
        while self.state == State::Unassigned && started.elapsed() < POLL {
            self.consumer.poll(POLL);
        }
        Failure::Unreachable(format!("cannot read the topic {}: {cause}", self.topic))
    }
}
