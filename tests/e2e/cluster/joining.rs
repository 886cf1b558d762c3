//! A replica's start: snapshots, and logs that cannot be trusted.

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::{Backend, Cluster, SPEC, client, count, lines};
use crate::support::{PATIENCE, Server, assert_has, wait_for};

const STORE: &str = "--snapshot-store snapshots";

impl Cluster {
    /// The paths in the store that end so, the oldest first.
    fn objects(&self, ending: &str) -> Vec<String> {
        let entries = std::fs::read_dir(self.path("snapshots")).unwrap();
        let mut paths: Vec<_> =
            entries.map(|it| it.unwrap().path().display().to_string()).collect();
        paths.retain(|path| path.ends_with(ending));
        paths.sort();
        paths
    }

    /// Removes all that is in partition 0 now. A mock broker keeps only its last 5 MiB.
    pub(super) async fn trim(&self, server: &Server) {
        server.cli("create filler --capacity 10 --no-grow").ok();
        let ids: Vec<u64> = (0..800_000).collect();
        let end = server.metric("bloomgate_replica_offset").unwrap();
        client(server).await.insert("filler", "", &ids).await.unwrap();
        if let Backend::Kafka(kafka) = &self.backend {
            kafka.delete_records(&self.topic, end as i64);
        }
    }

    pub(super) fn record(&self, offset: i64) -> Vec<u8> {
        self.first_record_from(offset).1
    }

    /// With its own offset, which is later if the log has a hole.
    pub(super) fn first_record_from(&self, offset: i64) -> (i64, Vec<u8>) {
        let consumer: BaseConsumer = self.config().set("group.id", "test").create().unwrap();
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, 0, Offset::Offset(offset)).unwrap();
        consumer.assign(&list).unwrap();
        wait_for("a record", || {
            let record = consumer.poll(std::time::Duration::from_millis(100))?.ok()?;
            Some((record.offset(), record.payload()?.into()))
        })
    }
}

fn flip_a_byte(path: &str) {
    let mut bytes = std::fs::read(path).unwrap();
    let place = bytes.len() / 2;
    bytes[place] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_joins_from_the_newest_snapshot_that_is_whole_and_old_ones_go() {
    let cluster = Cluster::new(1);
    let first = cluster.start(0, STORE);
    first.cli(&format!("create f {SPEC}")).ok();
    std::fs::write(
        cluster.path("snapshots/partition-0-00000000000000000000-0.filters"),
        "unfinished",
    )
    .unwrap();
    for round in 0..5 {
        first.pipe("add f", lines(10 * round..10 * round + 10)).ok();
        first.cli("snapshot").ok();
    }
    first.cli("clear f").ok();
    first.pipe("add f", lines(40..60)).ok();
    let (manifests, filters) = (cluster.objects(".manifest"), cluster.objects(".filters"));
    assert_eq!((manifests.len(), filters.len(), cluster.objects("").len()), (3, 3, 6));

    for (damaged, expected) in [(None, 2), (Some(&filters[2]), 1), (Some(&manifests[1]), 0)] {
        damaged.inspect(|path| flip_a_byte(path));
        let mut joiner = cluster.start(0, STORE);
        let loaded = joiner.process.wait_for_log("a snapshot was loaded");
        assert_has(&manifests[expected], &[loaded["snapshot"].as_str().unwrap()]);
        assert_eq!((count(&joiner, "", 40..60).await, count(&joiner, "", 0..100).await), (20, 20));
    }
    cluster.start(0, "").cli("snapshot").says(1, &["no snapshot_store"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn snapshots_taken_during_rebuilds_and_inserts_give_a_joiner_every_key() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, STORE);
    servers[0].cli(&format!("create f {SPEC}")).ok();
    servers[0].cli("create g --like f").ok();
    let [one, two] = [client(&servers[0]).await, client(&servers[1]).await];
    // A snapshot within an upload lacks its first chunks, so a joiner must go back for them.
    for round in 0_u64.. {
        assert!(round < 49, "no snapshot fell within an upload");
        one.insert("g", "", &[2 * round]).await.unwrap();
        let inserting = [2 * round + 1];
        let snapshot = async {
            for _ in 0..round % 3 {
                two.list().await?;
            }
            two.snapshot().await
        };
        let merging = one.merge("f", bloomgate::filter::MergeOp::Union, &["g"]);
        tokio::try_join!(merging, snapshot, two.insert("f", "", &inserting)).unwrap();
        let joiner = cluster.start(0, STORE);
        assert_eq!(count(&joiner, "", 0..100).await as u64, 2 * round + 2);
        if joiner.process.stderr().contains("read from the log again") {
            return;
        }
    }
}

#[test]
fn replicas_take_snapshots_by_the_clock_even_if_nothing_changes() {
    let cluster = Cluster::new(1);
    let server = cluster.start(0, &format!("{STORE} --snapshot-every 1s"));
    wait_for("snapshots", || {
        server.metric("bloomgate_snapshots_total").filter(|&taken| taken >= 2.0)
    });
    assert!(cluster.objects(".manifest").len() >= 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_retention_has_cut_is_refused_until_a_snapshot_bridges_the_gap() {
    let cluster = Cluster::new(1);
    let survivor = cluster.start(0, STORE);
    survivor.cli(&format!("create f {SPEC}")).ok();
    survivor.cli("add f 1").ok();
    survivor.cli("snapshot").ok();
    cluster.trim(&survivor).await;
    cluster
        .refused(0, "")
        .says(1, &["record 0 of partition 0", "there is no snapshot", "Ways back"]);
    cluster.refused(0, STORE).says(1, &["is gone", "the newest snapshot ends there"]);
    std::fs::write(cluster.path("source"), "1").unwrap();
    let rebuild = survivor.cli(&format!("rebuild f {} --source-lag 1h", cluster.path("source")));
    assert_has(&rebuild.stderr, &["the log reaches back only", "retention.ms"]);

    survivor.cli("snapshot").ok();
    assert_eq!(count(&cluster.start(0, STORE), "", 0..9).await, 1);
    cluster.refused(0, "--partition 1/2").says(1, &["with 1 partitions"]);
}

#[test]
fn a_topic_that_was_recreated_or_is_not_ours_is_refused() {
    let (old, new) = (Cluster::new(1), Cluster::new(1));
    let mut survivor = old.start(0, STORE);
    survivor.cli(&format!("create f {SPEC}")).ok();
    survivor.cli("snapshot").ok();
    let old_store = format!("--snapshot-store {}", old.path("snapshots"));
    new.refused(0, &old_store).says(1, &["it was recreated"]);
    let _founder = new.start(0, "");
    new.refused(0, &old_store).says(1, &["it was recreated"]);

    for (first_record, expected) in
        [(old.record(1), "recreated under running"), (b"{}".into(), "topic of its own")]
    {
        let other = Cluster::new(1);
        other.produce(&first_record);
        other.refused(0, "").says(1, &[expected]);
    }

    old.produce(b"someone's mistake");
    survivor.cli("add f a").ok();
    old.produce(&new.record(1));
    assert_has(
        survivor.process.wait_for_log("the replica has lost its log")["reason"].as_str().unwrap(),
        &["another cluster"],
    );
    survivor.cli("check f a").says(1, &["the topic was recreated"]);
    assert_eq!(
        (survivor.get("/readyz").0, survivor.metric("bloomgate_replica_log_lost")),
        (503, Some(1.0))
    );
}

#[test]
fn a_copy_of_the_log_at_other_offsets_is_refused() {
    let (original, copy) = (Cluster::new(1), Cluster::new(1));
    let server = original.start(0, STORE);
    server.cli("snapshot").ok();
    let end = server.metric("bloomgate_replica_offset").unwrap();
    let genesis = original.record(0);
    copy.produce(&genesis);
    let store = format!("--snapshot-store {}", original.path("snapshots"));
    copy.refused(0, &store).says(1, &["does not follow the snapshot"]);
    (0..end as usize).for_each(|_| copy.produce(&genesis));
    copy.refused(0, &store).says(1, &["does not follow the snapshot"]);
}

#[test]
fn a_damaged_record_or_a_missing_topic_is_refused() {
    let cluster = Cluster::new(1);
    cluster.refused(0, "--kafka-topic typo").says(1, &["typo does not exist"]);
    let server = cluster.start(0, "");
    let mut record = cluster.record(1);
    record[20] ^= 1;
    cluster.produce(&record);
    wait_for("it to give up", || (server.get("/readyz").0 == 503).then_some(()));
    cluster.refused(0, "").says(1, &["is damaged: its checksum"]);
}

/// A transaction's marker leaves a hole in the offsets, as compaction does.
#[test]
fn a_hole_in_the_offsets_is_refused() {
    let cluster = Cluster::new(1);
    // The mock's markers have no valid checksum.
    std::fs::write(cluster.path("properties"), "check.crcs=false").unwrap();
    let flags = "--kafka-properties properties";
    let mut server = cluster.start(0, flags);
    let producer: BaseProducer = cluster.config().set("transactional.id", "test").create().unwrap();
    producer.init_transactions(PATIENCE).and_then(|()| producer.begin_transaction()).unwrap();
    producer.send(BaseRecord::<(), _>::to(&cluster.topic).partition(0).payload("other")).unwrap();
    producer.commit_transaction(PATIENCE).unwrap();
    server.process.wait_for_log("the replica has lost its log");
    server.cli("check f a").says(1, &["is missing", "compacted"]);
    cluster.refused(0, flags).says(1, &["is missing", "compacted"]);
}
