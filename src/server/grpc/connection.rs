//! One HTTP/2 connection: starting its calls, and closing it when it is idle, old or drained.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::yield_now;
use tokio::time::{MissedTickBehavior, interval, timeout};
use tonic::Status;

use super::headers::is_grpc;
use super::http2::{Call, Connection, Turn};
use super::inflate::{ENCODING, Inflater};
use super::replies::Replies;
use super::requests::Requests;
use super::router::Router;
use crate::filter::random_u64;
use crate::limits::{HANDSHAKE_TIME_MAX, HEADER_BYTES_MAX};
use crate::server::net::{InFlightBytes, Protocol};
use crate::service::Error;

/// About what a call that has to wait takes beside its headers and messages: its task and stream.
const CALL_BYTES: usize = 3 << 10;
const TICK: Duration = Duration::from_millis(500);
/// How long a quiet client has to close its connection once it has been sent GOAWAY.
const LINGER: Duration = Duration::from_secs(2);

impl Protocol for Router {
    async fn serve(
        self: Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Send + Unpin,
        refusal: Option<Error>,
    ) {
        // Polling a token takes its lock, so each connection has one of its own.
        let (network, stopping) = (&self.port.network, self.port.service.stopping.child_token());
        let in_flight = InFlightBytes::new(&network.pool);
        let handshake = timeout(HANDSHAKE_TIME_MAX, Connection::open(io, &in_flight));
        let Some(Ok(Ok(mut connection))) = Box::pin(stopping.run_until_cancelled(handshake)).await
        else {
            return;
        };

        let opened = Instant::now();
        // Up to a tenth less, so that connections made together are not remade together.
        let max_age = network.max_age - network.max_age / 10_000 * (random_u64() % 1000) as u32;
        let mut calls = Starter {
            router: &self,
            refusal: refusal.map(Status::from),
            in_flight,
            waiting_calls: Arc::new(()),
            last_busy: opened,
        };
        let (mut stopped, mut ticks) = (pin!(stopping.cancelled()), interval(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut goaway_sent = None;
        loop {
            let turn = poll_fn(|context| {
                // The calls of one turn arrived together, so one reading of the clock does for all.
                let mut now = None;
                connection.poll_turn(context, |call| {
                    calls.last_busy = *now.get_or_insert_with(Instant::now);
                    calls.start(call);
                })
            });
            let turn = tokio::select! {
                // Calls are polled before the timer. Otherwise, after the server was held up, a
                // connection with unread calls could be closed as idle.
                biased;
                turn = turn => Some(turn),
                () = &mut stopped, if goaway_sent.is_none() => None,
                _ = ticks.tick() => None,
            };
            match turn {
                Some(Turn::Ended) => break,
                Some(Turn::Busy) => yield_now().await,
                // It has no call that could be refused in its place.
                None if connection.is_backed_up() && calls.in_flight.check().is_err() => return,
                None => {}
            }
            let quiet = calls.quiet_time();
            if let Some(told) = goaway_sent {
                let patience =
                    if calls.in_flight.is_empty() { LINGER } else { network.stall_timeout };
                if quiet.min(Instant::elapsed(&told)) >= patience {
                    return;
                }
            } else if stopping.is_cancelled()
                || quiet >= network.idle_timeout
                || opened.elapsed() >= max_age
            {
                connection.go_away();
                goaway_sent = Some(Instant::now());
            }
        }
        let _ = Box::pin(timeout(LINGER, connection.close())).await;
    }
}

/// Starts a connection's calls, and knows when it last had one.
struct Starter<'a> {
    router: &'a Arc<Router>,
    refusal: Option<Status>,
    in_flight: Arc<InFlightBytes>,
    /// Each call that has a task of its own holds a clone.
    waiting_calls: Arc<()>,
    last_busy: Instant,
}

impl Starter<'_> {
    /// Runs a call until it has to wait, which most lookups never do, and only then spawns it.
    fn start(&self, Call { head, receiver, sender }: Call) {
        let port = &self.router.port;
        let outcomes = port.calls.at(head.path()).map(|it| (it, self.last_busy));
        let mut replies = Replies::new(sender, &port.network, outcomes);
        if head.is_too_large() {
            let problem =
                format!("the call's headers are over the limit of {HEADER_BYTES_MAX} bytes");
            let status = Status::resource_exhausted(problem);
            return replies.refuse(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, status);
        }
        if !is_grpc(&head) {
            // Other errors have HTTP status 200, which a plain HTTP client would take for success.
            let problem = "this port speaks only gRPC: the content-type must be application/grpc";
            return replies
                .refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, Status::invalid_argument(problem));
        }
        if let Err(status) = self.refusal.clone().map_or_else(|| Ok(self.in_flight.check()?), Err) {
            return replies.finish(Err(status));
        }
        let inflater = match Inflater::for_call(head.get(ENCODING)) {
            Ok(inflater) => inflater,
            Err(status) => return replies.finish(Err(status)),
        };
        replies.lists_encodings = inflater.is_some();
        let head_bytes = head.held_bytes();
        let requests = Requests::new(receiver, inflater, &self.in_flight, &port.network);
        let mut call = Box::pin(Arc::clone(self.router).answer(head, requests, replies));
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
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
