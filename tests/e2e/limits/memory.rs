//! The server's threads and resident memory, against the formula in docs/deployment.md. The
//! ignored tests are the same cases at full size, and print the figures in docs/performance.md.

use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use rdkafka::ClientConfig;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use crate::grpc::{Grpc, ids};
use crate::proto::{FilterSpec, InsertRequest};
use crate::scheduled::Site;
use crate::support::{PATIENCE, Server, wait_for};
use crate::topic::QUICK;

const MIB: f64 = (1 << 20) as f64;
const DAY: Duration = Duration::from_secs(86_400);
const CALLS_AT_ONCE: usize = 64;

/// A number from the process's status file.
fn status(server: &Server, field: &str) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}

fn peak_mib(server: &Server) -> f64 {
    status(server, "VmHWM") / 1024.0
}

async fn create_filters(grpc: &Grpc, count: usize, spec: &FilterSpec) {
    for nth in 0..count {
        grpc.create(&format!("f{nth}"), *spec).await.unwrap();
    }
}

/// Returns the MiB that the filters take beyond their bits.
async fn overhead_of_empty_filters(count: usize, capacity: u64) -> f64 {
    let server = Server::start(&["--in-memory", "--max-memory", "1436MiB"]);
    let (grpc, spec) =
        (Grpc::connect(&server).await, FilterSpec { capacity, ..Default::default() });
    create_filters(&grpc, 1, &spec).await;
    let idle = peak_mib(&server);
    create_filters(&grpc, count, &spec).await;
    let peak = peak_mib(&server);
    let bits = server.metric("bloomgate_memory_reserved_bytes").unwrap() / MIB;
    println!("{count} filters of {capacity}: {bits:.0} MiB of bits; {idle:.0} to {peak:.0} MiB");
    peak - idle - bits
}

#[tokio::test]
async fn small_filters_take_the_memory_that_the_budget_counts() {
    let overhead = overhead_of_empty_filters(400, 400_000).await;
    assert!(overhead < 24.0, "{overhead} MiB");
}

#[tokio::test]
#[ignore = "slow: takes 1.5 GiB"]
async fn small_filters_that_fill_the_budget_stay_within_the_formula() {
    let overhead = overhead_of_empty_filters(11_000, 100_000).await;
    assert!(overhead < 64.0, "{overhead} MiB");
}

/// Each insert opens a generation. Returns the most threads that the inserts started.
async fn threads_of_a_backfill(count: usize) -> f64 {
    let server = Server::in_memory();
    let grpc = Grpc::connect(&server).await;
    let retention = Some((4 * DAY).try_into().unwrap());
    let spec = FilterSpec { capacity: 10_000, retention, ..Default::default() };
    create_filters(&grpc, count, &spec).await;
    let before = status(&server, "Threads");

    let insert = async |(days, nth): (u32, usize)| {
        let event_time = Some((SystemTime::now() - days * DAY).into());
        let request = InsertRequest { filter: format!("f{nth}"), event_time, ..ids(0..500) };
        grpc.insert(request).await.unwrap();
        status(&server, "Threads")
    };
    let inserts = (0..4).flat_map(|days| (0..count).map(move |nth| (days, nth)));
    let threads = stream::iter(inserts).map(insert).buffer_unordered(CALLS_AT_ONCE);
    let most = threads.collect::<Vec<_>>().await.into_iter().fold(0.0, f64::max);
    println!("{count} filters: {before} to {most} threads, {:.0} MiB", peak_mib(&server));
    most - before
}

#[tokio::test]
async fn a_backfill_starts_few_threads() {
    // Eight make room. The scheduler may start a few more for its rounds.
    let threads = threads_of_a_backfill(128).await;
    assert!(threads <= 12.0, "{threads} threads");
}

#[tokio::test]
#[ignore = "slow: makes 7,000 calls"]
async fn a_backfill_of_many_filters_starts_few_threads() {
    let threads = threads_of_a_backfill(1_400).await;
    assert!(threads <= 12.0, "{threads} threads");
}

/// Fills each of 48 partitions with one zstd batch, and returns the MiB that a declared ingest
/// takes to read them. An event has `padding` bytes that pack well, and 64 that do not.
fn memory_of_a_zstd_backlog(events_per_partition: u64, padding: usize) -> f64 {
    const PARTITIONS: i32 = 48;
    let cluster = MockCluster::new(1).unwrap();
    cluster.create_topic("views", PARTITIONS, 1).unwrap();
    let brokers = cluster.bootstrap_servers();
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &brokers).set("compression.type", "zstd");
    config.set("linger.ms", "60000").set("batch.num.messages", events_per_partition.to_string());
    config.set("batch.size", "20000000").set("message.max.bytes", "20000000");
    let producer: BaseProducer = config.create().unwrap();
    let (mut random, padding) = (fastrand::Rng::with_seed(1), "x".repeat(padding));
    for partition in 0..PARTITIONS {
        for _ in 0..events_per_partition {
            let (id, trace) = (random.u128(..), random.u128(..));
            let event = format!(r#"{{"id":"{id:x}","trace":"{trace:x}","agent":"{padding}"}}"#);
            let record = BaseRecord::<[u8], _>::to("views").partition(partition).payload(&event);
            producer.send(record).map_err(|(error, _)| error).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    }

    let filter = "[filters.f]\ncapacity = '2M'\n";
    let site = Site::new(filter);
    site.write("kafka", QUICK);
    let mut server = site.serve();
    let idle = peak_mib(&server);
    let ingest = "topic = 'views'\nitem_column = 'id'\nproperties_file = 'kafka'";
    let declared = format!("{filter}[filters.f.ingest]\nbrokers = '{brokers}'\n{ingest}");
    site.reload(&mut server, &declared);
    let (events, mut done) = ((events_per_partition * PARTITIONS as u64) as f64, 0.0);
    while done < events {
        let count = || server.metric("bloomgate_ingest_events_total{filter=\"f\"}");
        done = wait_for("more events", || count().filter(|&count| count > done));
    }
    let peak = peak_mib(&server);
    println!("{events} events: {idle:.0} to {peak:.0} MiB");
    // The filter's bits become resident only now, and the formula counts them in the budget.
    let bits = server.metric("bloomgate_filter_memory_bytes{filter=\"f\"}").unwrap();
    peak - idle - bits / f64::from(1 << 20)
}

#[test]
fn an_ingest_unpacks_a_backlog_a_little_at_a_time() {
    let taken = memory_of_a_zstd_backlog(2_000, 1_500);
    assert!(taken < 96.0, "{taken} MiB");
}

#[test]
#[ignore = "slow: reads a million events"]
fn an_ingest_of_a_large_backlog_stays_within_the_formula() {
    let taken = memory_of_a_zstd_backlog(22_000, 300);
    assert!(taken < 96.0, "{taken} MiB");
}
