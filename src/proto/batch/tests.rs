//! The borrowing decoder against prost, on every form that an encoder may choose.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use prost::encoding::encode_varint;

use super::*;
use crate::proto::{ContainsRequest, ContainsStreamRequest, InsertStreamRequest};

/// A varint, with `padding` more bytes than it needs where there is room for them.
fn varint(value: u64, padding: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_varint(value, &mut bytes);
    for _ in bytes.len()..(bytes.len() + padding).min(10) {
        *bytes.last_mut().unwrap() |= 0x80;
        bytes.push(0);
    }
    bytes
}

fn padding() -> impl Strategy<Value = usize> {
    prop_oneof![9 => Just(0), 1 => 1..4_usize]
}

fn number() -> impl Strategy<Value = Vec<u8>> {
    (any::<u64>(), 0..64_u32, padding()).prop_map(|(bits, shift, pad)| varint(bits >> shift, pad))
}

fn field(
    number: impl Strategy<Value = u32>,
    wire_type: WireType,
    body: impl Strategy<Value = Vec<u8>>,
) -> impl Strategy<Value = Vec<u8>> {
    (number, body, padding(), padding()).prop_map(move |(number, body, key_pad, length_pad)| {
        let key = |wire_type: WireType| varint(u64::from(number) << 3 | wire_type as u64, key_pad);
        match wire_type {
            WireType::LengthDelimited => {
                [key(wire_type), varint(body.len() as u64, length_pad), body]
            }
            WireType::StartGroup => [key(wire_type), body, key(WireType::EndGroup)],
            _ => [key(wire_type), body, Vec::new()],
        }
        .concat()
    })
}

fn unknown() -> impl Strategy<Value = Vec<u8>> {
    let numbers = || prop_oneof![7..20_u32, 7..1_u32 << 29];
    prop_oneof![
        field(numbers(), WireType::Varint, number()),
        field(numbers(), WireType::ThirtyTwoBit, vec(any::<u8>(), 4)),
        field(numbers(), WireType::SixtyFourBit, vec(any::<u8>(), 8)),
        field(numbers(), WireType::LengthDelimited, vec(any::<u8>(), 0..200)),
        field(numbers(), WireType::StartGroup, field(1..9_u32, WireType::Varint, number())),
    ]
}

/// Fields in any order and any number of times, as a merge of several messages has them.
fn valid(call: Call) -> impl Strategy<Value = Vec<u8>> {
    let delimited = WireType::LengthDelimited;
    let texts =
        || prop_oneof!["[ -~]{0,20}", ".{0,8}", "[a-z]{120,135}"].prop_map(String::into_bytes);
    let time = vec(prop_oneof![field(1..3_u32, WireType::Varint, number()), unknown()], 0..4);
    let last = match call {
        Call::Contains | Call::ContainsAny => texts().boxed(),
        Call::Insert => time.prop_map(|fields| fields.concat()).boxed(),
    };
    let fields = prop_oneof![
        1 => field(FILTER..=SCOPE, delimited, texts()),
        6 => field(Just(ITEMS), delimited, texts()),
        3 => field(Just(RAW_ITEMS), delimited, vec(any::<u8>(), 0..140)),
        1 => field(Just(IDS), WireType::Varint, number()),
        2 => field(Just(IDS), delimited, vec(number(), 0..20).prop_map(|ids| ids.concat())),
        1 => field(Just(LAST), delimited, last),
        1 => field(Just(PER_FILTER), WireType::Varint, number()),
        1 => unknown(),
    ];
    vec(fields, 0..16).prop_map(|fields| fields.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_valid_encoding_gives_what_prost_gives(
        lookup in valid(Call::Contains),
        insert in valid(Call::Insert),
    ) {
        // The streams' requests are the same messages under other names.
        let unary = ContainsRequest::decode(&lookup[..]).unwrap().encode_to_vec();
        assert_eq!(ContainsStreamRequest::decode(&lookup[..]).unwrap().encode_to_vec(), unary);
        let unary = InsertRequest::decode(&insert[..]).unwrap().encode_to_vec();
        assert_eq!(InsertStreamRequest::decode(&insert[..]).unwrap().encode_to_vec(), unary);
        assert_decodes_as_prost(&lookup);
        assert_decodes_as_prost(&insert);
    }

    #[test]
    fn a_changed_or_cut_message_fares_as_it_does_with_prost(
        mut bytes in prop_oneof![valid(Call::Contains), valid(Call::Insert)],
        place in any::<prop::sample::Index>(),
        byte in any::<u8>(),
    ) {
        bytes.push(0);
        let place = place.index(bytes.len());
        assert_decodes_as_prost(&bytes[..place]);
        bytes[place] = byte;
        assert_decodes_as_prost(&bytes[..bytes.len() - 1]);
    }
}

#[test]
fn a_character_split_between_two_items_is_not_text() {
    let error = BatchRequest::decode(Call::Contains, b"\x1a\x01\xc3\x1a\x01\xa9").unwrap_err();
    assert_eq!(error.to_string(), "items is not valid UTF-8");
}

#[test]
fn a_hostile_message_takes_bounded_memory() {
    let ids = ContainsRequest { ids: vec![1; 4_000_000], ..Default::default() }.encode_to_vec();
    let empty_items = b"\x1a\x00".repeat(4_000_000);
    let memory = allocation_counter::measure(|| {
        assert_eq!(BatchRequest::decode(Call::Contains, &ids).unwrap().id_count, 4_000_000);
        let error = BatchRequest::decode(Call::Contains, &empty_items).unwrap_err();
        assert!(error.to_string().contains("4000000 fields"), "{error}");
    });
    assert!(memory.bytes_max < 16 << 20, "{memory:?}");
}
