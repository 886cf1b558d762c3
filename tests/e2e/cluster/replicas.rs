//! Several replicas of one partition.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bloomgate::client::{Client, ErrorKind, RebuildOptions, Rows};
use bloomgate::filter::Spec;
use futures_util::future::join_all;
use rustix::process::Signal;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::{Cluster, SPEC, client, count, lines, past_stalls, wait_to_hear};
use crate::grpc::Grpc;
use crate::support::{PATIENCE, Server, assert_has, bloomgate, run, wait_for, words};

fn rows(ids: std::ops::Range<u64>) -> Rows {
    let mut rows = Rows::default();
    ids.for_each(|id| rows.push("", id.to_string(), None));
    rows
}

#[tokio::test]
async fn an_insert_is_on_its_replica_at_once_and_on_any_other_for_its_token() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, "");
    let clients = join_all(servers.iter().map(client)).await;
    clients[0].create("f", &Spec::new(1000).with_false_positive_rate(1e-9)).await.unwrap();
    for id in 0..30_u64 {
        let [writer, other] = [1, 0].map(|offset| &clients[(id as usize + offset) % 2]);
        let token = writer.insert("f", "u", &[id]).await.unwrap().token;
        let keys = [id, id + 1];
        let (own, theirs) = tokio::join!(
            writer.contains("f", "u", &keys),
            past_stalls(|| other.contains_after("f", "u", &keys, &token))
        );
        assert_eq!([own.unwrap(), theirs], [[true, false]; 2]);
    }

    let token = clients[0].insert("f", "", &[0_u64]).await.unwrap().token;
    let (log, position) = token.split_once('-').unwrap();
    for unreached in [format!("{log}-{position}000"), format!("1-{position}"), format!("0:{token}")]
    {
        let error = clients[1].contains_after("f", "", &[0_u64], &unreached).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
    }
    assert!(std::fs::read_dir(cluster.folder.path()).unwrap().next().is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_change_sent_to_one_replica_reaches_all_and_one_that_joins_later() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, "");
    let [one, two] = &servers[..] else { unreachable!() };
    let all_have = async |ids: std::ops::Range<u64>| {
        for server in &servers {
            assert_eq!(count(server, "", ids.clone()).await, ids.clone().count());
            assert_eq!(count(server, "", 0..1000).await, ids.clone().count());
        }
    };
    one.cli(&format!("create f {SPEC} --retention 2h")).ok();
    two.pipe("add f", lines(0..100)).ok();
    two.cli("update f --retention 90m").ok();
    assert_eq!(one.cli("info f --json").json()["spec"]["retention_seconds"], 5400.0);
    let export = cluster.path("export");
    one.cli(&format!("export f {export}")).ok();
    all_have(0..100).await;

    one.cli("clear f").ok();
    all_have(0..0).await;
    two.cli(&format!("restore f {export}")).says(1, &["already exists"]);
    two.cli(&format!("restore f {export} --replace")).ok();
    all_have(0..100).await;

    two.cli("create g --like f").ok();
    one.pipe("add g", lines(100..200)).ok();
    two.cli("merge f g --op union").ok();
    all_have(0..200).await;

    std::fs::write(cluster.path("source"), lines(50..300)).unwrap();
    // Forced, since the check's sample depends on the seed.
    assert!(one.cli(&format!("rebuild f {} --force", cluster.path("source"))).status.success());
    all_have(50..300).await;
    two.cli("drop g").ok();
    one.cli("info g").says(1, &["no filter"]);

    let late = cluster.start(0, "");
    assert_eq!((count(&late, "", 50..300).await, count(&late, "", 0..1000).await), (250, 250));
    late.cli("info g").says(1, &["no filter"]);
    assert!(!late.process.stderr().contains("read from the log again"));
}

#[tokio::test]
async fn of_two_creates_at_once_the_same_one_wins_everywhere() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, "");
    let clients = join_all(servers.iter().map(client)).await;
    for name in (0..10).map(|nth| format!("f{nth}")) {
        let specs = [Spec::new(100), Spec::new(200)];
        let created =
            join_all(clients.iter().zip(&specs).map(|(it, spec)| it.create(&name, spec))).await;
        let (won, lost): (Vec<_>, Vec<_>) = created.into_iter().partition(Result::is_ok);
        assert_eq!(
            (won.len(), lost[0].as_ref().unwrap_err().kind()),
            (1, ErrorKind::AlreadyExists)
        );
        for client in &clients {
            assert_eq!(client.info(&name).await.unwrap().spec, won[0].as_ref().unwrap().info.spec);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rebuilds_lose_no_insert_that_another_replica_takes_meanwhile() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let (rebuilder, writer) = (client(&servers[0]).await, client(&servers[1]).await);
    writer.insert("f", "old", &[1_u64]).await.unwrap();
    let (acknowledged, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let writing = async {
        while !is_over.load(Relaxed) {
            let ids: Vec<_> = (0..8).map(|offset| [acknowledged.load(Relaxed) + offset]).collect();
            join_all(ids.iter().map(|id| async { writer.insert("f", "new", id).await.unwrap() }))
                .await;
            acknowledged.fetch_add(8, Relaxed);
        }
    };
    let rebuilding = async {
        let mut options = RebuildOptions::default();
        (options.force, options.source_lag) = (true, Duration::from_secs(3600));
        for _ in 0..5 {
            let mut rebuild = rebuilder.begin_rebuild("f", &options).await.unwrap();
            rebuild.send(rows(0..100)).await.unwrap();
            assert!(rebuild.commit().await.unwrap().replayed > 0);
            let until = acknowledged.load(Relaxed);
            for server in &servers {
                assert_eq!(count(server, "new", 0..until).await as u64, until);
                assert_eq!(count(server, "", 0..200).await + count(server, "old", 0..9).await, 101);
            }
        }
        is_over.store(true, Relaxed);
    };
    tokio::join!(writing, rebuilding);
}

#[tokio::test]
async fn a_clear_or_a_cancel_on_one_replica_ends_a_rebuild_on_another() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let (one, two) = (client(&servers[0]).await, client(&servers[1]).await);
    for cause in ["cleared", "cancelled"] {
        let mut rebuild = one.begin_rebuild("f", &RebuildOptions::default()).await.unwrap();
        rebuild.send(rows(0..10)).await.unwrap();
        match cause {
            "cleared" => drop(two.clear("f").await.unwrap()),
            _ => drop(two.cancel_rebuild("f").await.unwrap()),
        }
        assert_has(&rebuild.commit().await.unwrap_err().to_string(), &[cause]);
        assert_eq!(count(&servers[0], "", 0..10).await + count(&servers[1], "", 0..10).await, 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_replica_builds_a_declared_filter_for_itself_and_keeps_the_inserts() {
    let cluster = Cluster::new(1);
    let config = "[kafka]\nclient.id = 'test'\n[filters.f]\ncapacity = 1000\nfpr = 1e-9\n\
        source.path = 'source'\nrebuild.source_lag = '1h'";
    std::fs::write(cluster.path("c.toml"), config).unwrap();
    let first = cluster.start(0, "--config c.toml");
    first.pipe("add f", lines(100..110)).ok();
    first.cli("check f 100").says(1, &["first build"]);
    std::fs::write(cluster.path("source.new"), lines(0..100)).unwrap();
    std::fs::rename(cluster.path("source.new"), cluster.path("source")).unwrap();

    for mut server in [first, cluster.start(0, "--config c.toml")] {
        server.process.wait_for_log("rebuilt");
        assert_eq!(count(&server, "", 0..200).await, 110);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_declared_retention_reaches_all_replicas_and_a_replayed_clear_is_no_build() {
    let cluster = Cluster::new(1);
    let plain = cluster.start(0, "");
    plain.cli(&format!("create f {SPEC} --retention 1h")).ok();
    let config = "[filters.f]\ncapacity = 20000\nfpr = 1e-9\nretention = '2h'\n\
        source.path = 'source'\nrebuild.source_lag = '0s'";
    std::fs::write(cluster.path("c.toml"), config).unwrap();
    std::fs::write(cluster.path("source"), lines(0..100)).unwrap();
    cluster.start(0, "--config c.toml").process.wait_for_log("rebuilt");
    assert_eq!(plain.cli("info f --json").json()["spec"]["retention_seconds"], 7200.0);
    assert_eq!(count(&plain, "", 0..200).await, 100);

    plain.cli("clear f").ok();
    std::fs::remove_file(cluster.path("source")).unwrap();
    cluster.start(0, "--config c.toml").cli("check f 1").says(1, &["first build"]);
}

#[tokio::test]
async fn a_replica_without_room_for_a_filter_refuses_that_one_alone() {
    let cluster = Cluster::new(1);
    let (large, small) =
        (cluster.start(0, ""), cluster.start(0, "--max-memory 1MiB --snapshot-store s"));
    small.cli("create big --capacity 10M").says(1, &["budget"]);
    large.cli("create big --capacity 10M").ok();
    large.cli("add big a").ok();
    large.cli(&format!("create f {SPEC}")).ok();
    small.cli("add f 1").ok();
    for refused in ["check big a", "add big b", "create big --capacity 10M"] {
        small.cli(refused).says(1, &["could not follow", "budget"]);
    }
    small.cli("snapshot").says(1, &["\"big\" is unavailable", "takes no snapshots"]);
    let mut health = HealthClient::new(Grpc::connect(&small).await.0);
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    let mut wait_until = async |expected| {
        let next = async { while watch.message().await.unwrap().unwrap().status() != expected {} };
        tokio::time::timeout(PATIENCE, next).await.unwrap();
    };
    assert_eq!(small.get("/readyz").0, 503);
    wait_until(ServingStatus::NotServing).await;
    small.cli("drop big").ok();
    assert_eq!(small.get("/readyz").0, 200);
    wait_until(ServingStatus::Serving).await;
    large.cli("info big").says(1, &["no filter"]);
    assert_eq!(count(&small, "", 0..9).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn administration_passes_over_replicas_that_have_lost_a_filter_unless_all_have() {
    let cluster = Cluster::new(2);
    let (front, mut large) = (cluster.start(0, ""), cluster.start(1, ""));
    wait_for("the create", || {
        front.cli("create big --capacity 10M").status.success().then_some(())
    });
    let small = [(); 3].map(|()| cluster.start(1, "--max-memory 1MiB"));
    for server in &small {
        wait_to_hear(&front, server).await;
    }
    front.cli("update big --no-grow").ok();
    large.stop(Signal::TERM);
    front.cli("drop big").ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_fails_no_check_and_loses_no_key() {
    let cluster = Cluster::new(2);
    let mut servers = cluster.start_all(2, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let addresses: Vec<_> = servers.iter().map(|server| server.address.clone()).collect();
    let client = Client::connect(&addresses.join(",")).await.unwrap();
    let (done, is_over) =
        (Arc::new([0, 0, 0].map(AtomicU64::new)), Arc::new(AtomicBool::new(false)));
    let worker = |nth: usize| {
        let (client, done, is_over) = (client.clone(), Arc::clone(&done), Arc::clone(&is_over));
        tokio::spawn(async move {
            while !is_over.load(Relaxed) {
                // No scope, so that each call is for both partitions.
                let first = 1_000_000 * nth as u64 + 4 * done[nth].load(Relaxed);
                let ids: Vec<_> = (first..first + 4).collect();
                let token = client.insert("f", "", &ids).await.unwrap().token;
                assert_eq!(client.contains_after("f", "", &ids, &token).await.unwrap(), [true; 4]);
                done[nth].fetch_add(1, Relaxed);
            }
        })
    };
    let workers = [0, 1, 2].map(worker);
    for nth in 0..servers.len() {
        let before = done[0].load(Relaxed);
        assert!(servers[nth].stop(Signal::TERM).status.success());
        let has_gone_on = || done[0].load(Relaxed) > before + 3 || workers[0].is_finished();
        wait_for("calls without it", || has_gone_on().then_some(()));
        servers[nth] = cluster.start(nth as u32 % 2, &format!("--listen {}", addresses[nth]));
        for (one, other) in servers.iter().flat_map(|it| [(it, &servers[nth]), (&servers[nth], it)])
        {
            wait_to_hear(one, other).await;
        }
    }
    is_over.store(true, Relaxed);
    join_all(workers).await.into_iter().for_each(Result::unwrap);
    for (server, nth) in servers.iter().flat_map(|server| [0, 1, 2].map(|nth| (server, nth))) {
        let (first, keys) = (1_000_000 * nth as u64, 4 * done[nth].load(Relaxed));
        assert_eq!(count(server, "", first..first + keys).await as u64, keys);
    }
}

#[test]
fn settings_that_cannot_work_are_refused_before_kafka_is_called() {
    let serve = |flags: &str| run(bloomgate(&["serve"]).args(words(flags)), b"");
    serve("--kafka-brokers localhost:1").says(2, &["without kafka_topic"]);
    serve("--in-memory --partition 1/2").says(2, &["need kafka_brokers"]);
    serve("--partition 2/2").says(2, &["I/N"]);
    serve("--max-staleness 1ms").says(2, &["from 100ms"]);
    serve("--advertise host").says(2, &["HOST:PORT"]);
    serve("--kafka-topic a/b").says(2, &["ASCII letters"]);

    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("c.toml");
    std::fs::write(&config, "[kafka]\nacks = 1\n'sasl.pasword' = 'hunter2'").unwrap();
    let output = serve(&format!("--config {} --check", config.display()));
    assert_has(&output.stderr, &[":2: kafka.acks", "set by bloomgate", ":3:", "not a property"]);
    assert!(!output.stderr.contains("hunter2"));
    assert_eq!(Server::in_memory().metric("bloomgate_replica_offset"), None);
}
