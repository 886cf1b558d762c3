//! Ingests from topics with transactions, compaction, crashes and lost events.

use std::ops::Range;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rustix::process::Signal;
use serde_json::Value;

use crate::cluster::kafka::BROKERS;
use crate::cluster::{Cluster, SPEC};
use crate::rebuild::found;
use crate::support::{PATIENCE, Process, Server, assert_has, http_get, wait_for, words};
use crate::topic::QUICK;

const COMPACTED: &str = "the topic is compacted, so events can vanish before they are read";

/// A topic of events, and a single server with the filter `f`.
pub(super) struct Events {
    /// Only its topic and its folder are used.
    pub(super) cluster: Cluster,
    pub(super) server: Server,
}

impl Events {
    pub(super) fn on(brokers: &[i32], settings: &[(&str, &str)]) -> Self {
        let (cluster, server) = (Cluster::on(brokers, settings), Server::in_memory());
        server.cli(&format!("create f {SPEC}")).ok();
        std::fs::write(cluster.path("quick"), QUICK).unwrap();
        Self { cluster, server }
    }

    fn ingest(&self, flags: &str) -> Process {
        let (brokers, properties) = (&self.cluster.brokers, self.cluster.path("quick"));
        self.ingest_with(&format!(
            "--kafka-brokers {brokers} --kafka-properties {properties} {flags}"
        ))
    }

    /// In the default group. The flags say how to reach Kafka.
    pub(super) fn ingest_with(&self, flags: &str) -> Process {
        let line =
            format!("ingest f --json --item-column id --topic {} {flags}", self.cluster.topic);
        Process::spawn(&mut self.server.command(&words(&line)))
    }

    pub(super) fn send(&self, ids: Range<u64>) {
        let mut config = self.cluster.config();
        self.send_with(&config.set("enable.idempotence", "true").create().unwrap(), ids);
    }

    fn send_with(&self, producer: &BaseProducer, ids: Range<u64>) {
        for id in ids {
            let (key, event) = (id.to_string(), format!(r#"{{"id":{id}}}"#));
            producer.send(BaseRecord::to(&self.cluster.topic).key(&key).payload(&event)).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    }

    /// A producer whose transaction has these events, and is still open.
    fn begin(&self, ids: Range<u64>) -> BaseProducer {
        let mut config = self.cluster.config();
        config.set("transactional.id", format!("{}-{}", self.cluster.topic, ids.start));
        let producer: BaseProducer =
            config.set("transaction.timeout.ms", "600000").create().unwrap();
        producer.init_transactions(PATIENCE).and_then(|()| producer.begin_transaction()).unwrap();
        self.send_with(&producer, ids);
        producer
    }

    fn found(&self, ids: Range<u64>) -> usize {
        found(&self.server, "f", ids)
    }

    fn wait_for_keys(&self, ids: Range<u64>) {
        wait_for("keys", || (self.found(ids.clone()) == ids.clone().count()).then_some(()));
    }
}

/// Waits for an ingest to succeed, and returns how many events it inserted.
#[track_caller]
pub(super) fn inserted(ingest: &mut Process) -> u64 {
    let output = ingest.wait();
    assert!(output.status.success(), "{output:?}");
    output.stdout.parse::<Value>().unwrap()["inserted"].as_u64().unwrap()
}

fn lag(admin_address: &str) -> Option<f64> {
    let (_, text) = http_get(admin_address, "/metrics");
    let series = "bloomgate_ingest_lag_events{filter=\"f\"} ";
    text.lines().find_map(|line| line.strip_prefix(series)?.parse().ok())
}

#[test]
#[ignore = "needs Apache Kafka"]
fn committed_events_are_inserted_and_aborted_ones_are_not() {
    let events = Events::on(&BROKERS, &[]);
    events.begin(0..100).commit_transaction(PATIENCE).unwrap();
    events.begin(100..200).abort_transaction(PATIENCE).unwrap();
    events.send(200..300);
    // The topic ends in events and a marker that are never delivered.
    events.begin(300..400).abort_transaction(PATIENCE).unwrap();
    assert_eq!(inserted(&mut events.ingest("--until-end")), 200);
    assert_eq!([0, 100, 200, 300].map(|first| events.found(first..first + 100)), [100, 0, 100, 0]);
    assert_eq!(inserted(&mut events.ingest("--until-end")), 0);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_open_transaction_shows_as_lag_and_keeps_an_ingest_from_ending() {
    for commits in [true, false] {
        let events = Events::on(&BROKERS, &[]);
        events.send(0..10);
        let open = events.begin(10..20);
        events.send(20..100);
        let mut ingest = events.ingest("--until-end --admin-listen 127.0.0.1:0");
        let started = ingest.wait_for_log("the ingest starts");
        let warning = ingest.wait_for_log("an open transaction holds back the ingest");
        assert_eq!(warning["offset"], 10);
        let admin_address = started["admin_address"].as_str().unwrap();
        wait_for("the lag", || (lag(admin_address) == Some(90.0)).then_some(()));
        assert_eq!((events.found(0..100), ingest.is_running()), (10, true));

        let end = if commits { Producer::commit_transaction } else { Producer::abort_transaction };
        end(&open, PATIENCE).unwrap();
        let expected = if commits { 100 } else { 90 };
        assert_eq!((inserted(&mut ingest), events.found(0..100) as u64), (expected, expected));
    }
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_compacted_topic_is_warned_of_and_another_is_not() {
    for (policy, is_warned_of) in [("compact", true), ("compact,delete", true), ("delete", false)] {
        let events = Events::on(&BROKERS, &[("cleanup.policy", policy)]);
        events.send(0..10);
        let mut ingest = events.ingest("--until-end");
        assert_eq!(inserted(&mut ingest), 10);
        assert_eq!(ingest.stderr().contains(COMPACTED), is_warned_of, "{policy}");
    }
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_ingest_loses_nothing_when_the_leader_is_killed() {
    let events = Events::on(&BROKERS, &[]);
    let mut ingest = events.ingest("");
    events.send(0..100);
    events.wait_for_keys(0..100);
    events.send(100..5_000);
    events.cluster.kafka().kill(&[1]);
    events.send(5_000..10_000);
    events.wait_for_keys(0..10_000);
    ingest.signal(Signal::TERM);
    assert!(inserted(&mut ingest) >= 10_000);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_unclean_election_makes_no_ingest_skip_events() {
    let settings = [("min.insync.replicas", "1"), ("unclean.leader.election.enable", "true")];
    let events = Events::on(&[1, 2], &settings);
    let (kafka, topic) = (events.cluster.kafka(), &events.cluster.topic);
    events.send(0..10);
    kafka.stop(&[2]);
    events.send(10..100);
    assert_eq!(inserted(&mut events.ingest("--until-end")), 100);
    let mut ingest = events.ingest("");
    events.send(100..110);
    events.wait_for_keys(0..110);
    ingest.freeze();
    kafka.kill(&[1]);
    kafka.start(&[2]);
    wait_for("the election", || (kafka.wait_for_in_sync(topic, 1) == 2).then_some(()));
    // The first hundred of these take offsets that the ingest has passed.
    events.send(1_000..1_200);
    ingest.signal(Signal::CONT);
    for output in [ingest.wait(), events.ingest("--until-end").wait()] {
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert_has(output.stderr.lines().last().unwrap(), &["--accept-gaps"]);
    }
    inserted(&mut events.ingest("--until-end --accept-gaps"));
    assert_eq!(events.found(1_000..1_200), 200);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_recreated_topic_makes_no_ingest_skip_events() {
    let events = Events::on(&BROKERS, &[]);
    let (kafka, topic) = (events.cluster.kafka(), &events.cluster.topic);
    // The ingest is to stay in its group while it is frozen.
    std::fs::write(events.cluster.path("quick"), "session.timeout.ms=120000").unwrap();
    let mut ingest = events.ingest("");
    events.send(0..100);
    events.wait_for_keys(0..100);
    ingest.freeze();
    kafka.delete_topic(topic);
    kafka.create_on(topic, &[&BROKERS], &[]);
    events.send(1_000..1_200);
    ingest.signal(Signal::CONT);
    events.wait_for_keys(1_000..1_200);
}
