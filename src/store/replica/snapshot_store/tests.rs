//! Both kinds of snapshot store keep one contract.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant, SystemTime};

use super::{SnapshotStore, open_snapshot_store};

#[path = "../../../../tests/e2e/weed.rs"]
mod weed;

const MIB: usize = 1 << 20;

fn options(text: &str) -> Vec<(String, String)> {
    let pairs = text.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    pairs.map(|(key, value)| (key.into(), value.into())).collect()
}

fn s3_options(port: u16, secret: &str) -> Vec<(String, String)> {
    options(&format!(
        "endpoint=http://127.0.0.1:{port} allow_http=true region=us-east-1 \
         access_key_id=test-key secret_access_key={secret}"
    ))
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

fn put(store: &dyn SnapshotStore, name: &str, bytes: &[u8]) -> io::Result<()> {
    store.put(name, &mut |out| bytes.chunks(700_001).try_for_each(|piece| out.write_all(piece)))
}

fn get(store: &dyn SnapshotStore, name: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    store.get(name)?.read_to_end(&mut bytes).map(|_| bytes)
}

fn keeps_the_contract(store: &dyn SnapshotStore, sizes: &[usize]) {
    for &size in sizes {
        let (name, bytes) = (format!("a+b=%41.{size}"), noise(size));
        let failure = store.put(&name, &mut |out| {
            out.write_all(&bytes)?;
            assert!(store.list()?.is_empty());
            Err(io::Error::other("the writer gave up"))
        });
        assert_eq!(failure.unwrap_err().to_string(), "the writer gave up");
        assert_eq!(get(store, &name).unwrap_err().kind(), ErrorKind::NotFound);

        put(store, &name, &bytes).unwrap();
        assert_eq!(store.list().unwrap(), [&*name]);
        assert!(get(store, &name).unwrap() == bytes, "{size} bytes");
        store.delete(&name).unwrap();
        store.delete(&name).unwrap();
    }
    for name in ["", "..", "../outside", "a/b", ".hidden"] {
        assert_eq!(put(store, name, b"x").unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert!(store.list().unwrap().is_empty());
}

#[test]
fn a_folder_is_made_and_holds_only_whole_objects() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("new/snapshots");
    let store = open_snapshot_store(folder.to_str().unwrap(), &[]).unwrap();
    fs::create_dir(folder.join("lost+found")).unwrap();
    keeps_the_contract(&*store, &[0, 1, MIB + 1]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn a_folder_loses_only_the_temporary_files_that_crashes_left() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_snapshot_store(folder.path().to_str().unwrap(), &[]).unwrap();
    let files = [(".unfinished-0", 48), (".unfinished-1", 1), ("old", 48)].map(|(name, hours)| {
        let (path, age) = (folder.path().join(name), Duration::from_secs(hours * 3_600));
        File::create(&path).unwrap().set_modified(SystemTime::now() - age).unwrap();
        path
    });
    put(&*store, "new", b"x").unwrap();
    assert_eq!(files.map(|path| path.exists()), [false, true, true]);
}

#[test]
fn a_writer_can_give_up_while_the_store_does_not_answer() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let options = s3_options(silent.local_addr().unwrap().port(), "secret");
    let result =
        open_snapshot_store("s3://bucket/prefix", &options).unwrap().put("large", &mut |object| {
            loop {
                assert_ne!(object.write(&[0; 1 << 16])?, 0);
            }
        });
    assert_eq!(result.unwrap_err().kind(), io::ErrorKind::Interrupted);
}

#[test]
fn opening_sends_no_request_and_refuses_mistakes() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let good = s3_options(listener.local_addr().unwrap().port(), "hunter2");
    assert_eq!(
        open_snapshot_store("s3://bucket/a/b", &good).unwrap().location(),
        "s3://bucket/a/b/"
    );
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);

    let folder = tempfile::tempdir().unwrap();
    for (location, options, expected) in [
        ("", vec![], "give a folder"),
        ("ftp://host/a", vec![], "s3://, gs:// or az://"),
        ("s3://key:hunter2@bucket/a", vec![], "may not hold credentials"),
        ("s3://bucket/*", good.clone(), "without wildcards"),
        ("s3://bucket/a", options("pasword=hunter2"), "unknown store option"),
        ("s3://bucket/a", options("retry_timeout=60"), "from 0s to 120s"),
        ("s3://bucket/a", options("retry_timeout=-1s"), "from 0s to 120s"),
        ("s3://bucket/a", options("retry_timeout=3m"), "from 0s to 120s"),
        (folder.path().to_str().unwrap(), good, "not for a folder"),
    ] {
        let refusal = open_snapshot_store(location, &options).err().unwrap();
        assert!(refusal.contains(expected) && !refusal.contains("hunter2"), "{refusal}");
    }
}

struct Weed(Child);

impl Drop for Weed {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The filer's folder `/buckets` is what the S3 gateway serves.
fn ask_filer(port: u16, request: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    write!(stream, "{request} HTTP/1.0\r\nAccept: application/json\r\nContent-Length: 1\r\n\r\nx")?;
    io::read_to_string(stream)
}

#[test]
#[ignore = "needs SeaweedFS: run .ci/full/s3"]
fn a_bucket_holds_only_whole_objects_and_keeps_no_parts() {
    let folder = tempfile::tempdir().unwrap();
    let ports @ [s3, filer, ..] = weed::free_ports();
    let mut command = weed::command(folder.path(), ports, &["Read", "List", "Write"]);
    let _weed = Weed(command.stderr(Stdio::null()).spawn().unwrap());
    let deadline = Instant::now() + Duration::from_secs(120);
    for neighbour in ["snapshots-other/a", "snapshots/deeper/a"] {
        let answer = || ask_filer(filer, &format!("PUT /buckets/logs/{neighbour}"));
        while !answer().is_ok_and(|answer| answer.starts_with("HTTP/1.0 201"))
            || TcpStream::connect(("127.0.0.1", s3)).is_err()
        {
            assert!(Instant::now() < deadline, "SeaweedFS did not start");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    let store = open_snapshot_store("s3://logs/snapshots", &s3_options(s3, "test-secret")).unwrap();
    keeps_the_contract(&*store, &[0, 1, 16 * MIB, 16 * MIB + 1, 64 * MIB]);

    let has_parts =
        || ask_filer(filer, "GET /buckets/logs/.uploads/").unwrap().contains("FullPath");
    let aborted = store.put("aborted", &mut |out| {
        out.write_all(&noise(49 * MIB))?;
        assert!(has_parts());
        Err(ErrorKind::Other.into())
    });
    assert!(aborted.is_err() && !has_parts());

    put(&*store, "deleted", &noise(20 * MIB)).unwrap();
    let mut download = store.get("deleted").unwrap();
    download.read_exact(&mut [0]).unwrap();
    store.delete("deleted").unwrap();
    assert_eq!(download.read_to_end(&mut Vec::new()).unwrap_err().kind(), ErrorKind::NotFound);

    (0..1_001).for_each(|name| put(&*store, &name.to_string(), b"x").unwrap());
    assert_eq!(store.list().unwrap().len(), 1_001);

    let refused = open_snapshot_store("s3://logs/snapshots", &s3_options(s3, "hunter2")).unwrap();
    let refusal = put(&*refused, "a", b"x").unwrap_err().to_string();
    assert!(refusal.contains("refused access") && !refusal.contains("hunter2"), "{refusal}");
}
