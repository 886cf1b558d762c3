//! Decoding one message, within limits.

use prost_reflect::prost::encoding::{WireType, decode_key, decode_varint};
use prost_reflect::{DynamicMessage, Kind, MessageDescriptor, Value};

use crate::limits::{PROTOBUF_FIELDS_MAX, PROTOBUF_NESTING_MAX};
use crate::source::error::{Error, Reason};

pub(in crate::source) fn decode(message: MessageDescriptor, bytes: &[u8]) -> Result<Value, Error> {
    // Two bytes can decode to several hundred, so the fields are counted before any is allocated.
    let mut fields_left = PROTOBUF_FIELDS_MAX;
    if count(Some(&message), &mut &*bytes, 0, &mut fields_left).is_none() && fields_left == 0 {
        return Err(Reason::ProtobufLimit.into());
    }
    let decoded = DynamicMessage::decode(message, bytes);
    decoded.map(Value::Message).map_err(|error| Reason::Damaged("Protobuf").detailed(error))
}

/// Counts fields to the end of the input or of a group. It stops at a limit, which leaves no fields,
/// or at damage, where the decoder will stop too.
fn count(
    message: Option<&MessageDescriptor>,
    input: &mut &[u8],
    depth: usize,
    fields_left: &mut usize,
) -> Option<()> {
    if depth > PROTOBUF_NESTING_MAX {
        *fields_left = 0;
        return None;
    }
    while !input.is_empty() {
        *fields_left = fields_left.checked_sub(1)?;
        let (number, wire_type) = decode_key(input).ok()?;
        let kind = || {
            let message = message?;
            let field = message.get_field(number).map(|field| field.kind());
            field.or_else(|| Some(message.get_extension(number)?.kind()))
        };
        match wire_type {
            WireType::Varint => _ = decode_varint(input).ok()?,
            WireType::SixtyFourBit => _ = input.split_off(..8)?,
            WireType::ThirtyTwoBit => _ = input.split_off(..4)?,
            WireType::StartGroup => {
                count(kind().as_ref().and_then(Kind::as_message), input, depth + 1, fields_left)?;
            }
            WireType::EndGroup => break,
            WireType::LengthDelimited => {
                let length = usize::try_from(decode_varint(input).ok()?).ok()?;
                let mut inside = input.split_off(..length)?;
                match kind() {
                    Some(Kind::Message(inner)) => {
                        count(Some(&inner), &mut inside, depth + 1, fields_left)?
                    }
                    Some(Kind::String | Kind::Bytes) | None => {}
                    Some(_) => {
                        *fields_left = fields_left.saturating_sub(length / 8);
                        (*fields_left > 0).then_some(())?;
                    }
                }
            }
        }
    }
    Some(())
}
