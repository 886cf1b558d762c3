//! Real Kafka brokers, which `.ci/full/cluster` names in the environment.

use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode::{GroupIdNotFound, UnknownTopicOrPartition};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use crate::support::{PATIENCE, wait_for};

/// The ids of the brokers that `.ci/python/kafka_cluster.py` starts.
pub(crate) const BROKERS: [i32; 3] = [1, 2, 3];
/// For a request that is repeated until it succeeds.
const ATTEMPT_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Kafka {
    pub(crate) brokers: String,
    /// Only brokers that were started for the tests have one. Others are never stopped.
    folder: Option<PathBuf>,
}

impl Kafka {
    /// The brokers of `BLOOMGATE_TEST_KAFKA`, whoever started them.
    pub(crate) fn any() -> Option<Self> {
        let brokers = std::env::var("BLOOMGATE_TEST_KAFKA").ok()?;
        let folder = std::env::var_os("BLOOMGATE_TEST_KAFKA_FOLDER").map(PathBuf::from);
        let kafka = Self { brokers, folder };
        // The test before this one may have left some down.
        if kafka.folder.is_some() {
            kafka.start(&BROKERS);
        }
        Some(kafka)
    }

    /// The same, if they were started for the tests. Tests that use these run one at a time.
    pub(crate) fn own() -> Option<Self> {
        std::env::var_os("BLOOMGATE_TEST_KAFKA_FOLDER").and_then(|_| Self::any())
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.folder.as_ref().unwrap().join(name)
    }

    pub(crate) fn kill(&self, brokers: &[i32]) {
        self.act_on("kill", brokers);
    }

    /// An orderly shutdown, in which a broker first hands its partitions to others.
    pub(crate) fn stop(&self, brokers: &[i32]) {
        self.act_on("stop", brokers);
    }

    pub(crate) fn start(&self, brokers: &[i32]) {
        self.act_on("start", brokers);
    }

    fn act_on(&self, action: &str, brokers: &[i32]) {
        let ids: Vec<_> = brokers.iter().map(i32::to_string).collect();
        control(&format!("{action} {}", ids.join(" ")));
    }

    pub(crate) fn config(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", &self.brokers).clone()
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().unwrap()
    }

    /// With as many copies as the brokers give by default.
    pub(crate) fn create_topic(&self, name: &str, partitions: i32) {
        self.create(&NewTopic::new(name, partitions, TopicReplication::Fixed(-1)));
    }

    /// Each partition has its copies on the brokers that are listed for it, and the first leads.
    pub(crate) fn create_on(&self, name: &str, copies: &[&[i32]], settings: &[(&str, &str)]) {
        let topic = NewTopic::new(name, copies.len() as i32, TopicReplication::Variable(copies));
        self.create(&NewTopic { config: settings.to_vec(), ..topic });
    }

    fn create(&self, topic: &NewTopic<'_>) {
        let admin = self.admin();
        block_on(admin.create_topics([topic], &options())).unwrap().remove(0).unwrap();
        // Brokers learn of a topic one by one. A new client first asks the broker that it is given.
        for broker in self.brokers.split(',').filter(|_| self.folder.is_some()) {
            let client: BaseConsumer =
                ClientConfig::new().set("bootstrap.servers", broker).create().unwrap();
            wait_for("the new topic", || {
                let metadata = client.fetch_metadata(Some(topic.name), ATTEMPT_TIME).ok()?;
                metadata.topics()[0].error().is_none().then_some(())
            });
        }
        self.extent(topic.name);
    }

    /// Replaces all of the topic's own settings.
    pub(crate) fn configure(&self, topic: &str, settings: &[(&str, &str)]) {
        let (admin, change) = (self.admin(), AlterConfig::new(ResourceSpecifier::Topic(topic)));
        let change = settings.iter().fold(change, |change, (name, value)| change.set(name, value));
        block_on(admin.alter_configs([&change], &options())).unwrap().remove(0).unwrap();
    }

    /// The topic need not exist.
    pub(crate) fn delete_topic(&self, name: &str) {
        let admin = self.admin();
        let deleted = block_on(admin.delete_topics(&[name], &options())).unwrap().remove(0);
        assert!(matches!(deleted, Ok(_) | Err((_, UnknownTopicOrPartition))), "{deleted:?}");
    }

    /// Waits until the group's members have gone, and deletes its offsets. It need not exist.
    pub(crate) fn delete_group(&self, name: &str) {
        let admin = self.admin();
        wait_for("an empty group", || {
            let deleted = block_on(admin.delete_groups(&[name], &options())).ok()?.remove(0);
            matches!(deleted, Ok(_) | Err((_, GroupIdNotFound))).then_some(())
        });
    }

    /// Removes the records of partition 0 before an offset, as retention would in time.
    pub(crate) fn delete_records(&self, topic: &str, before: i64) {
        let (admin, mut list) = (self.admin(), TopicPartitionList::new());
        list.add_partition_offset(topic, 0, Offset::Offset(before)).unwrap();
        let deleted = block_on(admin.delete_records(&list, &options())).unwrap();
        deleted.elements()[0].error().unwrap();
    }

    /// The offsets that partition 0 has, once it has a leader.
    pub(crate) fn extent(&self, topic: &str) -> Range<i64> {
        let (start, end) = wait_for("a leader", || {
            // A client that reads nothing would keep asking a crashed leader.
            let client: BaseConsumer = self.config().create().unwrap();
            client.fetch_watermarks(topic, 0, ATTEMPT_TIME).ok()
        });
        start..end
    }

    /// Waits until so many copies of partition 0 are in sync, and returns its leader.
    pub(crate) fn wait_for_in_sync(&self, topic: &str, copies: usize) -> i32 {
        let client: BaseConsumer = self.config().create().unwrap();
        wait_for("the in-sync copies", || {
            std::thread::sleep(Duration::from_millis(100));
            let metadata = client.fetch_metadata(Some(topic), ATTEMPT_TIME).ok()?;
            let partition = metadata.topics()[0].partitions().first()?;
            (partition.isr().len() == copies && partition.leader() > 0).then(|| partition.leader())
        })
    }
}

/// Runs a command of `kafka_cluster.py`, and returns what it prints.
pub(crate) fn control(line: &str) -> String {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/.ci/python/kafka_cluster.py");
    let output = Command::new(script).args(line.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE / 2))
}

/// On a thread of its own, since the caller may be in a runtime already.
fn block_on<T: Send>(call: impl Future<Output = T> + Send) -> T {
    let runtime = || tokio::runtime::Builder::new_current_thread().build().unwrap();
    std::thread::scope(|scope| scope.spawn(|| runtime().block_on(call)).join()).unwrap()
}
