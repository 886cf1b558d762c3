use super::*;

const NUMBERED: &str = "delimiter=| scope_column=1 item_column=3 header=no";

#[test]
fn escapes_are_undone_in_every_field() {
    let options = format!("{NUMBERED} escapes=backslash keep_odd_ids=yes");
    for (row, key) in [
        (r"a\\b|x|c\\", r"a\b/c\"),
        (r"a\|b|\|\||\|c", "a|b/|c"),
        (r"a\\|\N|it\'s", r"a\/it's"),
        (r"\\N|x|\t\n\r\b\f\v\0", "\\N/\t\n\r\x08\x0c\x0b\0"),
        (r#""a|5" wide|"c"#, r#""a/"c"#),
        ("a|two\\\nlines\\\r\\\nand\\\n|c", "a/c"),
    ] {
        // The last row is long, so that the fast path sees the first.
        let file = format!("{row}\nz|y|x\nz|{}|x\n", "y".repeat(64));
        assert_reads(file, &options, &[key, "z/x", "z/x"]);
    }
    let quoted = r#""a\|\"b"|"x\
y"|"c\\""#;
    assert_refused(quoted, &options, &["--quotes double"]);
    assert_reads(quoted, &format!("{options} quotes=double"), &[r#"a|"b/c\"#]);
    assert_reads("a\\\x01b\x01c", "item_column=2 scope=s escapes=backslash", &["s/c"]);
    assert_reads(
        "CORP\\\\ana\nb\\,c\nd\ne\nf",
        "escapes=backslash",
        &["/CORP\\ana", "/b,c", "/d", "/e", "/f"],
    );
}

#[test]
fn what_no_database_writes_is_a_bad_row() {
    let options = format!("{NUMBERED} escapes=backslash");
    assert_refused("z|y|x\nCORP\\ana|y|x", &options, &["line 2", "--escapes none"]);
    assert_refused("z|y|x\na|y|x\\", &options, &["line 2", "--escapes none"]);
    assert_refused("z|y|x\na|y|\\N", &options, &["line 2", "the item is empty"]);
    assert_refused("z|y|x\na|y|b\\\nc", &options, &["line 2", "line break"]);
    assert_refused("CORP\\ana", "escapes=backslash", &["--escapes none"]);
    assert_refused("\\N", "escapes=backslash", &["the item is empty"]);
}

#[test]
fn without_the_option_escapes_stay_and_get_one_warning() {
    let late = "z|y|x\n".repeat(50_000);
    for (file, more) in [
        (r"a\\b|y|c\\d".into(), ""),
        (r"a|x\|y|c".into(), ""),
        (format!(r"{late}a\\b|y|c"), ""),
        (format!(r"{late}a|x\|y|c"), "ragged_rows=yes"),
    ] {
        assert_warns(&file, &format!("{NUMBERED} {more}"), &["--escapes backslash"]);
        assert_warns(&file, &format!("{NUMBERED} {more} escapes=none"), &[]);
    }
    assert_refused(format!(r"{late}a|x\|y|c"), NUMBERED, &["is 4, not 3", "--escapes backslash"]);
    assert_warns(r"a\\b", "", &["--escapes backslash"]);
    assert_warns(r#"CORP\ana|"a\|b"|c"#, NUMBERED, &[]);
    assert_warns(r#"{"item":"a\\\\b"}"#, "item_column=item", &[]);
}
