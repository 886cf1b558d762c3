//! A scheduled rebuild from a real S3 server. It needs `weed`, so `.ci/full/s3` runs it.

use std::io::Write;
use std::net::TcpStream;
use std::ops::Range;
use std::path::Path;
use std::process::Stdio;

use rustix::process::Signal;

use crate::rebuild::{found, lines, status};
use crate::scheduled::{Site, wait_for_failures, wait_for_rows};
use crate::support::{Process, wait_for};
use crate::weed;

/// A page of a listing has 1,000.
const OBJECTS: u64 = 1_200;
const KEYS_EACH: u64 = 100;

fn start(folder: &Path, ports: [u16; 8]) -> Process {
    Process::spawn(weed::command(folder, ports, &["Read", "List"]).stderr(Stdio::piped()))
}

/// Through the filer, whose folder `/buckets` the S3 gateway serves.
pub(crate) fn put(filer: u16, key: &str, body: &str) {
    wait_for("an upload", || {
        let mut stream = TcpStream::connect(("127.0.0.1", filer)).ok()?;
        let length = body.len();
        write!(
            stream,
            "PUT /buckets/logs/{key} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n{body}"
        )
        .ok()?;
        std::io::read_to_string(stream).ok()?.starts_with("HTTP/1.0 201").then_some(())
    });
}

fn put_parts(filer: u16, parts: Range<u64>) {
    for part in parts {
        let key = format!("views/dt=2026-01-{:02}/part-{part:05}.txt", part % 28 + 1);
        put(filer, &key, &lines(part * KEYS_EACH..(part + 1) * KEYS_EACH));
    }
}

#[test]
#[ignore = "needs SeaweedFS: run .ci/full/s3"]
fn a_scheduled_rebuild_pages_through_a_bucket_and_survives_its_server_going_away() {
    let folder = tempfile::tempdir().unwrap();
    let ports @ [s3, filer, ..] = weed::free_ports();
    let mut weed = start(folder.path(), ports);
    put_parts(filer, 0..OBJECTS);
    put(filer, "views/_SUCCESS", "999999\n");
    put(filer, "views-other/part-0.txt", "999998\n");
    wait_for("the S3 gateway", || TcpStream::connect(("127.0.0.1", s3)).ok());

    let site = Site::new(&format!(
        "[filters.f]\ncapacity = '200K'\nfpr = 1e-9\nseed = 7\nsource.path = 's3://logs/views/'\n\
         rebuild = {{ every = '1s', source_lag = '1h' }}\n\
         [filters.f.source.store]\nendpoint = 'http://127.0.0.1:{s3}'\nallow_http = true\n\
         region = 'us-east-1'\naccess_key_id = 'test-key'\nsecret_access_key = 'test-secret'\n\
         retry_timeout = '2s'\n"
    ));
    let (server, keys) = (site.serve(), OBJECTS * KEYS_EACH);
    wait_for_rows(&server, keys);
    server.cli("add f 500000").ok();
    let is_whole = |keys: u64| {
        let others = [500_000..500_001, 999_998..1_000_000].map(|keys| found(&server, "f", keys));
        assert_eq!((found(&server, "f", 0..200_000), others), (keys as usize, [1, 0]));
    };
    is_whole(keys);

    // While the store is frozen, a run that is less than half done cannot finish.
    let is_midway = || {
        status(&server, "f")["running"]["rows"]
            .as_u64()
            .is_some_and(|rows| (1..keys / 2).contains(&rows))
    };
    wait_for("a run to be midway", || {
        is_midway().then(|| weed.freeze())?;
        is_midway().then_some(()).or_else(|| {
            weed.signal(Signal::CONT);
            None
        })
    });
    let failures = status(&server, "f")["failures"].as_u64().unwrap();
    weed.signal(Signal::KILL);
    weed.wait();
    let failure = wait_for_failures(&server, failures + 1)["last_failure"].to_string();
    assert!(failure.contains("s3://logs/views/") && !failure.contains("test-secret"), "{failure}");
    is_whole(keys);

    let _weed = start(folder.path(), ports);
    put_parts(filer, OBJECTS..OBJECTS + 10);
    wait_for_rows(&server, keys + 10 * KEYS_EACH);
    is_whole(keys + 10 * KEYS_EACH);
    println!("the run that lost its store failed with {failure}");
}
