//! The requests that carry one batch, decoded without copying a key.
//!
//! prost allocates once per key, which costs more than looking the key up. This accepts exactly the
//! encodings that prost does, and gives the same values.

mod encode;

use prost::DecodeError;
use prost::encoding::{
    DecodeContext, WireType, check_wire_type, decode_key, decode_varint, message, skip_field,
};
use prost_types::Timestamp;

pub(crate) use encode::{EncodedBatch, put_answers};

use super::codec::{Undecodable, too_many_fields};
use super::{ContainsRequest, InsertRequest, time_from_wire};
use crate::filter::Error;
use crate::limits::{BATCH_KEYS_MAX, MESSAGE_FIELDS_MAX};
use crate::model::{Insert, Items, Keys, Lookup};

const FILTER: u32 = 1;
const SCOPE: u32 = 2;
const ITEMS: u32 = 3;
const RAW_ITEMS: u32 = 4;
const IDS: u32 = 5;
/// `after_token` in a lookup, and `event_time` in an insert.
const LAST: u32 = 6;
const PER_FILTER: u32 = 7;
const RAW_SCOPE: u32 = 8;

/// Room for a usual batch, so that its list is allocated once.
const KEYS_EXPECTED: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Contains,
    ContainsAny,
    Insert,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct BatchRequest<'a> {
    /// In a `ContainsAny`, the last of `filters`.
    pub(crate) filter: &'a str,
    pub(crate) filters: Vec<&'a str>,
    pub(crate) per_filter: bool,
    pub(crate) scope: &'a str,
    /// `None` in a call that has no such field.
    pub(crate) raw_scope: Option<&'a [u8]>,
    /// Each is valid UTF-8.
    pub(crate) items: Vec<&'a [u8]>,
    pub(crate) raw_items: Vec<&'a [u8]>,
    /// Packed, an id takes an eighth of its memory, so those past the limit are only counted.
    pub(crate) ids: Vec<u64>,
    pub(crate) id_count: usize,
    pub(crate) after_token: Option<&'a str>,
    pub(crate) event_time: Option<Timestamp>,
}

impl<'a> BatchRequest<'a> {
    pub(crate) fn decode(call: Call, whole: &'a [u8]) -> Result<Self, Undecodable> {
        Self::decode_into(Self::default(), call, whole)
    }

    /// An `InsertNew` is an insert with one more field.
    pub(crate) fn decode_insert_new(whole: &'a [u8]) -> Result<Self, Undecodable> {
        Self::decode_into(Self { raw_scope: Some(&[]), ..Self::default() }, Call::Insert, whole)
    }

    #[inline]
    fn decode_into(mut request: Self, call: Call, whole: &'a [u8]) -> Result<Self, Undecodable> {
        let (mut rest, mut fields) = (whole, 0);
        while !rest.is_empty() {
            let room = MESSAGE_FIELDS_MAX - fields;
            fields += match rest {
                _ if room == 0 => return Err(too_many_fields(whole)),
                [0x1a, 0..0x80, ..] => take_short(&mut rest, &mut request.items, room, true)?,
                [0x22, 0..0x80, ..] => take_short(&mut rest, &mut request.raw_items, room, false)?,
                _ => request.take_field(call, &mut rest).map(|()| 1)?,
            };
        }
        Ok(request)
    }

    pub(crate) fn lookup(&self) -> Result<Lookup<'_>, Error> {
        let after_token = self.after_token.filter(|token| !token.is_empty());
        Ok(Lookup { filter: self.filter, keys: self.keys()?, after_token })
    }

    pub(crate) fn insert(&self) -> Result<Insert<'_>, Error> {
        let event_time = time_from_wire("event_time", self.event_time)?;
        Ok(Insert { filter: self.filter, keys: self.keys()?, event_time, is_exclusive: false })
    }

    /// The one list that the request uses.
    #[inline]
    fn keys(&self) -> Result<Keys<'_>, Error> {
        let lists = [
            ("items", self.items.len(), Items::Bytes(&self.items)),
            ("raw_items", self.raw_items.len(), Items::Bytes(&self.raw_items)),
            ("ids", self.id_count, Items::Ids(&self.ids)),
        ];
        let mut used = lists.into_iter().filter(|&(_, count, _)| count > 0);
        let (list, count, items) = used.next().unwrap_or(lists[0]);
        if let Some((other, ..)) = used.next() {
            let problem = format!("and {other} are both non-empty; a batch may use only one list");
            return Err(Error::invalid(list, problem));
        }
        let scope = match (self.scope.as_bytes(), self.raw_scope.unwrap_or_default()) {
            (scope, []) | ([], scope) => scope,
            _ => return Err(Error::invalid("scope", "and raw_scope are both set; use only one")),
        };
        Ok(Keys::new(scope, list, count, items))
    }

    fn take_field(&mut self, call: Call, rest: &mut &'a [u8]) -> Result<(), Undecodable> {
        let (number, wire_type) = decode_key(rest)?;
        match (number, call) {
            (FILTER, Call::ContainsAny) => {
                self.filter = text("filters", take_bytes(wire_type, rest)?)?;
                self.filters.push(self.filter);
            }
            (FILTER, _) => self.filter = text("filter", take_bytes(wire_type, rest)?)?,
            (SCOPE, _) => self.scope = text("scope", take_bytes(wire_type, rest)?)?,
            (ITEMS, _) => self.items.push(text("items", take_bytes(wire_type, rest)?)?.as_bytes()),
            (RAW_ITEMS, _) => self.raw_items.push(take_bytes(wire_type, rest)?),
            (IDS, _) if wire_type == WireType::Varint => self.push_id(decode_varint(rest)?),
            (IDS, _) => {
                let mut packed = take_bytes(wire_type, rest)?;
                self.ids.reserve(packed.len().min(KEYS_EXPECTED));
                while !packed.is_empty() {
                    self.push_id(take_varint(&mut packed)?);
                }
            }
            (PER_FILTER, Call::ContainsAny) => {
                check_wire_type(WireType::Varint, wire_type)?;
                self.per_filter = decode_varint(rest)? != 0;
            }
            (LAST, Call::Contains | Call::ContainsAny) => {
                self.after_token = Some(text("after_token", take_bytes(wire_type, rest)?)?);
            }
            (RAW_SCOPE, _) if self.raw_scope.is_some() => {
                self.raw_scope = Some(take_bytes(wire_type, rest)?)
            }
            (LAST, Call::Insert) => {
                let time = self.event_time.get_or_insert_default();
                message::merge(wire_type, time, rest, DecodeContext::default())?;
            }
            _ => skip_field(wire_type, number, rest, DecodeContext::default())?,
        }
        Ok(())
    }

    #[inline]
    fn push_id(&mut self, id: u64) {
        self.id_count += 1;
        if self.id_count <= BATCH_KEYS_MAX {
            self.ids.push(id);
        }
    }
}

/// Takes a run of up to `most` keys of one list whose lengths fit in a byte, and counts them.
fn take_short<'a>(
    rest: &mut &'a [u8],
    keys: &mut Vec<&'a [u8]>,
    most: usize,
    is_text: bool,
) -> Result<usize, Undecodable> {
    let (run, before) = (*rest, keys.len());
    keys.reserve(KEYS_EXPECTED.min(run.len() / 2));
    while let [tag, length @ 0..0x80, tail @ ..] = *rest
        && *tag == run[0]
        && keys.len() - before < most
    {
        let (key, tail) = tail.split_at_checked(usize::from(*length)).ok_or(Undecodable::Cut)?;
        keys.push(key);
        *rest = tail;
    }
    // The tags and the lengths between the keys are ASCII too, so one pass does for them all.
    if is_text && !run[..run.len() - rest.len()].is_ascii() {
        keys[before..].iter().try_for_each(|key| text("items", key).map(drop))?;
    }
    Ok(keys.len() - before)
}

/// Ids of up to 56 bits are decoded without a branch on their length, which would be mispredicted.
#[inline]
fn take_varint(bytes: &mut &[u8]) -> Result<u64, DecodeError> {
    let word = bytes.first_chunk().map_or(u64::MAX, |word| u64::from_le_bytes(*word));
    let ends = !word & 0x8080_8080_8080_8080;
    if ends == 0 {
        return decode_varint(bytes);
    }
    *bytes = &bytes[ends.trailing_zeros() as usize / 8 + 1..];
    // Close the gaps between groups of 7 bits, then of 14, then of 28.
    let groups = word & (ends ^ (ends - 1)) & 0x7f7f_7f7f_7f7f_7f7f;
    let groups = (groups & 0x007f_007f_007f_007f) | (groups & 0x7f00_7f00_7f00_7f00) >> 1;
    let groups = (groups & 0x0000_3fff_0000_3fff) | (groups & 0x3fff_0000_3fff_0000) >> 2;
    Ok((groups & 0x0fff_ffff) | (groups & 0x0fff_ffff_0000_0000) >> 4)
}

fn take_bytes<'a>(wire_type: WireType, rest: &mut &'a [u8]) -> Result<&'a [u8], Undecodable> {
    check_wire_type(WireType::LengthDelimited, wire_type)?;
    let length = usize::try_from(decode_varint(rest)?).ok();
    length.and_then(|length| rest.split_off(..length)).ok_or(Undecodable::Cut)
}

fn text<'a>(field: &'static str, bytes: &'a [u8]) -> Result<&'a str, Undecodable> {
    str::from_utf8(bytes).map_err(|_| Undecodable::NotText(field))
}

impl<'a> From<&'a InsertRequest> for BatchRequest<'a> {
    fn from(request: &'a InsertRequest) -> Self {
        Self {
            event_time: request.event_time,
            ..Self::of(
                &request.filter,
                &request.scope,
                &request.items,
                &request.raw_items,
                &request.ids,
            )
        }
    }
}

impl<'a> From<&'a ContainsRequest> for BatchRequest<'a> {
    fn from(request: &'a ContainsRequest) -> Self {
        let ContainsRequest { filter, scope, items, raw_items, ids, after_token } = request;
        Self {
            after_token: after_token.as_deref(),
            ..Self::of(filter, scope, items, raw_items, ids)
        }
    }
}

impl<'a> BatchRequest<'a> {
    fn of(
        filter: &'a str,
        scope: &'a str,
        items: &'a [String],
        raw_items: &'a [Vec<u8>],
        ids: &[u64],
    ) -> Self {
        Self {
            filter,
            scope,
            items: items.iter().map(String::as_bytes).collect(),
            raw_items: raw_items.iter().map(Vec::as_slice).collect(),
            ids: ids.iter().copied().take(BATCH_KEYS_MAX).collect(),
            id_count: ids.len(),
            ..Self::default()
        }
    }
}

/// Panics unless this decoder and prost both refuse the bytes, or give the same values.
#[cfg(any(test, fuzzing))]
#[cfg_attr(not(fuzzing), allow(unreachable_pub))]
pub fn assert_decodes_as_prost(bytes: &[u8]) {
    use prost::Message;

    let lookup = super::ContainsRequest::decode(bytes).ok();
    let expected = lookup.as_ref().map(|it| BatchRequest {
        after_token: it.after_token.as_deref(),
        ..BatchRequest::of(&it.filter, &it.scope, &it.items, &it.raw_items, &it.ids)
    });
    assert_eq!(BatchRequest::decode(Call::Contains, bytes).ok(), expected);
    let any = super::ContainsAnyRequest::decode(bytes).ok();
    let expected = any.as_ref().map(|it| BatchRequest {
        filters: it.filters.iter().map(String::as_str).collect(),
        per_filter: it.per_filter,
        after_token: it.after_token.as_deref(),
        ..BatchRequest::of(
            it.filters.last().map_or("", String::as_str),
            &it.scope,
            &it.items,
            &it.raw_items,
            &it.ids,
        )
    });
    assert_eq!(BatchRequest::decode(Call::ContainsAny, bytes).ok(), expected);
    let insert = InsertRequest::decode(bytes).ok();
    assert_eq!(BatchRequest::decode(Call::Insert, bytes).ok(), insert.as_ref().map(Into::into));
}

#[cfg(test)]
mod tests;
