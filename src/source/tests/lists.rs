use super::*;
use crate::limits::KEY_BYTES_MAX;

const LISTED: &str = "scope_column=user item_column=items[]";

fn table(cell: &str) -> String {
    format!("user,items\nu,\"{}\"\nv,{{z}}\n", cell.replace('"', "\"\""))
}

#[test]
fn a_cell_may_hold_the_array_of_any_database() {
    for (cell, items) in [
        (r#"{1,007,"a b",f(x)}"#, &["1", "007", "a b", "f(x)"][..]),
        (r#"{"a,b","c\"d","e\\f",it's,"{g}",[h]}"#, &["a,b", "c\"d", "e\\f", "it's", "{g}", "[h]"]),
        ("[1, 007, a b]", &["1", "007", "a b"]),
        (
            r#"['a, b', 'it\'s', "it's", 'e\\f', 'NULL x']"#,
            &["a, b", "it's", "it's", "e\\f", "NULL x"],
        ),
        ("[\"a,b\",\n 18446744073709551616,\"\\u00e9\"]", &["a,b", "18446744073709551616", "é"]),
        ("{}", &[]),
        ("[ ]", &[]),
        ("", &[]),
        ("NULL", &[]),
    ] {
        let keys: Vec<_> =
            items.iter().map(|item| format!("u/{item}")).chain(["v/z".into()]).collect();
        assert_eq!(try_read(table(cell), LISTED).as_ref(), Ok(&keys), "{cell}");
        let event = |user, cell| serde_json::json!({ "user": user, "items": cell }).to_string();
        assert_eq!(try_read(event("u", cell) + &event("v", "{z}"), LISTED), Ok(keys), "{cell}");
    }
    assert_reads(
        "u\t{{1,2},{3}}",
        "format=tsv scope_column=1 item_column=2[][]",
        &["u/1", "u/2", "u/3"],
    );
    let escaped = "format=tsv escapes=backslash scope_column=1 item_column=2[]";
    assert_reads("u\t{\"a\\\\\\\\b\"}", escaped, &["u/a\\b"]);
    assert_refused("u\t['a\\\\\\\\b']", escaped, &["--escapes may have changed"]);
}

#[test]
fn a_cell_that_is_not_clearly_an_array_is_a_bad_row() {
    for cell in [
        "1",
        "1,2",
        "{1,2",
        "{1,,2}",
        "{1}x",
        "[1 2 3]",
        "['a' 'b']",
        "[1, 2, ..., 9]",
        "[np.int64(1)]",
        "[ 1. nan  3.]",
        "[11.]",
        "[1 None 3]",
        "{np.int64(1)}",
        "[(1, 5), (2, 4)]",
        "{p1=5, p2=4}",
        "{1: 5}",
        "{'a', 'b'}",
        "[UUID('a')]",
        "[{'id': 1}]",
        r"['a\nb']",
        r#"{"a":1}"#,
        "[0:1]={1,2}",
    ] {
        assert_refused(table(cell), LISTED, &["line 2", "is not a list"]);
    }
    assert_refused(table("{1,NULL}"), LISTED, &["the item is empty or null"]);
    assert_reads(table("{1,NULL}"), &format!("{LISTED} skip_empty=yes"), &["u/1", "v/z"]);
    assert_refused(table("[1.0]"), LISTED, &["--item-as integer"]);
    assert_reads(table("{1,None,3}"), &format!("{LISTED} max_bad_rows=1"), &["u/1", "u/3", "v/z"]);
}

#[test]
fn each_element_has_the_fields_of_the_lists_around_it() {
    let event = r#"{"batch":[
        {"user":"a","kind":"view","cart":{"items":[{"id":1,"at":1769860800},{"id":2,"at":1769860801}]}},
        {"user":"b","kind":"ad","cart":{"items":[{"id":3,"at":1769860802}]}},
        {"user":"c","kind":"view","cart":{"items":null}},
        {"kind":"ad"}]}"#;
    let options = "scope_column=batch[].user item_column=batch[].cart.items[].id \
        time_column=batch[].cart.items[].at where=batch[].kind=view";
    assert_reads(event, options, &["a/1@2026-01-31T12:00:00Z", "a/2@2026-01-31T12:00:01Z"]);
    assert_reads(r#"{"to":[1,2],"post":9}"#, "scope_column=to[] item_column=post", &["1/9", "2/9"]);
    let cell = table(r#"[{"id":1},{"id":{"$oid":"a"}}]"#);
    assert_reads(cell, "scope_column=user item_column=items[].id max_bad_rows=1", &["u/1", "u/a"]);
}

#[test]
fn a_list_that_is_not_there_is_a_bad_row_but_an_empty_one_is_not() {
    assert_reads(r#"{"user":1,"items":[]}{"user":2,"items":[3]}"#, LISTED, &["2/3"]);
    assert_refused(r#"{"user":1,"items":[]}"#, LISTED, &["no row was chosen"]);
    assert_refused(r#"{"user":1,"itmes":[3]}"#, LISTED, &["no field \"items[]\""]);
    assert_refused(r#"{"user":1,"items":3}"#, LISTED, &["is not a list"]);
    assert_refused(r#"{"user":1,"items":[[3]]}"#, LISTED, &["'items[][]'"]);
}

#[test]
fn a_name_with_brackets_of_its_own_is_still_read() {
    assert_reads("user,items[]\nu,1\n", LISTED, &["u/1"]);
    assert_reads(r#"{"user":"u","items[]":1}"#, LISTED, &["u/1"]);
    assert_reads(r#"{"a[]b":1}"#, "item_column=a[]b", &["/1"]);
}

#[test]
fn columns_cannot_be_in_different_lists() {
    for options in [
        "item_column=a[] scope_column=b[]",
        "item_column=a where=tags[]!=spam",
        "item_column=a[].id time_column=a[].times[]",
    ] {
        assert_refused("", options, &["different lists"]);
    }
}

#[test]
fn one_list_cannot_fill_the_memory() {
    let event = serde_json::json!({ "user": "u".repeat(KEY_BYTES_MAX), "items": vec![1; 9_000] });
    assert_refused(event.to_string(), &format!("{LISTED} max_bad_rows=9"), &["bytes of keys"]);
}
