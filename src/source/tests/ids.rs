use super::*;
use crate::limits::{KEY_BYTES_MAX, SOURCE_WARNINGS_MAX};

#[test]
fn an_id_is_never_retyped() {
    for id in [
        "0012",
        "-5",
        "1e17",
        "12e345",
        "18446744073709551616",
        "1.5",
        "1.2.3",
        "192.168.100.200",
        "2026-01-31",
        "+4930123",
        "true",
        "NA",
        "a b",
        "it's",
        "😀",
        "https://a.b/?c=1",
    ] {
        assert_reads(format!("item\n{id}\n"), "item_column=item", &[&format!("/{id}")]);
    }
}

#[test]
fn an_id_that_looks_damaged_is_reported_unless_it_is_kept() {
    for (reason, ids) in [
        ("spreadsheet", &["1.2E+17", "1,2E+17", "1E+17", "1.2e17", "12.0", "-7,00"][..]),
        ("spreadsheet", &["1,234,567", "1.234", "12 345", "1'234", "=\"0012\"", "'0012"]),
        ("missing value", &["NULL", "\\N", "nan", "None", "#N/A"]),
        ("quotes", &["\"a\"", "'a'"]),
        ("control character", &["a\tb", "ab\0cd", "\x1b[0ma", "a\u{feff}b"]),
        ("lost", &["caf\u{fffd}"]),
        ("white space", &[" a", "a ", "abc\0", "a\u{a0}", "\u{200b}a"]),
    ] {
        for id in ids {
            assert_refused(id, "format=lines", &["line 1", reason, "--keep-odd-ids"]);
            assert_reads(id, "format=lines keep_odd_ids=yes", &[&format!("/{id}")]);
        }
    }
    assert_reads("user,item\n ann ,b\u{a0}\n", &format!("{NAMED} trim_ids=yes"), &["ann/b"]);
}

#[test]
fn an_id_is_neither_empty_nor_too_long() {
    assert_refused("user,item\nann,\n", NAMED, &["the item is empty"]);
    assert_refused("user,item\n ,a\n", NAMED, &["the scope is empty"]);
    assert!(try_read("x".repeat(KEY_BYTES_MAX), "").is_ok());
    assert_refused("x".repeat(KEY_BYTES_MAX + 1), "", &["longer than 8192", "xxx..."]);
}

#[test]
fn bad_rows_are_skipped_only_up_to_the_limit() {
    let keys = "NULL\n".repeat(30) + "a\n";
    assert_refused(&keys, "max_bad_rows=29", &["line 30", "--max-bad-rows 29"]);
    let folder = folder(&[("log", keys.as_bytes())]);
    let open = |options| source(folder.path(), "log", options).open(CancellationToken::new());
    let mut reader = open("max_bad_rows=30").unwrap();
    assert_eq!(reader.next_rows().unwrap().unwrap().len(), 1);
    assert_eq!((reader.summary().read, reader.summary().rejected), (31, 30));
    let warnings = reader.take_warnings();
    assert_eq!(warnings.len(), SOURCE_WARNINGS_MAX + 1);
    assert!(warnings[1].contains("line 2") && !warnings[1].contains("NULL"));

    let mut failed = open("").unwrap();
    assert!((0..40).all(|_| failed.next_rows().is_err()));
}

#[test]
fn a_message_quotes_the_file_only_in_full_and_only_as_text() {
    for (file, options) in [
        ("private\x1b[2J", ""),
        ("private,b\n1,2", NAMED),
        ("user,item\nprivate", NAMED),
        ("{\"private\":1}", NAMED),
        ("item,at\na,private", "item_column=item time_column=at"),
    ] {
        let error = try_read(file, options).unwrap_err();
        assert!(error.to_string().contains("private") && !error.to_string().contains('\x1b'));
        assert!(error.without_values().contains("log") && !error.without_values().contains("priv"));
    }
}
