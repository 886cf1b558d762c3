use apache_avro::types::Value;
use apache_avro::{Codec, Decimal, Schema, Writer};

use super::*;
use crate::limits::AVRO_NESTING_MAX;

const MARKER: &[u8] = b"0123456789abcdef";
const VIEW: &str = r#"{"name": "user", "type": "string"}, {"name": "item", "type": "long"}"#;

fn record(fields: &str) -> String {
    format!(r#"{{"type": "record", "name": "View", "namespace": "feed", "fields": [{fields}]}}"#)
}

/// Avro's encoding of an integer.
pub(super) fn long(number: i64) -> Vec<u8> {
    let mut bytes = Vec::new();
    prost::encoding::encode_varint(((number << 1) ^ (number >> 63)) as u64, &mut bytes);
    bytes
}

pub(super) fn bytes(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&long(bytes.as_ref().len() as i64), bytes.as_ref()].concat()
}

/// A file of these blocks, each with the number of records that it claims.
pub(super) fn container(schema: &str, blocks: &[(i64, &[u8])]) -> Vec<u8> {
    let mut file =
        [b"Obj\x01", &*long(1), &bytes("avro.schema"), &bytes(schema), &[0], MARKER].concat();
    for (records, data) in blocks {
        file.extend([&*long(*records), &bytes(data), MARKER].concat());
    }
    file
}

fn one(kind: &str, data: &[u8]) -> Vec<u8> {
    container(&record(&format!(r#"{{"name": "item", "type": {kind}}}"#)), &[(1, data)])
}

#[test]
fn files_are_read_in_each_compression() {
    crate::source::avro::configure_crate();
    let schema = Schema::parse_str(&record(VIEW)).unwrap();
    let keys: Vec<_> = (0..9_000).map(|item| format!("é/{item}")).collect();
    for codec in ["null", "deflate", "snappy", "zstandard"] {
        let codec: Codec = codec.parse().unwrap();
        let mut writer = Writer::with_codec(&schema, Vec::new(), codec).unwrap();
        for item in 0..9_000_i64 {
            let fields = vec![("user".into(), "é".into()), ("item".into(), item.into())];
            writer.append_value(Value::Record(fields)).unwrap();
        }
        assert!(try_read(writer.into_inner().unwrap(), NAMED).unwrap() == keys, "{codec:?}");
    }
    let header =
        [b"Obj\x01", &*long(2), &bytes("avro.codec"), &bytes("bzip2"), &bytes("avro.schema")];
    let bzip2 = [&*header.concat(), &bytes(record(VIEW)), &[0], MARKER].concat();
    assert_refused(bzip2, NAMED, &["deflate, Snappy or zstd", "bzip2"]);
    assert_refused(container(&record(VIEW), &[]), "", &["--item-column", "it has user, item"]);
}

#[test]
fn an_id_is_the_text_that_a_csv_file_would_have() {
    let uuid = b"\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff";
    let decimal = Vec::try_from(Decimal::new(40_000_000_000_i64.to_be_bytes()).unwrap()).unwrap();
    for (kind, data, id) in [
        (r#""int""#, long(-12), "-12"),
        (r#"["null", "long"]"#, [long(1), long(i64::MAX)].concat(), "9223372036854775807"),
        (r#""bytes""#, bytes("0012"), "0012"),
        (r#"{"type": "enum", "name": "E", "symbols": ["a", "b"]}"#, long(1), "b"),
        (r#"{"type": "string", "logicalType": "uuid"}"#, bytes("ABC"), "ABC"),
        (
            r#"{"type": "fixed", "name": "F", "size": 16, "logicalType": "uuid"}"#,
            uuid.to_vec(),
            "00112233-4455-6677-8899-aabbccddeeff",
        ),
        (
            r#"{"type": "bytes", "logicalType": "decimal", "precision": 38, "scale": 9}"#,
            bytes(decimal),
            "40",
        ),
        (r#""string", "default": null"#, bytes("a"), "a"),
    ] {
        assert_reads(one(kind, &data), "item_column=item", &[&format!("/{id}")]);
    }
    for (kind, data, reason) in [
        (r#"["null", "long"]"#, &[0][..], "empty or null"),
        (r#""float""#, &1f32.to_le_bytes(), "7 digits"),
        (r#""double""#, &1f64.to_le_bytes(), "--item-as integer"),
        (r#"{"type": "array", "items": "int"}"#, &[0], "--item-column 'item[]'"),
        (r#"{"type": "map", "values": "int"}"#, &[0], "a record or a map"),
    ] {
        assert_refused(one(kind, data), "item_column=item", &["row 1", reason]);
    }
}

#[test]
fn names_need_not_keep_avros_rules() {
    let agent =
        r#"{"name": "user-agent", "type": {"type": "enum", "name": "1", "symbols": ["a b"]}}"#;
    let schema = record(&format!("{VIEW}, {agent}"));
    for schema in
        [schema.replace("feed", "my-db.public"), schema.replace("View", "").replace("feed", "")]
    {
        let file = container(&schema, &[(1, &[bytes("a"), long(1), long(0)].concat())]);
        assert_reads(file, NAMED, &["a/1"]);
    }
}

#[test]
fn times_are_read_by_their_type() {
    const NOON: i64 = 1_769_860_800;
    for (kind, logical, value, time) in [
        ("long", "timestamp-millis", NOON * 1_000, "12:00:00"),
        ("long", "timestamp-micros", NOON * 1_000_000, "12:00:00"),
        ("long", "timestamp-nanos", NOON * 1_000_000_000, "12:00:00"),
        ("long", "local-timestamp-micros", NOON * 1_000_000, "11:00:00"),
        ("int", "date", NOON / 86_400, "22:59:59.999"),
    ] {
        let at = format!(
            r#"{{"name": "at", "type": {{"type": "{kind}", "logicalType": "{logical}"}}}}"#
        );
        let data = [bytes("a"), long(1), long(value)].concat();
        let file = container(&record(&format!("{VIEW}, {at}")), &[(1, &data)]);
        let options = "item_column=item time_column=at time_zone=Europe/Paris";
        assert_reads(file, options, &[&format!("/1@2026-01-31T{time}Z")]);
    }
}

#[test]
fn paths_lead_through_unions_lists_maps_aliases_and_type_names() {
    let post = r#"{"type": "record", "name": "Post", "fields": [
        {"name": "key", "aliases": ["id"], "type": "long"}]}"#;
    let fields = format!(
        r#"{{"name": "first", "type": {post}}},
        {{"name": "tags", "type": {{"type": "map", "values": "string"}}}},
        {{"name": "items", "type": ["null", {{"type": "array", "items": "Post"}}]}}"#
    );
    let advert = record(&fields).replace("View", "Advert").replace(post, "\"Post\"");
    let event = |kind, ids: [i64; 2]| {
        let tags = [long(1), bytes("user.id"), bytes("ann"), long(0)].concat();
        [long(kind), long(7), tags, long(1), long(2), long(ids[0]), long(ids[1]), long(0)].concat()
    };
    let data = [event(0, [1, 2]), event(1, [3, 4])].concat();
    let file = container(&format!("[{}, {advert}]", record(&fields)), &[(2, &data)]);
    let options = "scope_column=tags.user.id item_column=items[].id where=@type=View";
    assert_reads(file, options, &["ann/1", "ann/2"]);
}

#[test]
fn damage_is_an_error_and_never_a_shorter_file() {
    let row = [bytes("a"), long(1)].concat();
    let schema = record(VIEW);
    // A count of 64 takes two bytes, so a cut can fall inside it.
    let many = row.repeat(64);
    let blocks = [(1, &row[..]), (0, &[]), (64, &many)];
    let file = container(&schema, &blocks);
    assert_eq!(try_read(&file, NAMED).unwrap().len(), 65);
    let ends: Vec<_> = (0..3).map(|count| container(&schema, &blocks[..count]).len()).collect();
    for length in (4..file.len()).filter(|length| !ends.contains(length)) {
        assert_refused(&file[..length], NAMED, &["damaged or cut short"]);
    }
    for claimed in [-1, 63, 65, i64::MAX] {
        let file = container(&schema, &[(claimed, &many)]);
        assert_refused(file, &format!("{NAMED} max_bad_rows=9"), &["damaged or cut short"]);
    }
    for (at, flip) in (4..file.len()).flat_map(|at| [1, 0x40, 0xff].map(|flip| (at, flip))) {
        let mut damaged = file.clone();
        damaged[at] ^= flip;
        assert_eq!(try_read(damaged, NAMED).map_or(65, |keys| keys.len()), 65, "{at} ^ {flip}");
    }
}

#[test]
fn declared_sizes_and_nesting_have_limits() {
    let nulls = r#"{"type": "array", "items": "null"}"#;
    for (kind, data) in [(r#""bytes""#, long(100 << 20)), (nulls, long(4 << 20))] {
        assert_refused(one(kind, &data), "item_column=item", &["smaller pieces"]);
    }
    let chain = |links| {
        let schema = record(
            r#"{"name": "item", "type": "long"}, {"name": "next", "type": ["null", "View"]}"#,
        );
        container(&schema, &[(1, &[[2, 2].repeat(links), vec![2, 0]].concat())])
    };
    assert_reads(chain(AVRO_NESTING_MAX / 3 - 1), "item_column=next.item", &["/1"]);
    assert_refused(chain(100_000), "item_column=item", &["nests deeper"]);

    let nested =
        |depth| r#"{"type": "array", "items": "#.repeat(depth) + "\"int\"" + &"}".repeat(depth);
    assert_refused(one(&nested(120), &[0]), "item_column=item", &["is a list"]);
    assert_refused(one(&nested(100_000), &[0]), "item_column=item", &["schema cannot be used"]);
}
