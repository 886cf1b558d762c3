//! Replicas and partitions, on librdkafka's mock cluster.
//!
//! With `BLOOMGATE_TEST_KAFKA` set to a broker's address, the tests that inject no fault use that
//! broker instead, and make topics on it.

mod clients;
mod faults;
mod histories;
mod joining;
mod logins;
mod outside;
mod partitions;
mod replicas;

use std::process::Command;
use std::time::Instant;

use bloomgate::client::{Client, Error, ErrorKind};
use bloomgate::limits::TOKEN_WAIT_MAX;
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use tempfile::TempDir;

use crate::grpc::Grpc;
use crate::proto::GetTopologyRequest;
use crate::support::{Output, PATIENCE, Server, bloomgate, run, wait_for, words};

/// So strict that no false positive hides a lost key.
const SPEC: &str = "--capacity 20000 --fpr 1e-9";

pub(crate) struct Cluster {
    mock: Option<MockCluster<'static, DefaultProducerContext>>,
    pub(crate) brokers: String,
    topic: String,
    partitions: u32,
    folder: TempDir,
}

impl Cluster {
    /// A new topic on any broker. It has two partitions to spare.
    pub(crate) fn new(partitions: u32) -> Self {
        let Ok(brokers) = std::env::var("BLOOMGATE_TEST_KAFKA") else {
            return Self::mock(partitions);
        };
        let folder = tempfile::tempdir().unwrap();
        let topic = format!("bloomgate-test{}", folder.path().file_name().unwrap().display());
        let cluster = Self { mock: None, brokers, topic, partitions, folder };
        cluster.create_topic(&cluster.topic, partitions + 2);
        cluster
    }

    /// The same on three mock brokers.
    fn mock(partitions: u32) -> Self {
        let (mock, folder) = (MockCluster::new(3).unwrap(), tempfile::tempdir().unwrap());
        let brokers = mock.bootstrap_servers();
        let cluster = Self { mock: Some(mock), brokers, topic: "log".into(), partitions, folder };
        cluster.create_topic("log", partitions + 2);
        cluster
    }

    pub(crate) fn create_topic(&self, name: &str, partitions: u32) {
        if let Some(mock) = &self.mock {
            return mock.create_topic(name, partitions as i32, 3).unwrap();
        }
        let admin: AdminClient<DefaultClientContext> = self.config().create().unwrap();
        let topic = NewTopic::new(name, partitions as i32, TopicReplication::Fixed(1));
        let created = admin.create_topics([&topic], &AdminOptions::new());
        let runtime = || tokio::runtime::Builder::new_current_thread().build().unwrap();
        std::thread::scope(|scope| scope.spawn(|| runtime().block_on(created)).join())
            .unwrap()
            .unwrap()
            .remove(0)
            .unwrap();
    }

    fn config(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", &self.brokers).clone()
    }

    fn faults(&self) -> &MockCluster<'static, DefaultProducerContext> {
        self.mock.as_ref().unwrap()
    }

    /// Writes to partition 0, as another program might.
    fn produce(&self, record: &[u8]) {
        let producer: BaseProducer = self.config().create().unwrap();
        producer.send(BaseRecord::<(), _>::to(&self.topic).partition(0).payload(record)).unwrap();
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
