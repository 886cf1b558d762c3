//! prost as a tonic codec, with a bound on what decoding may allocate, and with undecodable
//! messages blamed on their sender.

use std::marker::PhantomData;

use prost::Message;
use prost::bytes::Buf;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use tonic::Status;
use tonic::codec::{BufferSettings, DecodeBuf};
use tonic_prost::ProstEncoder;

use crate::limits::MESSAGE_FIELDS_MAX;

pub(crate) struct Codec<Sent, Received>(PhantomData<(Sent, Received)>);

impl<Sent, Received> Default for Codec<Sent, Received> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Sent, Received> tonic::codec::Codec for Codec<Sent, Received>
where
    Sent: Message + 'static,
    Received: Message + Default + 'static,
{
    type Encode = Sent;
    type Decode = Received;
    type Encoder = ProstEncoder<Sent>;
    type Decoder = Decoder<Received>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::default())
    }

    fn decoder(&mut self) -> Self::Decoder {
        Decoder(PhantomData)
    }
}

pub(crate) struct Decoder<Received>(PhantomData<Received>);

impl<Received: Message + Default> tonic::codec::Decoder for Decoder<Received> {
    type Item = Received;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Received>, Status> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        // A field takes at least two bytes, so ordinary messages need no count.
        if bytes.len() > 2 * MESSAGE_FIELDS_MAX {
            let fields = count_fields(&bytes);
            if fields > MESSAGE_FIELDS_MAX {
                let message =
                    format!("the message has {fields} fields; the limit is {MESSAGE_FIELDS_MAX}");
                return Err(Status::invalid_argument(message));
            }
        }
        Received::decode(bytes)
            .map(Some)
            .map_err(|error| Status::invalid_argument(error.to_string()))
    }
}

/// Counts top-level fields, up to the first that is malformed.
fn count_fields(mut bytes: &[u8]) -> usize {
    let next = || {
        let (tag, wire_type) = decode_key(&mut bytes).ok()?;
        skip_field(wire_type, tag, &mut bytes, DecodeContext::default()).ok()
    };
    std::iter::from_fn(next).count()
}
