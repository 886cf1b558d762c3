//! Choosing files and folders, and what folders say about their rows.

use super::*;

/// It would fail any run that read it.
const UNREADABLE: &[u8] = b"%PDF-1.7";

fn read(folder: &Path, input: &str, options: &str) -> Result<Vec<String>, String> {
    read_source(&source(folder, input, options)).map_err(|error| error.to_string())
}

#[test]
fn a_glob_leaves_out_files_by_name_or_by_path() {
    let folder = folder(&[("in/a.txt", b"a"), ("in/old/b.txt", b"b"), ("in/old/c/d.log", b"d")]);
    let whole_path = format!("exclude={}/in/a.txt", folder.path().display());
    for (options, keys) in [
        ("exclude=*.txt", &["/d"][..]),
        ("exclude=b.txt exclude=*.log", &["/a"]),
        ("exclude=old/*", &["/a", "/d"]),
        ("exclude=./in/old/**", &["/a"]),
        ("exclude=old exclude=.txt", &["/a", "/b", "/d"]),
        (&whole_path, &["/b", "/d"]),
    ] {
        assert_eq!(read(folder.path(), "in", options).unwrap(), keys, "{options}");
    }
    // A shell has turned a glob into names.
    let mut named = source(folder.path(), "in/a.txt", "exclude=a.txt");
    assert!(read_source(&named).unwrap_err().to_string().contains("no file was chosen"));
    named.inputs.push("in/old/b.txt".into());
    assert_eq!(read_source(&named).unwrap(), ["/b"]);
    std::os::unix::fs::symlink("nowhere", folder.path().join("in/latest")).unwrap();
    assert_eq!(read(folder.path(), "in", "exclude=latest").unwrap().len(), 3);
}

#[test]
fn only_a_file_that_may_have_no_rows_is_said_to_be_one_to_leave_out() {
    for (second, is_suggested) in
        [(UNREADABLE, true), (b"b\nNULL", false), (b"\x1f\x8b\x08\0cut", false)]
    {
        let folder = folder(&[("a", b"a"), ("b", second)]);
        assert_eq!(read(folder.path(), ".", "").unwrap_err().contains("--exclude"), is_suggested);
        assert!(!read(folder.path(), "b", "").unwrap_err().contains("--exclude"));
    }
}

#[test]
fn a_folder_that_cannot_match_is_not_read() {
    let folder = folder(&[
        ("kind=ad/dt=1/part", UNREADABLE),
        ("kind=page%20view/dt=1/part", b"item\n1"),
        ("kind=page%20view/dt=2/part", UNREADABLE),
        ("kind=__HIVE_DEFAULT_PARTITION__/dt=1/part", b"item\n2"),
    ]);
    // Listing the folder would fail too.
    std::os::unix::fs::symlink(".", folder.path().join("kind=ad/loop")).unwrap();
    let read = |input, options| read(folder.path(), input, &format!("item_column=item {options}"));
    assert_eq!(read(".", "where=kind=page~view where=dt!=2").unwrap(), ["/1"]);
    assert_eq!(read("*/*/part", "where=kind!=ad where=dt=1").unwrap(), ["/2", "/1"]);
    assert!(read(".", "where=kind=view").unwrap_err().contains("no file was chosen"));
}

#[test]
fn a_folder_that_nearly_matches_gets_a_warning() {
    let folder = folder(&[("month=3/part", b"item\n1"), ("month=03/part", b"item\n2")]);
    let source = source(folder.path(), ".", "item_column=item where=month=3");
    assert_warnings(&source, &["month=03/: rows are left out"]);
}

#[test]
fn the_place_of_the_config_file_leaves_nothing_out() {
    let folder = folder(&[("kind=prod/log", b"item,kind\n1,view\n2,ad")]);
    let read = read(&folder.path().join("kind=prod"), "log", "item_column=item where=kind=view");
    assert_eq!(read.unwrap(), ["/1"]);
}

#[test]
fn folders_can_supply_the_time() {
    let folder = folder(&[("year=2026/month=1/day=9/hour=5/part", b"item\na")]);
    let read =
        |options| read(folder.path(), ".", &format!("item_column=item time_column={options}"));
    assert_eq!(read("year/month/day/hour").unwrap(), ["/a@2026-01-09T05:59:59.999Z"]);
    assert_eq!(read("year/month/day time_zone=+01:00").unwrap(), ["/a@2026-01-09T22:59:59.999Z"]);
    assert!(read("day").unwrap_err().contains("--time-column year/month/day"));
    assert!(read("year/month/date").unwrap_err().contains("--time-column"));
}

#[test]
fn the_files_of_a_table_format_get_a_warning() {
    let rows = parquet_writer::file("required int32 item;", &[&[parquet_writer::Cell::Number(1)]]);
    for (log, file, input, warning) in [
        ("views/_delta_log/0.json", "views/a.parquet", "views", &["a Delta table"][..]),
        ("views/_delta_log/0.json", "views/dt=1/a.parquet", "views/dt=1/*.parquet", &["Delta"]),
        ("v2/_delta_log/0.json", "v2/xY/a.parquet", ".", &["Delta"]),
        ("t/metadata/v1.metadata.json", "t/data/dt=1/a.parquet", "t/data", &["an Iceberg table"]),
        ("t/metadata/notes.txt", "t/data/a.parquet", "t/data", &[]),
        ("other/_delta_log/0.json", "views/a.parquet", "views", &[]),
    ] {
        let folder = folder(&[(log, b"{}"), (file, &rows)]);
        assert_warnings(&source(folder.path(), input, "item_column=item"), warning);
    }
}
