//! Folders, globs, and files that change.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;

fn read_in(folder: &Path, input: &str, options: &str) -> Result<String, String> {
    let keys = read_source(&source(folder, input, options));
    keys.map(|keys| keys.join(" ")).map_err(|error| error.to_string())
}

#[test]
fn folders_and_globs_pass_over_what_is_hidden() {
    let folder = folder(&[
        ("[logs]/dt=1/a.txt", b"a"),
        ("[logs]/dt=1/.a.txt.crc", b"hidden"),
        ("[logs]/dt=2/_hour=3/b.txt", b"b"),
        ("[logs]/dt=2/c.log", b"c"),
        ("[logs]/dt=2/empty", b""),
        ("[logs]/_temporary/0/d.txt", b"d"),
        ("[logs]/_SUCCESS", b"marker"),
    ]);
    let logs = folder.path().join("[logs]");
    symlink("nowhere", logs.join(".#lock")).unwrap();
    assert_eq!(read_in(folder.path(), "[logs]", "").as_deref(), Ok("/a /b /c"));
    for (input, keys) in [
        ("*", "/a /b /c"),
        ("dt=2/", "/b /c"),
        ("dt=[2-9]", "/b /c"),
        ("*/*.txt", "/a"),
        ("**/*.txt", "/a /b"),
        ("*/*.{txt,log}", "/a /c"),
        ("_temp*/*", "/d"),
        ("_SUCCESS", "/marker"),
        ("{none,_SUCCESS}", "/marker"),
    ] {
        assert_eq!(read_in(&logs, input, "").as_deref(), Ok(keys), "{input}");
    }
}

#[test]
fn a_name_that_leads_to_nothing_is_an_error() {
    let folder = folder(&[("done/_SUCCESS", b""), ("loop/a", b"a"), ("broken/a", b"a")]);
    symlink(".", folder.path().join("loop/again")).unwrap();
    symlink("nowhere", folder.path().join("broken/b")).unwrap();
    fs::create_dir(folder.path().join("special")).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(folder.path().join("special/s")).unwrap();
    for (input, reason) in [
        ("done", "no files"),
        ("loop/*.csv", "no files"),
        ("missing", "No such file"),
        ("[a", "not a valid glob"),
        ("loop", "leads back"),
        ("broken", "broken/b"),
        ("special", "neither a file nor a folder"),
    ] {
        let result = read_in(folder.path(), input, "");
        assert!(result.as_ref().is_err_and(|error| error.contains(reason)), "{input}: {result:?}");
    }
}

#[test]
fn a_partition_stands_in_for_a_column_that_the_file_lacks() {
    let folder = folder(&[
        ("v/dt=2026-01-31/user=a%2Fb/1", b"item\nx\n"),
        ("v/dt=2026-01-31/user=a%2Fb/2", b"{\"item\":\"y\"}\n"),
        ("v/dt=2026-01-31/user=a%2Fb/3", b"user,item\nown,z\n"),
        ("null/dt=2026-01-31/user=__HIVE_DEFAULT_PARTITION__/1", b"item\nx\n"),
    ]);
    let options = format!("{NAMED} time_column=dt");
    let keys = ["a/b/x", "a/b/y", "own/z"].map(|key| format!("{key}@2026-01-31T23:59:59.999Z"));
    assert_eq!(read_in(folder.path(), "v", &options), Ok(keys.join(" ")));
    assert!(read_in(folder.path(), "null", &options).unwrap_err().contains("scope is empty"));
}

#[test]
fn a_file_may_grow_but_not_shrink_or_be_replaced() {
    let read_after = |change: fn(&Path)| {
        let folder = folder(&[("log", b"a\nb\n")]);
        let mut reader = source(folder.path(), "log", "").open(CancellationToken::new()).unwrap();
        change(&folder.path().join("log"));
        reader.next_rows().map(|rows| rows.unwrap().len()).map_err(|error| error.to_string())
    };
    assert_eq!(read_after(|log| fs::write(log, "a\nb\nc\n").unwrap()), Ok(3));
    assert!(read_after(|log| fs::write(log, "a\n").unwrap()).unwrap_err().contains("cut short"));
    let rotated = read_after(|log| {
        fs::rename(log, log.with_extension("1")).unwrap();
        fs::write(log, "c\nd\ne\n").unwrap();
    });
    assert!(rotated.unwrap_err().contains("replaced"));
}

#[test]
fn a_cancelled_reader_fails() {
    let folder = folder(&[("log", "a\n".repeat(10_000).as_bytes())]);
    let (source, cancel) = (source(folder.path(), ".", ""), CancellationToken::new());
    let mut reader = source.open(cancel.clone()).unwrap();
    assert!(reader.next_rows().unwrap().unwrap().is_full());
    cancel.cancel();
    assert!(reader.next_rows().unwrap_err().to_string().contains("cancelled"));
    assert!(source.open(cancel).is_err());
}

#[test]
fn cancelling_ends_the_wait_for_a_silent_store() {
    let store = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", store.local_addr().unwrap());
    // As its own proxy, it is reached whatever proxy the environment names.
    let place = format!("store.endpoint={url} store.proxy_url={url} store.allow_http=true");
    let options = format!("{place} store.access_key_id=a store.secret_access_key=b");
    let source = source(Path::new(""), "s3://logs/views", &options);
    let cancel = CancellationToken::new();
    let on_request = cancel.clone();
    let held_open = std::thread::spawn(move || store.accept().inspect(|_| on_request.cancel()));
    let error = source.open(cancel).err().unwrap();
    assert!(error.to_string().contains("cancelled"), "{error}");
    held_open.join().unwrap().unwrap();
}
