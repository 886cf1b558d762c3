//! Header compression, with the examples of RFC 7541, appendix C.

use crate::server::grpc::http2::hpack::{Decoder, put_field};
use crate::server::grpc::http2::huffman;

fn decoded(decoder: &mut Decoder, hex: &str) -> Option<String> {
    let byte = |at: usize| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let head = decoder.decode(&(0..hex.len()).step_by(2).map(byte).collect::<Vec<_>>())?;
    let show =
        |(name, value): (&[u8], &[u8])| format!("{}={}", name.escape_ascii(), value.escape_ascii());
    Some(head.iter().map(show).collect::<Vec<_>>().join(" "))
}

#[test]
fn the_requests_of_the_rfc_are_read_with_and_without_huffman_coding() {
    let expected = [
        ":method=GET :scheme=http :path=/ :authority=www.example.com",
        ":method=GET :scheme=http :path=/ :authority=www.example.com cache-control=no-cache",
        ":method=GET :scheme=https :path=/index.html :authority=www.example.com custom-key=custom-value",
    ];
    let plain = [
        "828684410f7777772e6578616d706c652e636f6d",
        "828684be58086e6f2d6361636865",
        "828785bf400a637573746f6d2d6b65790c637573746f6d2d76616c7565",
    ];
    let coded = [
        "828684418cf1e3c2e5f23a6ba0ab90f4ff",
        "828684be5886a8eb10649cbf",
        "828785bf408825a849e95ba97d7f8925a849e95bb8e8b4bf",
    ];
    for blocks in [plain, coded] {
        let mut decoder = Decoder::new();
        assert_eq!(blocks.map(|block| decoded(&mut decoder, block).unwrap()), expected);
    }
}

#[test]
fn the_oldest_entries_leave_a_table_that_is_full_or_made_smaller() {
    let mut decoder = Decoder::new();
    // A table of 68 bytes has room for two of `a=1`, `b=2` and `c=3`.
    decoded(&mut decoder, "3f25400161013140016201324001630133").unwrap();
    assert_eq!(decoded(&mut decoder, "bebf").unwrap(), "c=3 b=2");
    assert_eq!(decoded(&mut decoder, "c0"), None);
    assert_eq!(decoded(&mut decoder, "3f24be").unwrap(), "c=3");
    assert_eq!(decoded(&mut decoder, "bf"), None);
}

#[test]
fn a_block_that_is_not_valid_is_refused() {
    let blocks = [
        ("80", "index 0"),
        ("be", "an index past the table"),
        ("3fe21f", "a table above the default size"),
        ("8220", "a new size after a field"),
        ("ffffffffff01", "too long an integer"),
        ("41", "no value"),
        ("410561", "a cut value"),
        ("4181ff", "a whole byte of padding"),
        ("418100", "padding of zeros"),
        ("4184ffffffff", "the end of a string within one"),
    ];
    for (block, fault) in blocks {
        assert_eq!(decoded(&mut Decoder::new(), block), None, "{fault}");
    }
}

#[test]
fn the_longest_and_shortest_codes_are_read() {
    // The code of a line feed has 30 bits, and that of "0" has 5.
    let mut text = Vec::new();
    huffman::decode(&[0xff, 0xff, 0xff, 0xf0, 0x1f], &mut text).unwrap();
    assert_eq!(text, b"\n0");
}

#[test]
fn a_field_of_any_length_is_read_back() {
    for length in [0, 126, 127, 128, 254, 255, 256, 16_000] {
        let (mut block, value) = (Vec::new(), vec![b'v'; length]);
        put_field(&mut block, "name", &value);
        assert_eq!(Decoder::new().decode(&block).unwrap().get("name"), Some(&value[..]));
    }
}

#[test]
fn a_small_block_that_stands_for_a_huge_list_takes_little_memory_or_is_refused() {
    let mut block = Vec::new();
    put_field(&mut block, "name", &[b'v'; 4_000]);
    block[0] = 0x40;
    block.extend([0xbe; 14]);
    let head = Decoder::new().decode(&block).unwrap();
    assert!(head.is_too_large() && head.held_bytes() <= 32 << 10);
    block.extend([0xbe; 14]);
    assert!(Decoder::new().decode(&block).is_none());
}
