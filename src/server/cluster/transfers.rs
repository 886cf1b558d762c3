//! Exports, restores and rebuilds across partitions. Each holds a few messages at a time.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::mpsc::{Sender, channel};
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Response, Status, Streaming};

use super::admin::Admin;
use super::peers::{blame, call};
use super::sum::{add_up, order};
use crate::partition::split_rows;
use crate::proto::rebuild_filter_request::Step;
use crate::proto::rebuild_filter_response::Event;
use crate::proto::{
    ExportFilterRequest, ExportFilterResponse, GetTopologyRequest, RebuildBegun, RebuildCommit,
    RebuildDone, RebuildFilterRequest, RebuildFilterResponse, RestoreFilterRequest,
    RestoreFilterResponse,
};
use crate::server::App;
use crate::server::security::Caller;
use crate::server::status::refusal;
use crate::server::waiter::place_among;
use crate::store::shares_header;

const MESSAGES_AHEAD: usize = 2;
const PROBE_PATIENCE: Duration = Duration::from_secs(5);

/// A server of each partition that answers now. A stream cannot be sent again to another.
async fn servers(app: &App, caller: &Caller) -> Result<Vec<Admin>, Status> {
    let probe = |transport| async move {
        let mut admin = Admin::new(transport);
        admin.get_topology(GetTopologyRequest {}).await.map(|_| Response::new(admin))
    };
    let mut probes = Vec::new();
    for partition in 0..app.store()?.share().count {
        probes.push(call(app, caller, partition, PROBE_PATIENCE, probe));
    }
    try_join_all(probes).await
}

/// The replies that `work` sends, and then its failure. Dropping the stream ends the work.
fn replies_of<T: Send + 'static, Work: Future<Output = Result<(), Status>> + Send + 'static>(
    work: impl FnOnce(Sender<Result<T, Status>>) -> Work,
) -> BoxStream<T> {
    let (replies, queued) = channel(MESSAGES_AHEAD);
    let work = work(replies.clone()).then(async move |result| {
        if let Err(status) = result {
            let _ = replies.send(Err(status)).await;
        }
    });
    Box::pin(stream::select(
        ReceiverStream::new(queued),
        stream::once(work).filter_map(async |()| None),
    ))
}

pub(super) fn export(
    app: &Arc<App>,
    caller: Caller,
    request: ExportFilterRequest,
) -> Result<BoxStream<ExportFilterResponse>, Status> {
    let (app, place) = (Arc::clone(app), place_among(&app.relays)?);
    Ok(replies_of(|replies| async move {
        let (servers, _place) = (servers(&app, &caller).await?, place);
        let (count, mut lead) = (servers.len() as u64, shares_header(servers.len() as u32));
        let mut known_bytes = 0;
        for (mut server, partition) in servers.into_iter().zip(0..) {
            let blame = |status| blame(partition, &status);
            let mut chunks =
                server.export_filter(request.clone()).await.map_err(blame)?.into_inner();
            let first = chunks.message().await.map_err(blame)?.unwrap_or_default();
            lead.extend(first.total_bytes.to_le_bytes());
            known_bytes += lead.len() as u64 + first.total_bytes;
            // A guess until the last share has begun.
            let total_bytes = known_bytes + (count - 1 - u64::from(partition)) * first.total_bytes;
            let send = |chunk| replies.send(Ok(ExportFilterResponse { chunk, total_bytes }));
            let _ = (send(std::mem::take(&mut lead).into()).await, send(first.chunk).await);
            while let Some(message) = chunks.message().await.map_err(blame)? {
                let _ = send(message.chunk).await;
            }
        }
        Ok(())
    }))
}

/// Every partition gets the whole file, and takes what is its own.
pub(super) async fn restore(
    app: &App,
    caller: &Caller,
    mut requests: Streaming<RestoreFilterRequest>,
) -> Result<Vec<RestoreFilterResponse>, Status> {
    let (_place, mut senders, mut calls) = (place_among(&app.relays)?, Vec::new(), Vec::new());
    for (mut server, partition) in servers(app, caller).await?.into_iter().zip(0..) {
        let (sender, queued) = channel(MESSAGES_AHEAD);
        senders.push(sender);
        calls.push(async move {
            let reply = server.restore_filter(ReceiverStream::new(queued)).await;
            reply.map(Response::into_inner).map_err(|status| blame(partition, &status))
        });
    }
    let relay = async move {
        while let Some(request) = requests.message().await? {
            for sender in &senders {
                // A partition that has stopped reading says why in its reply.
                let _ = sender.send(request.clone()).await;
            }
        }
        Ok(())
    };
    tokio::try_join!(relay, try_join_all(calls)).map(|((), replies)| replies)
}

pub(super) fn rebuild(
    app: &Arc<App>,
    caller: Caller,
    mut requests: Streaming<RebuildFilterRequest>,
) -> Result<BoxStream<RebuildFilterResponse>, Status> {
    let (app, place) = (Arc::clone(app), place_among(&app.relays)?);
    Ok(replies_of(|replies| async move {
        let (begin, _place) = (requests.message().await?.unwrap_or_default(), place);
        let (mut senders, mut opening) = (Vec::new(), Vec::new());
        for (mut server, partition) in servers(&app, &caller).await?.into_iter().zip(0..) {
            let (sender, queued) = channel(MESSAGES_AHEAD);
            let _ = sender.try_send(begin.clone());
            senders.push(sender);
            opening.push(async move {
                let opened = server.rebuild_filter(ReceiverStream::new(queued)).await;
                let mut events = opened.map_err(|status| blame(partition, &status))?.into_inner();
                match next_event(&mut events, partition).await? {
                    Event::Begun(begun) => Ok((begun.last_insert, (events, partition))),
                    Event::Done(_) => {
                        Err(Status::internal("a rebuild is done before it has begun"))
                    }
                }
            });
        }
        let (last_inserts, streams): (Vec<_>, Vec<_>) =
            try_join_all(opening).await?.into_iter().unzip();
        let last_insert = last_inserts.into_iter().flatten().max_by_key(order);
        let send = |event| replies.send(Ok(RebuildFilterResponse { event: Some(event) }));
        let _ = send(Event::Begun(RebuildBegun { last_insert })).await;

        let mut endings = Vec::new();
        for (mut events, partition) in streams {
            endings.push(async move { next_event(&mut events, partition).await });
        }
        let ((), endings) = tokio::try_join!(deal_rows(requests, &senders), try_join_all(endings))?;
        let (mut sum, mut shares) = (RebuildDone::default(), Vec::new());
        for ending in endings {
            let Event::Done(share) = ending else {
                return Err(Status::internal("a rebuild has begun twice"));
            };
            sum.inserted += share.inserted;
            sum.skipped_expired += share.skipped_expired;
            sum.replayed += share.replayed;
            shares.push(share.filter);
        }
        let _ = send(Event::Done(RebuildDone { filter: add_up(shares), ..sum })).await;
        Ok(())
    }))
}

async fn next_event(
    events: &mut Streaming<RebuildFilterResponse>,
    partition: u32,
) -> Result<Event, Status> {
    let response = events.message().await.map_err(|status| blame(partition, &status))?;
    response
        .and_then(|it| it.event)
        .ok_or_else(|| blame(partition, &Status::aborted("its rebuild has ended")))
}

/// Sends each partition its rows, and a commit only once the client's own has been checked.
async fn deal_rows(
    mut requests: Streaming<RebuildFilterRequest>,
    partitions: &[Sender<RebuildFilterRequest>],
) -> Result<(), Status> {
    let mut counts = vec![0_u64; partitions.len()];
    loop {
        let ended = || Status::aborted("the client's stream ended without a commit");
        let step = requests.message().await?.ok_or_else(ended)?.step;
        let total: u64 = counts.iter().sum();
        let (steps, is_last): (Vec<_>, _) = match step {
            Some(Step::Rows(rows)) => {
                // Empty parts go too: they tell a partition that the client is still there.
                let parts =
                    split_rows(&rows.into_rows().map_err(refusal)?, partitions.len() as u32);
                counts.iter_mut().zip(&parts).for_each(|(count, part)| *count += part.len() as u64);
                (parts.into_iter().map(|part| Step::Rows(part.into())).collect(), false)
            }
            Some(Step::Commit(commit)) if commit.rows == total => {
                let commit =
                    |&rows| Step::Commit(RebuildCommit { rows, rows_elsewhere: total - rows });
                (counts.iter().map(commit).collect(), true)
            }
            other => return Err(crate::server::rebuild::out_of_turn(other, total)),
        };
        for (partition, step) in partitions.iter().zip(steps) {
            // A partition that has stopped reading says why on its own stream.
            let _ = partition.send(RebuildFilterRequest { step: Some(step) }).await;
        }
        if is_last {
            return Ok(());
        }
    }
}
