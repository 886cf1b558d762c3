//! The exports in `tests/inputs`, each as a real program writes it.

use std::path::PathBuf;

use super::*;

const IDS: &str = "scope_column=user_id item_column=item_id";
const NUMBERED: &str = "scope_column=1 item_column=2";

fn place(kind: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/inputs").join(kind)
}

/// Asserts that the options give exactly the expected keys, with no warning.
#[track_caller]
fn assert_right(kind: &str, file: &str, options: &str) {
    let expected = std::fs::read(place(kind).join("a.expected.json")).unwrap();
    let expected: Vec<[String; 2]> = serde_json::from_slice(&expected).unwrap();
    let (keys, warnings) = read_with_warnings(&source(&place(kind), file, options)).unwrap();
    let keys: Vec<_> = keys.iter().map(|key| key.split('@').next().unwrap()).collect();
    assert_eq!(keys, expected.iter().map(|key| key.join("/")).collect::<Vec<_>>());
    assert_eq!(warnings, [""; 0]);
}

#[track_caller]
fn assert_stops(kind: &str, file: &str, options: &str, part: &str) {
    let message = read_source(&source(&place(kind), file, options)).unwrap_err().without_values();
    assert!(message.contains(part), "{message} lacks {part}");
}

#[track_caller]
fn assert_doubts(kind: &str, file: &str, options: &str, parts: &[&str]) {
    assert_warnings(&source(&place(kind), file, options), parts);
}

#[test]
fn backslash_escapes() {
    for (kind, file) in [("backslash-escapes", "a.tsv"), ("escaped-delimiter", "a.txt")] {
        assert_doubts(kind, file, NUMBERED, &["--escapes backslash"]);
        assert_right(kind, file, &format!("{NUMBERED} escapes=backslash"));
    }
}

#[test]
fn mongo_objectid() {
    let (kind, options) = ("mongo-objectid", "scope_column=user item_column=post");
    assert_doubts(kind, "a.csv", options, &["--item-as objectid", "--scope-as objectid"]);
    assert_right(kind, "a.csv", &format!("{options} item_as=objectid scope_as=objectid"));
}

#[test]
fn uuid_as_bytes() {
    assert_doubts("uuid-as-bytes", "a.parquet", IDS, &["--item-as uuid"]);
    assert_right("uuid-as-bytes", "a.parquet", &format!("{IDS} item_as=uuid"));
}

#[test]
fn padded_binary_text() {
    assert_doubts("padded-binary-text", "a.parquet", IDS, &["--trim-ids"]);
    assert_right("padded-binary-text", "a.parquet", &format!("{IDS} trim_ids=yes"));
}

#[test]
fn whole_decimals() {
    assert_right("whole-decimals", "a.parquet", IDS);
}

#[test]
fn whole_floats() {
    assert_stops("whole-floats", "a.csv", IDS, "--item-as integer");
    assert_right("whole-floats", "a.csv", &format!("{IDS} item_as=integer"));
}

#[test]
fn list_in_a_cell() {
    let options = "scope_column=user_id item_column=item_ids";
    assert_doubts("list-in-a-cell", "a.csv", options, &["put [] after the name in --item-column"]);
    assert_right("list-in-a-cell", "a.csv", &format!("{options}[]"));
}

#[test]
fn list_columns() {
    let options = "scope_column=user_id item_column=item_ids";
    assert_stops("list-columns", "a.parquet", options, "--item-column 'item_ids[]'");
    assert_right("list-columns", "a.parquet", &format!("{options}[]"));
    assert_right("list-columns", "a.parquet", "scope_column=1 item_column=2[]");
}

#[test]
fn glued_json() {
    assert_right("glued-json", "a", IDS);
    assert_right("glued-json", "a", &format!("{IDS} max_bad_rows=1"));
}

#[test]
fn other_events() {
    let options = "scope_column=userId item_column=properties.product_id";
    assert_stops("other-events", "a.jsonl", options, "--where or --skip-empty");
    assert_right("other-events", "a.jsonl", &format!("{options} where=type=track"));
    assert_right("other-events", "a.jsonl", &format!("{options} skip_empty=yes"));
}

#[test]
fn side_files() {
    assert_stops("side-files", "a", NUMBERED, "--exclude");
    assert_right("side-files", "a", &format!("{NUMBERED} exclude=manifest"));
}

#[test]
fn brotli() {
    assert_right("brotli", "a.parquet", IDS);
}

#[test]
fn a_vendors_footer_field() {
    // The parquet crate takes the field for the standard one that later got its number.
    assert_stops("vendor-footer-field", "a.parquet", IDS, "adds fields of its own");
}

#[test]
fn compact_dates() {
    let options = format!("{IDS} time_column=event_date");
    assert_stops("compact-dates", "a.jsonl", &options, "pass --time-format %Y%m%d;");
    assert_right("compact-dates", "a.jsonl", &format!("{options} time_format=%Y%m%d"));
    for (time, format) in
        [("2026031409", "%Y%m%d%H "), ("202603140926", "%H%M "), ("20260314092653", "%H%M%S ")]
    {
        assert_refused(format!("item,at\na,{time}"), "item_column=item time_column=at", &[format]);
    }
}

#[test]
fn unnamed_formats() {
    assert_stops("unnamed-formats", "a.orc", IDS, "is an ORC file");
    assert_stops("unnamed-formats", "a.orc", "format=lines", "is an ORC file");
    assert_refused(b"PGCOPY\n\xff\r\n\0\0\0", "", &["binary COPY"]);
    assert_reads("ORC-1\nSEQ-2", "", &["/ORC-1", "/SEQ-2"]);
}
