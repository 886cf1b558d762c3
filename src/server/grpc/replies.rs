//! What the server sends on one call: headers, messages and a status.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use prost::Message;
use tokio::time::timeout;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status};

use super::Outcomes;
use super::inflate::{ACCEPT_ENCODING, ACCEPTED};
use super::requests::broken;
use crate::proto::{frame, put_answers, put_framed};
use crate::server::net::{Charge, InFlightBytes, Network};

/// About what `h2` takes to queue a frame, however small.
const FRAME_BYTES: usize = 384;

/// Bytes that count against their connection until `h2` has written and dropped them.
pub(super) struct Unsent {
    bytes: Bytes,
    _charge: Charge,
}

impl Buf for Unsent {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

pub(super) struct Replies {
    respond: SendResponse<Unsent>,
    /// Set once the headers are sent.
    stream: Option<SendStream<Unsent>>,
    /// Encoded messages that will go out together.
    queued: Vec<u8>,
    in_flight: Arc<InFlightBytes>,
    stall_timeout: Duration,
    /// Whether the headers list the compressions that the server reads. Only a client that
    /// compresses needs that, so other calls are spared the header.
    pub(super) lists_encodings: bool,
    /// Where to count the call, and when it began. It is counted when its headers are sent, which
    /// for a stream is when it opens.
    outcomes: Option<(Arc<Outcomes>, Instant)>,
}

impl Replies {
    pub(super) fn new(
        respond: SendResponse<Unsent>,
        in_flight: &Arc<InFlightBytes>,
        network: &Network,
        outcomes: Option<(Arc<Outcomes>, Instant)>,
    ) -> Self {
        let (in_flight, stall_timeout) = (Arc::clone(in_flight), network.stall_timeout);
        Self {
            respond,
            stream: None,
            queued: Vec::new(),
            in_flight,
            stall_timeout,
            lists_encodings: false,
            outcomes,
        }
    }

    /// Sends the headers, if they have not gone yet.
    pub(super) fn open(&mut self) -> Result<(), Status> {
        self.stream().map(drop)
    }

    /// Keeps a message for the next [`Self::flush`] or [`Self::finish`].
    pub(super) fn queue(&mut self, message: &impl Message) {
        put_framed(message, &mut self.queued);
    }

    /// The same for a lookup's reply.
    pub(super) fn queue_answers(&mut self, answers: &[bool]) {
        frame(&mut self.queued, 4 + answers.len(), |buffer| put_answers(answers, buffer));
    }

    pub(super) fn queued_bytes(&self) -> usize {
        self.queued.len()
    }

    /// Sends what is queued, and waits until the client has room for more.
    pub(super) async fn flush(&mut self) -> Result<(), Status> {
        self.send_queued()?;
        let (limit, stream) = (self.stall_timeout, self.stream()?);
        stream.reserve_capacity(1);
        let room = poll_fn(|context| {
            while stream.capacity() == 0 {
                let closed = || Status::aborted("the call was cut off");
                ready!(stream.poll_capacity(context)).ok_or_else(closed)?.map_err(broken)?;
            }
            Poll::Ready(Ok(()))
        });
        let result = timeout(limit, room).await.unwrap_or_else(|_| {
            // A status would wait behind the replies, and keep them in memory.
            stream.send_reset(Reason::ENHANCE_YOUR_CALM);
            Err(Status::deadline_exceeded("the client stopped reading"))
        });
        stream.reserve_capacity(0);
        result
    }

    /// Sends messages that are encoded already.
    pub(super) fn send(&mut self, bytes: Bytes) -> Result<(), Status> {
        let unsent = Unsent { _charge: self.in_flight.charge(bytes.len() + FRAME_BYTES), bytes };
        self.stream()?.send_data(unsent, false).map_err(broken)
    }

    /// Ready once the client has cancelled the call, or has gone.
    pub(super) fn poll_cancelled(&mut self, context: &mut Context<'_>) -> Poll<Status> {
        let reset = match &mut self.stream {
            Some(stream) => stream.poll_reset(context),
            None => self.respond.poll_reset(context),
        };
        reset.map(|_| Status::cancelled("the client cancelled the call"))
    }

    /// Ends the call. Sending fails only if the client has gone, and then there is no one to tell.
    pub(super) fn finish(mut self, result: Result<(), Status>) {
        let _ = self.send_queued();
        let mut trailers = HeaderMap::new();
        match result {
            Ok(()) => drop(trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"))),
            Err(status) if self.stream.is_some() => drop(status.add_header(&mut trailers)),
            Err(status) => return self.refuse(StatusCode::OK, status),
        }
        if let Ok(stream) = self.stream() {
            let _ = stream.send_trailers(trailers);
        }
    }

    /// Ends a call that has sent nothing yet, with its status in the headers.
    pub(super) fn refuse(mut self, http_status: StatusCode, status: Status) {
        self.record(status.code());
        let lists_encodings = self.lists_encodings || status.code() == Code::Unimplemented;
        let mut head = status.into_http::<()>();
        *head.status_mut() = http_status;
        if lists_encodings {
            head.headers_mut().insert(&ACCEPT_ENCODING, ACCEPTED.clone());
        }
        let _ = self.respond.send_response(head, true);
    }

    fn send_queued(&mut self) -> Result<(), Status> {
        if self.queued.is_empty() {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.queued);
        self.send(bytes.into())
    }

    fn stream(&mut self) -> Result<&mut SendStream<Unsent>, Status> {
        let stream = match self.stream.take() {
            Some(stream) => stream,
            None => {
                self.record(Code::Ok);
                let mut head = Response::new(());
                head.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
                if self.lists_encodings {
                    head.headers_mut().insert(&ACCEPT_ENCODING, ACCEPTED.clone());
                }
                self.respond.send_response(head, false).map_err(broken)?
            }
        };
        Ok(self.stream.insert(stream))
    }

    fn record(&mut self, code: Code) {
        if let Some((outcomes, started)) = self.outcomes.take() {
            outcomes.record(code, started);
        }
    }
}
