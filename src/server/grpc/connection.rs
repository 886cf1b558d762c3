//! One HTTP/2 connection: starting its calls, and closing it when it is idle, old or drained.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{MissedTickBehavior, interval, timeout};
use tonic::Status;

use super::headers::is_grpc;
use super::inflate::Inflater;
use super::replies::{Replies, Unsent};
use super::requests::Requests;
use super::router::Router;
use crate::filter::random_u64;
use crate::limits::{
    CANCELLED_UNREAD_MAX, CONNECTION_CALLS_MAX, HANDSHAKE_TIME_MAX, HEADER_BYTES_MAX,
};
use crate::server::net::{InFlightBytes, Protocol};
use crate::service::Error;

/// What a client may send on a call ahead of its being read.
const STREAM_WINDOW_BYTES: u32 = 512 << 10;
/// Replies that a stream may queue before it waits for its client.
const SEND_BUFFER_BYTES: usize = 64 << 10;
/// About what a call that has to wait takes beside its headers and messages: its task and stream.
const CALL_BYTES: usize = 3 << 10;
/// The most calls that are answered between two writes. More would save few system calls, and keep
/// the first replies waiting.
const CALLS_PER_WRITE: usize = 64;
const TICK: Duration = Duration::from_millis(500);
/// How long a quiet client has to close its connection once it has been sent GOAWAY.
const LINGER: Duration = Duration::from_secs(2);

type Accepted = (Request<RecvStream>, SendResponse<Unsent>);

impl Protocol for Router {
    async fn serve(
        self: Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Send + Unpin,
        refusal: Option<Error>,
    ) {
        let (router, refusal) = (&self, refusal.map(Status::from));
        let (network, stopping) = (&router.port.network, &router.port.service.stopping);
        let handshake = h2::server::Builder::new()
            .max_concurrent_streams(CONNECTION_CALLS_MAX)
            .max_header_list_size(HEADER_BYTES_MAX)
            .max_send_buffer_size(SEND_BUFFER_BYTES)
            .initial_window_size(STREAM_WINDOW_BYTES)
            // Large enough that one stalled stream cannot hold up another. `InFlightBytes` bounds the
            // memory that they take.
            .initial_connection_window_size(STREAM_WINDOW_BYTES * CONNECTION_CALLS_MAX)
            .max_pending_accept_reset_streams(CANCELLED_UNREAD_MAX)
            .handshake(io);
        let handshake = stopping.run_until_cancelled(timeout(HANDSHAKE_TIME_MAX, handshake));
        let Some(Ok(Ok(h2))) = Box::pin(handshake).await else { return };

        let opened = Instant::now();
        // Up to a tenth less, so that connections made together are not remade together.
        let max_age = network.max_age - network.max_age / 10_000 * (random_u64() % 1000) as u32;
        let mut connection = Box::new(Connection {
            h2,
            router,
            refusal,
            in_flight: InFlightBytes::new(&network.pool),
            waiting_calls: Arc::new(()),
            accepted: Vec::new(),
            last_busy: opened,
        });
        let (mut stopped, mut ticks) = (pin!(stopping.cancelled()), interval(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut goaway_sent = None;
        loop {
            let is_stopping = tokio::select! {
                // Calls are polled before the timer. Otherwise, after the server was held up, a
                // connection with unread calls could be closed as idle.
                biased;
                () = poll_fn(|context| connection.poll_calls(context)) => return,
                () = &mut stopped, if goaway_sent.is_none() => true,
                _ = ticks.tick() => false,
            };
            let quiet = connection.quiet_time();
            if let Some(told) = goaway_sent {
                let patience =
                    if connection.in_flight.is_empty() { LINGER } else { network.stall_timeout };
                if quiet.min(Instant::elapsed(&told)) >= patience {
                    return;
                }
            } else if is_stopping || quiet >= network.idle_timeout || opened.elapsed() >= max_age {
                connection.h2.graceful_shutdown();
                goaway_sent = Some(Instant::now());
            }
        }
    }
}

struct Connection<'a, Io> {
    h2: h2::server::Connection<Io, Unsent>,
    router: &'a Arc<Router>,
    refusal: Option<Status>,
    in_flight: Arc<InFlightBytes>,
    /// Each call that has a task of its own holds a clone.
    waiting_calls: Arc<()>,
    accepted: Vec<Accepted>,
    last_busy: Instant,
}

impl<Io: AsyncRead + AsyncWrite + Unpin> Connection<'_, Io> {
    /// Ready once the connection has closed.
    fn poll_calls(&mut self, context: &mut Context<'_>) -> Poll<()> {
        // `poll_accept` also writes whatever is queued. Taking all calls that have arrived before
        // answering any therefore puts their replies in one write. Its latest waker is the no-op
        // one while they are answered, so queueing a reply does not wake this task again.
        let mut unwoken = Context::from_waker(Waker::noop());
        while let Some(Ok(first)) = ready!(self.h2.poll_accept(context)) {
            let mut accepted = std::mem::take(&mut self.accepted);
            accepted.push(first);
            while accepted.len() < CALLS_PER_WRITE {
                match self.h2.poll_accept(&mut unwoken) {
                    Poll::Ready(Some(Ok(call))) => accepted.push(call),
                    Poll::Ready(_) => return Poll::Ready(()),
                    Poll::Pending => break,
                }
            }
            self.last_busy = Instant::now();
            accepted.drain(..).for_each(|call| self.start(call, &mut unwoken));
            self.accepted = accepted;
        }
        Poll::Ready(())
    }

    /// Runs a call until it has to wait, which most lookups never do, and only then spawns it.
    fn start(&self, (request, respond): Accepted, unwoken: &mut Context<'_>) {
        let (port, (head, body)) = (&self.router.port, request.into_parts());
        let outcomes = port.calls.at(head.uri.path()).map(|it| (it, self.last_busy));
        let mut replies = Replies::new(respond, &self.in_flight, &port.network, outcomes);
        if !is_grpc(&head.headers) {
            // Other errors have HTTP status 200, which a plain HTTP client would take for success.
            let problem = "this port speaks only gRPC: the content-type must be application/grpc";
            return replies
                .refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, Status::invalid_argument(problem));
        }
        if let Err(status) = self.refusal.clone().map_or_else(|| Ok(self.in_flight.check()?), Err) {
            return replies.finish(Err(status));
        }
        let inflater = match Inflater::for_call(&head.headers) {
            Ok(inflater) => inflater,
            Err(status) => return replies.finish(Err(status)),
        };
        replies.lists_encodings = inflater.is_some();
        let fields =
            head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 128);
        let target = [head.uri.authority().map(|it| it.as_str()), head.uri.query()];
        let head_bytes: usize = fields.chain(target.into_iter().flatten().map(str::len)).sum();
        let requests = Requests::new(body, inflater, &self.in_flight, &port.network);
        let mut call = Box::pin(Arc::clone(self.router).answer(head, requests, replies));
        if call.as_mut().poll(unwoken).is_pending() {
            let held =
                (self.in_flight.charge(CALL_BYTES + head_bytes), Arc::clone(&self.waiting_calls));
            tokio::spawn(async move {
                call.await;
                drop(held);
            });
        }
    }

    fn quiet_time(&mut self) -> Duration {
        if Arc::strong_count(&self.waiting_calls) > 1 {
            self.last_busy = Instant::now();
        }
        self.last_busy.elapsed()
    }
}
