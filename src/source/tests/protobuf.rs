use prost::Message;
use prost::encoding::encode_varint;

use super::messages::{Reading, topic};
use super::*;
use crate::limits::{PROTOBUF_FIELDS_MAX, PROTOBUF_NESTING_MAX};

const VIEW: &str = r#"syntax = "proto3"; package feed;
    import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
    message View {
        enum Kind { VIEW = 0; AD = 1; }
        string user = 1;
        uint64 item = 2;
        Kind kind = 3;
        google.protobuf.Timestamp seen_at = 4;
        repeated View posts = 5;
        repeated sint32 ids = 6;
        map<string, Kind> tags = 7;
        optional int64 maybe = 8;
        google.protobuf.StringValue name = 9;
        View next = 10;
    }"#;

pub(super) fn number(field: u64, number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_varint(field << 3, &mut bytes);
    encode_varint(number, &mut bytes);
    bytes
}

/// A string, a message or a packed list.
pub(super) fn nested(field: u64, inside: impl AsRef<[u8]>) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_varint(field << 3 | 2, &mut bytes);
    encode_varint(inside.as_ref().len() as u64, &mut bytes);
    [&bytes, inside.as_ref()].concat()
}

/// A folder with the descriptor set `set`.
fn compiled(schema: &str) -> tempfile::TempDir {
    let file = vec![protox_parse::parse("view.proto", schema).unwrap()];
    folder(&[
        ("set", &prost_types::FileDescriptorSet { file }.encode_to_vec()),
        ("view.proto", schema.as_bytes()),
    ])
}

/// Reads unframed messages of the type `feed.View`.
pub(super) fn reading(schema: &str, options: &str) -> Reading {
    let options = format!("proto_descriptor=set proto_message=feed.View {options}");
    Reading::new(compiled(schema).path(), &options)
}

#[test]
fn fields_are_found_by_name_and_an_unset_one_has_its_default_or_is_null() {
    let noon = nested(4, [number(1, 1_769_860_800), number(2, 500_000_000)].concat());
    let tag = nested(7, [nested(1, "a.b"), number(2, 1)].concat());
    let posts =
        [nested(5, number(2, 7)), nested(5, [number(2, 8), number(3, 1)].concat())].concat();
    for (options, message, keys) in [
        (NAMED, [nested(1, "é"), number(2, u64::MAX)].concat(), &["é/18446744073709551615"][..]),
        ("item_column=item where=kind=VIEW where=@type=View", vec![], &["/0"]),
        ("item_column=kind", number(3, 9), &["/9"]),
        ("item_column=item time_column=seenAt", noon, &["/0@2026-01-31T12:00:00.5Z"]),
        ("item_column=posts[].item where=posts[].kind!=AD", posts, &["/7"]),
        ("item_column=ids[]", nested(6, [1, 4]), &["/-1", "/2"]),
        ("item_column=ids[]", vec![], &[]),
        ("item_column=tags.a.b", tag, &["/AD"]),
        ("item_column=maybe", number(8, 0), &["/0"]),
        ("item_column=maybe skip_empty=yes", vec![], &[]),
        ("item_column=name", nested(9, nested(1, "ann")), &["/ann"]),
        ("item_column=next.item skip_empty=yes", number(2, 1), &[]),
        ("item_column=item", [number(2, 1), nested(99, "unknown")].concat(), &["/1"]),
    ] {
        assert_eq!(reading(VIEW, options).read(&message).unwrap(), keys, "{options}");
    }
    reading(VIEW, "item_column=ids").assert_refuses(&[], "'ids[]'");
    reading(VIEW, "item_column=itme").assert_refuses(&[], "no field \"itme\"");
    reading(VIEW, "item_column=item")
        .assert_refuses(&nested(1, "cut")[..3], "damaged or cut short");

    let old = "syntax = 'proto2'; package feed; enum Kind { VIEW = 1; AD = 2; }
        message View { optional Kind kind = 1; optional int32 item = 2 [default = 5]; }";
    assert_eq!(reading(old, "item_column=item where=kind=VIEW").read(&[]).unwrap(), ["/5"]);
}

#[test]
fn fields_and_nesting_have_limits() {
    let mut reading = reading(VIEW, "item_column=item");
    let chain = |depth| (0..depth).fold(vec![], |inside, _| nested(10, inside));
    assert!(reading.read(&chain(PROTOBUF_NESTING_MAX)).is_ok());
    assert!(reading.read(&nested(5, "").repeat(PROTOBUF_FIELDS_MAX)).is_ok());
    for greedy in [
        chain(PROTOBUF_NESTING_MAX + 1),
        nested(10, nested(5, "").repeat(PROTOBUF_FIELDS_MAX)),
        nested(6, vec![0; 8 * PROTOBUF_FIELDS_MAX]),
        // The starts of groups that the schema does not have.
        vec![0x7b; 100_000],
    ] {
        reading.assert_refuses(&greedy, "nests deeper than");
    }
}

#[test]
fn a_wrong_descriptor_or_message_is_named() {
    let folder = compiled(VIEW);
    let problem = |file, name| {
        let options = format!("item_column=item proto_descriptor={file} proto_message={name}");
        topic(folder.path(), &options).unwrap_err()
    };
    assert!(problem("set", "View").contains("with its package: feed.View"));
    assert!(problem("view.proto", "feed.View").contains("--descriptor_set_out"));
}
