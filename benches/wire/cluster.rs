//! What a replica costs, what a partition holds, and how soon another replica has an insert.
//!
//! The broker is librdkafka's mock, in this process, unless `BLOOMGATE_TEST_KAFKA` names one.

use std::time::Duration;

use bloomgate::filter::Spec;
use futures_util::future::join_all;
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;

use crate::keys::{FILTER, Form};
use crate::support::{MIB, Process};
use crate::{Cores, cost, visibility};

const KEYS: u64 = 10_000_000;
const ROUNDS: usize = 7;
const LARGE_KEYS: u64 = 400_000_000;

struct Kafka {
    mock: Option<MockCluster<'static, DefaultProducerContext>>,
    brokers: String,
}

impl Kafka {
    fn new() -> Self {
        if let Ok(brokers) = std::env::var("BLOOMGATE_TEST_KAFKA") {
            return Self { mock: None, brokers };
        }
        let mock = MockCluster::new(1).unwrap();
        Self { brokers: mock.bootstrap_servers(), mock: Some(mock) }
    }

    /// The servers of a new cluster, partition by partition.
    async fn cluster(&self, partitions: i32, replicas: usize) -> Vec<Process> {
        let topic = format!("bloomgate-bench-{:x}", fastrand::u64(..));
        if let Some(mock) = &self.mock {
            mock.create_topic(&topic, partitions, 1).unwrap();
        } else {
            let admin: AdminClient<DefaultClientContext> =
                ClientConfig::new().set("bootstrap.servers", &self.brokers).create().unwrap();
            let topic = NewTopic::new(&topic, partitions, TopicReplication::Fixed(-1));
            admin.create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        }
        let mut servers = Vec::new();
        for partition in (0..partitions).flat_map(|partition| vec![partition; replicas]) {
            let share = format!("{partition}/{partitions}");
            let flags =
                ["--kafka-brokers", &self.brokers, "--kafka-topic", &topic, "--partition", &share];
            servers.push(Process::start(None, &flags).await);
        }
        for server in &servers {
            while server.metric("bloomgate_partitions_unreachable") > 0.0 {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        servers
    }
}

pub(crate) async fn run(cores: Cores) {
    let kafka = Kafka::new();
    let replicas = cores.on_the_servers(kafka.cluster(1, 2)).await;
    visibility::measure(FILTER, &replicas[0].address, &replicas[1].address).await;
    drop(replicas);
    memory(&kafka).await;

    let single = cores.on_the_servers(Process::start(None, &[])).await;
    let replica = cores.on_the_servers(kafka.cluster(1, 1)).await.remove(0);
    let fill = |server| cost::fill(server, Spec::new(KEYS), KEYS);
    let filled = [fill(&single).await, fill(&replica).await];
    let mut sides = [
        cost::Side::of("A single server", &single, &filled[0]),
        cost::Side::of("A replica", &replica, &filled[1]),
    ];
    cost::compare(&mut sides, Form::Text, ROUNDS).await;
}

async fn memory(kafka: &Kafka) {
    println!(
        "\n| Partitions | Largest share of the filter, MiB | Resident memory that it adds, MiB |\n| --- | --- | --- |"
    );
    let mut whole = None;
    for partitions in [1, 2, 4] {
        let servers = kafka.cluster(partitions, 1).await;
        let before: Vec<_> = servers.iter().map(|server| server.memory("VmRSS")).collect();
        let client = &servers[0].client;
        client.create(FILTER, &Spec::new(LARGE_KEYS)).await.unwrap();
        // Enough to touch every page.
        for round in 0..25 {
            let ids = (0..4).map(|part| {
                (0..10_000).map(|id| (4 * round + part) * 10_000 + id).collect::<Vec<u64>>()
            });
            join_all(ids.map(async |ids| client.insert(FILTER, "", &ids).await.unwrap())).await;
        }
        let bits = servers.iter().map(|server| server.metric("bloomgate_memory_bytes"));
        let added =
            servers.iter().zip(before).map(|(server, before)| server.memory("VmRSS") - before);
        let largest = [bits.fold(0.0, f64::max) / MIB, added.fold(0.0, f64::max) / MIB];
        let whole = whole.get_or_insert(largest);
        let cells = [0, 1]
            .map(|place| format!("{:.0} ({:.2}x)", largest[place], largest[place] / whole[place]));
        println!("| {partitions} | {} |", cells.join(" | "));
    }
}
