//! A topic of view events, on librdkafka's mock cluster.

use std::ops::Range;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use crate::support::{PATIENCE, wait_for};

/// The mock makes every rebalance wait for about a session's timeout.
pub(crate) const QUICK: &str =
    "session.timeout.ms=3000\nheartbeat.interval.ms=200\nfetch.wait.max.ms=50\n";

/// Its name is `views`.
pub(crate) struct Topic {
    producer: BaseProducer,
    pub(crate) cluster: MockCluster<'static, DefaultProducerContext>,
    partitions: i32,
}

impl Topic {
    pub(crate) fn new(partitions: i32) -> Self {
        let cluster = MockCluster::new(1).unwrap();
        cluster.create_topic("views", partitions, 1).unwrap();
        Self { producer: producer(&cluster.bootstrap_servers()), cluster, partitions }
    }

    /// With a new producer, since the old one's connection may never learn that it was closed.
    pub(crate) fn broker_up(&mut self) {
        self.cluster.broker_up(1).unwrap();
        self.producer = producer(&self.brokers());
    }

    pub(crate) fn brokers(&self) -> String {
        self.cluster.bootstrap_servers()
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

    /// Pushes all that the first partition holds out of the mock's 5 MiB, with blank messages.
    pub(crate) fn trim(&self) {
        self.send(&[Some(&*" ".repeat(900_000)); 7]);
    }

    fn queue(&self, partition: i32, payload: Option<&[u8]>) {
        let record = BaseRecord::<[u8], _>::to("views").partition(partition);
        self.producer.send(BaseRecord { payload, ..record }).map_err(|(error, _)| error).unwrap();
    }

    fn flush(&self) {
        wait_for("the producer", || {
            self.producer.poll(Duration::ZERO);
            (self.producer.in_flight_count() == 0).then_some(())
        });
    }

    /// The sum of a group's offsets, unless it lacks one.
    pub(crate) fn committed(&self, group: &str) -> Option<i64> {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.brokers()).set("group.id", group);
        let consumer: BaseConsumer = config.create().unwrap();
        let mut list = TopicPartitionList::new();
        list.add_partition_range("views", 0, self.partitions - 1);
        let list = consumer.committed_offsets(list, PATIENCE).unwrap();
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
