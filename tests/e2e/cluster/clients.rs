//! Which replica the Rust client calls, and what a replica tells a caller with few rights.

use bloomgate::client::{Client, Error, ErrorKind};
use rustix::process::Signal;

use super::Cluster;
use crate::support::{PATIENCE, Server, assert_has, wait_for};

const ADMIN: &str = "admin-0123456789";
const WRITER: &str = "writer-0123456789";

fn calls(server: &Server, method: &str, code: &str) -> f64 {
    let series = format!(r#"bloomgate_requests_total{{method="{method}",code="{code}"}}"#);
    server.metric(&series).unwrap_or(0.0)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_that_no_replica_has_built_moves_no_other_filters_lookups() {
    let cluster = Cluster::new(1);
    let config = "[filters.f]\ncapacity = 100\n[filters.unbuilt]\ncapacity = 100\n\
        source.path = 'none'\nrebuild.source_lag = '0s'";
    std::fs::write(cluster.path("c.toml"), config).unwrap();
    let mut servers = cluster.start_all(2, "--config c.toml");
    let addresses = format!("{},{}", servers[0].address, servers[1].address);
    let client =
        Client::builder(&addresses).route_directly(false).retries(2).connect().await.unwrap();
    for _ in 0..4 {
        let error = client.contains("unbuilt", "", &[1_u64]).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        client.contains("f", "", &[1_u64]).await.unwrap();
    }
    let counts = |code| [0, 1].map(|nth| calls(&servers[nth], "Contains", code));
    assert_eq!((counts("OK"), counts("UNAVAILABLE")), ([4.0, 0.0], [8.0, 4.0]));

    // Nor do the retries stay with a replica that has gone.
    servers[1].stop(Signal::KILL);
    let error = client.contains("unbuilt", "", &[1_u64]).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert_eq!(calls(&servers[0], "Contains", "UNAVAILABLE"), 10.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_whose_token_arrives_late_still_finds_the_other_replicas() {
    let cluster = Cluster::new(1);
    std::fs::write(cluster.path("auth"), format!("admin {ADMIN}")).unwrap();
    let mut servers = cluster.start_all(2, "--auth-file auth");
    let builder = Client::builder(&servers[0].address).retries(u32::MAX).timeout(PATIENCE);
    let client = builder.token(WRITER).connect().await.unwrap();
    let asked = |server, code| (calls(server, "GetTopology", code) > 0.0).then_some(());
    wait_for("a refusal", || asked(&servers[0], "UNAUTHENTICATED"));
    std::fs::write(cluster.path("auth"), format!("admin {WRITER}")).unwrap();
    // The second probe shows that the first has been taken in.
    wait_for("probes", || (calls(&servers[1], "GetTopology", "OK") > 1.0).then_some(()));
    servers[0].stop(Signal::KILL);
    assert_eq!(client.list().await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_foreign_filter_is_refused_alike_whether_or_not_it_exists() {
    let cluster = Cluster::new(1);
    std::fs::write(cluster.path("auth"), format!("admin {ADMIN}\nwrite {WRITER} own")).unwrap();
    std::fs::write(cluster.path("c.toml"), "[filters.there]\ncapacity = 100").unwrap();
    let server = cluster.start(0, "--auth-file auth --config c.toml");
    // From here on it cannot catch up, which a filter that it has not heard of would call for.
    let mut damaged = cluster.record(1);
    damaged[20] ^= 1;
    cluster.produce(&damaged);
    wait_for("it to give up", || (server.get("/readyz").0 == 503).then_some(()));
    let client = Client::builder(&server.address).token(WRITER).connect().await.unwrap();
    for name in ["there", "missing"] {
        let error = client.insert(name, "", &[1_u64]).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{name}");
    }
}

/// A server of each of two clusters, of which only the first has the key 1.
fn two_clusters() -> ([Cluster; 2], [Server; 2]) {
    let clusters = [Cluster::new(1), Cluster::new(1)];
    let servers = [0, 1].map(|nth| clusters[nth].start(0, ""));
    servers.iter().for_each(|server| drop(server.cli("create f --capacity 100").ok()));
    servers[0].cli("add f 1").ok();
    (clusters, servers)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_refuses_servers_of_two_clusters() {
    let (_clusters, [first, second]) = &two_clusters();
    let builder = Client::builder(&format!("{},{}", first.address, second.address));
    let cause = format!("{} and {} are servers of two different", first.address, second.address);
    let error = until_refused(async || builder.clone().connect().await.map(drop)).await;
    assert_has(&error.to_string(), &[&cause, "one cluster only"]);

    let client = builder.connect_lazily().unwrap();
    let error = until_refused(async || client.contains("f", "", &[1_u64]).await.map(drop)).await;
    assert_has(&error.to_string(), &[&cause]);
    assert_eq!(client.drop_filter("f").await.unwrap_err(), error);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_does_not_move_to_a_cluster_that_it_could_not_ask_at_first() {
    let (_clusters, [mut first, mut second]) = two_clusters();
    second.process.signal(Signal::STOP);
    let builder = Client::builder(&format!("{},{}", first.address, second.address));
    let client = builder.route_directly(false).connect().await.unwrap();
    // A third probe is of a later round, so the first rounds have been taken in.
    wait_for("probes", || (calls(&first, "GetTopology", "OK") > 2.0).then_some(()));
    assert_eq!(client.contains("f", "", &[1_u64]).await.unwrap(), [true]);
    first.stop(Signal::KILL);
    second.process.signal(Signal::CONT);
    until_refused(async || {
        let answers = client.contains("f", "", &[1_u64]).await?;
        panic!("the other cluster answered {answers:?}")
    })
    .await;
}

async fn until_refused(call: impl AsyncFn() -> Result<(), Error>) -> Error {
    let refusal = async {
        loop {
            match call().await {
                Err(error) if error.kind() == ErrorKind::FailedPrecondition => return error,
                _ => tokio::task::yield_now().await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, refusal).await.expect("the client never refused")
}
