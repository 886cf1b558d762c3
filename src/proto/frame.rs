//! The prefix that gRPC puts before each message.

use prost::Message;

/// A flag for compression, and the message's length.
pub(crate) const PREFIX_BYTES: usize = 5;

/// Appends a message with its prefix.
pub(crate) fn put_framed(message: &impl Message, buffer: &mut Vec<u8>) {
    frame(buffer, message.encoded_len(), |buffer| message.encode_raw(buffer));
}

/// Appends what `put` writes, which is at most `room` bytes, behind a prefix.
#[inline]
pub(crate) fn frame(buffer: &mut Vec<u8>, room: usize, put: impl FnOnce(&mut Vec<u8>)) {
    buffer.reserve(PREFIX_BYTES + room);
    buffer.extend([0; PREFIX_BYTES]);
    let start = buffer.len();
    put(buffer);
    let length = ((buffer.len() - start) as u32).to_be_bytes();
    buffer[start - length.len()..start].copy_from_slice(&length);
}
