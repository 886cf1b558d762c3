use super::*;
use crate::limits::{NESTING_MAX, RECORD_BYTES_MAX};

#[test]
fn numbers_keep_their_digits_and_strings_are_decoded() {
    let lines = r#"{"user":"ann","item":123456789012345678901234567890,"x":[{"item":1}]}

        { "item" : "0012\u00e9\ud83d\ude00", "\u0075ser": -7 }"#;
    assert_reads(lines, NAMED, &["ann/123456789012345678901234567890", "-7/0012é😀"]);
    assert_reads(b"{\"user\":1,\"item\":2,\"title\":\"caf\xe9\"}", NAMED, &["1/2"]);
}

#[test]
fn a_dotted_path_finds_nested_and_flattened_fields() {
    let options = "scope_column=view.user.id item_column=view.item time_column=at";
    for line in [
        r#"{"view":{"user":{"id":1},"item":2,"items":3},"at":1769860800.5}"#,
        r#"{"view.user":{"id":1},"view.item":2,"at":"2026-01-31T12:00:00.5Z"}"#,
    ] {
        assert_reads(line, options, &["1/2@2026-01-31T12:00:00.5Z"]);
    }
    assert_refused(r#"{"a":{"b":1},"a.b":2}"#, "item_column=a.b", &["twice"]);
}

#[test]
fn a_line_without_one_clear_id_is_a_bad_row() {
    for (line, reason) in [
        (r#"{"item":12.0}"#, "floating-point"),
        (r#"{"item":1e3}"#, "floating-point"),
        (r#"{"item":null}"#, "null"),
        (r#"{"item":""}"#, "empty"),
        (r#"{"item":true}"#, "boolean"),
        (r#"{"item":[1]}"#, "--item-column 'item[]'"),
        (r#"{"item":{"id":1}}"#, "object"),
        (r#"{"item":"\ud83d"}"#, "surrogate"),
        (r#"{"item":"1.2E+17"}"#, "spreadsheet"),
        (r#"{"item":1,"item":2}"#, "twice"),
        (r#"{"thing":1}"#, "no field \"item\""),
        (r#"{"item":1,"x":"#, "not one whole"),
        ("[2026-01-31] GET /", "not one whole"),
        (r#"{"item":12"#, "not one whole"),
        ("12", "not one whole"),
    ] {
        let lines = format!("{{\"item\":\"a\"}}\n{line}\n{{\"item\":\"b\"}}");
        assert_refused(&lines, "item_column=item", &["line 2", reason]);
        assert_reads(&lines, "item_column=item max_bad_rows=1", &["/a", "/b"]);
    }
}

#[test]
fn a_broken_first_line_does_not_hide_the_format() {
    let lines = "tem\":0}\n{\"item\":1}\n{\"item\":2}";
    assert_refused(lines, "item_column=item", &["line 1", "JSON"]);
    assert_reads(lines, "item_column=item max_bad_rows=1", &["/1", "/2"]);
}

#[test]
fn other_json_is_refused() {
    for array in ["[\n1,\n2\n]", "[\"a\"]", "[[{\"item\":1}]]"] {
        assert_refused(array, "", &["JSON array", "jq"]);
        assert_refused(array, "item_column=item max_bad_rows=9", &["JSON array"]);
    }
    assert_refused("{\"item\":1}", "", &["JSON", "--item-column"]);
    assert_refused("[{\"item\":1}]", "", &["JSON", "--item-column"]);
}

#[test]
fn events_need_no_line_breaks_and_may_be_in_arrays() {
    for layout in [
        "ABC",
        "A B\tC",
        "A,\nB,\nC,\n",
        "[A,B,C]",
        "\u{feff}[\r\n  A,\r\n  B\r\n]\r\n\u{feff}[C][ ]\x1a",
        "[A]\nB\r[C]",
    ] {
        let event = |item| format!("{{\"x\":\"}}{{\",\"y\":[{{}},{{}}],\"item\":{item}}}");
        let file = layout.replace('A', &event(1)).replace('B', &event(2)).replace('C', &event(3));
        for file in [file.clone(), file.replace(':', ":\n  ")] {
            assert_reads(&file, "item_column=item", &["/1", "/2", "/3"]);
        }
    }
    let lines = "{\r\n\"item\":1}\r\n\r{\"item\":2}\n{\"item\":3}{\"x\":\n4}";
    assert_refused(lines, "item_column=item", &["line 5", "no field"]);
}

#[test]
fn only_a_single_event_has_a_limit_on_its_size() {
    let event = format!("{{\"item\":-1,\"x\":1.5e+3,\"y\":\"{}\"}}", "é".repeat(500));
    let events = vec![&*event; RECORD_BYTES_MAX / event.len() + 100];
    for file in [events.concat(), format!("[{}]", events.join(","))] {
        assert_eq!(try_read(file, "item_column=item").unwrap().len(), events.len());
    }
    let long = format!("{{\"item\":1,\"x\":\"{}\"}}", "x".repeat(RECORD_BYTES_MAX));
    assert_refused(&long, "item_column=item max_bad_rows=9", &["line 1", "is longer than"]);
    assert_refused(&long, "format=lines", &["line 1", "is longer than"]);
}

#[test]
fn one_bad_row_never_hides_many_events() {
    let options = "item_column=item max_bad_rows=1";
    for (file, keys) in [
        (r#"{"item":x}{"item":2} {"item":3}"#, ["/2", "/3"]),
        (r#"{"item":1}{"item":x}{"item":3}"#, ["/1", "/3"]),
        (r#"{"item":1},{"item":x},{"item":3}"#, ["/1", "/3"]),
        (r#"{"item":1}{"ite{"item":3}"#, ["/1", "/3"]),
        (r#"[{"item":1},{"item":null},{"item":3}]"#, ["/1", "/3"]),
    ] {
        assert_reads(file, options, &keys);
    }
    for cut in [
        r#"[{"item":1}"#,
        r#"[{"item":1},{"it"#,
        "[{\"item\":1},\n[{\"item\":2}]",
        "[{\"item\":1},7]",
    ] {
        assert_refused(cut, "item_column=item max_bad_rows=9", &["cut short or damaged"]);
    }
}

#[test]
fn mongodbs_wrappers_give_the_value_inside() {
    let event = r#"{"user":{"$numberLong":"7"},"item":{"$oid":"65f2c0de1111aaaa000000a0"},
        "at":{"$date":{"$numberLong":"1769860800000"}}}"#;
    let key = "7/65f2c0de1111aaaa000000a0@2026-01-31T12:00:00Z";
    assert_reads(event, &format!("{NAMED} time_column=at"), &[key]);
    assert_refused(r#"{"item":{"$oid":"a","b":1}}"#, "item_column=item", &["an object"]);
}

#[test]
fn nesting_has_a_limit() {
    let nested = |depth| format!("{{\"item\":1,\"x\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
    assert_reads(nested(NESTING_MAX - 1), "item_column=item", &["/1"]);
    assert_refused(nested(NESTING_MAX), "item_column=item", &["nests deeper"]);
    let flat = format!("{{\"item\":1,\"x\":\"\\\"{}\"}}", "[".repeat(2 * NESTING_MAX));
    assert_reads(flat, "item_column=item", &["/1"]);
}
