//! The messages that a client sends on one call.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Sleep, sleep};
use tonic::Status;

use super::framing::Framing;
use super::http2::{Receiver, Reset};
use super::inflate::Inflater;
use crate::limits::MESSAGE_BYTES_MAX;
use crate::proto::PREFIX_BYTES;
use crate::server::net::{Charge, InFlightBytes, Network};

/// The reading half of a call. Its buffers are charged to the connection only when it has to wait,
/// so a call that never waits touches no shared counter.
pub(super) struct Requests {
    body: Receiver,
    framing: Framing,
    /// Set if the call names a compression. Each message then says whether it is compressed.
    inflater: Option<Box<Inflater>>,
    /// Bytes of messages that the reader is known to keep.
    kept_bytes: usize,
    charge: Charge,
    idle_timeout: Duration,
    stall_timeout: Duration,
    /// Runs from the last byte that arrived.
    silence: Option<Pin<Box<Sleep>>>,
}

impl Requests {
    pub(super) fn new(
        body: Receiver,
        inflater: Option<Box<Inflater>>,
        in_flight: &Arc<InFlightBytes>,
        network: &Network,
    ) -> Self {
        Self {
            body,
            framing: Framing::new(MESSAGE_BYTES_MAX),
            inflater,
            kept_bytes: 0,
            charge: in_flight.charge(0),
            idle_timeout: network.idle_timeout,
            stall_timeout: network.stall_timeout,
            silence: None,
        }
    }

    pub(super) fn in_flight(&self) -> &Arc<InFlightBytes> {
        &self.charge.in_flight
    }

    pub(super) fn limit_messages(&mut self, bytes: usize) {
        self.framing.message_bytes_max = bytes;
    }

    /// The one message of a unary call.
    pub(super) async fn only(&mut self) -> Result<Bytes, Status> {
        let message = self.next().await?.ok_or_else(cut_short)?;
        self.keep(&message);
        match self.next().await? {
            None => Ok(message),
            Some(_) => Err(Status::invalid_argument("the call has more than one message")),
        }
    }

    /// `None` once the client has ended its side.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        poll_fn(|context| self.poll_next(context)).await.map(|it| it.map(without_prefix))
    }

    /// The next message, if it has arrived.
    pub(super) fn next_at_hand(&mut self) -> Result<Option<Bytes>, Status> {
        match self.poll_framed(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(message) => Ok(message?.map(without_prefix)),
            Poll::Pending => Ok(None),
        }
    }

    /// The next message with its prefix.
    pub(super) fn poll_next(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Status>> {
        if let Poll::Ready(message) = self.poll_framed(context) {
            return Poll::Ready(message);
        }
        self.count()?;
        let is_stalled = self.framing.is_inside_message();
        let limit = if is_stalled { self.stall_timeout } else { self.idle_timeout };
        ready!(self.silence.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(context));
        Poll::Ready(Err(Status::deadline_exceeded(format!(
            "the client sent nothing on this call for {limit:?}, which is the limit"
        ))))
    }

    /// Counts a message as held until the call ends, unless a larger one is.
    pub(super) fn keep(&mut self, message: &Bytes) {
        self.kept_bytes = self.kept_bytes.max(message.len());
    }

    /// Charges the connection for what this call holds now, and fails if that is over the limit.
    pub(super) fn count(&mut self) -> Result<(), Status> {
        let inflating = self.inflater.as_ref().map_or(0, |inflater| inflater.held_bytes());
        self.charge.resize(self.framing.held_bytes() + inflating + self.kept_bytes);
        Ok(self.in_flight().check()?)
    }

    /// Waits for the connection's turn to decode a lookup, if the message is large enough to need one.
    pub(super) async fn turn_to_decode(
        &mut self,
        message: &Bytes,
    ) -> Result<Option<OwnedSemaphorePermit>, Status> {
        let Some(turn) = self.in_flight().turn_to_decode(message.len()) else { return Ok(None) };
        Ok(self.meanwhile(turn).await?.ok())
    }

    /// As [`Self::meanwhile`], and charges the connection for the `bytes` that `other` holds.
    pub(super) async fn holding<T>(
        &mut self,
        bytes: usize,
        other: impl Future<Output = T>,
    ) -> Result<T, Status> {
        let kept_bytes = std::mem::replace(&mut self.kept_bytes, bytes);
        let result = self.meanwhile(other).await;
        self.kept_bytes = kept_bytes;
        result
    }

    /// Waits for `other`, unless the call is cut off. Meanwhile it counts what the client sends.
    pub(super) async fn meanwhile<T>(
        &mut self,
        other: impl Future<Output = T>,
    ) -> Result<T, Status> {
        let mut other = pin!(other);
        poll_fn(|context| {
            if let Poll::Ready(output) = other.as_mut().poll(context) {
                return Poll::Ready(Ok(output));
            }
            self.body.watch(context)?;
            self.count()?;
            Poll::Pending
        })
        .await
    }

    fn poll_framed(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Status>> {
        loop {
            if let Some(inflater) = &mut self.inflater
                && let Some(message) =
                    ready!(inflater.poll_message(context, self.framing.message_bytes_max))?
            {
                // The time spent on inflating was not the client's silence.
                self.silence = None;
                return Poll::Ready(Ok(Some(message)));
            }
            if let Some(message) = self.framing.next()? {
                match (message.first(), &mut self.inflater) {
                    (Some(0), _) => return Poll::Ready(Ok(Some(message))),
                    (Some(1), Some(inflater)) => inflater.feed(message),
                    _ => return Poll::Ready(Err(unknown_compression())),
                }
                continue;
            }
            match ready!(self.body.poll_data(context))? {
                Some(chunk) => self.framing.feed(chunk),
                None if self.framing.is_inside_message() => return Poll::Ready(Err(cut_short())),
                None => return Poll::Ready(Ok(None)),
            }
            self.silence = None;
        }
    }
}

fn without_prefix(mut message: Bytes) -> Bytes {
    message.advance(PREFIX_BYTES);
    message
}

fn unknown_compression() -> Status {
    Status::unimplemented("the message is compressed, but grpc-encoding does not say how")
}

fn cut_short() -> Status {
    Status::invalid_argument("the call ended before its message did")
}

impl From<Reset> for Status {
    /// Not `CANCELLED`, which tonic would hand on as the clean end of a stream.
    fn from(_: Reset) -> Self {
        Self::aborted("the call was cut off")
    }
}
