//! Encodings, compression and lines.

use std::io::Write;

use super::*;
use crate::limits::RECORD_BYTES_MAX;
use crate::source::fuzz::read_text;

const TABLE: &str = "user,item\r\nzoë,café\r\n";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn ids_are_utf8_whatever_the_encoding() {
    for text in [TABLE.to_owned(), format!("\u{feff}{TABLE}")] {
        for file in [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into()] {
            assert_reads(&file, NAMED, &["zoë/café"]);
            assert_reads(gzip(&file), NAMED, &["zoë/café"]);
        }
    }
    let western = format!("{NAMED} encoding=windows-1252");
    assert_reads(b"user,item\nzo\xeb,\x80\n", &western, &["zoë/€"]);
    assert_reads(format!("\u{feff}{TABLE}"), &western, &["zoë/café"]);
    assert_refused(TABLE, &western, &["looks like UTF-8", "--encoding"]);
    assert_refused("zoë\n", "encoding=windows-1252", &["looks like UTF-8"]);
    // The first read is a power of two long, so one of these cuts the first "ë" in two.
    for bytes in (6..18).map(|power| (1 << power) - 1) {
        let late = "a\n".repeat(bytes / 2) + "zë\n";
        assert_refused(late, "encoding=windows-1252", &["looks like UTF-8"]);
    }
    assert_refused("中文\n文字\n", "encoding=gbk", &["looks like UTF-8"]);
    assert_reads(b"\xc1\xaa\n\xcd\xa8\n", "encoding=gbk", &["/联", "/通"]);
    assert_reads(b"\xcd\xa8\n", "encoding=gbk", &["/通"]);
}

#[test]
fn an_encoding_is_never_guessed_for_an_id() {
    assert_reads(b"num\xe9ro,title\n7,caf\xe9\n", "item_column=numéro", &["/7"]);
    let late = ["a\n".repeat(100_000).as_bytes(), b"caf\xe9\n"].concat();
    assert_refused(late, "", &["line 100001", "--encoding", "caf\\xe9"]);
    let wide = utf16("\u{feff}a\nbc", u16::to_le_bytes);
    assert_refused(&wide[..wide.len() - 1], "", &["line 2", "not valid text"]);
    assert_refused([&wide[..], b"\x3d\xd8d\0"].concat(), "", &["line 2", "not valid text"]);
    assert_refused([&wide[..], b"\n\0de\r\nfg\r\n"].concat(), "", &["line 3", "another encoding"]);
    assert_refused(b"{\"a\":{\"id\":1,\"n\":\"\xe9\"}}\n", "item_column=a.id", &["--encoding"]);
}

#[test]
fn every_member_of_a_compressed_file_is_read() {
    for compress in [gzip, zstd] {
        let joined = [compress(b"a\nb"), compress(b""), compress(b"c\nd\n")].concat();
        assert_reads(joined, "", &["/a", "/bc", "/d"]);
    }
    assert_reads([b"\x50\x2a\x4d\x18\x01\0\0\0x", &zstd(b"a")[..]].concat(), "", &["/a"]);
}

#[test]
fn a_compressed_file_that_is_cut_anywhere_is_refused() {
    let keys: String = (0..200).map(|key| format!("{key}\n")).collect();
    for (file, name) in [(gzip(keys.as_bytes()), "gzip"), (zstd(keys.as_bytes()), "zstd")] {
        for length in 4..file.len() {
            assert_refused(&file[..length], "max_bad_rows=999", &[name, "cut short"]);
        }
        assert_refused([&file[..], b"a plain line, appended\n"].concat(), "", &[name, "damaged"]);
    }
    for contents in [&b""[..], b"\x28"] {
        let folder = folder(&[("a.zst", contents)]);
        assert!(read_source(&source(folder.path(), "a.zst", "")).is_err());
    }
}

#[test]
fn other_kinds_of_file_are_refused_by_name() {
    let tar = [&b"keys.txt"[..], &[0; 249], b"ustar\0"].concat();
    assert_refused(b"PK\x03\x04\x14\0", NAMED, &["Excel"]);
    assert_refused(b"BZh91AY&SY", "format=lines", &["bzip2"]);
    assert_refused(gzip(&tar), "", &["tar archive"]);
    assert_refused(b"\xff\xfe\0\0a\0\0\0", "", &["UTF-32"]);
    assert_refused(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "max_bad_rows=9", &["binary"]);
    assert_refused(gzip(b"PAR1\x15\0"), NAMED, &["Parquet", "gzip"]);
    assert_reads("PAR123\n{6B29FC40}\n", "", &["/PAR123", "/{6B29FC40}"]);
    assert_reads("{6B29FC40}\n", "", &["/{6B29FC40}"]);
}

#[test]
fn lines_are_numbered_as_an_editor_does() {
    for ending in ["\n", "\r\n", "\r"] {
        let lines = ["", "a", " ", "", "NULL"].join(ending);
        assert_refused(lines, "", &["log, line 5:"]);
    }
    assert_reads("\u{feff} \r\n", NAMED, &[]);
}

#[test]
fn a_record_has_a_limit() {
    let row = |length: usize| format!("item,note\na,{}\nb,c\n", "x".repeat(length - 2));
    assert_reads(row(RECORD_BYTES_MAX), "item_column=item", &["/a", "/b"]);
    let too_long = zstd(row(RECORD_BYTES_MAX + 1).as_bytes());
    assert_refused(too_long, "item_column=item max_bad_rows=9", &["line 2", "longer than"]);
    let quoted = format!("item,note\na,\"{}\"\n", "1234567\n".repeat(RECORD_BYTES_MAX / 7));
    assert_refused(quoted, "item_column=item", &["line 2", "never closed"]);
}

#[test]
fn mangled_text_reads_the_same_however_it_arrives() {
    let mut random = fastrand::Rng::with_seed(4);
    let pieces = [
        "item",
        "at",
        "a",
        "b",
        "a.b",
        "1",
        "2026-01-31",
        ",",
        ",",
        ";",
        "::",
        "\"",
        "\\",
        " ",
        "\n",
        "\n",
        "\r",
        "\u{feff}",
        "é",
        "{",
        "}",
        ":",
        "sep=",
        "[",
        "]",
        "\\",
        "{\"item\":[1,-2.0e1],\"a\":[{\"item\":3}]}",
        "\x1a",
        "item,at,a.b\n",
        "{\"item\":1,\"a\":{\"b\":\"c\"}}\n",
        "1,1769860800,x\r\n",
    ];
    for _ in 0..10_000 {
        let mut input = (random.u32(..) & random.u32(..)).to_le_bytes()[..3].to_vec();
        // The first bytes of a file always arrive together.
        input.resize(3 + random.choice([0, 500]).unwrap(), b'\n');
        (0..random.usize(..40)).for_each(|_| input.extend(random.choice(pieces).unwrap().bytes()));
        read_text(&input);
    }
}
