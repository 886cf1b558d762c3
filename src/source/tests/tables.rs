use super::*;
use crate::limits::COLUMNS_MAX;

const KEYS: &[&str] = &["ann/0012", "bob/b7"];
const NUMBERED: &str = "scope_column=1 item_column=2";

#[test]
fn named_columns_settle_how_a_table_was_saved() {
    for table in [
        "user,item\nann,0012\nbob,b7\n",
        "item;price;user\n0012;1,5;ann\nb7;2,5;bob",
        "user\titem\r\nann\t0012\r\nbob\tb7\r\n",
        "user|item\rann|0012\rbob|b7\r",
        "user::item\nann::0012\nbob::\"b7\"\n",
        "user\x01item\nann\x010012\nbob\x01b7\n\x1a",
        "\"user\",\"item\"\n\"ann\",\"0012\"\n\"bob\", \"b7\" \n",
        " USER , Item \nann,0012\nbob,b7\n",
        "user, item\nann, 0012\nbob, b7\n",
        "user, item, note\nann, 0012, \"a, b\"\nbob, b7, c\n",
        "user, note, item\nann,\"a, b\", 0012\nbob, c, b7\n",
        "#user,item\nann,0012\nbob,b7\n",
        "sep=;\nuser;item\nann;0012\nbob;b7\n",
        "\n\nViews by user, item and day, 2026\n\nuser,item\nann,0012\nbob,b7\n",
        "Item,,\n,,\nuser,item,\nann,0012,\n,,\n\n \nbob,b7,\n",
        "user,item\nann,0012,\nbob,b7,\n",
        "user,item,\nann,0012\nbob,b7\n",
        ",user,item\n0,ann,0012\n1,bob,b7\n",
        "user,item,note\nann,0012,\"a, \"\"b\"\"\r\n\r\nc\"\nbob,b7,5\" disk\n",
        "\u{feff}user,item\nann,0012\n\u{feff}user,item\nbob,b7\n",
        "user,item\nann,0012\nItem,User\nb7,bob\n",
        "user,item\nann,0012\nI_TEM,#user\nb7,bob\n",
        "Report,Views\nDay,Monday\nuser,item,n\nann,0012,\"a\nb\"\nbob,b7,\n",
        "User_,Item-\nann,0012\nItem-,User_\nb7,bob\n",
        "user,item,n\nann,0012,\"Great\nThanks, Bob, Cy\nbye\"\nbob,b7,\n",
        "Monday, March 3, 2025\nRegions: US, UK, DE\nuser,item\nann,0012\nbob,b7\n",
        "user,item,Item\nann,0012,x\nbob,b7,y\n",
    ] {
        assert_reads(table, NAMED, KEYS);
    }
    assert_reads("User ID,itemId\nann,1\n", "scope_column=user_id item_column=item_id", &["ann/1"]);

    assert_reads(
        "user,Item #\nann,1\nItem #,user\n2,bob",
        "scope_column=user item_column=item#",
        &["ann/1", "bob/2"],
    );
    assert_reads("item\na\n", "item_column=item scope=all", &["all/a"]);
}

#[test]
fn a_value_that_spells_a_name_is_not_a_header() {
    assert_reads("kind,user,item\nitem,ann,item\n", NAMED, &["ann/item"]);
    assert_reads("from,to,user,item\nuser,item,u1,7\n", NAMED, &["u1/7"]);
    assert_refused("item\nitem::1\nitem::2\n", "item_column=item", &["so may line 2"]);
    assert_reads("item\nitem::1\n", "item_column=item delimiter=,", &["/item::1"]);
    assert_refused("Item\nitem;n\na;1\n", "item_column=item", &["--skip-lines"]);
    assert_reads("item\na\nitem\n", "item_column=item", &["/a", "/item"]);
}

#[test]
fn numbered_columns_need_no_header() {
    for table in
        ["ann,0012\nbob,b7", "ann::0012::a, b\nbob::b7::c\n", "sep=;\nann;0012;1,5\nbob;b7;2,5\n"]
    {
        assert_reads(table, NUMBERED, KEYS);
    }
    assert_refused("post::1\npost::2\n", "item_column=1", &["--delimiter"]);
    assert_refused("p1 ann\np2 bob\n", "item_column=1", &["or at \" \"", "--delimiter"]);
    assert_reads("\"p1 ann\"\n", "item_column=1", &["/p1 ann"]);
    assert_reads("ann,0012,\"a (b; c)\"\nbob,b7,\"a (b; c; d)\"\n", NUMBERED, KEYS);
    assert_reads("p1 ann\n", "item_column=1 delimiter=,", &["/p1 ann"]);
    assert_reads("post::1\n", "item_column=1 delimiter=,", &["/post::1"]);
    assert_reads("ann<>0012\nbob<>b7\n", &format!("{NUMBERED} delimiter=<>"), KEYS);
    assert_reads("ann 0012\nbob b7\n", &format!("{NUMBERED} delimiter=space"), KEYS);
    assert_reads("ann,x\nbob,y\n", NUMBERED, &["ann/x", "bob/y"]);
}

#[test]
fn what_is_ambiguous_is_refused_with_the_option_that_settles_it() {
    for (table, columns, parts, option) in [
        ("user,item\nann,0012\nbob,b7\n", NUMBERED, &["line 1", "--header"][..], "header=yes"),
        ("ann;0012;1,5\nbob;b7;2,5\n", NUMBERED, &["\",\" or at \";\""], "delimiter=;"),
        ("Views\nann,0012\nbob,b7\n", NUMBERED, &["line 1", "--skip-lines"], "skip_lines=1"),
        ("on,Monday\nuser,item\nann,0012\nbob,b7", NAMED, &["--skip-lines 1"], "skip_lines=1"),
        (
            "ann;0012;3,5;a\nbob;b7;4,5\n",
            NUMBERED,
            &["\",\" or at \";\""],
            "delimiter=; ragged_rows=yes",
        ),
        ("ann;0012;3,5;27\" tv\nbob;b7;4,5\n", NUMBERED, &["or at"], "delimiter=; ragged_rows=yes"),
        ("c, 1, x\nd, 2, y\nuser, item\nann, 0012\nbob, b7", NAMED, &["--skip"], "skip_lines=2"),
        ("cy,1,x\ndi,2,y\nuser,item\nann,0012\nbob,b7", NAMED, &["--skip-lines 2"], "skip_lines=2"),
        ("user item\nann 0012\nbob b7\n", NAMED, &["--delimiter"], "delimiter=space"),
        ("user,item,n\nann,0012,1\nbob,b7\n", NAMED, &["line 3", "2, not 3"], "ragged_rows=yes"),
        ("user,item\nann,0012\nbob,b7,1\n", NAMED, &["--ragged-rows"], "ragged_rows=yes"),
        ("user,item,n\nann,0012,\"a\nbob,b7,b\n", NAMED, &["line 2", "never"], "quotes=none"),
        ("user,item,n\nann,0012,\"a\nbob,b7,b\"\n", NAMED, &["look like rows"], "quotes=none"),
        ("user,item,n\nann,0012,\"a\" b\nbob,b7,\n", NAMED, &["closing quote"], "quotes=none"),
        ("user,n,item\nann,\"\\\"a\",0012\nbob,,b7", NAMED, &["backslash"], "quotes=backslash"),
    ] {
        assert_refused(table, columns, parts);
        assert_reads(table, &format!("{columns} {option}"), KEYS);
    }
    let one_field = "user,item,n\nann,0012,\"a\nb,c,d\"\nbob,b7,\n";
    assert_reads(one_field, &format!("{NAMED} quotes=double"), KEYS);
}

#[test]
fn a_table_that_does_not_fit_is_refused() {
    assert_refused("user,thing\nann,1\n", NAMED, &["\"item\"", "--item-column", "user,thing"]);
    assert_refused("user, item\na, 1\nb, 2\nc, \" 3\"\n", NAMED, &["line 4", "white space"]);
    assert_refused("user, item\na, 1\nb,c, 2\n", NAMED, &["line 3", "3, not 2"]);
    assert_refused("user,item,n\na,1,\"x, y\nb,2,z\nc,3,12\"", NAMED, &["look like rows"]);
    assert_refused("user,item,item\nann,1,2\n", NAMED, &["several columns"]);
    assert_refused("a,1\nb,2\n", "item_column=3", &["no column 3"]);
    assert_refused("user,item\nann,\"a\nb\"\n", NAMED, &["line 2", "line break"]);
    assert_refused("user,item,at\nann,1,2\nitem,kind,user\n2,x,bob\n", NAMED, &["line 3", "other"]);
    let wide = format!("user,item\nann,1\n{}\n", ",".repeat(COLUMNS_MAX));
    assert_refused(wide, NAMED, &["line 3", "more than 16384 columns"]);
}

#[test]
fn a_stray_quote_never_passes_as_one_bad_row() {
    for rest in ["bob,b7,x\n", "bob,b7,\"x\"\ncy,c,y\n"] {
        let table = format!("user,item,n\nann,1,\"a\n{rest}");
        assert_refused(table, &format!("{NAMED} max_bad_rows=9"), &["line 2", "never closed"]);
    }
    let uneven = "user,item,n\nann,1,\"a\nbob,2\ncy,3,b\ndi,4,12\"\n";
    assert_refused(uneven, NAMED, &["line 2", "look like rows"]);
    let ragged = "user,item,n\nann,1,\"a\nbob,2\ncy,3,b,12\"\n";
    assert_refused(ragged, &format!("{NAMED} ragged_rows=yes"), &["line 2", "look like rows"]);
}

#[test]
fn a_table_is_not_read_as_whole_lines_by_accident() {
    for table in ["user,item\nann,1\n", "Views\na\t1\nb\t2\n", "1::2::3\n"] {
        assert_refused(table, "", &["--item-column", "--format lines"]);
    }
    assert_reads("a,b\nc,d\n", "format=lines", &["/a,b", "/c,d"]);
    assert_reads("id\na\nb,c\nd\n", "header=yes", &["/a", "/b,c", "/d"]);
}

#[test]
fn what_the_csv_crate_writes_is_read_back() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut field = |alphabet: &[char]| -> String {
        let inner: String =
            (0..random.usize(..6)).filter_map(|_| random.choice(alphabet)).collect();
        if random.bool() { inner + "x" } else { format!("x{inner}") }
    };
    let id = ['a', ',', ';', '"', ' ', '\\', 'é', '\t'];
    for style in [csv::QuoteStyle::Necessary, csv::QuoteStyle::Always] {
        let mut writer = csv::WriterBuilder::new().quote_style(style).from_writer(Vec::new());
        writer.write_record(["user", "note", "item"]).unwrap();
        let mut keys = Vec::new();
        // Enough that records straddle the reader's buffer.
        for _ in 0..20_000 {
            let row = [field(&id), field(&['"', ',', '\n', '\r']), field(&id)];
            writer.write_record(&row).unwrap();
            keys.push(format!("{}/{}", row[0], row[2]));
        }
        let options = format!("{NAMED} keep_odd_ids=yes quotes=double");
        assert!(try_read(writer.into_inner().unwrap(), &options).unwrap() == keys);
    }
}

#[test]
fn rows_cost_no_allocations() {
    for (header, row, options) in [
        ("user,item,at\n", "ann,\"0012\",2026-01-31 12:00:00\n", NAMED),
        ("user::item::at\n", "ann::0012::1769860800\n", NAMED),
        ("", "{\"user\":\"ann\",\"item\":12,\"at\":\"2026-01-31T12:00:00Z\"}\n", NAMED),
    ] {
        let folder = folder(&[("log", (header.to_owned() + &row.repeat(20_000)).as_bytes())]);
        let source = source(folder.path(), "log", &format!("{options} time_column=at"));
        let mut reader = source.open(CancellationToken::new()).unwrap();
        reader.next_rows().unwrap();
        let counted =
            allocation_counter::measure(|| assert!(reader.next_rows().unwrap().is_some()));
        assert!(counted.count_total < 100, "{} allocations for {row}", counted.count_total);
    }
}

/// A delimiter of two bytes never takes the fast path.
#[test]
fn the_fast_path_for_plain_rows_reads_what_the_general_reader_does() {
    let mut random = fastrand::Rng::with_seed(5);
    let odd =
        ["", " ", "NULL", "1.2E+17", "a b", "é", "\"q\"", "\u{feff}x", "\x1a", "x,y", "\r", "\n"];
    for ending in ["\n", "\r\n", "\r"] {
        let mut text = format!("user,note,item{ending}");
        for row in 0..30_000 {
            let mut field = || match random.u8(..40) {
                0 => random.choice(odd).unwrap().to_owned(),
                _ => format!("k{}", random.u64(..) >> random.u8(..64)),
            };
            text += &match row % 1_000 {
                400 => "item,user,note".into(),
                800 => "\u{feff}user,note,item".into(),
                900 => ",,".into(),
                _ => [field(), field(), field()].join(","),
            };
            text += ending;
        }
        let read = |delimiter: &str, bad_rows: u32| {
            let options = format!("{NAMED} delimiter={delimiter} max_bad_rows={bad_rows}");
            let read = try_read(text.replace(',', delimiter), &options);
            read.map_err(|error| error.without_values().split_once("/log").unwrap().1.to_owned())
        };
        let keys = read(",", 30_000).unwrap();
        assert!((25_000..29_900).contains(&keys.len()) && keys == read("::", 30_000).unwrap());
        assert_eq!(read(",", 500).unwrap_err(), read("::", 500).unwrap_err());
    }
}
