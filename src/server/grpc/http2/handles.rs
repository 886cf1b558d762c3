//! A call's two ends of its stream. They may be used from any task.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;

use super::frame::{ErrorCode, put_window_update};
use super::head::Head;
use super::streams::{STREAM_WINDOW_BYTES, Streams, wake};

/// Replies that a stream may queue before it waits for its client.
const UNSENT_BYTES: usize = 64 << 10;

/// The stream was reset, or its connection has ended.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::server::grpc) struct Reset;

pub(in crate::server::grpc) struct Call {
    pub(in crate::server::grpc) head: Head,
    pub(in crate::server::grpc) receiver: Receiver,
    pub(in crate::server::grpc) sender: Sender,
}

impl Call {
    /// The first call after stream `last`. It sets `last` to that call's stream.
    pub(super) fn after(last: &mut u32, streams: &Arc<Mutex<Streams>>) -> Option<Self> {
        let mut locked = streams.lock();
        let (&id, stream) = locked.open.range_mut(*last + 1..).next()?;
        *last = id;
        Some(Self {
            head: stream.head.take()?,
            receiver: Receiver { streams: Arc::clone(streams), id, has_read_all: false },
            sender: Sender { streams: Arc::clone(streams), id, has_ended: false },
        })
    }
}

pub(in crate::server::grpc) struct Receiver {
    streams: Arc<Mutex<Streams>>,
    id: u32,
    has_read_all: bool,
}

impl Receiver {
    /// Takes all that has arrived, and reopens the client's window. `None` once the client has ended.
    pub(in crate::server::grpc) fn poll_data(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Reset>> {
        if self.has_read_all {
            return Poll::Ready(Ok(None));
        }
        let streams = &mut *self.streams.lock();
        let stream = streams.open.get_mut(&self.id).ok_or(Reset)?;
        self.has_read_all = stream.has_received_all;
        if stream.window_used >= STREAM_WINDOW_BYTES / 2 && !self.has_read_all {
            let restored = std::mem::take(&mut stream.window_used);
            put_window_update(&mut streams.output, self.id, restored);
            wake(&mut streams.idle_writer);
        }
        if !stream.received.is_empty() {
            Poll::Ready(Ok(Some(stream.take_received().into())))
        } else if self.has_read_all {
            Poll::Ready(Ok(None))
        } else {
            stream.reader = Some(context.waker().clone());
            Poll::Pending
        }
    }

    /// Charges the connection for what is unread, and has the task woken when more arrives.
    pub(in crate::server::grpc) fn watch(&self, context: &Context<'_>) -> Result<(), Reset> {
        let streams = &mut *self.streams.lock();
        let stream = streams.open.get_mut(&self.id).ok_or(Reset)?;
        stream.reader = Some(context.waker().clone());
        stream.charge_received(&streams.in_flight);
        Ok(())
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if !self.has_read_all
            && let Some(stream) = self.streams.lock().open.get_mut(&self.id)
        {
            stream.is_discarding = true;
            stream.take_received();
        }
    }
}

/// Dropping it before it has sent trailers resets the stream.
pub(in crate::server::grpc) struct Sender {
    streams: Arc<Mutex<Streams>>,
    id: u32,
    has_ended: bool,
}

impl Sender {
    /// Sends or queues the next parts of the reply. Headers and trailers are encoded blocks. Headers
    /// come first and once, or are part of the trailers, which end the stream.
    pub(in crate::server::grpc) fn send(
        &mut self,
        headers: Option<&[u8]>,
        data: &[u8],
        trailers: Option<&[u8]>,
    ) -> Result<(), Reset> {
        debug_assert!(!self.has_ended, "nothing follows trailers");
        self.has_ended = trailers.is_some();
        self.streams.lock().send(self.id, headers, data, trailers).ok_or(Reset)
    }

    /// Ready while little is waiting for the client.
    pub(in crate::server::grpc) fn poll_room(
        &self,
        context: &mut Context<'_>,
    ) -> Poll<Result<(), Reset>> {
        self.poll_unsent_below(UNSENT_BYTES, context)
    }

    /// Ready once the client has cancelled the call, or has gone.
    pub(in crate::server::grpc) fn poll_reset(&self, context: &mut Context<'_>) -> Poll<Reset> {
        // Nothing is below 0, so only a reset ends this wait.
        self.poll_unsent_below(0, context).map(|_| Reset)
    }

    /// Ends the stream at once, and drops what is unsent.
    pub(in crate::server::grpc) fn reset(&self, code: ErrorCode) {
        let mut streams = self.streams.lock();
        if streams.open.contains_key(&self.id) {
            streams.reset(self.id, code);
        }
    }

    fn poll_unsent_below(&self, bytes: usize, context: &Context<'_>) -> Poll<Result<(), Reset>> {
        let mut streams = self.streams.lock();
        let stream = streams.open.get_mut(&self.id).ok_or(Reset)?;
        if stream.unsent_bytes() < bytes {
            return Poll::Ready(Ok(()));
        }
        stream.writer = Some(context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if !self.has_ended {
            self.reset(ErrorCode::Cancel);
        }
    }
}
