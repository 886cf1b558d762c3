//! InsertNew across replicas and partitions.

use super::Cluster;
use super::routing::routing_client;
use crate::insert_new::{check_races, check_turns};
use crate::removals::{LAYOUTS, connect};

#[tokio::test(flavor = "multi_thread")]
async fn callers_of_two_replicas_are_told_once_that_a_key_is_new() {
    let cluster = Cluster::new(1);
    let servers = cluster.start_all(2, "");
    let clients = [connect(&servers[0]).await, connect(&servers[1]).await];
    tokio::join!(
        check_races(&clients, "a", LAYOUTS[0]),
        check_races(&clients, "b", LAYOUTS[1]),
        check_turns(clients.each_ref(), "c", LAYOUTS[0]),
        check_turns(clients.each_ref(), "d", LAYOUTS[1]),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_of_two_partitions_are_told_once_whether_or_not_they_route() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, "");
    let routing = routing_client(&servers).await;
    let clients = [connect(&servers[0]).await, connect(&servers[1]).await, routing];
    tokio::join!(
        check_races(&clients, "a", LAYOUTS[0]),
        check_races(&clients, "b", LAYOUTS[1]),
        check_turns([&clients[0], &clients[2]], "c", LAYOUTS[0]),
        check_turns([&clients[2], &clients[1]], "d", LAYOUTS[1]),
    );
}
