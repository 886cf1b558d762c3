//! The exports in `tests/inputs`, each as a real program writes it.

use std::path::PathBuf;

use super::*;

const IDS: &str = "scope_column=user_id item_column=item_id";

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
