//! Replicas and partitions, on librdkafka's mock cluster.
//!
//! With `BLOOMGATE_TEST_KAFKA` set to real brokers' addresses, the tests use those instead, and make
//! topics on them. Only tests that forge or delay a broker's replies keep to the mock.

mod apache;
mod clients;
mod faults;
mod histories;
mod insert_new;
mod joining;
pub(crate) mod kafka;
mod logins;
mod outside;
mod partitions;
mod removals;
mod replicas;
mod resp;
mod routing;

use std::process::Command;
use std::time::Instant;

use bloomgate::client::{Client, Error, ErrorKind};
use bloomgate::limits::TOKEN_WAIT_MAX;
use rdkafka::ClientConfig;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use tempfile::TempDir;

use self::kafka::{BROKERS, Kafka};
use crate::grpc::Grpc;
use crate::proto::GetTopologyRequest;
use crate::support::{Output, PATIENCE, Server, bloomgate, run, wait_for, words};

/// So strict that no false positive hides a lost key.
const SPEC: &str = "--capacity 20000 --fpr 1e-9";
/// The flags for each layout.
const LAYOUTS: [&str; 2] = ["", "--retention 30d --layout slots"];

/// How the mock names all its brokers at once.
const ALL_BROKERS: i32 = -1;

pub(crate) type Mock = MockCluster<'static, DefaultProducerContext>;

enum Backend {
    Mock(Mock),
    Kafka(Kafka),
}

pub(crate) struct Cluster {
    backend: Backend,
    pub(crate) brokers: String,
    topic: String,
    partitions: u32,
    folder: TempDir,
}

impl Cluster {
    /// A new topic on any broker. It has two partitions to spare.
    pub(crate) fn new(partitions: u32) -> Self {
        Self::with_topic(Kafka::any(), partitions)
    }

    /// The same on brokers that the test may take down.
    fn stoppable(partitions: u32) -> Self {
        Self::with_topic(Kafka::own(), partitions)
    }

    /// The same on three mock brokers.
    fn mock(partitions: u32) -> Self {
        Self::with_topic(None, partitions)
    }

    fn with_topic(kafka: Option<Kafka>, partitions: u32) -> Self {
        let mock = || Backend::Mock(MockCluster::new(3).unwrap());
        let cluster = Self::without_topic(kafka.map_or_else(mock, Backend::Kafka), partitions);
        cluster.create_topic(&cluster.topic, partitions + 2);
        cluster
    }

    fn without_topic(backend: Backend, partitions: u32) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (brokers, topic) = match &backend {
            Backend::Mock(mock) => (mock.bootstrap_servers(), "log".into()),
            Backend::Kafka(kafka) => {
                let unique = folder.path().file_name().unwrap().display();
                (kafka.brokers.clone(), format!("bloomgate-test{unique}"))
            }
        };
        Self { backend, brokers, topic, partitions, folder }
    }

    pub(crate) fn create_topic(&self, name: &str, partitions: u32) {
        match &self.backend {
            Backend::Mock(mock) => mock.create_topic(name, partitions as i32, 3).unwrap(),
            Backend::Kafka(kafka) => kafka.create_topic(name, partitions as i32),
        }
    }

    fn brokers_down(&self) {
        match &self.backend {
            Backend::Mock(mock) => mock.broker_down(ALL_BROKERS).unwrap(),
            Backend::Kafka(kafka) => kafka.kill(&BROKERS),
        }
    }

    fn brokers_up(&self) {
        match &self.backend {
            Backend::Mock(mock) => mock.broker_up(ALL_BROKERS).unwrap(),
            Backend::Kafka(kafka) => kafka.start(&BROKERS),
        }
    }

    fn config(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", &self.brokers).clone()
    }

    fn as_mock(&self) -> Option<&Mock> {
        if let Backend::Mock(mock) = &self.backend { Some(mock) } else { None }
    }

    fn faults(&self) -> &Mock {
        self.as_mock().unwrap()
    }

    /// Writes to partition 0, as another program might.
    fn produce(&self, record: &[u8]) {
        self.produce_many(record, 1);
    }

    fn produce_many(&self, record: &[u8], copies: usize) {
        let producer: BaseProducer = self.config().create().unwrap();
        for _ in 0..copies {
            let record = BaseRecord::<(), _>::to(&self.topic).partition(0).payload(record);
            producer.send(record).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().into()
    }

    /// The bound on staleness is one that a busy machine keeps. Flags override all this.
    fn command(&self, partition: u32, flags: &str) -> Command {
        let mut command = bloomgate(&["serve"]);
        command.args(words(flags)).current_dir(self.folder.path()).envs([
            ("BLOOMGATE_KAFKA_BROKERS", &*self.brokers),
            ("BLOOMGATE_KAFKA_TOPIC", &self.topic),
            ("BLOOMGATE_PARTITION", &format!("{partition}/{}", self.partitions)),
            ("BLOOMGATE_MAX_STALENESS", "60s"),
        ]);
        command
    }

    fn start(&self, partition: u32, flags: &str) -> Server {
        Server::listening(&mut self.command(partition, flags)).ready()
    }

    /// A server that is expected not to start.
    fn refused(&self, partition: u32, flags: &str) -> Output {
        run(self.command(partition, flags).env("BLOOMGATE_LOG_LEVEL", "off"), b"")
    }

    /// So many replicas of each partition, started together. They go round the partitions.
    pub(crate) fn start_all(&self, replicas: u32, flags: &str) -> Vec<Server> {
        let starting = (0..replicas * self.partitions)
            .map(|nth| Server::listening(&mut self.command(nth % self.partitions, flags)));
        let servers: Vec<_> = starting.collect::<Vec<_>>().into_iter().map(Server::ready).collect();
        servers.iter().for_each(wait_for_peers);
        servers
    }
}

/// Brokers start faster with few topics. After a failure the topic stays, to be looked at.
impl Drop for Cluster {
    fn drop(&mut self) {
        if let Backend::Kafka(kafka) = &self.backend
            && !std::thread::panicking()
        {
            kafka.delete_topic(&self.topic);
        }
    }
}

fn wait_for_peers(server: &Server) {
    let is_alone = || server.metric("bloomgate_partitions_unreachable") != Some(0.0);
    wait_for("the other partitions", || (!is_alone()).then_some(()));
}

/// Waits until a server has heard from another.
async fn wait_to_hear(server: &Server, other: &Server) {
    let grpc = Grpc::connect(server).await;
    let heard = async {
        loop {
            let topology = grpc.admin().get_topology(GetTopologyRequest {}).await;
            let partitions = topology.map(|it| it.into_inner().partitions).unwrap_or_default();
            if partitions.iter().any(|it| it.addresses.contains(&other.address)) {
                return;
            }
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(PATIENCE, heard).await.unwrap();
}

/// It calls this server alone, and each call once.
async fn client(server: &Server) -> Client {
    Client::builder(&server.address).route_directly(false).retries(0).connect().await.unwrap()
}

/// Repeats a lookup that was refused only after the server had waited as long as it may for a
/// token or a peer, as it will if the machine stalls.
async fn past_stalls<T, Call: Future<Output = Result<T, Error>>>(call: impl Fn() -> Call) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let started = Instant::now();
        let result = call().await;
        let is_refused = result.as_ref().is_err_and(|it| it.kind() == ErrorKind::Unavailable);
        if !is_refused || started.elapsed() < TOKEN_WAIT_MAX || started > deadline {
            return result.unwrap();
        }
    }
}

/// How many of some ids a server has in `f`, once it has caught up with all partitions.
async fn count(server: &Server, scope: &str, ids: std::ops::Range<u64>) -> usize {
    let client = client(server).await;
    client.info("f").await.unwrap();
    let ids: Vec<_> = ids.collect();
    let answers = past_stalls(|| client.contains("f", scope, &ids)).await;
    answers.into_iter().filter(|&maybe| maybe).count()
}

fn lines(ids: std::ops::Range<u64>) -> String {
    ids.map(|id| format!("{id}\n")).collect()
}
