//! Checking that the addresses that a client was given are all of one cluster.
//!
//! Two clusters share no keys, so a call that moved from one to the other would get false "absent"s.

use std::sync::{Arc, Weak};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tonic::Status;
use tonic::metadata::AsciiMetadataValue;

use super::headers::{Headers, Learned};
use super::routes::{REFRESH_INTERVAL, Route};
use crate::model::addressee;

/// The servers that the caller named, and what they have said of their clusters.
#[derive(Debug)]
pub(super) struct ClusterCheck {
    /// Their calls name no one cluster, so a server of any cluster answers them.
    probes: Vec<Route>,
    /// Each server's last answer.
    clusters: Mutex<Vec<Option<u64>>>,
    /// What follows for the client's calls, whose headers share it.
    verdict: Learned,
}

impl ClusterCheck {
    /// `headers` must not follow the `verdict`.
    pub(super) fn new(named: &[Route], headers: &Headers, verdict: Learned) -> Self {
        let probe =
            |it: &Route| Route::new(&it.link.address, it.link.channel.clone(), headers.clone());
        let clusters = Mutex::new(vec![None; named.len()]);
        Self { probes: named.iter().map(probe).collect(), clusters, verdict }
    }

    /// Asks all the servers again and again, until the client is dropped.
    pub(super) async fn repeat(check: Weak<Self>) {
        while let Some(check) = check.upgrade() {
            check.ask_all().await;
            drop(check);
            tokio::time::sleep(REFRESH_INTERVAL).await;
        }
    }

    /// Takes in each answer as it comes, since a frozen server holds up the end.
    pub(super) async fn ask_all(&self) {
        let mut answers = FuturesUnordered::new();
        for (place, probe) in self.probes.iter().enumerate() {
            answers.push(async move { (place, probe.topology().await) });
        }
        while let Some((place, answer)) = answers.next().await {
            if let Ok(topology) = answer {
                self.note(place, topology.cluster);
            }
        }
    }

    /// The refusal that every call now gets, if the servers are of two clusters.
    pub(super) fn conflict(&self) -> Option<Status> {
        self.verdict.load().as_deref().cloned()?.err()
    }

    fn note(&self, place: usize, cluster: u64) {
        let mut clusters = self.clusters.lock();
        record(&mut clusters, place, cluster);
        let other = clusters.iter().position(|it| it.is_some_and(|it| it != cluster));
        let verdict = match other {
            None => AsciiMetadataValue::try_from(addressee(cluster, None)).ok().map(Ok),
            Some(other) => {
                let [first, second] =
                    [place.min(other), place.max(other)].map(|it| &self.probes[it].link.address);
                Some(Err(Status::failed_precondition(format!(
                    "{first} and {second} are servers of two different clusters, which do not have \
                     each other's keys: give the addresses of one cluster only"
                ))))
            }
        };
        self.verdict.store(verdict.map(Arc::new));
    }
}

/// A server that has changed its cluster shows that the old one was replaced. What the others said
/// of the old one is dropped, or a server that never came back would stop all calls for good.
fn record(clusters: &mut [Option<u64>], place: usize, cluster: u64) {
    if let Some(old) = clusters[place].replace(cluster).filter(|&old| old != cluster) {
        clusters.iter_mut().filter(|it| **it == Some(old)).for_each(|it| *it = None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_servers_cluster_is_remembered_until_that_cluster_is_replaced() {
        let mut clusters = [Some(1), Some(1), None];
        record(&mut clusters, 2, 7);
        assert_eq!(clusters, [Some(1), Some(1), Some(7)]);
        record(&mut clusters, 0, 7);
        assert_eq!(clusters, [Some(7), None, Some(7)]);
    }
}
