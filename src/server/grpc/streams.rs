//! The streaming calls: replies in order, an error per bad batch, and an end at shutdown.

use std::pin::{Pin, pin};
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::yield_now;
use tokio_util::sync::WaitForCancellationFuture;
use tonic::{Code, Status};

use super::batch;
use super::replies::Replies;
use super::requests::Requests;
use crate::limits::STREAM_BATCHES_IN_FLIGHT_MAX;
use crate::proto::{
    BatchError, BatchRequest, Call, ContainsStreamResponse, InsertResponse, InsertStreamResponse,
};
use crate::server::calls::Outcomes;
use crate::server::net::Charge;
use crate::server::port::Port;
use crate::service::{self, Caller, Started};
use crate::store;

/// Replies are sent together up to this size, if their requests are there already.
const RUN_BYTES: usize = 16 << 10;

pub(super) async fn contains(
    port: &Port,
    caller: &Caller,
    call: Call,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    let (_place, mut stopping) = (admit(port, replies)?, pin!(port.service.stopping.cancelled()));
    while let Some(first) = next(requests, caller, stopping.as_mut()).await? {
        let mut at_hand = Some(first);
        while let Some(message) = at_hand.take() {
            let _turn = match requests.in_flight().turn_to_decode(message.len()) {
                // Replies go first, so that a client that does not read them keeps no turn.
                Some(turn) => {
                    let later = async { Ok::<_, Status>((replies.flush().await?, turn.await).1) };
                    requests.holding(message.len(), later).await??.ok()
                }
                None => None,
            };
            let (started, request) = (Instant::now(), BatchRequest::decode(call, &message)?);
            let mut lookup = pin!(batch::look_up(&port.service, caller, call, &request));
            let (result, has_waited) = match lookup.as_mut().now_or_never() {
                Some(result) => (result, false),
                None => {
                    let later = async { Ok::<_, Status>((replies.flush().await?, lookup.await).1) };
                    let held_bytes = batch::waiting_bytes(&port.service, &message, &request);
                    (requests.holding(held_bytes, later).await??, true)
                }
            };
            match split(result, port.calls.lookup_batches(call), started) {
                (answers, None) => replies.queue_answers(&answers),
                // An error has the same encoding on both streams.
                (_, error) => {
                    replies.queue(&ContainsStreamResponse { error, ..Default::default() })
                }
            }
            if !has_waited && replies.queued_bytes() < RUN_BYTES {
                at_hand = requests.next_at_hand()?;
            }
        }
        let is_busy = replies.queued_bytes() >= RUN_BYTES;
        requests.meanwhile(replies.flush()).await??;
        // A client that sends without a pause must not keep this thread from other calls.
        if is_busy {
            yield_now().await;
        }
    }
    Ok(())
}

/// When a batch was read, and the insert that it has started with its charge for memory.
type Applied = (Instant, Result<(Started, Charge), service::Error>);

/// Batches are applied ahead of their replies, so that many share one commit of the log. Applying
/// and acknowledging are polled together: a batch that waited unpolled for room in the log would
/// hold up all other inserts.
pub(super) async fn insert(
    port: &Port,
    caller: &Caller,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    let _place = admit(port, replies)?;
    let (sender, applied) = mpsc::channel(STREAM_BATCHES_IN_FLIGHT_MAX);
    // Whatever ends the requests, those before it get their replies first.
    let applying = apply(port, caller, requests, sender).map(Ok);
    tokio::try_join!(applying, acknowledge(port, applied, replies))?.0
}

async fn apply(
    port: &Port,
    caller: &Caller,
    requests: &mut Requests,
    applied: mpsc::Sender<Applied>,
) -> Result<(), Status> {
    let mut stopping = pin!(port.service.stopping.cancelled());
    while let Ok(slot) = requests.meanwhile(applied.reserve()).await?
        && let Some(message) = next(requests, caller, stopping.as_mut()).await?
    {
        let started = Instant::now();
        let result = match requests.in_flight().try_charge(message.len()) {
            Ok(charge) => {
                let pending =
                    requests.meanwhile(batch::start_insert(&port.service, caller, message, false));
                pending.await??.map(|pending| (pending, charge))
            }
            Err(error) => Err(error),
        };
        slot.send((started, result));
    }
    Ok(())
}

async fn acknowledge(
    port: &Port,
    mut applied: mpsc::Receiver<Applied>,
    replies: &mut Replies,
) -> Result<(), Status> {
    while let Some((started, pending)) = flushing_first(applied.recv(), replies).await? {
        let finished = async {
            let (pending, _charge) = pending?;
            pending.finish_one(&port.service).await.map(InsertResponse::from)
        };
        let result = flushing_first(finished, replies).await?;
        let (reply, error) = split(result, &port.calls.insert_batches, started);
        let InsertResponse { maybe_present_before, skipped_expired, skipped_removed, token } =
            reply;
        let reply = InsertStreamResponse {
            maybe_present_before,
            skipped_expired,
            skipped_removed,
            token,
            error,
        };
        replies.queue(&reply);
    }
    Ok(())
}

/// Sends the queued replies if they are many, or if `work` would keep them waiting.
async fn flushing_first<T>(
    work: impl Future<Output = T>,
    replies: &mut Replies,
) -> Result<T, Status> {
    let mut work = pin!(work);
    if replies.queued_bytes() < RUN_BYTES
        && let Some(output) = work.as_mut().now_or_never()
    {
        return Ok(output);
    }
    replies.flush().await?;
    Ok(work.await)
}

fn admit(port: &Port, replies: &mut Replies) -> Result<OwnedSemaphorePermit, Status> {
    port.service.store()?;
    let place = port.network.streams.take()?;
    replies.open().map(|()| place)
}

/// The next message. At shutdown it fails, since a clean end would tell the client that all it sent
/// was answered.
async fn next(
    requests: &mut Requests,
    caller: &Caller,
    stopping: Pin<&mut WaitForCancellationFuture<'_>>,
) -> Result<Option<Bytes>, Status> {
    tokio::select! {
        biased;
        () = stopping => Err(service::Error::from(store::Error::Closed).into()),
        message = requests.next() => { caller.check_unrevoked()?; message },
    }
}

fn split<T: Default>(
    result: Result<T, service::Error>,
    outcomes: &Outcomes,
    started: Instant,
) -> (T, Option<BatchError>) {
    let result = result.map_err(Status::from);
    outcomes.record(result.as_ref().map_or_else(Status::code, |_| Code::Ok), started);
    match result {
        Ok(reply) => (reply, None),
        Err(status) => (
            T::default(),
            Some(BatchError { code: status.code().into(), message: status.message().into() }),
        ),
    }
}
