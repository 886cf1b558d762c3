//! This server's place in its cluster.

use std::sync::Arc;

use super::{Caller, Error, ErrorKind, Role, Service};
use crate::model::{ANY_CLUSTER, addressee};

/// All empty for a server that is in no cluster.
#[derive(Default)]
pub(crate) struct Topology {
    pub(crate) cluster: u64,
    /// The addresses of each partition's servers.
    pub(crate) partitions: Vec<Vec<Arc<str>>>,
    /// This server's partition and address.
    pub(crate) partition: u32,
    pub(crate) address: String,
}

impl Service {
    pub(crate) fn topology(&self, caller: &Caller) -> Result<Topology, Error> {
        caller.require(Role::Read)?;
        let store = self.store()?;
        let Some(cluster) = store.cluster_id() else { return Ok(Topology::default()) };
        store.check_current()?;
        Ok(Topology {
            cluster,
            partitions: (0..store.partition().count).map(|index| store.peers(index)).collect(),
            partition: store.partition().index,
            address: store.address().unwrap_or_default().into(),
        })
    }

    /// Addresses are reused, so a call may name the cluster, or the partition too, that it is meant
    /// for. Checks that this is such a server, and returns whether another has forwarded the call.
    pub(crate) fn check_addressee(&self, named: &[u8]) -> Result<bool, Error> {
        self.with_store(|store| {
            let cluster = store.cluster_id();
            let is = |partition| cluster.is_some_and(|id| named == addressee(id, partition).as_bytes());
            if named == ANY_CLUSTER.as_bytes() {
                let problem = "the client has several addresses, but this server is in no cluster: the \
                    others would not have its keys";
                return cluster.map(|_| false).ok_or_else(|| ErrorKind::FailedPrecondition.with(problem));
            }
            match (is(Some(store.partition().index)), is(None)) {
                (false, false) => Err(ErrorKind::Unavailable.with("the call is for another cluster or partition")),
                (is_forwarded, _) => Ok(is_forwarded),
            }
        })
    }
}
