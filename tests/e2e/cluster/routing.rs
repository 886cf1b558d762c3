//! Removals and the further lookups across partitions, routed by the client or by a server.

use bloomgate::client::Client;

use super::Cluster;
use super::partitions::SCOPES;
use crate::lookups::{
    check_arguments, check_contains_any, check_contains_rows, check_explain, check_stream, fill,
};
use crate::removals::arguments::check_refusals;
use crate::removals::calls::{check_forget, check_remove};
use crate::removals::{LAYOUTS, connect, strict, until};
use crate::support::Server;

/// A client that has found both partitions, and sends each its own keys.
pub(super) async fn routing_client(servers: &[Server]) -> Client {
    let client = Client::connect(&servers[0].address).await.unwrap();
    client.create("probe", &strict(10)).await.unwrap();
    let lookups = || servers[0].metric(r#"bloomgate_requests_total{method="Contains",code="OK"}"#);
    until("the client to route", async || {
        let before = lookups();
        client.contains("probe", SCOPES[1], &["a"]).await.unwrap();
        (lookups() == before).then_some(())
    })
    .await;
    client
}

#[tokio::test(flavor = "multi_thread")]
async fn removals_reach_the_partitions_of_their_keys() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, "");
    let (routing, plain) = (routing_client(&servers).await, connect(&servers[1]).await);
    tokio::join!(
        check_remove(&routing, "a", LAYOUTS[0]),
        check_remove(&plain, "b", LAYOUTS[1]),
        check_forget(&routing, "c", LAYOUTS[1]),
        check_forget(&plain, "d", LAYOUTS[0]),
        check_refusals(&servers[0]),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn lookups_gather_their_answers_from_the_partitions() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, "");
    let (routing, plain) = (routing_client(&servers).await, connect(&servers[1]).await);
    let token = fill(&plain).await;
    for client in [&routing, &plain] {
        check_contains_any(client, &token).await;
        check_contains_rows(client, &token).await;
    }
    check_stream(&servers[0], &token).await;
    check_arguments(&servers[0]).await;
    tokio::join!(check_explain(&routing, "a", LAYOUTS[0]), check_explain(&plain, "b", LAYOUTS[1]));
}
