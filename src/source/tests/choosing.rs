use super::*;

const TABLE: &str = "user,item,kind,n\na,1,view,5\nb,2,click,\nc,3,ad,5\nd,4,,6\n";
const EVENTS: &str = r#"{"user":"a","item":1,"kind":"view","n":5.0}
{"user":"b","item":2,"kind":"click","n":null}
{"user":"c","item":3,"kind":"ad","n":5}
{"user":"d","item":4,"n":6}"#;

#[test]
fn values_of_one_column_are_alternatives_and_columns_must_all_agree() {
    for (options, keys) in [
        ("where=kind=view", &["a/1"][..]),
        ("where=kind~=~view where=kind=click", &["a/1", "b/2"]),
        ("where=kind!=ad", &["a/1", "b/2", "d/4"]),
        ("where=kind!=ad where=kind!=", &["a/1", "b/2"]),
        ("where=kind=", &["d/4"]),
        ("where=n=5 where=kind!=view", &["c/3"]),
        ("where=n=5", &["a/1", "c/3"]),
    ] {
        for file in [TABLE, EVENTS] {
            assert_reads(file, &format!("{NAMED} {options}"), keys);
            assert_warns(file, &format!("{NAMED} {options}"), &[]);
        }
    }
    // Enough rows for the fast path.
    let numbered = "a,1,view\nb,2,ad\n".repeat(20);
    assert_reads(numbered, "item_column=2 where=3=view", &["/1"; 20]);
    assert_reads(
        r#"{"item":1,"a":{"b":true}}{"item":2}"#,
        "item_column=item where=a.b=true",
        &["/1"],
    );
}

#[test]
fn a_row_that_is_left_out_is_not_judged_and_is_counted_apart() {
    let file = b"user,item,kind,at\n,NULL,ad,never\na,1,view,1769860800\nb,,view,1769860800\n";
    let options = format!("{NAMED} time_column=at where=kind=view max_bad_rows=1");
    let folder = folder(&[("log", file)]);
    let mut reader = source(folder.path(), "log", &options).open(CancellationToken::new()).unwrap();
    while reader.next_rows().unwrap().is_some() {}
    assert_eq!(
        reader.summary(),
        Summary { files: 1, read: 3, rejected: 1, passed_over: 1, paths_left_out: 0 }
    );
}

#[test]
fn only_rows_without_an_id_are_skipped_as_empty() {
    let options = format!("{NAMED} skip_empty=yes");
    let table = format!("user,item\n{}e,5\n", "a,\n,2\nc, \nNULL,3\nd,\\N\n".repeat(9));
    assert_reads(&table, &options, &["e/5"]);
    assert_reads("user,item\nNULL,1\na,\n", &format!("{options} keep_odd_ids=yes"), &["NULL/1"]);
    assert_reads(
        r#"{"user":1}{"item":[2]}{"user":null,"item":1}{"user":1,"item":2}"#,
        &options,
        &["1/2"],
    );
    assert_refused("user,item\na,#REF!\n", &options, &["missing value"]);
    assert_refused(r#"{"user":1,"item":true}"#, &options, &["boolean"]);
    assert_refused(
        r#"{"user":1,"item":2}"#,
        &format!("{options} time_column=at"),
        &["no field \"at\""],
    );
}

#[test]
fn a_run_that_chooses_nothing_fails() {
    assert_refused(TABLE, &format!("{NAMED} where=kind=veiw"), &["no row was chosen: all 4"]);
    assert_refused(EVENTS, "item_column=itme skip_empty=yes", &["no row was chosen: all 4"]);
    assert_refused(TABLE, &format!("{NAMED} where=knid!=ad"), &["\"knid\"", "--where"]);
    assert_reads("user,item,kind\n", &format!("{NAMED} where=kind=view"), &[]);
}

#[test]
fn a_condition_that_may_be_mistyped_gets_a_warning() {
    let options = format!("{NAMED} where=kind=view");
    assert_warns(TABLE, &format!("{options} where=kind=clik"), &["no row has kind=clik"]);
    assert_warns(EVENTS, &format!("{NAMED} where=knid!=ad"), &["no row has the field knid"]);
    for (value, near) in
        [("view", "View"), ("view", "view\u{a0}"), ("vué", "VUÉ"), ("1", "1.0"), ("", "\\N")]
    {
        let file = format!("user,item,kind\na,1,{value}\nb,2,{near}\n");
        assert_warns(file, &format!("{NAMED} where=kind={value}"), &["only in case"]);
    }
    let latin = b"user,item,town\na,1,Besan\xe7on\n";
    assert_refused(latin, &format!("{NAMED} where=town=Besançon"), &["--encoding"]);
    assert_refused(r#"{"user":1,"item":1,"kind":["view"]}"#, &options, &["a list", "--where"]);
}

#[test]
fn a_file_that_is_passed_over_for_the_lack_of_a_field_gets_a_warning() {
    let first = br#"{"item":1,"kind":"view"}{"item":2}{"kind":"ad"}"#;
    for (second, options, warning) in [
        (r#"{"item":3,"type":"view"}"#, "where=kind=view", &["lacks the field \"kind\""][..]),
        (r#"{"id":3,"kind":"view"}"#, "skip_empty=yes", &["lacks the field \"item\""]),
        (r#"{"id":3,"kind":"view"}"#, "skip_empty=yes where=kind=view", &["the field \"item\""]),
        (r#"{"id":3,"kind":"ad"}"#, "skip_empty=yes where=kind=view", &[]),
    ] {
        let folder = folder(&[("1", first), ("2", second.as_bytes())]);
        assert_warnings(
            &source(folder.path(), ".", &format!("item_column=item {options}")),
            warning,
        );
    }
}

#[test]
fn a_condition_has_one_form() {
    for text in ["kind", "=a", "n>=4", "n<=4", "kind==view", "kind='view'", "0=a"] {
        assert!(Source::default().set("where", text).is_err(), "{text}");
    }
    let mut source = Source::default();
    assert!(
        (1..).map(|n| source.set("where", &format!("c{n}=a"))).take(17).last().unwrap().is_err()
    );
}
