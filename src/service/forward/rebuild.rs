//! A streamed rebuild across partitions. None of them swaps until all have passed their checks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::{join_all, try_join_all};
use tokio::sync::mpsc::{Sender, channel};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::status::failure;
use super::sum::add_up;
use super::transfers::{MESSAGES_AHEAD, replies_of, servers};
use crate::limits::TRANSFER_HEARTBEAT;
use crate::model::{RebuildEvent, RebuildStep, split_rows};
use crate::proto::rebuild_filter_request::Step;
use crate::proto::rebuild_filter_response::Event;
use crate::proto::{
    RebuildBegin, RebuildCommit, RebuildDone, RebuildFilterRequest, RebuildFilterResponse,
    time_from_wire,
};
use crate::service::{Caller, Error, ErrorKind, Messages, Service};

pub(crate) fn rebuild(
    service: &Arc<Service>,
    caller: Caller,
    mut steps: Messages<RebuildStep>,
) -> Result<Messages<RebuildEvent>, Error> {
    let (service, place) = (Arc::clone(service), service.admit_relay()?);
    Ok(replies_of(|replies| async move {
        let _place = place;
        let Some(RebuildStep::Begin { name, options }) = steps.try_next().await? else {
            return Err(ErrorKind::Invalid.with(RebuildStep::NO_BEGIN));
        };
        let begin = request(Step::Begin(RebuildBegin::new(&name, &options)));
        let send = |event| replies.send(Ok(event));
        let (mut outboxes, mut opening) = (Outboxes::default(), Vec::new());
        for (mut server, partition) in servers(&service, &caller).await?.into_iter().zip(0..) {
            let (sender, queued) = channel(MESSAGES_AHEAD);
            let _ = sender.try_send(begin.clone());
            outboxes.partitions.push((sender, 0));
            opening.push(async move {
                let opened = server.rebuild_filter(ReceiverStream::new(queued)).await;
                let stream = opened.map_err(|status| failure(partition, status))?.into_inner();
                let mut events = Events { stream, partition };
                events.next().await.map(|first| (first, events))
            });
        }
        let (firsts, mut events): (Vec<_>, Vec<_>) = outboxes
            .idle_until(try_join_all(opening), TRANSFER_HEARTBEAT)
            .await?
            .into_iter()
            .unzip();
        let _ = send(all_begun(firsts)?).await;

        loop {
            let checks = try_join_all(events.iter_mut().map(Events::next));
            let (is_commit, checks) = tokio::try_join!(outboxes.distribute(&mut steps), checks)?;
            if !checks.iter().all(|event| matches!(event, Event::Checked(_))) {
                return Err(unexpected());
            }
            if is_commit {
                break;
            }
            let _ = send(RebuildEvent::Checked).await;
        }
        outboxes.end_with(Step::Commit).await;
        let endings = join_all(events.iter_mut().map(Events::next)).await;
        let _ = send(all_done(endings)?).await;
        Ok(())
    }))
}

fn all_begun(firsts: Vec<Event>) -> Result<RebuildEvent, Error> {
    let mut last_insert = None;
    for first in firsts {
        let Event::Begun(begun) = first else { return Err(unexpected()) };
        last_insert = last_insert.max(time_from_wire("last_insert", begun.last_insert)?);
    }
    Ok(RebuildEvent::Begun { last_insert })
}

fn all_done(endings: Vec<Result<Event, Error>>) -> Result<RebuildEvent, Error> {
    let (mut sum, mut parts) = (RebuildDone::default(), Vec::new());
    for ending in endings {
        let advice = "other partitions may have been rebuilt, so repeat the rebuild";
        let ending = ending.map_err(|error| error.kind.with(format!("{error}; {advice}")))?;
        let Event::Done(done) = ending else { return Err(unexpected()) };
        sum.inserted += done.inserted;
        sum.skipped_expired += done.skipped_expired;
        sum.skipped_removed += done.skipped_removed;
        sum.revived += done.revived;
        sum.replayed += done.replayed;
        parts.push(done.filter);
    }
    Ok(RebuildEvent::Done(sum.with_info(add_up(parts)?).into()))
}

fn unexpected() -> Error {
    ErrorKind::Internal.with("a partition's rebuild has answered out of turn")
}

/// What one partition says.
struct Events {
    stream: Streaming<RebuildFilterResponse>,
    partition: u32,
}

impl Events {
    async fn next(&mut self) -> Result<Event, Error> {
        let ended = || Status::aborted("its rebuild has ended");
        let event =
            self.stream.message().await.and_then(|it| it.and_then(|it| it.event).ok_or_else(ended));
        event.map_err(|status| failure(self.partition, status))
    }
}

/// What the partitions are told. One that has stopped reading says why on its own stream.
#[derive(Default)]
struct Outboxes {
    /// Each with the rows that it has been sent.
    partitions: Vec<(Sender<RebuildFilterRequest>, u64)>,
}

impl Outboxes {
    /// Waits for `other`, and meanwhile sends each partition empty rows. Otherwise one that has
    /// replayed its log would take the wait for slower partitions for a stalled client.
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
    async fn distribute(&mut self, steps: &mut Messages<RebuildStep>) -> Result<bool, Error> {
        let is_commit = loop {
            let ended = || ErrorKind::Aborted.with(RebuildStep::NO_COMMIT);
            let rows = match steps.try_next().await?.ok_or_else(ended)? {
                RebuildStep::Rows(rows) => rows,
                RebuildStep::Check(counts) if counts.rows == self.rows() => break false,
                RebuildStep::Commit(counts) if counts.rows == self.rows() => break true,
                other => return Err(ErrorKind::Invalid.with(other.out_of_turn(self.rows()))),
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
