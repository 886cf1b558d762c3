//! Exports and restores across partitions. Each holds a few messages at a time.

use std::sync::Arc;

use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc::{Sender, channel};
use tokio_stream::wrappers::ReceiverStream;

use super::Forwarder;
use super::status::failure;
use super::sum::add_up;
use crate::client::Transport;
use crate::model::{ExportPart, FilterInfo, RestorePart, partitioned_export_header};
use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::{ExportFilterRequest, RestoreFilterRequest};
use crate::service::{Caller, Error, Messages, Service};

pub(super) const MESSAGES_AHEAD: usize = 2;

type Admin = AdminServiceClient<Transport>;

/// A server of each partition that answers now. A stream cannot be sent again to another.
pub(super) async fn servers(service: &Service, caller: &Caller) -> Result<Vec<Admin>, Error> {
    let mut choices = Vec::new();
    for partition in 0..service.store()?.partition().count {
        choices.push(Forwarder { service, caller }.choose_server(partition));
    }
    Ok(try_join_all(choices).await?.into_iter().map(Admin::new).collect())
}

/// The replies that `work` sends, and then its failure. Dropping the stream ends the work.
pub(super) fn replies_of<
    T: Send + 'static,
    Work: Future<Output = Result<(), Error>> + Send + 'static,
>(
    work: impl FnOnce(Sender<Result<T, Error>>) -> Work,
) -> Messages<T> {
    let (replies, queued) = channel(MESSAGES_AHEAD);
    let work = work(replies.clone()).then(async move |result| {
        if let Err(error) = result {
            let _ = replies.send(Err(error)).await;
        }
    });
    Box::pin(stream::select(
        ReceiverStream::new(queued),
        stream::once(work).filter_map(async |()| None),
    ))
}

pub(crate) fn export(
    service: &Arc<Service>,
    caller: Caller,
    name: String,
) -> Result<Messages<ExportPart>, Error> {
    let (service, place) = (Arc::clone(service), service.admit_relay()?);
    Ok(replies_of(|replies| async move {
        let (servers, _place) = (servers(&service, &caller).await?, place);
        let (count, mut lead) =
            (servers.len() as u64, partitioned_export_header(servers.len() as u32));
        let mut known_bytes = 0;
        for (mut server, partition) in servers.into_iter().zip(0..) {
            let failure = |status| failure(partition, status);
            let mut chunks = server
                .export_filter(ExportFilterRequest { name: name.clone() })
                .await
                .map_err(failure)?
                .into_inner();
            let first = chunks.message().await.map_err(failure)?.unwrap_or_default();
            lead.extend(first.total_bytes.to_le_bytes());
            known_bytes += lead.len() as u64 + first.total_bytes;
            // A guess until the last partition's part has begun.
            let total_bytes = known_bytes + (count - 1 - u64::from(partition)) * first.total_bytes;
            let send = |chunk| replies.send(Ok(ExportPart { chunk, total_bytes }));
            let _ = (send(std::mem::take(&mut lead).into()).await, send(first.chunk).await);
            while let Some(message) = chunks.message().await.map_err(failure)? {
                let _ = send(message.chunk).await;
            }
        }
        Ok(())
    }))
}

/// Every partition gets the whole file, and takes what is its own.
pub(crate) async fn restore(
    service: &Service,
    caller: &Caller,
    mut parts: Messages<RestorePart>,
) -> Result<FilterInfo, Error> {
    let (_place, mut senders, mut calls) = (service.admit_relay()?, Vec::new(), Vec::new());
    for (mut server, partition) in servers(service, caller).await?.into_iter().zip(0..) {
        let (sender, queued) = channel(MESSAGES_AHEAD);
        senders.push(sender);
        calls.push(async move {
            let reply = server.restore_filter(ReceiverStream::new(queued)).await;
            reply
                .map(|reply| reply.into_inner().filter)
                .map_err(|status| failure(partition, status))
        });
    }
    let relay = async move {
        while let Some(RestorePart { name, replace, chunk }) = parts.try_next().await? {
            let request = RestoreFilterRequest { name, replace, chunk };
            for sender in &senders {
                // A partition that has stopped reading says why in its reply.
                let _ = sender.send(request.clone()).await;
            }
        }
        Ok(())
    };
    add_up(tokio::try_join!(relay, try_join_all(calls))?.1)
}
