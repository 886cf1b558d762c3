//! Brokers that fail, and replicas that fall behind.

use std::time::Duration;

use bloomgate::client::ErrorKind;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rustix::process::Signal;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::{ALL_BROKERS, Cluster, SPEC, client, count, lines};
use crate::grpc::{Grpc, ids, next};
use crate::support::{PATIENCE, Server, is_alone, wait_for};

/// Repeats a command until it succeeds.
fn eventually(server: &Server, line: &str) -> String {
    wait_for(line, || Some(server.cli(line)).filter(|output| output.status.success())).stdout
}

#[tokio::test(flavor = "multi_thread")]
async fn without_its_broker_a_replica_stops_answering_and_then_goes_on() {
    if !is_alone("cluster::faults::without_its_broker_a_replica_stops_answering_and_then_goes_on") {
        return;
    }
    let cluster = Cluster::stoppable(1);
    let server = cluster.start(0, "--max-staleness 2s");
    eventually(&server, &format!("create f {SPEC}"));
    eventually(&server, "add f a");
    let mut health = HealthClient::new(Grpc::connect(&server).await.0);
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap();
    let mut until = async |status: ServingStatus| {
        while next(&mut watch).await.unwrap().unwrap().status() != status {}
    };

    cluster.brokers_down();
    server.cli("add f b").says(1, &["Kafka"]);
    until(ServingStatus::NotServing).await;
    for line in ["check f z", "check g z", "add f z", "info f", "export f -", "drop f"] {
        server.cli(line).says(1, &["behind", "max_staleness is 2s"]);
    }
    assert_eq!((server.get("/readyz").0, server.get("/healthz").0), (503, 200));
    assert!(server.metric("bloomgate_replica_staleness_seconds") > Some(2.0));
    let starting = Server::listening(&mut cluster.command(0, ""));
    assert_eq!(starting.get("/readyz").0, 503);

    cluster.brokers_up();
    until(ServingStatus::Serving).await;
    for server in [server, starting.ready()] {
        assert_eq!(eventually(&server, "check f a z"), "a\tmaybe\nz\tabsent\n");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn partitions_answer_for_each_other_through_an_outage_within_the_bound() {
    if !is_alone(
        "cluster::faults::partitions_answer_for_each_other_through_an_outage_within_the_bound",
    ) {
        return;
    }
    let cluster = Cluster::stoppable(2);
    let servers = cluster.start_all(1, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    servers[0].pipe("add f", lines(0..20)).ok();
    cluster.brokers_down();
    let staleness = || servers[0].metric("bloomgate_replica_staleness_seconds");
    wait_for("longer than an announcement lasts", || staleness().filter(|&seconds| seconds > 6.0));
    assert_eq!(servers[0].pipe("check f", lines(0..40)).ok().matches("maybe").count(), 20);
    cluster.brokers_up();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_moves_or_refuses_for_a_while_loses_nothing() {
    use RDKafkaRespErr::*;
    let cluster = Cluster::mock(1);
    let servers = cluster.start_all(2, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let passing = [RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS, RD_KAFKA_RESP_ERR_REQUEST_TIMED_OUT];
    // This one is fatal to an idempotent producer.
    let fatal = [
        RD_KAFKA_RESP_ERR_OUT_OF_ORDER_SEQUENCE_NUMBER,
        RD_KAFKA_RESP_ERR_CLUSTER_AUTHORIZATION_FAILED,
    ];
    for (round, errors) in (0..).zip([&[][..], &passing, &[], &fatal]) {
        cluster.faults().partition_leader("log", 0, Some(round % 3 + 1)).unwrap();
        cluster.faults().request_errors(RDKafkaApiKey::Produce, errors);
        for (server, id) in servers.iter().zip(2 * round..) {
            eventually(server, &format!("add f {id}"));
        }
    }
    for server in &servers {
        eventually(server, "info f");
        assert_eq!(count(server, "", 0..20).await, 8);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_insert_that_timed_out_after_it_was_written_is_an_error_and_is_on_every_replica() {
    let cluster = Cluster::mock(1);
    let servers = cluster.start_all(2, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let writer = client(&servers[0]).await;
    // The broker takes a request at once, and holds back its answer.
    for id in 0..5_u64 {
        cluster.faults().broker_round_trip_time(ALL_BROKERS, Duration::from_secs(12)).unwrap();
        let error = writer.insert("f", "", &[id]).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unavailable
                && error.to_string().contains("may yet take effect")
        );
        cluster.faults().broker_round_trip_time(ALL_BROKERS, Duration::ZERO).unwrap();
        servers.iter().for_each(|server| drop(eventually(server, "info f")));
        let found = count(&servers[0], "", id..id + 1).await;
        assert_eq!(count(&servers[1], "", id..id + 1).await, found);
        if found == 1 {
            return;
        }
    }
    panic!("no insert was written before it timed out");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_was_held_up_never_says_absent_of_what_it_missed() {
    let cluster = Cluster::new(1);
    let (writer, mut paused) = (cluster.start(0, ""), cluster.start(0, "--max-staleness 1s"));
    writer.cli(&format!("create f {SPEC}")).ok();
    eventually(&paused, "info f");
    let grpc = Grpc::connect(&paused).await;
    paused.process.freeze();
    writer.pipe("add f", lines(0..10_000)).ok();
    // The bound is a time, so time must pass. Slow fetches then keep the replica behind.
    tokio::time::sleep(Duration::from_millis(1100)).await;
    if let Some(mock) = cluster.as_mock() {
        // The mock gives one batch a fetch, so slower ones could not keep up with the heartbeats.
        mock.broker_round_trip_time(ALL_BROKERS, Duration::from_millis(30)).unwrap();
    }
    paused.process.signal(Signal::CONT);
    let answered = async {
        loop {
            match grpc.contains(ids(9_990..10_000)).await {
                Ok(answers) => return assert_eq!(answers, [true; 10]),
                Err(status) => assert_eq!(status.code(), tonic::Code::Unavailable),
            }
        }
    };
    tokio::time::timeout(PATIENCE, answered).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_insert_hashed_for_a_filter_that_has_been_replaced_is_not_acknowledged() {
    let cluster = Cluster::new(1);
    let (admin, mut paused) = (cluster.start(0, ""), cluster.start(0, ""));
    admin.cli(&format!("create f {SPEC}")).ok();
    let writer = client(&paused).await;
    for id in 0..100_u64 {
        writer.info("f").await.unwrap();
        paused.process.freeze();
        admin.cli("drop f").ok();
        admin.cli(&format!("create f {SPEC}")).ok();
        let (ids, wake) = ([id], async { paused.process.signal(Signal::CONT) });
        match tokio::join!(writer.insert("f", "", &ids), wake).0 {
            Ok(_) => assert_eq!(count(&admin, "", id..id + 1).await, 1),
            Err(error) if error.to_string().contains("replaced meanwhile") => return,
            Err(error) => assert_eq!(error.kind(), ErrorKind::NotFound),
        }
    }
    panic!("the replica always caught up first");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_retention_has_passed_gives_up() {
    let cluster = Cluster::new(1);
    let (writer, mut paused) = (cluster.start(0, ""), cluster.start(0, ""));
    writer.cli(&format!("create f {SPEC}")).ok();
    paused.process.freeze();
    writer.cli("info f").ok();
    writer.cli("add f a").ok();
    cluster.trim(&writer).await;
    paused.process.signal(Signal::CONT);
    paused.process.wait_for_log("the replica has lost its log");
    paused.cli("check f a").says(1, &["retention has removed it", "Ways back"]);
}
