//! `import` from an object store.

use std::sync::Arc;

use parquet::data_type::Int64Type;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::mock_s3::{ACCESS_KEY, Fault, MockS3, SECRET_KEY};
use crate::support::{Output, Server, run, words};

/// Enough of them for an object of several ranges.
const LONG_KEYS: usize = 20_000;

fn start() -> (Server, MockS3) {
    let server = Server::in_memory();
    server.cli("create seen --capacity 1000000 --fpr 1e-9").ok();
    (server, MockS3::start())
}

fn import(server: &Server, store: &MockS3, arguments: &str) -> Output {
    let mut command = server.command(&words(&format!("import seen --json {arguments}")));
    run(store.configure(&mut command), b"")
}

fn long_keys() -> String {
    (0..LONG_KEYS).map(|key| format!("{key:0300}\n")).collect()
}

fn present(server: &Server, keys: &str) -> usize {
    server.pipe("check seen", keys).ok().matches("\tmaybe").count()
}

#[test]
fn a_folder_is_listed_to_its_last_page() {
    let (server, store) = start();
    let keys: String = (0..1_100).map(|key| format!("k{key}\n")).collect();
    for (index, key) in keys.lines().enumerate() {
        store.put(&format!("views/dt=2026-01-0{}/part {index}", index % 3), key);
    }
    for other in ["views/_SUCCESS", "views/_temporary/0/part", "views/.part.crc", "views2/part"] {
        store.put(other, "other");
    }
    store.put("views/", "");
    store.put("views/dt=2026-01-00/", "");
    let report = import(&server, &store, "s3://logs/views").json();
    assert_eq!([&report["files"], &report["inserted"]], [1_100, 1_100]);
    assert_eq!((present(&server, &keys), present(&server, "other")), (1_100, 0));
    assert!(store.requests().iter().any(|request| request.contains("continuation-token")));
}

#[test]
fn a_url_names_an_object_a_folder_or_a_glob() {
    let (server, store) = start();
    for key in ["a/1.txt", "a/2.txt", "a/2.log", "a/deep/3.txt", "ab/4.txt", "t.parquet/5"] {
        store.put(key, "key");
    }
    store.put("t.parquet/", "");
    for (path, files) in [("a/1.txt", 1), ("a/", 4), ("a/*.txt", 2), ("a*/**/*.txt", 4), ("", 6)] {
        assert_eq!(import(&server, &store, &format!("s3://logs/{path}")).json()["files"], files);
    }
    for path in ["b", "a/1", "a/*.csv"] {
        import(&server, &store, &format!("s3://logs/{path}")).says(1, &[path, "no files"]);
    }
}

#[test]
fn objects_that_are_left_out_are_not_fetched() {
    let (server, store) = start();
    for key in ["v/kind=view/part", "v/kind=view/manifest", "v/kind=ad/part"] {
        store.put(key, "item\nkey");
    }
    let options = "--item-column item --where kind=view --exclude manifest";
    assert_eq!(import(&server, &store, &format!("s3://logs/v {options}")).json()["files"], 1);
    assert!(!store.requests().iter().any(|it| it.contains("manifest") || it.contains("ad/part")));
    import(&server, &store, &format!("s3://logs/v/kind=ad {options}")).says(1, &["no file was"]);
}

#[test]
fn a_tables_log_is_noticed_beside_the_objects_that_are_read() {
    let (server, store) = start();
    let rows = include_bytes!("../inputs/brotli/a.parquet");
    for key in ["delta/dt=1/a.parquet", "iceberg/data/a.parquet", "plain/data/a.parquet"] {
        store.put(key, rows);
    }
    for key in ["delta/_delta_log/0.json", "iceberg/metadata/0.metadata.json"] {
        store.put(key, "{}");
    }
    let read = |path| import(&server, &store, &format!("s3://logs/{path} --item-column item_id"));
    read("delta/dt=1").says(0, &["a Delta table"]);
    read("iceberg/data").says(0, &["an Iceberg table"]);
    read("plain").ok();
}

#[test]
fn a_body_that_breaks_off_once_is_resumed() {
    let (server, store) = start();
    store.put("keys", long_keys());
    store.fail_after(2, Fault::CutBody);
    assert_eq!(import(&server, &store, "s3://logs/keys").json()["inserted"], LONG_KEYS);
    assert_eq!(present(&server, &long_keys()), LONG_KEYS);
}

#[test]
fn a_failure_in_the_middle_is_never_a_short_read() {
    let (server, store) = start();
    for (fault, reason) in [
        (Fault::Die, "request to the store failed"),
        (Fault::ShortBody, "bytes came for a range"),
        (Fault::Overwrite, "was replaced"),
        (Fault::OverwriteUnchecked, "was replaced"),
        (Fault::Deny, "refused access"),
    ] {
        store.put("keys", long_keys());
        store.fail_after(2, fault);
        let output = import(&server, &store, "s3://logs/keys --store-option retry_timeout=1s");
        output.says(1, &["s3://logs/keys", reason]);
        assert!(![ACCESS_KEY, SECRET_KEY].iter().any(|key| output.stderr.contains(key)));
        store.heal();
    }
}

#[test]
fn without_credentials_nothing_is_asked() {
    let (server, store) = start();
    store.put("keys", "a\n");
    let import = |options: &str| {
        let mut command = server.command(&words(&format!("import seen s3://logs/keys {options}")));
        store.configure(&mut command).env_remove("AWS_ACCESS_KEY_ID");
        run(command.env_remove("AWS_SECRET_ACCESS_KEY"), b"")
    };
    import("").says(1, &["no credentials", "skip_signature", "instance_credentials"]);
    assert_eq!(store.requests(), [""; 0]);
    import("--store-option skip_signature=true").ok();
    import("--store-option access_key_id=mine --store-option secret_access_key=also").ok();
    assert!(store.requests().iter().all(|request| request.ends_with(" /logs/keys")));
}

#[test]
fn only_the_wanted_column_of_a_parquet_object_is_fetched() {
    let (server, store) = start();
    let ids: Vec<i64> = (0..400_000).collect();
    let schema = "message m { required int64 a; required int64 item; required int64 b; }";
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let plain = Arc::new(WriterProperties::builder().set_dictionary_enabled(false).build());
    let mut file = SerializedFileWriter::new(Vec::new(), schema, plain).unwrap();
    let mut group = file.next_row_group().unwrap();
    while let Some(mut column) = group.next_column().unwrap() {
        column.typed::<Int64Type>().write_batch(&ids, None, None).unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    store.put("views", file.into_inner().unwrap());

    let arguments = "s3://logs/views --item-column item";
    assert_eq!(import(&server, &store, arguments).json()["inserted"], ids.len());
    assert!(store.bytes_sent() < 9 * ids.len(), "{} bytes were fetched", store.bytes_sent());
    assert_eq!(present(&server, "0\n262144\n399999\n400000"), 3);

    store.fail_after(4, Fault::Overwrite);
    import(&server, &store, arguments).says(1, &["was replaced"]);
}
