//! Checking that the addresses that a client was given are all of one cluster.
//!
//! Two clusters share no keys, so a call that moved from one to the other would get false "absent"s.

use std::sync::{Arc, Weak};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tonic::Status;
use tonic::metadata::AsciiMetadataValue;

use super::failover::SILENCE_MAX;
use super::headers::{Headers, Verdict};
use super::routes::{REFRESH_INTERVAL, Route};
use crate::model::addressee;

#[derive(Debug)]
pub(super) struct ClusterCheck {
    /// A route to each given address, whose calls name no one cluster, so that any answers them.
    probes: Vec<Route>,
    chosen: Mutex<Option<Chosen>>,
    verdict: Verdict,
}

/// The cluster that the client keeps to.
#[derive(Debug)]
struct Chosen {
    id: u64,
    /// The places of the addresses that have answered for it. There is at least one.
    members: Vec<usize>,
}

impl ClusterCheck {
    /// `headers` are for the probes, and so must not have been given the `verdict`.
    pub(super) fn new(named: &[Route], headers: &Headers, verdict: Verdict) -> Self {
        let probe =
            |it: &Route| Route::new(&it.link.address, it.link.channel.clone(), headers.clone());
        Self { probes: named.iter().map(probe).collect(), chosen: Mutex::default(), verdict }
    }

    /// Runs the check again and again, until the client is dropped.
    pub(super) async fn repeat(check: Weak<Self>) {
        while let Some(check) = check.upgrade() {
            let _ = check.run().await;
            drop(check);
            tokio::time::sleep(REFRESH_INTERVAL).await;
        }
    }

    /// Asks each server for its cluster. After an error, every call gets that error too.
    pub(super) async fn run(&self) -> Result<(), Status> {
        let ask = |probe| async move {
            let answer = tokio::time::timeout(SILENCE_MAX, Route::topology(probe)).await;
            Some(answer.ok()?.ok()?.cluster)
        };
        let answers = join_all(self.probes.iter().map(ask)).await;
        let mut chosen = self.chosen.lock();
        let verdict = match judge(&mut chosen, &answers) {
            None => return Ok(()),
            Some(Ok(id)) => AsciiMetadataValue::try_from(addressee(id, None))
                .map_err(|cause| Status::internal(cause.to_string())),
            Some(Err(places)) => {
                let [first, second] = places.map(|place| &self.probes[place].link.address);
                Err(Status::failed_precondition(format!(
                    "{first} and {second} are servers of two different clusters, which do not have \
                     each other's keys: give the addresses of one cluster only"
                )))
            }
        };
        self.verdict.store(Some(Arc::new(verdict.clone())));
        verdict.map(drop)
    }
}

/// The cluster that calls are for, or the places of two addresses that conflict. `None` if no server
/// has answered.
///
/// An address that was once of the chosen cluster may have been reused. That is no conflict, since
/// its new server refuses the calls. Only if all the addresses agree has the cluster been replaced.
fn judge(chosen: &mut Option<Chosen>, answers: &[Option<u64>]) -> Option<Result<u64, [usize; 2]>> {
    let first = *answers.iter().flatten().next()?;
    if answers.iter().all(|&answer| answer == Some(first)) {
        *chosen = None;
    }
    let Chosen { id, members } = chosen.get_or_insert(Chosen { id: first, members: Vec::new() });
    let mut stranger = None;
    for (place, answer) in answers.iter().enumerate() {
        match answer {
            _ if members.contains(&place) => {}
            Some(cluster) if cluster == id => members.push(place),
            Some(_) => stranger = Some(place),
            None => {}
        }
    }
    Some(stranger.map_or(Ok(*id), |stranger| Err([members[0], stranger])))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Zero stands for no answer.
    fn verdicts<const N: usize>(rounds: [[u64; 3]; N]) -> [Option<Result<u64, [usize; 2]>>; N] {
        let mut chosen = None;
        rounds.map(|round| judge(&mut chosen, &round.map(|id| Some(id).filter(|&id| id != 0))))
    }

    #[test]
    fn a_stranger_is_a_conflict_for_as_long_as_it_answers() {
        assert_eq!(
            verdicts([[0, 0, 0], [1, 0, 0], [0, 0, 7], [1, 1, 7], [1, 1, 0]]),
            [None, Some(Ok(1)), Some(Err([0, 2])), Some(Err([0, 2])), Some(Ok(1))]
        );
    }

    #[test]
    fn reused_addresses_move_the_client_only_when_all_agree() {
        assert_eq!(
            verdicts([[1, 1, 1], [1, 1, 7], [0, 0, 7], [7, 7, 7]]),
            [Some(Ok(1)), Some(Ok(1)), Some(Ok(1)), Some(Ok(7))]
        );
    }
}
