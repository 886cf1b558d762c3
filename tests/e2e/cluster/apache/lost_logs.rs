//! Logs that Kafka has cut, compacted, truncated or replaced.

use rustix::process::Signal;

use super::catch_up;
use crate::cluster::kafka::BROKERS;
use crate::cluster::{Cluster, SPEC, count, lines};
use crate::support::{Server, assert_has, wait_for};

const STORE: &str = "--snapshot-store snapshots";
/// Retention and compaction work on whole segments that are no longer written to.
const SHORT_SEGMENTS: (&str, &str) = ("segment.ms", "1000");

/// A replica with snapshots, and a frozen one without. Keys 0 to 99 came before the freeze and the
/// snapshot, and 100 to 199 after them.
fn writer_and_frozen(cluster: &Cluster) -> (Server, Server) {
    let (writer, mut frozen) = (cluster.start(0, STORE), cluster.start(0, ""));
    writer.cli(&format!("create f {SPEC}")).ok();
    writer.pipe("add f", lines(0..100)).ok();
    writer.cli("snapshot").ok();
    catch_up(&frozen);
    frozen.process.freeze();
    // A fetch that is under way may bring the first of these.
    (0..3).for_each(|_| catch_up(&writer));
    writer.pipe("add f", lines(100..200)).ok();
    (writer, frozen)
}

/// Waits until a replica has given up. It fails at once if the replica goes on instead.
#[track_caller]
fn assert_gives_up(server: &Server, reason: &str) {
    wait_for("the replica to give up", || {
        assert!(!server.cli("info f").status.success(), "the replica has gone on with its log");
        (server.metric("bloomgate_replica_log_lost") == Some(1.0)).then_some(())
    });
    server.cli("check f 0").says(1, &[reason, "Ways back"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn retention_stops_the_replicas_that_it_passes_and_no_others() {
    let cluster = Cluster::on(&BROKERS, &[SHORT_SEGMENTS]);
    let (kafka, topic) = (cluster.kafka(), &cluster.topic);
    let (writer, mut frozen) = writer_and_frozen(&cluster);
    let end = kafka.extent(topic).end;
    kafka.configure(topic, &[SHORT_SEGMENTS, ("retention.ms", "15000")]);
    wait_for("retention", || (kafka.extent(topic).start > end).then_some(()));
    kafka.configure(topic, &[]);

    frozen.process.signal(Signal::CONT);
    assert_gives_up(&frozen, "retention has removed it");
    cluster.refused(0, "").says(1, &["is gone", "there is no snapshot"]);
    cluster.refused(0, STORE).says(1, &["is gone", "the newest snapshot ends there"]);
    assert_eq!(count(&writer, "", 0..400).await, 200);
    writer.cli("snapshot").ok();
    assert_eq!(count(&cluster.start(0, STORE), "", 0..400).await, 200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn compaction_stops_writes_and_the_holes_that_it_leaves_are_refused() {
    let cluster = Cluster::on(&BROKERS, &[SHORT_SEGMENTS]);
    let (kafka, topic) = (cluster.kafka(), &cluster.topic);
    let (writer, mut frozen) = writer_and_frozen(&cluster);
    let end = kafka.extent(topic).end;
    // Heartbeats come four a second, so these close the segment that has the last keys.
    wait_for("a new segment", || (kafka.extent(topic).end > end + 12).then_some(()));
    let compact = [("cleanup.policy", "compact"), ("min.cleanable.dirty.ratio", "0")];
    kafka.configure(topic, &compact);
    // Our records have no keys: a compacted topic takes no more of them, and drops those it has.
    wait_for("compaction", || (cluster.first_record_from(0).0 >= end).then_some(()));
    writer.cli("add f a").says(1, &["Kafka"]);

    kafka.configure(topic, &[]);
    frozen.process.signal(Signal::CONT);
    assert_gives_up(&frozen, "compacted");
    for flags in ["", STORE] {
        cluster.refused(0, flags).says(1, &["compacted"]);
    }
    catch_up(&writer);
    assert_eq!(count(&writer, "", 0..400).await, 200);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn the_settings_of_an_unsafe_topic_are_read_and_warned_of() {
    let settings = [("min.insync.replicas", "1"), ("unclean.leader.election.enable", "true")];
    let cluster = Cluster::on(&BROKERS, &settings);
    let server = cluster.start(0, "");
    for problem in ["min.insync.replicas is 1", "election.enable is on", "no snapshots are taken"] {
        wait_for(problem, || server.process.stderr().contains(problem).then_some(()));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn an_unclean_election_stops_the_replicas_that_had_read_what_it_lost() {
    let settings = [("min.insync.replicas", "1"), ("unclean.leader.election.enable", "true")];
    let cluster = Cluster::on(&[1, 2], &settings);
    let (kafka, topic) = (cluster.kafka(), &cluster.topic);
    let (running, mut frozen) = (cluster.start(0, STORE), cluster.start(0, ""));
    running.cli(&format!("create f {SPEC}")).ok();

    // From here on only broker 1 has the records.
    kafka.stop(&[2]);
    catch_up(&running);
    running.pipe("add f", lines(0..100)).ok();
    cluster.produce_many(&cluster.record(1), 5_000);
    running.cli("snapshot").ok();
    catch_up(&frozen);
    frozen.process.freeze();
    let lost_end = kafka.extent(topic).end;
    kafka.kill(&[1]);
    kafka.start(&[2]);
    wait_for("the election", || (kafka.wait_for_in_sync(topic, 1) == 2).then_some(()));

    assert_gives_up(&running, "truncated");
    cluster.refused(0, STORE).says(1, &["does not follow the snapshot"]);

    // The new log gets keys at offsets that the frozen replica has passed, and then outgrows it.
    let unaware = cluster.start(0, "");
    unaware.pipe("add f", lines(100..200)).ok();
    assert!(kafka.extent(topic).end < lost_end);
    cluster.produce_many(&cluster.record(1), lost_end as usize);
    frozen.process.signal(Signal::CONT);
    assert_gives_up(&frozen, "truncated");
    cluster.refused(0, STORE).says(1, &["does not follow the snapshot"]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_recreated_topic_stops_every_replica_of_the_old_one() {
    let cluster = Cluster::on(&BROKERS, &[]);
    let (kafka, topic) = (cluster.kafka(), &cluster.topic);
    let (writer, mut frozen) = writer_and_frozen(&cluster);
    let own_record = cluster.record(1);
    cluster.produce_many(&own_record, 5_000);
    catch_up(&writer);
    kafka.delete_topic(topic);
    kafka.create_on(topic, &[&BROKERS], &[]);
    assert_gives_up(&writer, "recreated");

    // Servers that have not noticed yet write their own cluster's records to the new topic. These
    // take it past the frozen replica, which lacks the last keys of the old one.
    cluster.produce_many(&own_record, 5_000);
    frozen.process.signal(Signal::CONT);
    assert_gives_up(&frozen, "recreated");
    for flags in ["", STORE] {
        assert_has(&cluster.refused(0, flags).stderr, &["recreated"]);
    }
}
