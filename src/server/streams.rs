//! The two streaming calls: replies in order, an error per bad batch, and an end at shutdown.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::{Stream, StreamExt, stream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Code, Status, Streaming};

use super::metrics::Outcomes;
use super::status::reword_oversized;
use super::{App, batch};
use crate::limits::{STREAM_BATCHES_IN_FLIGHT_MAX, STREAMS_MAX};
use crate::proto::{
    BatchError, ContainsRequest, ContainsStreamRequest, ContainsStreamResponse, InsertRequest,
    InsertResponse, InsertStreamRequest, InsertStreamResponse,
};
use crate::store;

/// Each request is read only when its reply is asked for, so a slow reader holds no memory here.
pub(super) fn contains(
    app: Arc<App>,
    requests: Streaming<ContainsStreamRequest>,
) -> Result<BoxStream<ContainsStreamResponse>, Status> {
    Ok(Box::pin(admit(&app, requests)?.map(move |request| {
        let ContainsStreamRequest { filter, scope, items, raw_items, ids, after_token } = request?;
        let started = Instant::now();
        let result = batch::contains(
            &app,
            &ContainsRequest { filter, scope, items, raw_items, ids, after_token },
        );
        let (maybe_present, error) = split(result, &app.metrics.contains_batches, started);
        Ok(ContainsStreamResponse { maybe_present, error })
    })))
}

/// Batches are applied ahead of their replies, so that many share one commit of the log.
pub(super) fn insert(
    app: Arc<App>,
    requests: Streaming<InsertStreamRequest>,
) -> Result<BoxStream<InsertStreamResponse>, Status> {
    let requests = admit(&app, requests)?;
    let (sender, queued) = mpsc::channel(STREAM_BATCHES_IN_FLIGHT_MAX);
    // A task of its own: the replies are polled only while the client reads, and a batch left
    // waiting in the log's queue would hold up everyone behind it.
    let applier = Arc::clone(&app);
    tokio::spawn(async move {
        let mut requests = pin!(requests.take_until(sender.closed()));
        while let (Ok(slot), Some(request)) = (sender.reserve().await, requests.next().await) {
            slot.send(match request {
                Ok(InsertStreamRequest { filter, scope, items, raw_items, ids, event_time }) => {
                    let request =
                        InsertRequest { filter, scope, items, raw_items, ids, event_time };
                    Ok((Instant::now(), batch::start_insert(&applier, request).await))
                }
                Err(status) => Err(status),
            });
        }
    });
    Ok(Box::pin(ReceiverStream::new(queued).then(move |queued| {
        let app = Arc::clone(&app);
        async move {
            let (started, pending) = queued?;
            let result = async { batch::finish_insert(&app, pending?).await }.await;
            let (reply, error) = split(result, &app.metrics.insert_batches, started);
            let InsertResponse { maybe_present_before, skipped_expired, token } = reply;
            Ok(InsertStreamResponse { maybe_present_before, skipped_expired, token, error })
        }
    })))
}

/// Counts a stream against the limit, and makes it end with an error when the server stops.
pub(super) fn admit<T: Send + 'static>(
    app: &App,
    requests: Streaming<T>,
) -> Result<impl Stream<Item = Result<T, Status>> + Send + use<T>, Status> {
    app.store()?;
    let permit = Arc::clone(&app.streams).try_acquire_owned().map_err(|_| {
        Status::resource_exhausted(format!(
            "the server has {STREAMS_MAX} open streams, which is the limit"
        ))
    })?;
    let stopping = app.stopping.clone();
    let requests = requests.map(|request| request.map_err(reword_oversized));
    let requests = requests.take_until(stopping.clone().cancelled_owned());
    // A clean end would tell the client that all it sent was answered.
    let end = stream::once(async move {
        drop(permit);
        stream::iter(stopping.is_cancelled().then(|| Err(store::Error::Closed.into())))
    });
    Ok(requests.chain(end.flatten()))
}

fn split<T: Default>(
    result: Result<T, Status>,
    outcomes: &Outcomes,
    started: Instant,
) -> (T, Option<BatchError>) {
    outcomes.record(result.as_ref().map_or_else(Status::code, |_| Code::Ok), started);
    match result {
        Ok(reply) => (reply, None),
        Err(status) => (
            T::default(),
            Some(BatchError { code: status.code().into(), message: status.message().into() }),
        ),
    }
}
