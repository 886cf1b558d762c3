//! Frames: their numbers, and writing them.

/// A frame's length, kind, flags and stream.
pub(super) const HEADER_BYTES: usize = 9;
/// The protocol's default limit. The server asks for no larger frames, and sends none.
pub(super) const PAYLOAD_BYTES_MAX: usize = 16 << 10;
/// The largest stream id, and the largest window.
pub(super) const U31_MAX: u32 = u32::MAX >> 1;
/// What either side may send before the other has said anything.
pub(super) const DEFAULT_WINDOW_BYTES: u32 = 65_535;

pub(super) const DATA: u8 = 0;
pub(super) const HEADERS: u8 = 1;
pub(super) const PRIORITY: u8 = 2;
pub(super) const RST_STREAM: u8 = 3;
pub(super) const SETTINGS: u8 = 4;
pub(super) const PUSH_PROMISE: u8 = 5;
pub(super) const PING: u8 = 6;
pub(super) const GOAWAY: u8 = 7;
pub(super) const WINDOW_UPDATE: u8 = 8;
pub(super) const CONTINUATION: u8 = 9;

pub(super) const FLAG_END_STREAM: u8 = 0x1;
pub(super) const FLAG_ACK: u8 = 0x1;
pub(super) const FLAG_END_HEADERS: u8 = 0x4;
pub(super) const FLAG_PADDED: u8 = 0x8;
pub(super) const FLAG_PRIORITY: u8 = 0x20;

pub(super) const ENABLE_PUSH: u16 = 2;
pub(super) const MAX_CONCURRENT_STREAMS: u16 = 3;
pub(super) const INITIAL_WINDOW_SIZE: u16 = 4;
pub(super) const MAX_FRAME_SIZE: u16 = 5;
pub(super) const MAX_HEADER_LIST_SIZE: u16 = 6;

/// Why a stream or a connection ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::server::grpc) enum ErrorCode {
    NoError = 0,
    Protocol = 1,
    FlowControl = 3,
    StreamClosed = 5,
    FrameSize = 6,
    RefusedStream = 7,
    Cancel = 8,
    Compression = 9,
    EnhanceYourCalm = 11,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Frame<'a> {
    pub(super) kind: u8,
    pub(super) flags: u8,
    /// 0 is the connection itself.
    pub(super) stream: u32,
    pub(super) payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The first frame of `input`, once all of it is there.
    pub(super) fn take(input: &mut &'a [u8]) -> Result<Option<Self>, ErrorCode> {
        let Some((&[high, middle, low, kind, flags, ref stream @ ..], rest)) =
            input.split_first_chunk::<HEADER_BYTES>()
        else {
            return Ok(None);
        };
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if length > PAYLOAD_BYTES_MAX {
            return Err(ErrorCode::FrameSize);
        }
        Ok(rest.split_at_checked(length).map(|(payload, rest)| {
            *input = rest;
            Self { kind, flags, stream: u32::from_be_bytes(*stream) & U31_MAX, payload }
        }))
    }

    pub(super) fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The payload of DATA or HEADERS, less its padding.
    pub(super) fn unpadded(self) -> Option<&'a [u8]> {
        if !self.has(FLAG_PADDED) {
            return Some(self.payload);
        }
        let (&padding, rest) = self.payload.split_first()?;
        rest.get(..rest.len().checked_sub(padding.into())?)
    }
}

#[inline]
pub(super) fn put(output: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    debug_assert!(payload.len() <= PAYLOAD_BYTES_MAX);
    let mut header = [flags; HEADER_BYTES];
    header[..4].copy_from_slice(&((payload.len() as u32) << 8 | u32::from(kind)).to_be_bytes());
    header[5..].copy_from_slice(&stream.to_be_bytes());
    output.extend_from_slice(&header);
    output.extend_from_slice(payload);
}

/// Appends a block of headers, in as many frames as it takes.
pub(super) fn put_headers(output: &mut Vec<u8>, flags: u8, stream: u32, mut block: &[u8]) {
    let (mut kind, mut flags) = (HEADERS, flags);
    while block.len() > PAYLOAD_BYTES_MAX {
        let (first, rest) = block.split_at(PAYLOAD_BYTES_MAX);
        put(output, kind, flags, stream, first);
        (kind, flags, block) = (CONTINUATION, 0, rest);
    }
    put(output, kind, flags | FLAG_END_HEADERS, stream, block);
}

pub(super) fn put_window_update(output: &mut Vec<u8>, stream: u32, bytes: usize) {
    put(output, WINDOW_UPDATE, 0, stream, &(bytes as u32).to_be_bytes());
}

pub(super) fn put_goaway(output: &mut Vec<u8>, last_stream: u32, code: ErrorCode, cause: &str) {
    let payload = [&last_stream.to_be_bytes(), &(code as u32).to_be_bytes(), cause.as_bytes()];
    put(output, GOAWAY, 0, 0, &payload.concat());
}
