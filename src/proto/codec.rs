//! Messages to and from bytes. Decoding has a bound on what it may allocate, and a message that
//! cannot be decoded is blamed on its sender.

use std::marker::PhantomData;

use prost::bytes::{Buf, Bytes};
use prost::encoding::{DecodeContext, decode_key, skip_field};
use prost::{DecodeError, Message};
use tonic::Status;
use tonic::codec::{BufferSettings, DecodeBuf};
use tonic_prost::ProstEncoder;

use crate::limits::MESSAGE_FIELDS_MAX;

/// Why some bytes are not the message that they should be.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Undecodable {
    #[error("the message has {0} fields; the limit is {MESSAGE_FIELDS_MAX}")]
    TooManyFields(usize),
    #[error("{0} is not valid UTF-8")]
    NotText(&'static str),
    #[error("the message ends in the middle of a field")]
    Cut,
    #[error(transparent)]
    Protobuf(#[from] DecodeError),
}

impl From<Undecodable> for Status {
    fn from(error: Undecodable) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

/// What a codec makes of a message's bytes.
pub(crate) trait Received: Sized + Send + 'static {
    fn from_bytes(bytes: Bytes) -> Result<Self, Undecodable>;
}

impl<M: Message + Default + 'static> Received for M {
    fn from_bytes(bytes: Bytes) -> Result<Self, Undecodable> {
        // A field takes at least two bytes, so ordinary messages need no count.
        if bytes.len() > 2 * MESSAGE_FIELDS_MAX && count_fields(&bytes) > MESSAGE_FIELDS_MAX {
            return Err(too_many_fields(&bytes));
        }
        Ok(Self::decode(bytes)?)
    }
}

pub(crate) struct Codec<Out, In>(PhantomData<(Out, In)>);

impl<Out, In> Default for Codec<Out, In> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Message + 'static, In: Received> tonic::codec::Codec for Codec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = ProstEncoder<Out>;
    type Decoder = Decoder<In>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::default())
    }

    fn decoder(&mut self) -> Self::Decoder {
        Decoder(PhantomData)
    }
}

pub(crate) struct Decoder<In>(PhantomData<In>);

impl<In: Received> tonic::codec::Decoder for Decoder<In> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<In>, Status> {
        Ok(Some(In::from_bytes(buffer.copy_to_bytes(buffer.remaining()))?))
    }
}

#[cold]
pub(super) fn too_many_fields(message: &[u8]) -> Undecodable {
    Undecodable::TooManyFields(count_fields(message).max(MESSAGE_FIELDS_MAX + 1))
}

/// Counts top-level fields, up to the first that is malformed.
fn count_fields(mut bytes: &[u8]) -> usize {
    let next = || {
        let (tag, wire_type) = decode_key(&mut bytes).ok()?;
        skip_field(wire_type, tag, &mut bytes, DecodeContext::default()).ok()
    };
    std::iter::from_fn(next).count()
}

/// gRPC puts a prefix before each message: a flag for compression, and the message's length.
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
