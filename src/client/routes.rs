//! Which server gets a request: one that the caller named, or in a cluster one that holds the keys.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures_util::future::join_all;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::failover::Link;
use super::unary::{self, Unary};
use super::{Headers, Transport};
use crate::limits::PARTITIONS_MAX;
use crate::model::preference;
use crate::proto::{GetTopologyRequest, GetTopologyResponse, Received};

pub(super) const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// Connections to each partition: one to use, and one to fall back on.
const REPLICAS_USED: usize = 2;

/// A server, and the way to call it with the client's headers.
#[derive(Debug)]
pub(super) struct Route {
    pub(super) link: Link,
    pub(super) transport: Transport,
}

impl Route {
    pub(super) fn new(address: &str, channel: Channel, headers: Headers) -> Self {
        let link = Link::new(address, channel);
        Self { transport: link.transport(headers), link }
    }

    pub(super) async fn topology(&self) -> Result<GetTopologyResponse, Status> {
        let call = unary::send(self.transport.clone(), GetTopologyRequest::PATH, Bytes::new());
        let answer = tokio::time::timeout(PROBE_TIMEOUT, call).await;
        Ok(Received::from_bytes(answer.map_err(|_| Status::unavailable("no answer"))??)?)
    }
}

#[derive(Debug)]
pub(super) struct Routes {
    /// The addresses that the caller gave. Any of these takes any request.
    first: Arc<Route>,
    others: Vec<Arc<Route>>,
    /// For each partition, servers that have just answered, the best first.
    direct: ArcSwap<Vec<Vec<Arc<Route>>>>,
}

impl Routes {
    pub(super) fn new(first: Arc<Route>, others: Vec<Arc<Route>>) -> Arc<Self> {
        Arc::new(Self { first, others, direct: ArcSwap::default() })
    }

    /// The number of partitions. Until a cluster is known it is one, so requests are not split.
    pub(super) fn partitions(&self) -> u32 {
        self.direct.load().len().max(1) as u32
    }

    /// The same server each time while it works, so that a caller reads its own inserts.
    pub(super) fn pick(&self, partition: Option<u32>) -> Arc<Route> {
        self.pick_besides(partition, &[]).unwrap_or_else(|| Arc::clone(&self.first))
    }

    /// The best server that is not in `tried`. Those that answer no health checks are left out, and
    /// one that has just failed is picked only if there is no other.
    pub(super) fn pick_besides(
        &self,
        partition: Option<u32>,
        tried: &[Arc<Route>],
    ) -> Option<Arc<Route>> {
        let direct = self.direct.load();
        let holders =
            partition.and_then(|partition| direct.get(partition as usize)).into_iter().flatten();
        let all = holders.chain(self.named()).chain(direct.iter().flatten());
        let untried = all.filter(|route| !tried.iter().any(|it| Arc::ptr_eq(it, route)));
        let mut failed = Vec::new();
        for route in untried.filter(|route| !route.link.liveness.is_silent()) {
            match route.link.recent_failure() {
                None => return Some(Arc::clone(route)),
                Some(time) => failed.push((time, route)),
            }
        }
        failed.into_iter().min_by_key(|&(time, _)| time).map(|(_, route)| Arc::clone(route))
    }

    fn named(&self) -> impl Iterator<Item = &Arc<Route>> {
        std::iter::once(&self.first).chain(&self.others)
    }

    /// Keeps up with a cluster's servers, until the client is dropped or finds that there is none.
    /// `connect` makes the route to an address that the cluster with that id has announced.
    pub(super) async fn follow(routes: Weak<Self>, connect: impl Fn(&str, u64) -> Option<Route>) {
        let mut known = HashMap::new();
        while let Some(routes) = routes.upgrade() {
            let route = routes.pick(None);
            match route.topology().await {
                Ok(topology)
                    if (1..=PARTITIONS_MAX as usize).contains(&topology.partitions.len()) =>
                {
                    let verified = verify(&topology, &routes, &connect, &mut known).await;
                    routes.direct.store(Arc::new(verified));
                }
                // The server may not have read this token yet.
                Err(status) if status.code() == Code::Unauthenticated => {
                    routes.direct.store(Arc::default())
                }
                Err(status) if status.code() != Code::Unimplemented => route.link.note_failure(),
                // The address may once have been a cluster's, which must get no more requests.
                _ => return routes.direct.store(Arc::default()),
            }
            drop(routes);
            tokio::time::sleep(REFRESH_INTERVAL).await;
        }
    }
}

/// For each partition, the servers that this client can reach. An announced address may be out of
/// its reach, and then requests go by way of the named servers.
async fn verify(
    topology: &GetTopologyResponse,
    routes: &Routes,
    connect: &impl Fn(&str, u64) -> Option<Route>,
    known: &mut HashMap<(u64, String), Arc<Route>>,
) -> Vec<Vec<Arc<Route>>> {
    let (before, mut partitions) = (std::mem::take(known), Vec::new());
    for (partition, index) in topology.partitions.iter().zip(0..) {
        let mut addresses: Vec<_> = partition.addresses.iter().collect();
        addresses.sort_by_key(|address| preference(&topology.address, address));
        let mut probes = Vec::new();
        for address in addresses.into_iter().take(REPLICAS_USED) {
            let key = (topology.cluster, address.clone());
            let new_route = || {
                let mut route = connect(address, topology.cluster)?;
                // The same server may also be one of the named ones. Sharing what is known of it
                // keeps a call from waiting for it twice.
                if let Some(named) =
                    routes.named().find(|named| named.link.address == route.link.address)
                {
                    route.link.liveness = named.link.liveness.clone();
                }
                Some(Arc::new(route))
            };
            let Some(route) = before.get(&key).cloned().or_else(new_route) else { continue };
            known.insert(key, Arc::clone(&route));
            probes.push(async move {
                route.topology().await.is_ok_and(|it| it.partition == index).then_some(route)
            });
        }
        partitions.push(async { join_all(probes).await.into_iter().flatten().collect() });
    }
    join_all(partitions).await
}
