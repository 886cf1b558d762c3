//! What each of a client's frames does. Nothing here touches a socket.

use std::time::{Duration, Instant};

use super::frame::{self, *};
use super::hpack::{BLOCK_BYTES_MAX, Decoder};
use super::streams::{STREAM_WINDOW_BYTES, Stream, Streams, wake};
use crate::limits::{CANCELLED_UNREAD_MAX, CONNECTION_CALLS_MAX, HEADER_BYTES_MAX};

/// So large that stalled streams cannot hold up another. `InFlightBytes` bounds their memory.
const CONNECTION_WINDOW_BYTES: usize = STREAM_WINDOW_BYTES * CONNECTION_CALLS_MAX as usize;
/// The time within which [`CANCELLED_UNREAD_MAX`] counts.
const FLOOD_TIME: Duration = Duration::from_secs(1);
/// The answer to this ping shows that the client has seen the first GOAWAY.
const GOAWAY_PING: [u8; 8] = *b"shutdown";

/// An error that ends the connection, and its cause for the client.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Fatal(pub(super) ErrorCode, pub(super) &'static str);

const WRONG_SIZE: Fatal = Fatal(ErrorCode::FrameSize, "a frame has the wrong size");
const WRONG_STREAM: Fatal = Fatal(ErrorCode::Protocol, "a frame names the wrong stream");
const WRONG_PADDING: Fatal = Fatal(ErrorCode::Protocol, "a frame has too much padding");
const OUT_OF_ORDER: Fatal = Fatal(ErrorCode::Protocol, "a frame is out of order");
const WINDOW_TOO_LARGE: Fatal = Fatal(ErrorCode::FlowControl, "a window is too large");

pub(super) struct Inbound {
    decoder: Decoder,
    /// Headers that go on in further frames: their stream, their flags, and their block so far.
    unfinished: Option<(u32, u8, Vec<u8>)>,
    has_settings: bool,
    /// The highest stream that the client has opened.
    last_stream: u32,
    /// The last stream that is served, once the client has been told so.
    pub(super) final_stream: Option<u32>,
    is_going_away: bool,
    /// What the client has sent since the connection's window was last restored.
    window_used: usize,
    /// Headers that were decoded and led to no call, and since when they are counted.
    wasted: Option<(usize, Instant)>,
}

impl Inbound {
    /// Puts the server's first frames in the output.
    pub(super) fn new(output: &mut Vec<u8>) -> Self {
        let settings = [
            (MAX_CONCURRENT_STREAMS, CONNECTION_CALLS_MAX),
            (INITIAL_WINDOW_SIZE, STREAM_WINDOW_BYTES as u32),
            (MAX_HEADER_LIST_SIZE, HEADER_BYTES_MAX),
        ];
        let encode =
            |(id, value): (u16, u32)| [&id.to_be_bytes()[..], &value.to_be_bytes()].concat();
        frame::put(output, SETTINGS, 0, 0, &settings.map(encode).concat());
        put_window_update(output, 0, CONNECTION_WINDOW_BYTES - DEFAULT_WINDOW_BYTES as usize);
        Self {
            decoder: Decoder::new(),
            unfinished: None,
            has_settings: false,
            last_stream: 0,
            final_stream: None,
            is_going_away: false,
            window_used: 0,
            wasted: None,
        }
    }

    /// Asks the client to open no more streams. Those that are on their way are still served.
    pub(super) fn go_away(&mut self, output: &mut Vec<u8>) {
        self.is_going_away = true;
        put_goaway(output, U31_MAX, ErrorCode::NoError, "");
        frame::put(output, PING, 0, 0, &GOAWAY_PING);
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |(.., block)| block.capacity())
    }

    /// Takes the whole frames off the start of `input`. After an error, no more may be read.
    pub(super) fn read(&mut self, input: &mut &[u8], streams: &mut Streams) -> Result<(), Fatal> {
        let initial_window = streams.initial_window;
        while let Some(frame) = Frame::take(input).map_err(|_| WRONG_SIZE)? {
            self.on_frame(frame, streams)?;
        }
        // Once for each read, so that a flood of settings costs no walk of the streams for each.
        if streams.initial_window > initial_window {
            let ids: Vec<_> = streams.open.keys().copied().collect();
            ids.into_iter().for_each(|id| streams.queue_unsent(id));
        }
        if self.window_used >= CONNECTION_WINDOW_BYTES / 2 {
            put_window_update(&mut streams.output, 0, std::mem::take(&mut self.window_used));
        }
        Ok(())
    }

    fn on_frame(&mut self, frame: Frame<'_>, streams: &mut Streams) -> Result<(), Fatal> {
        let Frame { kind, stream: id, payload, .. } = frame;
        if let Some((unfinished, flags, mut block)) = self.unfinished.take() {
            if (kind, id) != (CONTINUATION, unfinished) {
                return Err(OUT_OF_ORDER);
            }
            if block.len() + payload.len() > BLOCK_BYTES_MAX {
                return Err(Fatal(ErrorCode::EnhanceYourCalm, "a call's headers are too large"));
            }
            block.reserve_exact(payload.len());
            block.extend_from_slice(payload);
            if frame.has(FLAG_END_HEADERS) {
                return self.on_headers(id, flags, &block, streams);
            }
            self.unfinished = Some((id, flags, block));
            return Ok(());
        }
        let is_opened = id % 2 == 1 && id <= self.last_stream;
        match kind {
            SETTINGS if id == 0 => self.on_settings(frame, streams),
            _ if !self.has_settings => Err(OUT_OF_ORDER),
            DATA if is_opened => self.on_data(frame, streams),
            HEADERS if id % 2 == 1 => {
                let priority_bytes = if frame.has(FLAG_PRIORITY) { 5 } else { 0 };
                let block = frame.unpadded().ok_or(WRONG_PADDING)?;
                let block = block.get(priority_bytes..).ok_or(WRONG_SIZE)?;
                if frame.has(FLAG_END_HEADERS) {
                    return self.on_headers(id, frame.flags, block, streams);
                }
                self.unfinished = Some((id, frame.flags, block.to_vec()));
                Ok(())
            }
            WINDOW_UPDATE if id == 0 || is_opened => on_window_update(frame, streams),
            // gRPC's C library may reset a call whose headers it has not sent yet.
            RST_STREAM if id % 2 == 1 => {
                sized::<4>(payload)?;
                let was_unread = streams.remove(id).is_some_and(|stream| stream.head.is_some());
                if was_unread { self.count_wasted() } else { Ok(()) }
            }
            PING if id == 0 => {
                let payload = sized(payload)?;
                if !frame.has(FLAG_ACK) {
                    frame::put(&mut streams.output, PING, FLAG_ACK, 0, &payload);
                } else if payload == GOAWAY_PING && std::mem::take(&mut self.is_going_away) {
                    self.final_stream = Some(self.last_stream);
                    put_goaway(&mut streams.output, self.last_stream, ErrorCode::NoError, "");
                }
                Ok(())
            }
            PRIORITY if id != 0 => sized::<5>(payload).map(drop),
            // A client that is going away closes the connection itself.
            GOAWAY if id == 0 => Ok(()),
            PUSH_PROMISE | CONTINUATION => Err(OUT_OF_ORDER),
            ..=CONTINUATION => Err(WRONG_STREAM),
            // Unknown kinds are for extensions.
            _ => Ok(()),
        }
    }

    fn on_headers(
        &mut self,
        id: u32,
        flags: u8,
        block: &[u8],
        streams: &mut Streams,
    ) -> Result<(), Fatal> {
        let undecodable = Fatal(ErrorCode::Compression, "a call's headers cannot be decoded");
        let (head, is_end) =
            (self.decoder.decode(block).ok_or(undecodable)?, flags & FLAG_END_STREAM != 0);
        let has_room =
            self.final_stream.is_none() && streams.open.len() < CONNECTION_CALLS_MAX as usize;
        let is_sound = head.is_request();
        if id <= self.last_stream || !has_room || !is_sound || head.is_too_large() {
            self.count_wasted()?;
        }
        if id <= self.last_stream {
            // Trailers, which gRPC's requests do not use.
            match streams.open.get_mut(&id) {
                Some(stream) if stream.has_received_all => {
                    streams.reset(id, ErrorCode::StreamClosed)
                }
                Some(_) if !is_end || !head.path().is_empty() => {
                    streams.reset(id, ErrorCode::Protocol)
                }
                Some(stream) => {
                    stream.has_received_all = true;
                    wake(&mut stream.reader);
                }
                None if head.path().is_empty() => {}
                None => return Err(WRONG_STREAM),
            }
            return Ok(());
        }
        self.last_stream = id;
        if !has_room {
            streams.reset(id, ErrorCode::RefusedStream);
        } else if !is_sound {
            streams.reset(id, ErrorCode::Protocol);
        } else {
            let mut stream = Box::<Stream>::default();
            (stream.head, stream.has_received_all) = (Some(head), is_end);
            streams.open.insert(id, stream);
        }
        Ok(())
    }

    fn on_data(&mut self, frame: Frame<'_>, streams: &mut Streams) -> Result<(), Fatal> {
        let data = frame.unpadded().ok_or(WRONG_PADDING)?;
        self.window_used += frame.payload.len();
        // The client may have sent it before it heard that the stream had ended.
        let Some(stream) = streams.open.get_mut(&frame.stream) else { return Ok(()) };
        stream.window_used += frame.payload.len();
        if stream.has_received_all {
            streams.reset(frame.stream, ErrorCode::StreamClosed);
        } else if stream.window_used > STREAM_WINDOW_BYTES {
            streams.reset(frame.stream, ErrorCode::FlowControl);
        } else {
            if !stream.is_discarding {
                stream.received.extend_from_slice(data);
            }
            if stream.head.is_none() {
                stream.charge_received(&streams.in_flight);
            }
            stream.has_received_all = frame.has(FLAG_END_STREAM);
            wake(&mut stream.reader);
        }
        Ok(())
    }

    fn on_settings(&mut self, frame: Frame<'_>, streams: &mut Streams) -> Result<(), Fatal> {
        if frame.has(FLAG_ACK) {
            return sized::<0>(frame.payload).map(drop);
        }
        let (settings, []) = frame.payload.as_chunks::<6>() else { return Err(WRONG_SIZE) };
        for &[high, low, ref value @ ..] in settings {
            match (u16::from_be_bytes([high, low]), u32::from_be_bytes(*value)) {
                (INITIAL_WINDOW_SIZE, bytes @ ..=U31_MAX) => streams.initial_window = bytes.into(),
                (INITIAL_WINDOW_SIZE, _) => return Err(WINDOW_TOO_LARGE),
                (ENABLE_PUSH, 2..) | (MAX_FRAME_SIZE, ..0x4000 | 0x100_0000..) => {
                    return Err(Fatal(ErrorCode::Protocol, "a setting is out of range"));
                }
                _ => {}
            }
        }
        self.has_settings = true;
        frame::put(&mut streams.output, SETTINGS, FLAG_ACK, 0, &[]);
        Ok(())
    }

    fn count_wasted(&mut self) -> Result<(), Fatal> {
        self.wasted.take_if(|(_, since)| since.elapsed() > FLOOD_TIME);
        let (count, _) = self.wasted.get_or_insert_with(|| (0, Instant::now()));
        *count += 1;
        if *count > CANCELLED_UNREAD_MAX {
            return Err(Fatal(
                ErrorCode::EnhanceYourCalm,
                "too many calls were cancelled or refused",
            ));
        }
        Ok(())
    }
}

fn on_window_update(frame: Frame<'_>, streams: &mut Streams) -> Result<(), Fatal> {
    let (id, bytes) = (frame.stream, u32::from_be_bytes(sized(frame.payload)?) & U31_MAX);
    if bytes == 0 {
        return Err(Fatal(ErrorCode::Protocol, "a window was raised by nothing"));
    }
    if id == 0 {
        streams.window += i64::from(bytes);
        if streams.window > U31_MAX.into() {
            return Err(WINDOW_TOO_LARGE);
        }
    } else if let Some(stream) = streams.open.get_mut(&id) {
        stream.credit += i64::from(bytes);
        if streams.initial_window + stream.credit > U31_MAX.into() {
            streams.reset(id, ErrorCode::FlowControl);
        }
        streams.queue_unsent(id);
    }
    Ok(())
}

fn sized<const BYTES: usize>(payload: &[u8]) -> Result<[u8; BYTES], Fatal> {
    payload.try_into().map_err(|_| WRONG_SIZE)
}
