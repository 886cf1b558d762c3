//! Exports and restores across partitions. Each holds a few messages at a time.

use std::sync::Arc;

use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::mpsc::{Sender, channel};
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Response, Status, Streaming};

use super::admin::Admin;
use super::peers::{blame, choose_server};
use crate::proto::{
    ExportFilterRequest, ExportFilterResponse, RestoreFilterRequest, RestoreFilterResponse,
};
use crate::server::App;
use crate::service::access::Caller;
use crate::service::admission::place_among;
use crate::store::shares_header;

pub(crate) const MESSAGES_AHEAD: usize = 2;

/// A server of each partition that answers now. A stream cannot be sent again to another.
pub(crate) async fn servers(app: &App, caller: &Caller) -> Result<Vec<Admin>, Status> {
    let mut choices = Vec::new();
    for partition in 0..app.store()?.partition().count {
        choices.push(choose_server(app, caller, partition));
    }
    Ok(try_join_all(choices).await?.into_iter().map(Admin::new).collect())
}

/// The replies that `work` sends, and then its failure. Dropping the stream ends the work.
pub(crate) fn replies_of<
    T: Send + 'static,
    Work: Future<Output = Result<(), Status>> + Send + 'static,
>(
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

pub(crate) fn export(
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
pub(crate) async fn restore(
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
