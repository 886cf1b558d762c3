use ::parquet::basic::Compression;
use ::parquet::file::properties::{WriterProperties, WriterVersion};

use super::parquet_writer::Cell::{Bytes, Leveled, Null, Number};
use super::parquet_writer::{file, file_with};
use super::*;

#[test]
fn an_id_is_the_text_that_a_csv_file_would_have() {
    let uuid = Bytes(b"\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff");
    let big_numeric = (num_bigint::BigInt::from(10).pow(38) * 40_u8).to_signed_bytes_be();
    for (field, cell, id) in [
        ("int32 item", Number(-12), "-12"),
        ("int64 item", Number(i64::MAX), "9223372036854775807"),
        ("int32 item (UINT_32)", Number(-1), "4294967295"),
        ("int64 item (INTEGER(64,false))", Number(-1), "18446744073709551615"),
        ("int64 item (DECIMAL(18,0))", Number(12), "12"),
        ("binary item (DECIMAL(38,0))", Bytes(b"\x01\0\0\0\0\0\0\0\0"), "18446744073709551616"),
        ("fixed_len_byte_array(2) item (DECIMAL(4,0))", Bytes(b"\xff\x01"), "-255"),
        ("int32 item (DECIMAL(9,2))", Number(-1200), "-12"),
        ("int64 item (DECIMAL(18,9))", Number(0), "0"),
        ("binary item (DECIMAL(76,38))", Bytes(&big_numeric), "40"),
        ("binary item (STRING)", Bytes(b"0012"), "0012"),
        ("binary item", Bytes(b" \0"), " \0"),
        ("fixed_len_byte_array(16) item (UUID)", uuid, "00112233-4455-6677-8899-aabbccddeeff"),
    ] {
        let file = file(&format!("required {field};"), &[&[cell]]);
        assert_reads(file, "item_column=item", &[&format!("/{id}")]);
    }
}

#[test]
fn scopes_are_read_only_from_a_column_that_is_named() {
    let file = file("required int64 item; required int64 user;", &[&[Number(1)], &[Number(7)]]);
    let folder = folder(&[("log", &file)]);
    let read = |options| {
        read_source(&Source { is_of_scopes: true, ..source(folder.path(), "log", options) })
    };
    assert_eq!(read("scope_column=user").unwrap(), ["7/"]);
    assert!(read("").unwrap_err().to_string().contains("--scope-column"));
}

#[test]
fn a_column_that_cannot_hold_ids_is_refused() {
    for (field, reason) in [
        ("required double item;", "floating-point"),
        ("required float item;", "floating-point"),
        ("required int64 item (DECIMAL(18,2));", "has a fraction"),
        ("required int96 item;", "a date or a time"),
        ("required int32 item (TIME_MILLIS);", "neither"),
        ("required boolean item;", "boolean"),
        ("repeated int64 item;", "list"),
        ("required group item { required int64 id; }", "group"),
        ("required int64 thing;", "it has thing"),
    ] {
        assert_refused(file(field, &[&[Number(1)]]), "item_column=item", &[reason]);
    }
    assert_refused(file("required int64 id;", &[&[Number(1)]]), "", &["--item-column", "has id"]);
}

#[test]
fn floats_and_bytes_are_respelled_only_when_asked() {
    let one = |field: &str, cell| file(&format!("required {field};"), &[&[cell]]);
    let as_integer = "item_column=item item_as=integer";
    assert_refused(one("double item", Number(11)), "item_column=item", &["--item-as integer"]);
    assert_reads(one("double item", Number((1 << 53) - 1)), as_integer, &["/9007199254740991"]);
    assert_refused(one("double item", Number(1 << 53)), as_integer, &["lost digits"]);
    assert_refused(one("int64 item (DECIMAL(18,3))", Number(-5)), as_integer, &["\"-0.005\""]);

    let object_id = one("binary item", Bytes(b"\x65\xf2\xc0\xde\x11\x11\xaa\xaa\0\0\0\xa0"));
    assert_warns(&object_id, "item_column=item", &["--item-as objectid"]);
    assert_warns(&object_id, "item_column=item keep_odd_ids=yes", &[]);
    assert_reads(&object_id, "item_column=item item_as=objectid", &["/65f2c0de1111aaaa000000a0"]);
    assert_refused(&object_id, "item_column=item scope_column=item", &["--scope-as uuid or"]);
    let packed = [Bytes(b"\0\0\0A"), Bytes(b"\0\0\0 "), Bytes(b"A\0\0\0")];
    let packed = file("required binary item;", &[&packed]);
    assert_reads(&packed, "item_column=1 trim_ids=yes", &["/\0\0\0A", "/\0\0\0 ", "/A"]);
    assert_warns(&packed, "item_column=1 trim_ids=yes", &["without --trim-ids"]);
    // Bytes that are not text keep a zero at their end.
    assert_reads(one("binary item", Bytes(b"\x01\0")), "item_column=1 trim_ids=yes", &["/\x01\0"]);
    assert_warns(one("binary item", Bytes(b"sixteen-letters!")), "item_column=item", &[]);
}

#[test]
fn times_are_read_by_their_type() {
    const NOON: i64 = 1_769_860_800;
    for (field, value, time) in [
        ("int64 at (TIMESTAMP(MILLIS,true))", NOON * 1_000, "12:00:00"),
        ("int64 at (TIMESTAMP_MICROS)", NOON * 1_000_000, "12:00:00"),
        ("int64 at (TIMESTAMP(NANOS,false))", NOON * 1_000_000_000, "11:00:00"),
        ("int96 at", NOON, "12:00:00"),
        ("int64 at", NOON, "12:00:00"),
        ("double at", NOON, "12:00:00"),
        ("int64 at (DECIMAL(18,3))", NOON * 1_000 + 500, "12:00:00.5"),
        ("int32 at (DATE)", NOON / 86_400, "22:59:59.999"),
    ] {
        let fields = format!("required int32 item; optional {field};");
        let options = "item_column=1 time_column=2 time_zone=Europe/Paris";
        let one = |value| file(&fields, &[&[Number(1)], &[value]]);
        assert_reads(one(Number(value)), options, &[&format!("/1@2026-01-31T{time}Z")]);
        assert_refused(one(Number(5)), options, &["row 1", "before 2000"]);
        assert_refused(one(Null), options, &["the time is empty"]);
    }
}

#[test]
fn columns_stay_in_step_across_nulls_pages_and_row_groups() {
    let every = |step: i64| (0..5_000).map(move |n| if n % step == 3 { Null } else { Number(n) });
    let (users, items): (Vec<_>, Vec<_>) = every(7).zip(every(11)).unzip();
    let whole = (0..5_000).filter(|n| n % 7 != 3 && n % 11 != 3).map(|n| format!("{n}/{n}"));
    let keys: Vec<_> = whole.clone().chain(whole).collect();
    let fields = "optional int32 user; optional group view { optional int64 item; }";
    for (version, compression) in [
        (WriterVersion::PARQUET_1_0, Compression::SNAPPY),
        (WriterVersion::PARQUET_2_0, Compression::ZSTD(Default::default())),
    ] {
        let properties = WriterProperties::builder()
            .set_writer_version(version)
            .set_compression(compression)
            .set_data_page_row_count_limit(300);
        let groups: [&[&[_]]; 3] = [&[&users, &items], &[&[], &[]], &[&users, &items]];
        let file = file_with(fields, &groups, properties.build());
        let options = "scope_column=User item_column=view.item";
        assert_refused(&file, options, &["row 4", "null"]);
        assert!(try_read(&file, &format!("{options} max_bad_rows=9999")).unwrap() == keys);
    }
}

#[test]
fn a_partition_is_a_column() {
    let file = file("required int64 item;", &[&[Number(1)]]);
    let folder = folder(&[("user=ann/part-0", &file)]);
    assert_eq!(read_source(&source(folder.path(), ".", NAMED)).unwrap(), ["ann/1"]);
}

#[test]
fn damage_is_an_error_and_never_a_panic_or_a_shorter_file() {
    let users = [Bytes(b"ann"), Bytes(b"bob"), Bytes(b"ann")];
    let fields = "optional binary user (STRING); required int64 item;";
    let file = file(fields, &[&users, &[Number(1), Number(2), Number(3)]]);
    for length in 5..file.len() {
        assert_refused(&file[..length], NAMED, &["damaged or cut short"]);
    }
    let mut panics = 0;
    for (at, flip) in (5..file.len()).flat_map(|at| [1, 2, 4, 0x40, 0xff].map(|flip| (at, flip))) {
        let mut damaged = file.clone();
        damaged[at] ^= flip;
        match try_read(damaged, NAMED) {
            Ok(keys) => assert_eq!(keys.len(), 3, "byte {at} ^ {flip}"),
            Err(error) => panics += usize::from(error.to_string().contains("gave up")),
        }
    }
    assert!(panics > 0, "nothing made the parquet crate panic, so catching that is untested");
}

#[test]
fn a_footer_that_miscounts_the_rows_is_refused() {
    let items: Vec<_> = (0..37).map(Number).collect();
    let file = file("required int64 item;", &[&items]);
    for claimed in [36, 38] {
        let mut miscounted = file.clone();
        // In Thrift, the next field is an i64 and then twice its value.
        for at in memchr::memmem::find_iter(&file, &[0x16, 2 * 37]) {
            miscounted[at + 1] = 2 * claimed;
        }
        assert_refused(miscounted, "item_column=item", &["differ in length"]);
    }
}

#[test]
fn declared_sizes_have_limits() {
    let framed =
        |footer: &[u8]| [b"PAR1", footer, &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat();
    // A schema of 2^17 groups, each the only child of the one before.
    let groups = b"\x35\x00\x18\x01g\x15\x02\x00".repeat(1 << 17);
    let deep = [b"\x15\x02\x19\xfc\x80\x80\x08", &groups[..], b"\x00"].concat();
    assert_refused(framed(&deep), NAMED, &["nests deeper"]);

    let file = file("required int64 item;", &[&[Number(1)]]);
    // The first page's header, with 2^30 for its size and then for its number of values.
    for (header, reason) in [
        (&b"\x15\x04\x15\x80\x80\x80\x80\x08"[..], "bytes in a page"),
        (b"\x15\x04\x15\x10\x15\x10\x4c\x15\x80\x80\x80\x80\x08", "values in a dictionary"),
    ] {
        let mut greedy = file.clone();
        greedy[4..4 + header.len()].copy_from_slice(header);
        assert_refused(greedy, "item_column=item", &[reason]);
    }
}

#[test]
fn any_column_can_choose_rows() {
    let fields = "required int32 item; optional boolean seen; optional int32 dt (DATE);
        optional double stars; optional int32 price (DECIMAL(9,2));";
    let some = |number| [Number(number), Null];
    let file =
        file(fields, &[&[Number(1), Number(2)], &some(1), &some(20_484), &some(5), &some(150)]);
    for condition in ["seen=true", "dt=2026-01-31", "stars=5", "price=1.5", "seen!="] {
        assert_reads(&file, &format!("item_column=item where={condition}"), &["/1"]);
    }
}

#[test]
fn lists_are_read_in_the_layouts_of_every_writer() {
    for (field, column) in [
        ("repeated int32 a;", "a[]"),
        ("required group a (LIST) { repeated int32 array; }", "a[]"),
        ("required group a (LIST) { repeated group bag { required int32 array_element; } }", "a[]"),
        ("required group a (LIST) { repeated group array { required int32 id; } }", "a[].id"),
        ("required group a (LIST) { repeated group a_tuple { required int32 id; } }", "a[].id"),
        ("required group a { repeated group b { required int32 id; } }", "a.b[].id"),
        ("required group a (MAP) { repeated group key_value { required int32 key; } }", "a[]"),
    ] {
        let entries = [Leveled(1, 0, 1), Leveled(1, 1, 2), Leveled(0, 0, 0), Leveled(1, 0, 3)];
        let file = file(field, &[&entries]);
        assert_reads(&file, &format!("item_column={column}"), &["/1", "/2", "/3"]);
        let bare = format!("item_column={}", column.replace("[]", ""));
        assert_refused(&file, &bare, &[&format!("--item-column '{column}'")]);
    }
    let text = file("required binary a (STRING);", &[&[Bytes(b"[1,2]")]]);
    assert_reads(text, "item_column=a[]", &["/1", "/2"]);
    assert_refused(file("required int32 a;", &[&[Number(1)]]), "item_column=a[]", &["not a list"]);
}

#[test]
fn the_columns_of_nested_lists_stay_in_step() {
    let fields = "required int32 kind; optional group visits (LIST) { repeated group list {
        optional group element { optional int32 user; optional group items (LIST) {
        repeated group list { optional int32 element; } } } } }";
    let mut random = fastrand::Rng::with_seed(16);
    let (mut kinds, mut users, mut items, mut keys) = (vec![], vec![], vec![], vec![]);
    for _ in 0..500 {
        let (kind, visits) = (random.i64(0..2), random.usize(..4));
        kinds.push(Number(kind));
        if visits == 0 {
            let null_or_empty = Leveled(random.i16(0..2), 0, 0);
            users.push(null_or_empty);
            items.push(null_or_empty);
        }
        for visit in 0..visits {
            let (user, repetition) = (random.i64(0..99), i16::from(visit > 0));
            users.push(Leveled(if user < 9 { 3 } else { 4 }, repetition, user));
            let count = random.usize(..5);
            items.extend((count == 0).then(|| Leveled(random.i16(3..5), repetition, 0)));
            for nth in 0..count {
                let item = random.i64(0..99);
                let repetition = if nth == 0 { repetition } else { 2 };
                items.push(Leveled(if item < 9 { 5 } else { 6 }, repetition, item));
                keys.extend(
                    (kind == 1 && user >= 9 && item >= 9).then(|| format!("{user}/{item}")),
                );
            }
        }
    }
    let options =
        "scope_column=visits[].user item_column=visits[].items[] where=kind=1 skip_empty=yes";
    for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
        let properties = WriterProperties::builder()
            .set_writer_version(version)
            .set_write_batch_size(7)
            .set_data_page_row_count_limit(7);
        let group: &[&[_]] = &[&kinds, &users, &items];
        let file = file_with(fields, &[group, group], properties.build());
        assert!(try_read(file, options).unwrap() == [&keys[..], &keys].concat());
    }
}

#[test]
fn columns_of_one_list_that_differ_in_length_are_damage() {
    let fields = "repeated group views { required int32 user; required int32 item; }";
    let [first, next] = [0, 1].map(|repetition| Leveled(1, repetition, 7));
    let options = "scope_column=views[].user item_column=views[].item";
    for columns in [[&[first, next, first][..], &[first, first]], [&[first], &[first, next]]] {
        assert_refused(file(fields, &columns), options, &["differ in length"]);
        assert_refused(file(fields, &[columns[1], columns[0]]), options, &["differ in length"]);
    }
}

/// pyarrow writes such pages when a row's list is longer than a page.
#[test]
fn a_page_of_no_values_is_not_the_end_of_a_column() {
    let file = include_bytes!("../../../tests/inputs/empty-pages/a.parquet");
    assert_eq!(try_read(file, "item_column=items[]").unwrap().len(), 300);
}

#[test]
fn a_page_of_lists_has_a_limit_on_its_values() {
    let properties = WriterProperties::builder().set_dictionary_enabled(false).build();
    let mut file = file_with("repeated int64 item;", &[&[&[Number(1)]]], properties);
    // The header of a data page of no bytes and 2^30 values.
    let header =
        b"\x15\x00\x15\x00\x15\x00\x2c\x15\x80\x80\x80\x80\x08\x15\x00\x15\x06\x15\x06\0\0";
    file[4..4 + header.len()].copy_from_slice(header);
    assert_refused(file, "item_column=item[]", &["values in a page of lists"]);
}
