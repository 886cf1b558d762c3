//! Batches and their answers, encoded without an allocation or a call for each key.

use std::time::SystemTime;

use prost::encoding::{WireType, encode_key, encode_varint, message, uint64};
use prost_types::Timestamp;

use super::{FILTER, IDS, ITEMS, LAST, RAW_ITEMS, SCOPE};

const MAYBE_PRESENT: u32 = 1;
const RAW_ITEM_KEY: u8 = (RAW_ITEMS << 3) as u8 | WireType::LengthDelimited as u8;

/// The encoding of a request of any of the calls that take one batch.
#[derive(Clone, Debug, Default)]
pub(crate) struct EncodedBatch(pub(crate) Vec<u8>);

impl EncodedBatch {
    /// Each item must be UTF-8.
    pub(crate) fn texts(
        filter: &str,
        scope: &str,
        items: impl Iterator<Item: AsRef<[u8]>>,
    ) -> Self {
        let mut keys = Self::within(filter, scope, items.size_hint().0);
        items.for_each(|item| keys.put(ITEMS, item.as_ref()));
        keys
    }

    pub(crate) fn ids(filter: &str, scope: &str, ids: impl Iterator<Item = u64>) -> Self {
        let mut keys = Self::within(filter, scope, ids.size_hint().0);
        uint64::encode_packed(IDS, &ids.collect::<Vec<_>>(), &mut keys.0);
        keys
    }

    /// An insert without items, to which [`Self::push_raw`] adds them.
    pub(crate) fn insert(filter: &str, scope: &str, event_time: Option<SystemTime>) -> Self {
        let mut keys = Self::within(filter, scope, 0);
        if let Some(time) = event_time {
            message::encode(LAST, &Timestamp::from(time), &mut keys.0);
        }
        keys
    }

    /// The same for a lookup, with room for `item_bytes`. An empty token is none.
    pub(crate) fn lookup(filter: &str, scope: &str, token: &str, item_bytes: usize) -> Self {
        let mut keys = Self::within(filter, scope, 0);
        if !token.is_empty() {
            keys.put(LAST, token.as_bytes());
        }
        keys.0.reserve(item_bytes);
        keys
    }

    #[inline]
    pub(crate) fn push_raw(&mut self, item: &[u8]) {
        // Most lengths take one byte, and writing those directly saves two calls for each item.
        if let Ok(length @ 0..0x80) = u8::try_from(item.len()) {
            self.0.extend_from_slice(&[RAW_ITEM_KEY, length]);
            self.0.extend_from_slice(item);
        } else {
            self.put(RAW_ITEMS, item);
        }
    }

    fn within(filter: &str, scope: &str, count: usize) -> Self {
        let mut keys = Self(Vec::with_capacity(64 + 18 * count));
        keys.put(FILTER, filter.as_bytes());
        keys.put(SCOPE, scope.as_bytes());
        keys
    }

    fn put(&mut self, field: u32, bytes: &[u8]) {
        encode_key(field, WireType::LengthDelimited, &mut self.0);
        encode_varint(bytes.len() as u64, &mut self.0);
        self.0.extend_from_slice(bytes);
    }
}

/// Appends what prost would make of a lookup's reply, without its varint for each answer.
pub(crate) fn put_answers(answers: &[bool], buffer: &mut Vec<u8>) {
    if !answers.is_empty() {
        buffer.reserve(answers.len() + 4);
        encode_key(MAYBE_PRESENT, WireType::LengthDelimited, buffer);
        encode_varint(answers.len() as u64, buffer);
        buffer.extend(answers.iter().map(|&answer| u8::from(answer)));
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::proto::{ContainsResponse, ContainsStreamResponse};

    #[test]
    fn answers_are_encoded_as_prost_encodes_both_replies() {
        for count in [0, 1, 127, 128, 100_000] {
            let (maybe_present, mut bytes): (Vec<_>, _) =
                ((0..count).map(|nth| nth % 3 == 0).collect(), Vec::new());
            put_answers(&maybe_present, &mut bytes);
            assert!(
                bytes == ContainsResponse { maybe_present: maybe_present.clone() }.encode_to_vec()
            );
            assert!(bytes == ContainsStreamResponse { maybe_present, error: None }.encode_to_vec());
        }
    }
}
