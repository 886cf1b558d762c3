//! prost as a tonic codec, with a bound on what decoding may allocate, and with undecodable
//! messages blamed on their sender.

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
