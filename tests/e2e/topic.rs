//! A topic of view events, on librdkafka's mock cluster or on the brokers of `.ci/full/cluster`.

use std::cell::RefCell;
use std::ops::{Deref, Range};
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::KafkaResult;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use crate::cluster::Mock;
use crate::cluster::kafka::{BROKERS, Kafka};
use crate::support::{PATIENCE, wait_for};

/// The mock makes every rebalance wait for about a session's timeout.
pub(crate) const QUICK: &str =
    "session.timeout.ms=3000\nheartbeat.interval.ms=200\nfetch.wait.max.ms=50\n";

/// How much of a partition the mock keeps. On real brokers, this file removes the rest.
const KEPT_BYTES: usize = 5 << 20;

pub(crate) enum Brokers {
    /// It has one broker.
    Mock(Mock),
    Kafka(Kafka),
}

impl Brokers {
    /// Takes down the mock's only broker, or all the real ones.
    pub(crate) fn broker_down(&self, mock_broker: i32) -> KafkaResult<()> {
        match self {
            Self::Mock(mock) => mock.broker_down(mock_broker)?,
            Self::Kafka(kafka) => kafka.kill(&BROKERS),
        }
        Ok(())
    }

    fn addresses(&self) -> String {
        match self {
            Self::Mock(mock) => mock.bootstrap_servers(),
            Self::Kafka(kafka) => kafka.brokers.clone(),
        }
    }
}

/// For the faults that only the mock can inject.
impl Deref for Brokers {
    type Target = Mock;

    fn deref(&self) -> &Mock {
        let Self::Mock(mock) = self else { panic!("have .ci/full/cluster skip this test") };
        mock
    }
}

/// Its name is `views`.
pub(crate) struct Topic {
    producer: BaseProducer,
    pub(crate) cluster: Brokers,
    partitions: i32,
    /// The bytes of each message in the first partition.
    sizes: RefCell<Vec<usize>>,
}

impl Topic {
    pub(crate) fn new(partitions: i32) -> Self {
        let Some(kafka) = Kafka::own() else { return Self::on_mock(partitions) };
        // The test before this one had the same topic, and most likely the same group.
        kafka.delete_group("g");
        kafka.delete_topic("views");
        kafka.create_topic("views", partitions);
        Self::on(Brokers::Kafka(kafka), partitions)
    }

    fn on_mock(partitions: i32) -> Self {
        let mock = MockCluster::new(1).unwrap();
        mock.create_topic("views", partitions, 1).unwrap();
        Self::on(Brokers::Mock(mock), partitions)
    }

    fn on(cluster: Brokers, partitions: i32) -> Self {
        let producer = producer(&cluster.addresses());
        Self { producer, cluster, partitions, sizes: RefCell::default() }
    }

    /// With a new producer, since the old one's connection may never learn that it was closed.
    pub(crate) fn broker_up(&mut self) {
        match &self.cluster {
            Brokers::Mock(mock) => mock.broker_up(1).unwrap(),
            Brokers::Kafka(kafka) => kafka.start(&BROKERS),
        }
        self.producer = producer(&self.brokers());
    }

    pub(crate) fn brokers(&self) -> String {
        self.cluster.addresses()
    }

    /// An event for each key, over all partitions.
    pub(crate) fn views(&self, keys: Range<u64>) {
        for key in keys {
            let partition = (key % self.partitions as u64) as i32;
            self.queue(partition, Some(format!(r#"{{"id":{key}}}"#).as_bytes()));
        }
        self.flush();
    }

    /// To the first partition. `None` is a tombstone.
    pub(crate) fn send(&self, messages: &[Option<&str>]) {
        messages.iter().for_each(|message| self.queue(0, message.map(str::as_bytes)));
        self.flush();
    }

    /// To the first partition, each with a key and a header.
    pub(crate) fn send_keyed(&self, messages: &[(&str, Vec<u8>)]) {
        for (key, value) in messages {
            let headers = OwnedHeaders::new().insert(Header { key: "trace", value: Some("1") });
            let record =
                BaseRecord::to("views").partition(0).key(*key).payload(value).headers(headers);
            self.producer.send(record).map_err(|(error, _)| error).unwrap();
        }
        self.flush();
    }

    /// Pushes all that the first partition holds out of [`KEPT_BYTES`], with blank messages.
    pub(crate) fn trim(&self) {
        self.send(&[Some(&*" ".repeat(900_000)); 7]);
    }

    fn queue(&self, partition: i32, payload: Option<&[u8]>) {
        let record = BaseRecord::<[u8], _>::to("views").partition(partition);
        self.producer.send(BaseRecord { payload, ..record }).map_err(|(error, _)| error).unwrap();
        if partition == 0 {
            self.sizes.borrow_mut().push(payload.map_or(0, <[u8]>::len));
        }
    }

    fn flush(&self) {
        wait_for("the producer", || {
            self.producer.poll(Duration::ZERO);
            (self.producer.in_flight_count() == 0).then_some(())
        });
        let mut newer_bytes = 0;
        let last_removed = self.sizes.borrow().iter().rposition(|size| {
            newer_bytes += size;
            newer_bytes > KEPT_BYTES
        });
        if let (Brokers::Kafka(kafka), Some(offset)) = (&self.cluster, last_removed) {
            kafka.delete_records("views", offset as i64 + 1);
        }
    }

    /// The sum of a group's offsets, unless it lacks one.
    pub(crate) fn committed(&self, group: &str) -> Option<i64> {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.brokers()).set("group.id", group);
        let consumer: BaseConsumer = config.create().unwrap();
        let mut list = TopicPartitionList::new();
        list.add_partition_range("views", 0, self.partitions - 1);
        let list =
            wait_for("the group", || consumer.committed_offsets(list.clone(), PATIENCE).ok());
        let number = |offset| if let Offset::Offset(number) = offset { Some(number) } else { None };
        list.elements().iter().map(|it| number(it.offset())).sum()
    }

    /// Sets a group's offset in partition 0.
    pub(crate) fn commit(&self, group: &str, offset: i64, metadata: &str) {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.brokers()).set("group.id", group);
        let consumer: BaseConsumer = config.create().unwrap();
        let mut list = TopicPartitionList::new();
        let mut partition = list.add_partition("views", 0);
        partition.set_offset(Offset::Offset(offset)).unwrap();
        partition.set_metadata(metadata);
        wait_for("a commit", || consumer.commit(&list, CommitMode::Sync).ok());
    }

    pub(crate) fn wait_for_commit(&self, group: &str, sum: i64) {
        wait_for("a commit", || (self.committed(group) == Some(sum)).then_some(()));
    }
}

fn producer(brokers: &str) -> BaseProducer {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", brokers).set("enable.idempotence", "true").create().unwrap()
}
