//! What only Apache Kafka can show. `.ci/full/cluster` starts three brokers and runs these.

mod crashes;
mod events;
mod lost_logs;
mod security;
#[path = "../../../../benches/wire/visibility.rs"]
mod visibility;

use super::kafka::Kafka;
use super::{Backend, Cluster};
use crate::support::{Server, wait_for};

impl Cluster {
    /// One partition, with copies on these brokers, of which the first leads.
    fn on(brokers: &[i32], settings: &[(&str, &str)]) -> Self {
        Self::with_partitions_on(&[brokers], settings)
    }

    fn with_partitions_on(copies: &[&[i32]], settings: &[(&str, &str)]) -> Self {
        let kafka = Kafka::own().expect(".ci/full/cluster starts the brokers for this test");
        let cluster = Self::without_topic(Backend::Kafka(kafka), copies.len() as u32);
        cluster.kafka().create_on(&cluster.topic, copies, settings);
        cluster
    }

    fn kafka(&self) -> &Kafka {
        let Backend::Kafka(kafka) = &self.backend else { panic!("the brokers are a mock") };
        kafka
    }
}

/// Waits until a replica has applied all that any other has acknowledged.
fn catch_up(server: &Server) {
    wait_for("a replica to catch up", || server.cli("info f").status.success().then_some(()));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a measurement, on Apache Kafka"]
async fn measure_the_time_from_an_insert_to_another_replica() {
    let cluster = Cluster::on(&super::kafka::BROKERS, &[]);
    let servers = cluster.start_all(2, "");
    // The first round warms up the brokers' compilers.
    for filter in ["warm-up", "measured"] {
        println!("\n{filter}:");
        visibility::measure(filter, &servers[0].address, &servers[1].address).await;
    }
}
