//! With other programs and real data. `.ci/full/cluster` runs these.

use std::collections::BTreeMap;
use std::net::TcpStream;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rustix::process::Signal;

use super::{Cluster, SPEC, client, count, lines};
use crate::support::{PATIENCE, Process, Server, wait_for, words};
use crate::weed;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SeaweedFS"]
async fn a_replica_joins_from_a_snapshot_in_s3() {
    let (cluster, folder, ports) =
        (Cluster::new(1), tempfile::tempdir().unwrap(), weed::free_ports());
    let mut store = weed::command(folder.path(), ports, &["Admin"]);
    let _store = Process::spawn(store.stderr(std::process::Stdio::null()));
    let flags = format!(
        "--snapshot-store s3://logs/cluster --snapshot-store-option endpoint=http://127.0.0.1:{} \
         --snapshot-store-option allow_http=true --snapshot-store-option access_key_id=test-key \
         --snapshot-store-option secret_access_key=test-secret",
        ports[0]
    );
    wait_for("the store", || TcpStream::connect(("127.0.0.1", ports[0])).ok());
    crate::seaweedfs::put(ports[1], "other", "This makes the bucket.");

    let mut first = cluster.start(0, &flags);
    first.cli(&format!("create f {SPEC}")).ok();
    // Large enough for an upload in parts.
    first.cli("create large --capacity 30M").ok();
    first.pipe("add f", lines(0..500)).ok();
    wait_for("a snapshot", || first.cli("snapshot").status.success().then_some(()));
    first.pipe("add f", lines(500..1000)).ok();
    first.stop(Signal::KILL);

    let mut joiner = cluster.start(0, &flags);
    assert_eq!(joiner.process.wait_for_log("a snapshot was loaded")["filters"], 2);
    assert_eq!(
        (count(&joiner, "", 0..1000).await, count(&joiner, "", 0..2000).await),
        (1000, 1000)
    );
    let wrong = cluster.refused(0, &flags.replace("test-secret", "wrong-secret"));
    wrong.says(1, &["cannot list the snapshots"]);
    assert!(!wrong.stderr.contains("wrong-secret"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs ratings.dat of MovieTweetings, named by BLOOMGATE_TEST_RATINGS"]
async fn real_views_reach_every_replica_though_the_ingest_is_killed_twice() {
    let ratings =
        std::fs::read_to_string(std::env::var("BLOOMGATE_TEST_RATINGS").unwrap()).unwrap();
    let views: Vec<Vec<_>> = ratings.lines().map(|line| line.split("::").collect()).collect();
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(2, "");
    servers[0].cli("create f --capacity 100K --fpr 1e-6").ok();
    let topic = format!("{}-views", cluster.topic);
    cluster.create_topic(&topic, 3);
    let properties = "session.timeout.ms=6000\nheartbeat.interval.ms=1000";
    std::fs::write(cluster.path("properties"), properties).unwrap();
    let ingest = format!(
        "ingest f --json --kafka-brokers {} --topic {topic} --group {topic} --kafka-properties {} \
         --scope-column user --item-column movie --time-column at",
        cluster.brokers,
        cluster.path("properties"),
    );
    let inserted = |server: &Server| server.metric("bloomgate_keys_inserted_total").unwrap();
    let all_inserted = || servers.iter().map(inserted).sum::<f64>();

    let producer: BaseProducer = cluster.config().create().unwrap();
    for (round, third) in views.chunks(views.len().div_ceil(3)).enumerate() {
        for view in third {
            let event =
                format!(r#"{{"user": {}, "movie": "{}", "at": {}}}"#, view[0], view[1], view[3]);
            producer.send(BaseRecord::to(&topic).key(view[0]).payload(&event)).unwrap();
        }
        producer.flush(5 * PATIENCE).unwrap();
        let (before, mut command) = (all_inserted(), servers[round].command(&words(&ingest)));
        let mut ingest = Process::spawn(command.args((round == 2).then_some("--until-end")));
        wait_for("some inserts", || (all_inserted() > before + 5_000.0).then_some(()));
        if round < 2 {
            ingest.signal(Signal::KILL);
        }
        // It may take longer than any one wait, as long as it gets on.
        while ingest.is_running() {
            let before = all_inserted();
            wait_for("the ingest", || {
                (all_inserted() > before || !ingest.is_running()).then_some(())
            });
        }
        assert_eq!(ingest.wait().status.success(), round == 2);
        println!("{} inserts after run {round}", all_inserted());
    }

    let mut by_user = BTreeMap::<_, Vec<_>>::new();
    views.iter().for_each(|view| by_user.entry(view[0]).or_default().push(view[1]));
    for server in &servers {
        let client = client(server).await;
        client.info("f").await.unwrap();
        for (user, movies) in &by_user {
            assert_eq!(
                client.contains("f", user, movies).await.unwrap(),
                vec![true; movies.len()],
                "{user}"
            );
        }
        assert!(server.metric("bloomgate_keys_checked_total") > Some(0.4 * views.len() as f64));
    }
    println!("all {} views were found through each of {} servers", views.len(), servers.len());
}
