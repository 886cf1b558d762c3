//! What the server sends on one call: headers, messages and a status.

use std::borrow::Cow;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::{HeaderMap, StatusCode};
use prost::Message;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::batch::Answers;
use super::http2::{ErrorCode, Sender, put_field};
use super::inflate::{ACCEPT_ENCODING, ACCEPTED};
use crate::proto::{frame, put_answers, put_framed};
use crate::server::calls::Outcomes;
use crate::server::net::Network;

/// `:status: 200` and `content-type: application/grpc`, encoded with HPACK's static table.
const HEADERS: &[u8] = b"\x88\x0f\x10\x10application/grpc";
const TRAILERS_OK: &[u8] = b"\x00\x0bgrpc-status\x010";

pub(super) struct Replies {
    sender: Sender,
    has_sent_headers: bool,
    /// Encoded messages that will go out together.
    queued: Vec<u8>,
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
        sender: Sender,
        network: &Network,
        outcomes: Option<(Arc<Outcomes>, Instant)>,
    ) -> Self {
        Self {
            sender,
            has_sent_headers: false,
            queued: Vec::new(),
            stall_timeout: network.stall_timeout,
            lists_encodings: false,
            outcomes,
        }
    }

    /// Sends the headers, if they have not gone yet.
    pub(super) fn open(&mut self) -> Result<(), Status> {
        self.send(&[])
    }

    /// Keeps a message for the next [`Self::flush`] or [`Self::finish`].
    pub(super) fn queue(&mut self, message: &impl Message) {
        put_framed(message, &mut self.queued);
    }

    /// The same for a lookup's reply.
    pub(super) fn queue_answers(&mut self, reply: &Answers) {
        if !reply.per_filter.is_empty() {
            return self.queue(reply);
        }
        let answers = &reply.maybe_present;
        frame(&mut self.queued, 4 + answers.len(), |buffer| put_answers(answers, buffer));
    }

    pub(super) fn queued_bytes(&self) -> usize {
        self.queued.len()
    }

    /// Sends what is queued, and waits until the client has room for more.
    pub(super) async fn flush(&mut self) -> Result<(), Status> {
        let queued = std::mem::take(&mut self.queued);
        self.send(&queued)?;
        drop(queued);
        let room = || poll_fn(|context| self.sender.poll_room(context));
        // Setting a time limit reads the clock, and there is nearly always room.
        if let Some(result) = room().now_or_never() {
            return Ok(result?);
        }
        Ok(timeout(self.stall_timeout, room()).await.map_err(|_| {
            // A status would wait behind the replies, and keep them in memory.
            self.sender.reset(ErrorCode::EnhanceYourCalm);
            Status::deadline_exceeded("the client stopped reading")
        })??)
    }

    /// Sends messages that are encoded already.
    pub(super) fn send(&mut self, messages: &[u8]) -> Result<(), Status> {
        let headers = self.take_headers();
        Ok(self.sender.send(headers.as_deref(), messages, None)?)
    }

    /// Ready once the client has cancelled the call, or has gone.
    pub(super) fn poll_cancelled(&mut self, context: &mut Context<'_>) -> Poll<Status> {
        self.sender.poll_reset(context).map(|_| Status::cancelled("the client cancelled the call"))
    }

    /// Ends the call. Sending fails only if the client has gone, and then there is no one to tell.
    pub(super) fn finish(mut self, result: Result<(), Status>) {
        let trailers = match result {
            Ok(()) => Cow::Borrowed(TRAILERS_OK),
            Err(status) if !self.has_sent_headers && self.queued.is_empty() => {
                return self.refuse(StatusCode::OK, status);
            }
            Err(status) => with_status(Vec::new(), &status).into(),
        };
        let headers = self.take_headers();
        let _ = self.sender.send(headers.as_deref(), &self.queued, Some(&trailers));
    }

    /// Ends a call that has sent nothing yet, with its status in the headers.
    pub(super) fn refuse(mut self, http_status: StatusCode, status: Status) {
        self.record(status.code());
        let mut block = Vec::new();
        put_field(&mut block, ":status", http_status.as_str().as_bytes());
        put_field(&mut block, "content-type", b"application/grpc");
        if self.lists_encodings || status.code() == Code::Unimplemented {
            put_field(&mut block, ACCEPT_ENCODING, ACCEPTED);
        }
        let _ = self.sender.send(None, &[], Some(&with_status(block, &status)));
    }

    /// The headers, the first time that it is called.
    fn take_headers(&mut self) -> Option<Cow<'static, [u8]>> {
        if std::mem::replace(&mut self.has_sent_headers, true) {
            return None;
        }
        self.record(Code::Ok);
        let mut block = Cow::Borrowed(HEADERS);
        if self.lists_encodings {
            put_field(block.to_mut(), ACCEPT_ENCODING, ACCEPTED);
        }
        Some(block)
    }

    fn record(&mut self, code: Code) {
        if let Some((outcomes, started)) = self.outcomes.take() {
            outcomes.record(code, started);
        }
    }
}

fn with_status(mut block: Vec<u8>, status: &Status) -> Vec<u8> {
    let mut fields = HeaderMap::new();
    // It escapes the message, so it has nothing to fail on.
    let _ = status.add_header(&mut fields);
    fields.iter().for_each(|(name, value)| put_field(&mut block, name.as_str(), value.as_bytes()));
    block
}
