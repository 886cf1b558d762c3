use super::*;

const UUID: &str = "9e3779b9-7f4a-4c15-b39c-c0605cedc835";
const OBJECT_ID: &str = "65f2c0de1111aaaa000000a0";

#[test]
fn each_way_of_writing_an_id_gives_the_applications_spelling() {
    let simple = UUID.replace('-', "");
    for (kind, id, texts) in [
        ("integer", "11", "11 011 +11 11.0 11.000000000 1.1e1 1.1E+1 110e-1".into()),
        ("integer", "0", "0 000 -0 0.0 -0.0".into()),
        ("integer", "-12345670", "-12345670 -012345670 -1.234567E7".into()),
        ("integer", "9007199254740991", "9007199254740991.0 9.007199254740991e+15".into()),
        ("integer", "123456789012345678901234567890", "0123456789012345678901234567890".into()),
        ("uuid", UUID, format!("{UUID} {} {simple} {{{UUID}}}", UUID.to_uppercase())),
        ("uuid", UUID, format!("urn:uuid:{UUID} 0x{simple} \\x{simple} UUID('{UUID}')")),
        ("objectid", OBJECT_ID, format!("{} ObjectId({OBJECT_ID})", OBJECT_ID.to_uppercase())),
        ("objectid", OBJECT_ID, format!("ObjectId(\"{OBJECT_ID}\") ObjectId('{OBJECT_ID}')")),
    ] {
        let options = format!("{NAMED} item_as={kind} scope_as={kind}");
        for text in texts.split(' ') {
            let file = format!("user,item\n{text},{text} \n");
            assert_reads(&file, &options, &[&format!("{id}/{id}")]);
            assert_warns(&file, &options, &[]);
        }
    }
}

#[test]
fn a_value_that_is_not_exactly_of_that_kind_is_a_bad_row() {
    for (kind, reason, texts) in [
        ("integer", "has a fraction", "1.5 1e-1 1.0000000000000000001 1.25e1"),
        ("integer", "lost digits", "9007199254740992.0 1.23457E+11 1e16 -9007199254740993.0"),
        ("integer", "not an integer", "abc 1,000 0x10 .0 1e 1e99999 inf NaN - --1"),
        ("uuid", "not a UUID", "12 9e3779b9-7f4a-4c15-b39c-c0605cedc83"),
        ("objectid", "not an ObjectId", "65f2c0de ObjectId(65f2c0de1111aaaa000000zz)"),
    ] {
        for text in texts.split(' ') {
            let options = format!("format=lines keep_odd_ids=yes item_as={kind}");
            assert_refused(text, &options, &["line 1", reason, "--item-as"]);
        }
    }
    assert_refused("user,item\n1,\n", &format!("{NAMED} item_as=uuid"), &["the item is empty"]);
}

#[test]
fn an_id_that_may_be_an_exports_spelling_gets_one_warning() {
    for (ids, part) in [
        ("{1,2}\n[3]\n{a}", "--item-column"),
        ("ObjectId(a)\nObjectId(b)", "--item-as objectid"),
        ("{doc:7}", "--item-column"),
        ("(1, 2)", "--item-column"),
        ("UUID('a')", "--item-as uuid"),
    ] {
        assert_warns(ids, "format=lines", &[part]);
        assert_warns(ids, "format=lines keep_odd_ids=yes", &[]);
    }
    assert_warns(format!("{{{}}}\n[::1]\nf(x)", UUID.to_uppercase()), "format=lines", &[]);
}

#[test]
fn a_doubt_is_told_even_after_too_many_other_warnings() {
    let file = "NULL\n".repeat(30) + "ObjectId(a)";
    let folder = folder(&[("log", file.as_bytes())]);
    let (_, warnings) =
        read_with_warnings(&source(folder.path(), "log", "max_bad_rows=30")).unwrap();
    assert!(warnings.last().unwrap().contains("--item-as objectid"));
}
