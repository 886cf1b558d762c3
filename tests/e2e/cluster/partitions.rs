//! Filters that are divided among servers.

mod frozen;

use bloomgate::client::{Batch, Client, ErrorKind, Rows};
use futures_util::stream;
use rustix::process::Signal;
use tonic::{Code, Request};

use super::{Cluster, SPEC, client, count, lines, past_stalls};
use crate::grpc::{Grpc, ids, next, refused, text};
use crate::proto::{
    ContainsRequest, ContainsStreamRequest, GetTopologyRequest, InsertStreamRequest,
    ListFiltersRequest,
};
use crate::support::{PATIENCE, Server, assert_has, run, wait_for, words};

/// Of two partitions, these scopes are in the first and in the second.
pub(super) const SCOPES: [&str; 2] = ["user-0", "user-1"];

fn serve(partitions: u32) -> (Cluster, Vec<Server>) {
    let cluster = Cluster::new(partitions);
    let servers = cluster.start_all(1, "");
    servers[1].cli(&format!("create f {SPEC}")).ok();
    (cluster, servers)
}

fn held(server: &Server) -> f64 {
    server.metric(r#"bloomgate_filter_keys_inserted_total{filter="f"}"#).unwrap()
}

#[tokio::test]
async fn any_server_takes_any_keys_and_each_holds_only_its_share() {
    let (_cluster, servers) = serve(3);
    let one = client(&servers[0]).await;
    let evens: Vec<u64> = (0..600).step_by(2).collect();
    let reply = one.insert("f", "", &evens).await.unwrap();
    assert_eq!((reply.token.split(',').count(), reply.maybe_present_before), (3, vec![false; 300]));
    assert!(servers.iter().map(held).all(|keys| (70.0..130.0).contains(&keys)));

    let scopes: Vec<_> = (0..30).map(|nth| format!("user-{nth}")).collect();
    let batches: Vec<_> = scopes
        .iter()
        .map(|scope| Batch::new(scope, &["a"]))
        .chain([Batch::new("", &["1x", "2", "3x", "4"])])
        .collect();
    let replies = client(&servers[1]).await.insert_many("f", &batches).await.unwrap();
    assert_eq!(replies[30].maybe_present_before, [false, true, false, true]);
    let mut rows = Rows::default();
    scopes.iter().for_each(|scope| rows.push(scope, "b", None));
    assert_eq!(client(&servers[2]).await.insert_rows("f", rows).await.unwrap().inserted, 30);

    let spelled: Vec<_> = (0..600).map(|id| id.to_string()).collect();
    for server in &servers {
        let client = client(server).await;
        let answers = past_stalls(|| client.contains_after("f", "", &spelled, &reply.token)).await;
        assert_eq!(answers, [true, false].repeat(300));
        for scope in &scopes {
            assert_eq!(
                past_stalls(|| client.contains("f", scope, &["a", "b", "c"])).await,
                [true, true, false]
            );
        }
    }
    let info = one.info("f").await.unwrap();
    assert_eq!(info.spec.unwrap().capacity, 20_001);
    let shares: f64 = servers.iter().map(|it| it.metric("bloomgate_memory_bytes").unwrap()).sum();
    let stats = info.stats.unwrap();
    assert!(
        stats.memory_bytes as f64 == shares && (355..370).contains(&stats.estimated_keys),
        "{stats:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn info_and_list_show_the_worst_share_when_scopes_are_uneven() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, "");
    servers[0].cli("create f --capacity 2000 --no-grow --seed 1").ok();
    let (client, keys) = (client(&servers[0]).await, Vec::from_iter(0..22_000_u64));
    client.insert("f", SCOPES[1], &keys[..2_000]).await.unwrap();
    let answers = past_stalls(|| client.contains("f", SCOPES[1], &keys[2_000..])).await;
    let measured = answers.iter().filter(|&&maybe| maybe).count() as f64 / 20_000.0;
    assert!(measured > 0.05, "{measured}");

    let is_near = |rate: &serde_json::Value| {
        rate.as_f64().is_some_and(|rate| (0.8..1.25).contains(&(rate / measured)))
    };
    let info = servers[0].cli("info f --json").json();
    for shown in [&info, &servers[0].cli("list --json").json()[0]] {
        assert!(is_near(&shown["estimated_false_positive_rate"]), "{measured}: {shown}");
        assert!((1.7..2.1).contains(&shown["fullest_share_load"].as_f64().unwrap()), "{shown}");
        assert_eq!(shown["fill"], info["segments"].as_array().unwrap().last().unwrap()["fill"]);
    }
    assert_has(&servers[0].cli("info f").ok(), &["fullest share"]);
    // Samples from before the insert pull it down for a while. A mean would stay under half.
    wait_for("the sampled rate", || {
        let sampled = &servers[0].cli("info f --json").json()["sampled"];
        sampled["false_positive_rate"].as_f64().filter(|&rate| rate > 0.6 * measured)
    });
}

#[tokio::test]
async fn streams_keep_their_order_across_partitions_and_a_bad_batch_changes_nothing() {
    let (_cluster, servers) = serve(2);
    let grpc = Grpc::connect(&servers[0]).await;
    let batches = || [text(SCOPES[1], &["a"]), text(SCOPES[0], &["a", "b"]), ids(0..9)];
    let requests = stream::iter(batches().map(InsertStreamRequest::from));
    let mut acks = grpc.filters().insert_stream(requests).await.unwrap();
    for keys in [1, 2, 9] {
        assert_eq!(next(&mut acks).await.unwrap().unwrap().maybe_present_before, vec![false; keys]);
    }
    let requests = stream::iter(batches().map(ContainsStreamRequest::from));
    let mut answers = grpc.filters().contains_stream(requests).await.unwrap();
    for keys in [1, 2, 9] {
        assert_eq!(next(&mut answers).await.unwrap().unwrap().maybe_present, vec![true; keys]);
    }

    let mut rows = Rows::default();
    rows.push(SCOPES[1], "late", None);
    rows.push(SCOPES[0], "late", Some(std::time::UNIX_EPOCH));
    let error = client(&servers[0]).await.insert_rows("f", rows).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidArgument);
    assert_eq!(servers.iter().map(held).sum::<f64>(), 12.0);
}

#[tokio::test]
async fn a_server_never_answers_for_keys_that_it_does_not_hold() {
    let (_cluster, mut servers) = serve(2);
    let grpc = Grpc::connect(&servers[0]).await;
    let id = grpc.admin().get_topology(GetTopologyRequest {}).await.unwrap().get_ref().cluster;
    let addressed = async |grpc: &Grpc, to: String, scope| {
        let mut request = Request::new(ContainsRequest::from(text(scope, &["a"])));
        request.metadata_mut().insert("bloomgate-for", to.parse().unwrap());
        grpc.filters().contains(request).await
    };
    addressed(&grpc, format!("{id:x}"), SCOPES[1]).await.unwrap();
    addressed(&grpc, format!("{id:x}/0"), SCOPES[0]).await.unwrap();
    refused(
        addressed(&grpc, format!("{id:x}/0"), SCOPES[1]).await,
        Code::Unavailable,
        &["does not hold"],
    );
    let single = Server::in_memory();
    for (grpc, to) in [
        (&grpc, format!("{id:x}/1")),
        (&grpc, "1".into()),
        (&Grpc::connect(&single).await, format!("{id:x}")),
    ] {
        refused(addressed(grpc, to, SCOPES[0]).await, Code::Unavailable, &["another cluster"]);
    }

    servers[1].stop(Signal::KILL);
    grpc.contains(text(SCOPES[0], &["a"])).await.unwrap();
    refused(grpc.contains(text(SCOPES[1], &["a"])).await, Code::Unavailable, &["partition 1"]);
    refused(grpc.contains(ids(0..9)).await, Code::Unavailable, &["partition 1"]);
    refused(grpc.insert(ids(0..9)).await, Code::Unavailable, &["partition 1"]);
}

#[tokio::test]
async fn a_peer_that_retires_its_connections_fails_no_forwarded_call() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, "--max-connection-age 1s");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let client = Client::builder(&servers[0].address)
        .route_directly(false)
        .retries(0)
        .connect()
        .await
        .unwrap();
    let caller = async |_| loop {
        // The test's own connection is retired too.
        let error = client.insert("f", SCOPES[1], &["a"]).await.err();
        assert!(error.as_ref().is_none_or(|it| it.kind() == ErrorKind::Unreachable), "{error:?}");
    };
    let three_ages = async {
        for _ in 0..3 {
            crate::raw::Raw::connect(&servers[1].address).await.closed().await;
        }
    };
    tokio::select! { () = three_ages => {}, _ = futures_util::future::join_all((0..8).map(caller)) => {} }
    assert!(held(&servers[1]) > 0.0);
}

#[tokio::test]
async fn the_client_goes_straight_to_the_partition() {
    let (_cluster, servers) = serve(2);
    let client = Client::connect(&servers[0].address).await.unwrap();
    let forwarded =
        || servers.iter().map(|it| it.metric("bloomgate_forwarded_total").unwrap()).sum::<f64>();
    let without_forwarding = async {
        loop {
            let before = forwarded();
            let token = client.insert("f", "", &[1_u64, 2, 3, 4, 5, 6, 7, 8]).await.unwrap().token;
            client.insert("f", SCOPES[1], &["a"]).await.unwrap();
            let answers =
                client.contains_after("f", "", &[0_u64, 1, 2, 3, 4, 5, 6, 7, 8, 9], &token).await;
            assert_eq!(answers.unwrap(), [&[false][..], &[true; 8], &[false]].concat());
            if forwarded() == before {
                return assert!(token.starts_with("0:") && token.contains(",1:"), "{token}");
            }
        }
    };
    tokio::time::timeout(PATIENCE, without_forwarding).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn whole_filters_are_exported_restored_merged_and_rebuilt_through_any_server() {
    let (cluster, servers) = serve(2);
    let [one, two] = &servers[..] else { unreachable!() };
    let [export, plain, source] = ["export", "plain", "source"].map(|name| cluster.path(name));
    one.pipe("add f", lines(0..100)).ok();
    two.cli(&format!("export f {export}")).ok();
    one.cli("clear f").ok();
    assert_eq!(count(two, "", 0..500).await, 0);

    let whole = std::fs::read(&export).unwrap();
    let mut damaged = whole.clone();
    damaged[whole.len() - 100] ^= 1;
    for bad in [&damaged[..], &whole[..whole.len() - 1], &[&whole[..], b"x"].concat()] {
        assert_eq!(one.pipe("restore f - --replace", bad).status.code(), Some(1));
        assert_eq!(count(two, "", 0..500).await, 0);
    }
    one.cli(&format!("restore f {export} --replace")).ok();
    assert_eq!(count(two, "", 0..500).await, 100);

    two.cli("create g --like f").ok();
    two.pipe("add g", lines(100..200)).ok();
    one.cli("merge f g --op union").ok();
    assert_eq!(count(two, "", 0..500).await, 200);

    std::fs::write(&source, lines(1000..1200)).unwrap();
    assert_has(&two.cli(&format!("rebuild f {source}")).stderr, &["partition", "check the item"]);
    // The first refusal ends the call, perhaps before the other partition's.
    let is_over = || one.cli("info f --json").json()["rebuild"]["running"].is_null();
    wait_for("both rebuilds to end", || is_over().then_some(()));
    std::fs::write(&source, lines(20..300)).unwrap();
    let rebuilt: serde_json::Value =
        two.cli(&format!("rebuild f {source} --force --json")).stdout.parse().unwrap();
    assert_eq!((&rebuilt["inserted"], count(one, "", 0..500).await), (&280.into(), 280));
    // One row leaves a partition with none, which is no sign of a wrong source.
    one.cli("clear g").ok();
    std::fs::write(&source, "a").unwrap();
    assert!(two.cli(&format!("rebuild g {source}")).status.success());

    let single = Server::in_memory();
    single.cli(&format!("restore f {export}")).says(1, &["cluster of 2 partitions"]);
    single.cli(&format!("create f {SPEC}")).ok();
    single.pipe("add f", lines(400..450)).ok();
    single.cli(&format!("export f {plain}")).ok();
    two.cli(&format!("restore f {plain} --replace")).ok();
    assert_eq!((count(one, "", 400..450).await, count(one, "", 0..500).await), (50, 50));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_one_partition_refuses_rebuilds_none() {
    let (_cluster, servers) = serve(2);
    for scope in SCOPES {
        servers[0].pipe(&format!("add f --scope {scope}"), lines(0..100)).ok();
    }
    let mut rebuild =
        client(&servers[0]).await.begin_rebuild("f", &Default::default()).await.unwrap();
    let mut rows = Rows::default();
    (1..100).for_each(|id| rows.push(SCOPES[0], id.to_string(), None));
    rebuild.send(rows).await.unwrap();
    assert_has(&rebuild.commit().await.unwrap_err().to_string(), &["partition 1", "empty"]);
    let is_over = || servers[0].cli("info f --json").json()["rebuild"]["running"].is_null();
    wait_for("both rebuilds to end", || is_over().then_some(()));
    for scope in SCOPES {
        assert_eq!(count(&servers[0], scope, 0..200).await, 100);
    }
}

/// It holds the ids 0 to 99, and so pins the choice of partition too.
#[tokio::test(flavor = "multi_thread")]
async fn a_partitioned_export_of_format_1_restores_whole() {
    let (_cluster, servers) = serve(2);
    servers[0]
        .pipe("restore f - --replace", include_bytes!("../../golden/v1/partitioned.filter"))
        .ok();
    assert_eq!(
        (count(&servers[1], "", 0..100).await, count(&servers[1], "", 0..500).await),
        (100, 100)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_reached_only_some_partitions_is_mended_by_repeating_it() {
    let (cluster, mut servers) = serve(2);
    servers[1].stop(Signal::KILL);
    servers[0].cli("create a --capacity 100").says(1, &["partition 1"]);
    servers[0].cli("create b --capacity 100").says(1, &["partition 1"]);
    servers[0].cli("drop f").says(1, &["partition 1"]);
    servers[1] = cluster.start(1, "");
    let info = wait_for("partition 1", || {
        Some(servers[0].cli("info a --json")).filter(|it| it.status.success())
    });
    assert_has(&info.stdout, &["partition 1 lacks it"]);
    super::wait_for_peers(&servers[1]);

    let (grpc, mut page_token, mut pages) =
        (Grpc::connect(&servers[1]).await, String::new(), vec![]);
    while pages.is_empty() || !page_token.is_empty() {
        let request = ListFiltersRequest { page_size: 2, page_token };
        let page = grpc.admin().list_filters(request).await.unwrap().into_inner();
        pages.push(
            page.filters
                .iter()
                .map(|it| format!("{} {}", it.name, it.stats.is_some()))
                .collect::<Vec<_>>(),
        );
        page_token = page.next_page_token;
    }
    assert_eq!(pages, [vec!["a false", "b false"], vec!["f false"]]);
    // It must not pass for the old filter, with one share emptied.
    servers[0].cli(&format!("create f {SPEC}")).says(1, &["partition 1", "already exists"]);

    servers[1].cli("create a --capacity 200").says(1, &["already exists"]);
    servers[1].cli("create a --capacity 100").ok();
    servers[1].pipe("add a", lines(0..9)).ok();
    for name in ["b", "f"] {
        servers[0].cli(&format!("drop {name}")).ok();
        servers[1].cli(&format!("drop {name}")).says(1, &["no filter"]);
    }
}

#[test]
fn a_server_with_another_number_of_partitions_is_refused() {
    let cluster = Cluster::new(2);
    let _founder = cluster.start(1, "");
    for share in ["0/1", "0/3", "2/3"] {
        cluster.refused(0, &format!("--partition {share}")).says(1, &["with 2 partitions", share]);
    }
    cluster.refused(0, "--partition 0/9").says(1, &["has 4 partitions", "needs 9"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_partition_builds_its_own_share_of_a_declared_filter() {
    let cluster = Cluster::new(2);
    let config = "[filters.f]\ncapacity = 2000\nfpr = 1e-9\nsource.path = 'source'\nrebuild.source_lag = '0s'";
    std::fs::write(cluster.path("c.toml"), config).unwrap();
    std::fs::write(cluster.path("source"), lines(0..1000)).unwrap();
    let mut servers = cluster.start_all(1, "--config c.toml");
    for server in &mut servers {
        assert!(
            (400..600).contains(&server.process.wait_for_log("rebuilt")["rows"].as_u64().unwrap())
        );
    }
    assert_eq!(count(&servers[0], "", 0..2000).await, 1000);
    // That takes one seed in all shares.
    servers[1].cli("create g --like f").ok();
    servers[1].cli("merge g f --op union").ok();
}

#[test]
fn a_forwarded_call_goes_over_mutual_tls_and_with_the_rights_of_its_caller() {
    let (cluster, site) = (Cluster::new(2), crate::tls::Site::new());
    let folder = site.path().display();
    std::fs::write(cluster.path("auth"), "admin admin-0123456789\nread reader-0123456789").unwrap();
    let flags = format!(
        "--tls-cert {folder}/server.pem --tls-key {folder}/server.key --tls-client-ca {folder}/ours.pem \
         --peer-server-name localhost --auth-file auth"
    );
    let servers = cluster.start_all(1, &flags);
    let cli = |holder: &str, line: &str| {
        let tls = "--ca-cert ours.pem --server-name localhost --client-cert server.pem --client-key server.key";
        let mut command = servers[0].command(&words(&format!("{line} {tls}")));
        run(
            command.current_dir(site.path()).env("BLOOMGATE_TOKEN", format!("{holder}-0123456789")),
            b"",
        )
    };
    cli("reader", "create f --capacity 100").says(1, &["needs the admin role"]);
    cli("admin", "create f --capacity 100").ok();
    cli("admin", &format!("add f --scope {} a", SCOPES[1])).ok();
    assert_eq!(cli("reader", &format!("check f --scope {} a", SCOPES[1])).ok(), "a\tmaybe\n");
    assert_eq!(held(&servers[1]), 1.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_declared_ingest_gives_each_partition_its_own_events() {
    let (cluster, views) = (Cluster::new(2), crate::topic::Topic::new(2));
    std::fs::write(cluster.path("properties"), crate::topic::QUICK).unwrap();
    let config = format!(
        "[filters.f]\ncapacity = 1000\nfpr = 1e-9\n[filters.f.ingest]\nbrokers = '{}'\ntopic = 'views'\n\
         item_column = 'id'\nproperties_file = 'properties'",
        views.brokers()
    );
    std::fs::write(cluster.path("c.toml"), config).unwrap();
    let mut servers = cluster.start_all(1, "--config c.toml");
    views.views(0..300);
    for server in &mut servers {
        let started = server.process.wait_for_log("the ingest starts");
        views.wait_for_commit(started["group"].as_str().unwrap(), 300);
    }
    assert_eq!(count(&servers[0], "", 0..600).await, 300);
    let keys = client(&servers[1]).await.info("f").await.unwrap().stats.unwrap().estimated_keys;
    assert!((280..320).contains(&keys), "{keys}");
}
