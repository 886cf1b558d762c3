//! A server that is one of several: its settings, and passing on what other partitions hold.

pub(crate) mod admin;
pub(crate) mod keys;
pub(crate) mod peers;
pub(crate) mod rebuild;
pub(crate) mod sum;
pub(crate) mod transfers;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tonic::Status;

pub(crate) use crate::server::http::replica_series::record_series;
pub(crate) use admin::Coordinator;
pub(crate) use keys::{contains, insert_many, insert_rows, owns_all};
pub(crate) use peers::Peers;

use crate::io::kafka::Kafka;
use crate::model::partition::{ANY_CLUSTER, Partition, addressee};
use crate::proto::{self, GetTopologyResponse};
use crate::server::{App, Config, Error};
use crate::store::{ReplicaOptions, Store, open_snapshot_store};

/// How soon a replica that has fallen behind, or caught up, says so to health watchers.
const HEALTH_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct ClusterConfig {
    pub(crate) kafka: Kafka,
    pub(crate) topic: String,
    pub(crate) partition: Partition,
    pub(crate) max_staleness: Duration,
    pub(crate) advertise: Option<String>,
    pub(crate) snapshot_store: Option<String>,
    pub(crate) snapshot_store_options: Vec<(String, String)>,
    pub(crate) peer_ca_cert: Option<PathBuf>,
    pub(crate) peer_server_name: Option<String>,
}

/// It leaves out what may hold secrets.
impl std::fmt::Debug for ClusterConfig {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut shown = formatter.debug_struct("ClusterConfig");
        shown.field("topic", &self.topic).field("share", &self.partition).finish_non_exhaustive()
    }
}

impl ClusterConfig {
    pub(crate) fn options(
        &self,
        config: &Config,
        bound: SocketAddr,
    ) -> Result<ReplicaOptions, Error> {
        let address =
            self.advertise.clone().or((!bound.ip().is_unspecified()).then(|| bound.to_string()));
        if address.is_none() && self.partition.count > 1 {
            let problem = format!(
                "other partitions cannot call {bound}: set advertise to this server's HOST:PORT"
            );
            return Err(Error::Setting(problem));
        }
        let snapshot_store = self
            .snapshot_store
            .as_ref()
            .map(|store| open_snapshot_store(store, &self.snapshot_store_options));
        Ok(ReplicaOptions {
            kafka: self.kafka.clone(),
            topic: self.topic.clone(),
            partition: self.partition,
            max_staleness: self.max_staleness,
            address,
            snapshot_store: snapshot_store.transpose().map_err(Error::Cluster)?,
            snapshot_every: config.snapshot_every.filter(|every| !every.is_zero()),
            snapshot_log_bytes: config.snapshot_log_size,
        })
    }
}

/// Checks that a call which names its cluster, or its partition too, has come to the right
/// server: addresses are reused. Returns whether another server has forwarded it.
pub(crate) fn check_addressee(app: &App, header: Option<&HeaderValue>) -> Result<bool, Status> {
    let Some(header) = header else { return Ok(false) };
    app.with_store(|store| {
        let is = |partition| {
            store.replica().is_some_and(|it| *header == addressee(it.cluster(), partition))
        };
        if header == ANY_CLUSTER {
            let problem = "the client has several addresses, but this server is in no cluster: the \
                others would not have its keys";
            return store
                .replica()
                .map(|_| false)
                .ok_or_else(|| Status::failed_precondition(problem));
        }
        match (is(Some(store.partition().index)), is(None)) {
            (false, false) => {
                Err(Status::unavailable("the call is for another cluster or partition"))
            }
            (is_forwarded, _) => Ok(is_forwarded),
        }
    })
}

pub(crate) fn topology(store: &Store) -> Result<GetTopologyResponse, Status> {
    let Some(replica) = store.replica() else { return Ok(GetTopologyResponse::default()) };
    store.check_current()?;
    let partition = |index| proto::Partition {
        addresses: replica.peers(index).iter().map(|it| it.to_string()).collect(),
    };
    Ok(GetTopologyResponse {
        cluster: replica.cluster(),
        partitions: (0..store.partition().count).map(partition).collect(),
        partition: store.partition().index,
        address: replica.address().unwrap_or_default().into(),
    })
}

/// Tells health watchers whether the replica is ready, until it is dropped.
pub(crate) async fn report_health(app: &App, store: &Arc<Store>) {
    let (mut was_current, mut was_ready) = (true, true);
    while store.replica().is_some() {
        tokio::time::sleep(HEALTH_INTERVAL).await;
        let checked = store.check_current();
        if std::mem::replace(&mut was_current, checked.is_ok()) != checked.is_ok() {
            match &checked {
                Ok(()) => tracing::info!("the replica is current again"),
                Err(problem) => tracing::warn!(%problem, "the replica has stopped answering"),
            }
        }
        let is_ready = app.why_not_ready().is_none();
        if std::mem::replace(&mut was_ready, is_ready) != is_ready {
            app.report_serving(is_ready).await;
        }
    }
}
