//! What a connection's task and its calls share: the open streams, flow control, and the output.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use bytes::{Buf, BytesMut};

use super::frame::{self, DATA, DEFAULT_WINDOW_BYTES, ErrorCode, FLAG_END_STREAM};
use super::frame::{PAYLOAD_BYTES_MAX, RST_STREAM};
use super::head::Head;
use super::hpack::NO_TABLE;
use crate::server::net::{Charge, InFlightBytes};

/// What a client may send on a call ahead of its being read.
pub(super) const STREAM_WINDOW_BYTES: usize = 512 << 10;
/// Data goes into the output only while that is shorter than this, and otherwise waits in its
/// stream. So a small reply is never far behind a large one.
const OUTPUT_BYTES: usize = 64 << 10;

/// An open stream. One that has ended or been reset is no longer in [`Streams::open`].
#[derive(Default)]
pub(super) struct Stream {
    /// Until its call is started.
    pub(super) head: Option<Head>,
    pub(super) received: Vec<u8>,
    /// For `received`. A call that reads all its data as it starts is never charged.
    received_charge: Option<Charge>,
    pub(super) has_received_all: bool,
    /// Its call reads no more, so what arrives is dropped.
    pub(super) is_discarding: bool,
    /// What the client has sent since its window was last restored.
    pub(super) window_used: usize,
    /// The client's window updates less the data sent. Adding the initial window gives the window.
    pub(super) credit: i64,
    unsent: Option<Box<Unsent>>,
    pub(super) reader: Option<Waker>,
    pub(super) writer: Option<Waker>,
}

/// The part of a reply that waits for a window, or for room in the output.
struct Unsent {
    data: BytesMut,
    trailers: Option<Vec<u8>>,
    /// Whether its stream is in [`Streams::send_queue`].
    is_queued: bool,
    charge: Charge,
}

impl Stream {
    pub(super) fn charge_received(&mut self, in_flight: &Arc<InFlightBytes>) {
        let charge = self.received_charge.get_or_insert_with(|| in_flight.charge(0));
        charge.resize(self.received.capacity());
    }

    pub(super) fn take_received(&mut self) -> Vec<u8> {
        self.received_charge = None;
        std::mem::take(&mut self.received)
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.unsent.as_ref().map_or(0, |unsent| unsent.data.len())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        wake(&mut self.reader);
        wake(&mut self.writer);
    }
}

pub(super) fn wake(waiting: &mut Option<Waker>) {
    if let Some(waker) = waiting.take() {
        waker.wake();
    }
}

pub(super) struct Streams {
    pub(super) open: BTreeMap<u32, Box<Stream>>,
    /// Frames that are ready for the socket.
    pub(super) output: Vec<u8>,
    /// The client's window for the whole connection, and the one that each stream starts with.
    pub(super) window: i64,
    pub(super) initial_window: i64,
    /// The connection's task, while it has nothing to write.
    pub(super) idle_writer: Option<Waker>,
    /// The streams with unsent data, which send a frame each in turn. One whose own window is
    /// closed leaves, until the client opens it.
    send_queue: VecDeque<u32>,
    has_sent_headers: bool,
    pub(super) in_flight: Arc<InFlightBytes>,
}

impl Streams {
    pub(super) fn new(in_flight: &Arc<InFlightBytes>) -> Self {
        Self {
            open: BTreeMap::new(),
            output: Vec::new(),
            window: DEFAULT_WINDOW_BYTES.into(),
            initial_window: DEFAULT_WINDOW_BYTES.into(),
            idle_writer: None,
            send_queue: VecDeque::new(),
            has_sent_headers: false,
            in_flight: Arc::clone(in_flight),
        }
    }

    /// Sends the next parts of a reply. Trailers end the stream. `None` if it is not open.
    pub(super) fn send(
        &mut self,
        id: u32,
        headers: Option<&[u8]>,
        data: &[u8],
        trailers: Option<&[u8]>,
    ) -> Option<()> {
        let stream = self.open.get_mut(&id)?;
        if headers.is_none() && data.is_empty() && trailers.is_none() {
            return Some(());
        }
        wake(&mut self.idle_writer);
        let room = (self.initial_window + stream.credit).min(self.window);
        let goes_now = stream.unsent.is_none()
            && (data.is_empty()
                || self.send_queue.is_empty()
                    && self.output.len() < OUTPUT_BYTES
                    && data.len() as i64 <= room.min(PAYLOAD_BYTES_MAX as i64));
        if goes_now {
            stream.credit -= data.len() as i64;
            self.window -= data.len() as i64;
        } else {
            let unsent = stream.unsent.get_or_insert_with(|| {
                let charge = self.in_flight.charge(0);
                Box::new(Unsent { data: BytesMut::new(), trailers: None, is_queued: false, charge })
            });
            unsent.data.extend_from_slice(data);
            unsent.trailers = trailers.map(<[u8]>::to_vec);
            unsent.charge.resize(unsent.data.capacity() + trailers.map_or(0, <[u8]>::len));
        }
        if let Some(block) = headers {
            self.put_headers(id, 0, block);
        }
        if !goes_now {
            self.queue_unsent(id);
            return Some(());
        }
        if !data.is_empty() {
            frame::put(&mut self.output, DATA, 0, id, data);
        }
        if let Some(block) = trailers {
            self.end(id, block);
        }
        Some(())
    }

    /// Queues a stream for sending, if it has anything to send.
    pub(super) fn queue_unsent(&mut self, id: u32) {
        if let Some(unsent) = self.open.get_mut(&id).and_then(|stream| stream.unsent.as_mut())
            && !std::mem::replace(&mut unsent.is_queued, true)
        {
            self.send_queue.push_back(id);
        }
    }

    /// Moves unsent data into the output, as far as that and the windows allow.
    pub(super) fn fill_output(&mut self) {
        while self.output.len() < OUTPUT_BYTES
            && self.window > 0
            && let Some(id) = self.send_queue.pop_front()
        {
            let Some(stream) = self.open.get_mut(&id) else { continue };
            let Some(unsent) = &mut stream.unsent else { continue };
            let room = (self.initial_window + stream.credit).min(self.window);
            let length = unsent.data.len().min(room.clamp(0, PAYLOAD_BYTES_MAX as i64) as usize);
            if length == 0 {
                unsent.is_queued = false;
                continue;
            }
            frame::put(&mut self.output, DATA, 0, id, &unsent.data[..length]);
            unsent.data.advance(length);
            stream.credit -= length as i64;
            self.window -= length as i64;
            wake(&mut stream.writer);
            if !unsent.data.is_empty() {
                self.send_queue.push_back(id);
            } else if let Some(trailers) = stream.unsent.take().and_then(|it| it.trailers) {
                self.end(id, &trailers);
            }
        }
    }

    /// Forgets a stream without a word to the client.
    pub(super) fn remove(&mut self, id: u32) -> Option<Box<Stream>> {
        let stream = self.open.remove(&id)?;
        // While the connection's window stays closed, nothing else would shorten the queue.
        if stream.unsent.as_ref().is_some_and(|unsent| unsent.is_queued) {
            self.send_queue.retain(|&other| other != id);
        }
        Some(stream)
    }

    pub(super) fn reset(&mut self, id: u32, code: ErrorCode) {
        self.remove(id);
        frame::put(&mut self.output, RST_STREAM, 0, id, &(code as u32).to_be_bytes());
        wake(&mut self.idle_writer);
    }

    fn end(&mut self, id: u32, trailers: &[u8]) {
        self.put_headers(id, FLAG_END_STREAM, trailers);
        if self.remove(id).is_some_and(|stream| !stream.has_received_all) {
            // This asks the client to stop sending, and leaves the reply valid.
            self.reset(id, ErrorCode::NoError);
        }
    }

    fn put_headers(&mut self, id: u32, flags: u8, block: &[u8]) {
        if std::mem::replace(&mut self.has_sent_headers, true) {
            frame::put_headers(&mut self.output, flags, id, block);
        } else {
            frame::put_headers(&mut self.output, flags, id, &[&[NO_TABLE], block].concat());
        }
    }
}
