//! Batches and their answers, encoded without an allocation or a call for each key.

use prost::encoding::{WireType, encode_key, encode_varint, uint64};

use super::{FILTER, IDS, ITEMS, SCOPE};

const MAYBE_PRESENT: u32 = 1;

/// The encoding of a request of any of the four calls that take one batch.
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
