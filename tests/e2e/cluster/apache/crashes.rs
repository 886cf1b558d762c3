//! Brokers that are killed or restarted under load.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use bloomgate::client::{Client, ErrorKind};
use tokio::task::JoinHandle;

use super::catch_up;
use crate::cluster::kafka::BROKERS;
use crate::cluster::partitions::SCOPES;
use crate::cluster::{Cluster, LAYOUTS, SPEC, client};
use crate::support::{PATIENCE, Server, wait_for};

/// Two replicas wait for longer than Kafka takes to replace a broker. The third has the default.
const STALENESS: [&str; 3] = ["20s", "20s", "5s"];
/// Leaves the brokers some of the machine.
const PAUSE: Duration = Duration::from_millis(20);

/// What the caller of one replica saw.
#[derive(Default)]
struct Seen {
    acknowledged: Vec<u64>,
    refused_inserts: Vec<String>,
    /// From one acknowledgement to the next.
    longest_wait: Duration,
}

/// Inserts through every replica, each looked up at once on the next replica.
struct Load {
    servers: Vec<Server>,
    writers: Vec<JoinHandle<Seen>>,
    watcher: JoinHandle<Duration>,
    acknowledged: Arc<[AtomicU64; 3]>,
    is_over: Arc<AtomicBool>,
}

impl Load {
    async fn start(cluster: &Cluster, layout: &str) -> Self {
        let start = |staleness| cluster.start(0, &format!("--max-staleness {staleness}"));
        let servers = Vec::from(STALENESS.map(start));
        servers[0].cli(&format!("create f --capacity 1M --fpr 1e-9 {layout}")).ok();
        let mut clients = Vec::new();
        for server in &servers {
            catch_up(server);
            let builder = Client::builder(&server.address).route_directly(false).retries(0);
            clients.push(builder.timeout(PATIENCE).connect().await.unwrap());
        }
        let (acknowledged, is_over) = (Arc::<[AtomicU64; 3]>::default(), Arc::default());
        let writer = |nth: usize| {
            let (own, other) = (clients[nth].clone(), clients[(nth + 1) % 3].clone());
            let (acknowledged, is_over) = (Arc::clone(&acknowledged), Arc::clone(&is_over));
            let first_id = 1_000_000 * nth as u64;
            tokio::spawn(async move {
                write(&own, &other, first_id, &acknowledged[nth], &is_over).await
            })
        };
        let writers = (0..3).map(writer).collect();
        let watcher = tokio::spawn(time_refused(clients[2].clone(), Arc::clone(&is_over)));
        let load = Self { servers, writers, watcher, acknowledged, is_over };
        load.wait_for_progress();
        load
    }

    fn wait_for_progress(&self) {
        for (count, writer) in self.acknowledged.iter().zip(&self.writers) {
            let goal = count.load(Relaxed) + 20;
            let is_reached = || count.load(Relaxed) >= goal || writer.is_finished();
            wait_for("inserts", || is_reached().then_some(()));
        }
    }

    /// Checks that every replica, and a new one, has every acknowledged key.
    async fn finish(mut self, cluster: &Cluster) {
        self.wait_for_progress();
        self.is_over.store(true, Relaxed);
        self.servers.push(cluster.start(0, ""));
        self.servers.iter().for_each(catch_up);
        for (writer, staleness) in self.writers.into_iter().zip(STALENESS) {
            let Seen { acknowledged, refused_inserts, longest_wait } = writer.await.unwrap();
            for server in &self.servers {
                let answers = client(server).await.contains("f", "", &acknowledged).await.unwrap();
                assert!(answers.iter().all(|&maybe| maybe), "a false \"absent\"");
            }
            println!(
                "--max-staleness {staleness}: {} inserts acknowledged and {} refused; at most \
                 {longest_wait:.1?} between acknowledgements",
                acknowledged.len(),
                refused_inserts.len()
            );
            assert!(staleness == "5s" || refused_inserts.is_empty(), "{refused_inserts:?}");
        }
        println!("--max-staleness 5s: lookups refused for {:.1?}", self.watcher.await.unwrap());
    }
}

async fn write(
    own: &Client,
    other: &Client,
    first_id: u64,
    count: &AtomicU64,
    is_over: &AtomicBool,
) -> Seen {
    let (mut seen, mut last) = (Seen::default(), Instant::now());
    for id in (first_id..).take_while(|_| !is_over.load(Relaxed)) {
        match own.insert("f", "", &[id]).await {
            Ok(reply) => {
                seen.acknowledged.push(id);
                seen.longest_wait = seen.longest_wait.max(last.elapsed());
                last = Instant::now();
                count.fetch_add(1, Relaxed);
                match other.contains_after("f", "", &[id], &reply.token).await {
                    Ok(answers) => assert_eq!(answers, [true], "key {id}"),
                    Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}"),
                }
            }
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
                seen.refused_inserts.push(error.to_string());
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
    seen
}

/// For how long in all a replica refuses lookups.
async fn time_refused(client: Client, is_over: Arc<AtomicBool>) -> Duration {
    let mut refused = Duration::ZERO;
    while !is_over.load(Relaxed) {
        let started = Instant::now();
        tokio::time::sleep(PAUSE).await;
        if let Err(error) = client.contains("f", "", &[0_u64]).await {
            assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
            refused += started.elapsed();
        }
    }
    refused
}

/// Kills the broker that `victim` picks, given the leader, and brings it back.
async fn inserts_wait_out_the_crash_of(victim: fn(i32) -> i32, layout: &str) {
    let cluster = Cluster::on(&BROKERS, &[]);
    let (kafka, load) = (cluster.kafka(), Load::start(&cluster, layout).await);
    let victim = victim(kafka.wait_for_in_sync(&cluster.topic, 3));
    kafka.kill(&[victim]);
    assert_ne!(kafka.wait_for_in_sync(&cluster.topic, 2), victim);
    load.wait_for_progress();
    kafka.start(&[victim]);
    kafka.wait_for_in_sync(&cluster.topic, 3);
    load.finish(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn inserts_wait_out_the_crash_of_the_leader() {
    for layout in LAYOUTS {
        inserts_wait_out_the_crash_of(|leader| leader, layout).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn inserts_wait_out_the_crash_of_a_follower() {
    inserts_wait_out_the_crash_of(|leader| leader % 3 + 1, LAYOUTS[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn a_rolling_restart_of_the_brokers_fails_no_insert() {
    let cluster = Cluster::on(&BROKERS, &[]);
    let (kafka, load) = (cluster.kafka(), Load::start(&cluster, LAYOUTS[1]).await);
    for broker in BROKERS {
        kafka.stop(&[broker]);
        load.wait_for_progress();
        kafka.start(&[broker]);
        kafka.wait_for_in_sync(&cluster.topic, 3);
    }
    load.finish(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn a_partition_that_waits_for_a_follower_holds_up_no_other_on_its_leader() {
    let cluster = Cluster::with_partitions_on(&[&[1, 2], &[1, 3]], &[]);
    let servers = cluster.start_all(1, "--max-staleness 5s");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let writer = client(&servers[0]).await;
    cluster.kafka().kill(&[3]);
    let killed = Instant::now();
    // Broker 1 holds back each write to partition 1 for the 9 s that Kafka takes to miss broker 3.
    for id in (0_u64..).take_while(|_| killed.elapsed() < Duration::from_secs(10)) {
        writer.insert("f", SCOPES[0], &[id]).await.unwrap();
        assert_eq!(writer.contains("f", SCOPES[0], &[id]).await.unwrap(), [true]);
        tokio::time::sleep(PAUSE).await;
    }
}

#[test]
#[ignore = "needs Apache Kafka"]
fn with_too_few_copies_in_sync_no_insert_is_acknowledged() {
    let cluster = Cluster::on(&[1, 2], &[]);
    let server = cluster.start(0, "--max-staleness 5s");
    server.cli("create f --capacity 100 --fpr 1e-9").ok();
    server.cli("add f a").ok();
    cluster.kafka().stop(&[2]);
    server.cli("add f b").says(1, &["Kafka"]);
    wait_for("it to go stale", || (server.get("/readyz").0 == 503).then_some(()));
    server.cli("check f a").says(1, &["behind"]);
    cluster.kafka().start(&[2]);
    catch_up(&server);
    assert_eq!(server.cli("check f a z").ok(), "a\tmaybe\nz\tabsent\n");
}
