//! Amendments in records. `docs/formats.md` gives the bytes.

use bytes::{Buf, BufMut, Bytes};

use crate::filter::format::{Malformed, get_expiry, get_id, get_time, put_expiry, put_id};
use crate::filter::{Amendment, Error, Filter, NewLayer, Serial};
use crate::limits::LAYER_PART_BYTES_MAX;

const NUMBERED: u8 = 1;
const MOVE_FILTER_EXPIRY: u8 = 2;
const MOVE_LAYER_EXPIRY: u8 = 3;
const EXPIRE: u8 = 4;
const OPEN_LAYER: u8 = 5;
const FILL_LAYER: u8 = 6;

/// Cuts a call's amendments into records, each small enough for any log. It fails unless the layers
/// of all of them fit in memory.
pub(super) fn in_parts(
    filter: &Filter,
    amendments: Vec<Amendment>,
) -> Result<Vec<Vec<Amendment>>, Error> {
    filter.check_room_for_layers(&amendments)?;
    let (mut parts, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for amendment in amendments {
        bytes += amendment.bytes();
        match parts.last_mut().filter(|_| bytes <= LAYER_PART_BYTES_MAX) {
            Some(part) => part.push(amendment),
            None => {
                bytes = amendment.bytes();
                parts.push(vec![amendment]);
            }
        }
    }
    Ok(parts)
}

pub(super) fn put_amendment(payload: &mut Vec<u8>, amendment: &Amendment) {
    match *amendment {
        Amendment::Numbered(serial) => {
            payload.put_u8(NUMBERED);
            serial.put(payload);
        }
        Amendment::MoveExpiry { layer, from, to } => {
            payload.put_u8(layer.map_or(MOVE_FILTER_EXPIRY, |_| MOVE_LAYER_EXPIRY));
            if let Some((scope, id)) = layer {
                put_id(payload, scope);
                payload.put_u64_le(id);
            }
            [from, to].into_iter().for_each(|expiry| put_expiry(payload, expiry));
        }
        Amendment::Expire(time) => {
            payload.put_u8(EXPIRE);
            payload.put_i64_le(time);
        }
        Amendment::OpenLayer(scope, ref new) => {
            payload.put_u8(OPEN_LAYER);
            put_id(payload, scope);
            new.put(payload);
        }
        Amendment::FillLayer { scope, id, offset, ref bytes } => {
            payload.put_u8(FILL_LAYER);
            put_id(payload, scope);
            payload.put_u64_le(id);
            payload.put_u64_le(offset);
            payload.put_u32_le(bytes.len() as u32);
            payload.put_slice(bytes);
        }
    }
}

/// Reads to the end of the payload.
pub(super) fn get_amendments(payload: &mut &[u8]) -> Result<Vec<Amendment>, Malformed> {
    std::iter::from_fn(|| (!payload.is_empty()).then(|| get_amendment(payload))).collect()
}

fn get_amendment(payload: &mut &[u8]) -> Result<Amendment, Malformed> {
    let get_layer =
        |payload: &mut &[u8]| Ok::<_, Malformed>((get_id(payload)?, payload.try_get_u64_le()?));
    Ok(match payload.try_get_u8()? {
        NUMBERED => Amendment::Numbered(Serial::get(payload)?),

        kind @ (MOVE_FILTER_EXPIRY | MOVE_LAYER_EXPIRY) => Amendment::MoveExpiry {
            layer: (kind == MOVE_LAYER_EXPIRY).then(|| get_layer(payload)).transpose()?,
            from: get_expiry(payload)?,
            to: get_expiry(payload)?,
        },
        EXPIRE => Amendment::Expire(get_time(payload)?),
        OPEN_LAYER => Amendment::OpenLayer(get_id(payload)?, NewLayer::get(payload)?),
        FILL_LAYER => {
            let ((scope, id), offset) = (get_layer(payload)?, payload.try_get_u64_le()?);
            let length = payload.try_get_u32_le()? as usize;
            let bytes = payload.split_off(..length).ok_or(Malformed("a chunk is cut short"))?;
            Amendment::FillLayer { scope, id, offset, bytes: Bytes::copy_from_slice(bytes) }
        }
        _ => return Err(Malformed("an amendment is of an unknown kind")),
    })
}
