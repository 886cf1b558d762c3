//! A streamed rebuild across partitions. None of them swaps until all have passed their checks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::sync::mpsc::{Sender, channel};
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Status, Streaming};

use super::peers::blame;
use super::sum::{add_up, order};
use super::transfers::{MESSAGES_AHEAD, replies_of, servers};
use crate::limits::TRANSFER_HEARTBEAT;
use crate::model::partition::split_rows;
use crate::proto::rebuild_filter_request::Step;
use crate::proto::rebuild_filter_response::Event;
use crate::proto::{
    RebuildBegun, RebuildChecked, RebuildCommit, RebuildDone, RebuildFilterRequest,
    RebuildFilterResponse,
};
use crate::server::App;
use crate::server::grpc::status::refusal;
use crate::service::access::Caller;
use crate::service::admission::place_among;
use crate::service::rebuild::out_of_turn;

pub(crate) fn rebuild(
    app: &Arc<App>,
    caller: Caller,
    mut requests: Streaming<RebuildFilterRequest>,
) -> Result<BoxStream<RebuildFilterResponse>, Status> {
    let (app, place) = (Arc::clone(app), place_among(&app.relays)?);
    Ok(replies_of(|replies| async move {
        let (begin, _place) = (requests.message().await?.unwrap_or_default(), place);
        let send = |event| replies.send(Ok(RebuildFilterResponse { event: Some(event) }));
        let (mut outboxes, mut opening) = (Outboxes::default(), Vec::new());
        for (mut server, partition) in servers(&app, &caller).await?.into_iter().zip(0..) {
            let (sender, queued) = channel(MESSAGES_AHEAD);
            let _ = sender.try_send(begin.clone());
            outboxes.partitions.push((sender, 0));
            opening.push(async move {
                let opened = server.rebuild_filter(ReceiverStream::new(queued)).await;
                let stream = opened.map_err(|status| blame(partition, &status))?.into_inner();
                let mut events = Events { stream, partition };
                events.next().await.map(|first| (first, events))
            });
        }
        let (firsts, mut events): (Vec<_>, Vec<_>) = outboxes
            .idle_until(try_join_all(opening), TRANSFER_HEARTBEAT)
            .await?
            .into_iter()
            .unzip();
        let _ = send(Event::Begun(all_begun(firsts)?)).await;

        loop {
            let checks = try_join_all(events.iter_mut().map(Events::next));
            let (is_commit, checks) = tokio::try_join!(outboxes.distribute(&mut requests), checks)?;
            if !checks.iter().all(|event| matches!(event, Event::Checked(_))) {
                return Err(unexpected());
            }
            if is_commit {
                break;
            }
            let _ = send(Event::Checked(RebuildChecked {})).await;
        }
        outboxes.end_with(Step::Commit).await;
        let endings = join_all(events.iter_mut().map(Events::next)).await;
        let _ = send(Event::Done(all_done(endings)?)).await;
        Ok(())
    }))
}

fn all_begun(firsts: Vec<Event>) -> Result<RebuildBegun, Status> {
    let mut last_inserts = Vec::new();
    for first in firsts {
        let Event::Begun(begun) = first else { return Err(unexpected()) };
        last_inserts.extend(begun.last_insert);
    }
    Ok(RebuildBegun { last_insert: last_inserts.into_iter().max_by_key(order) })
}

fn all_done(endings: Vec<Result<Event, Status>>) -> Result<RebuildDone, Status> {
    let (mut sum, mut shares) = (RebuildDone::default(), Vec::new());
    for ending in endings {
        let ending = ending.map_err(|status| {
            let advice = "other partitions may have been rebuilt, so repeat the rebuild";
            Status::new(status.code(), format!("{}; {advice}", status.message()))
        })?;
        let Event::Done(share) = ending else { return Err(unexpected()) };
        sum.inserted += share.inserted;
        sum.skipped_expired += share.skipped_expired;
        sum.replayed += share.replayed;
        shares.push(share.filter);
    }
    Ok(RebuildDone { filter: add_up(shares), ..sum })
}

fn unexpected() -> Status {
    Status::internal("a partition's rebuild has answered out of turn")
}

/// What one partition says.
struct Events {
    stream: Streaming<RebuildFilterResponse>,
    partition: u32,
}

impl Events {
    async fn next(&mut self) -> Result<Event, Status> {
        let ended = || Status::aborted("its rebuild has ended");
        let event =
            self.stream.message().await.and_then(|it| it.and_then(|it| it.event).ok_or_else(ended));
        event.map_err(|status| blame(self.partition, &status))
    }
}

/// What the partitions are told. One that has stopped reading says why on its own stream.
#[derive(Default)]
struct Outboxes {
    /// Each with the rows that it has been sent.
    partitions: Vec<(Sender<RebuildFilterRequest>, u64)>,
}

impl Outboxes {
    /// Keeps those that have replayed their logs from taking the wait for the others for a stall.
    async fn idle_until<T>(&self, other: impl Future<Output = T>, interval: Duration) -> T {
        let mut other = std::pin::pin!(other);
        loop {
            if let Ok(output) = tokio::time::timeout(interval, &mut other).await {
                return output;
            }
            for (partition, _) in &self.partitions {
                let _ = partition.try_send(request(Step::Rows(Default::default())));
            }
        }
    }

    /// Sends each partition its rows, and a check for the client's check or commit. Returns
    /// whether it was a commit.
    async fn distribute(
        &mut self,
        requests: &mut Streaming<RebuildFilterRequest>,
    ) -> Result<bool, Status> {
        let is_commit = loop {
            let ended = || Status::aborted("the client's stream ended without a commit");
            let rows = match requests.message().await?.ok_or_else(ended)?.step {
                Some(Step::Rows(rows)) => rows.into_rows().map_err(refusal)?,
                Some(Step::Check(end)) if end.rows == self.rows() => break false,
                Some(Step::Commit(end)) if end.rows == self.rows() => break true,
                other => return Err(out_of_turn(other, self.rows())),
            };
            // Empty parts go too: they tell a partition that the client is still there.
            let parts = split_rows(&rows, self.partitions.len() as u32);
            for ((partition, sent), part) in self.partitions.iter_mut().zip(parts) {
                *sent += part.len() as u64;
                let _ = partition.send(request(Step::Rows(part.into()))).await;
            }
        };
        self.end_with(Step::Check).await;
        Ok(is_commit)
    }

    async fn end_with(&self, step: fn(RebuildCommit) -> Step) {
        for &(ref partition, rows) in &self.partitions {
            let counts = RebuildCommit { rows, rows_elsewhere: self.rows() - rows };
            let _ = partition.send(request(step(counts))).await;
        }
    }

    fn rows(&self) -> u64 {
        self.partitions.iter().map(|(_, rows)| rows).sum()
    }
}

fn request(step: Step) -> RebuildFilterRequest {
    RebuildFilterRequest { step: Some(step) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_partition_that_waits_for_the_others_is_sent_empty_rows() {
        let (sender, mut queued) = channel(1);
        let outboxes = Outboxes { partitions: vec![(sender, 0)] };
        let heard = outboxes.idle_until(queued.recv(), Duration::from_millis(1));
        let heard = tokio::time::timeout(Duration::from_secs(60), heard).await;
        assert_eq!(heard, Ok(Some(request(Step::Rows(Default::default())))));
    }
}
