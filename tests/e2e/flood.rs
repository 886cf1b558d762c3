//! Every kind of overload at once, under a cap on memory. `.ci/full/overload` runs it.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use bloomgate::client::Client;
use bytes::Bytes;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};
use tonic::Code;

use crate::grpc::{ids, refused};
use crate::overload::resp;
use crate::proto::ContainsStreamRequest;
use crate::raw::{Raw, framed, prefix};
use crate::resp::LISTEN;
use crate::resp::client::{encode, socket};
use crate::support::{Process, Server, bloomgate, wait_for, words};

const MIB: u64 = 1 << 20;
const STALLED: usize = 1_000;
/// Further ones, on the Redis port.
const STALLED_RESP: usize = 500;
/// What docs/deployment.md says to allow for the flags below.
const CAP_BYTES: u64 = (128 + 96 + 128) * MIB + 2_048 * (50 << 10);
const FLAGS: &str = "serve --max-memory 128MiB --max-in-flight 64MiB --data-dir";

fn peak_bytes(server: &Server) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// Connections that each send what their socket takes of a large command, or of many commands
/// whose replies they never read, or of one that is too large.
fn stall_on_the_redis_port(server: &Server) -> Vec<TcpStream> {
    let lookup = encode(&[vec!["BF.MEXISTS", "f"], vec!["1"; 20_000]].concat());
    let oversized = [b"*2\r\n$4\r\nECHO\r\n$268435456\r\n", &vec![0; MIB as usize][..]].concat();
    let loads = [resp::half_sent(7 * MIB as usize), lookup.repeat(100), oversized];
    let stall = |load: &Vec<u8>| {
        let mut socket = socket(server.resp_address()).unwrap();
        socket.set_write_timeout(Some(Duration::from_millis(10))).unwrap();
        let _ = socket.write(load);
        socket
    };
    loads.iter().cycle().take(STALLED_RESP).map(stall).collect()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow: needs an optimised build, and both cores for half a minute"]
async fn a_flooded_server_goes_on_answering_within_its_memory() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let mut command = bloomgate(&words(FLAGS));
    // The cap counts address space, of which the allocator would take 1 GiB at a time.
    command.arg(folder.path()).arg(LISTEN).env("MIMALLOC_ARENA_RESERVE", "32MiB");
    let server = Server::listening(&mut command).ready();
    let cap = Rlimit { current: Some(CAP_BYTES), maximum: Some(CAP_BYTES) };
    prlimit(Pid::from_raw(server.process.id().cast_signed()), Resource::Data, cap).unwrap();
    server.cli("create f --capacity 1000 --seed 1").ok();
    server.cli("add f 1").ok();

    let bench = words("bench --json --rate 180000 --duration 20s");
    let mut bench = Process::spawn(&mut server.command(&bench));
    // Its filling comes first, and is no part of the load.
    wait_for("the load", || {
        server.metric("bloomgate_keys_checked_total").filter(|&keys| keys > 0.0)
    });
    let client = Client::connect(&server.address).await.unwrap();
    let half_sent = Bytes::from(vec![0; 8 * MIB as usize - 1]);
    let lookups = framed(&ContainsStreamRequest::from(ids(vec![1; 20_000])));
    let (mut mute, mut stalled) = (Vec::new(), Vec::new());
    for nth in 0..STALLED {
        if nth % 10 == 0 {
            mute.push(TcpStream::connect(&server.address).unwrap());
        }
        let raw = Raw::connect(&server.address).await;
        let mut call = raw.open(if nth % 2 == 0 { "Insert" } else { "ContainsStream" }).await;
        if nth % 2 == 0 {
            call.send(prefix(half_sent.len() + 1));
            call.send(half_sent.clone());
        } else {
            (0..100).for_each(|_| call.send(lookups.clone()));
        }
        if nth % 10 == 0 {
            let other = Raw::connect(&server.address).await;
            let mut oversized = other.open("Insert").await;
            oversized.send(prefix(1 << 30));
            oversized.send(half_sent.clone());
            refused(oversized.finish().await, Code::InvalidArgument, &["the limit is 8388608"]);
        }
        stalled.push((raw, call));
    }

    let _stalled = stall_on_the_redis_port(&server);

    let (mut answered, mut resp) = (0, server.resp());
    while bench.is_running() {
        assert_eq!(client.contains("f", "", &[1_u64, 2]).await.unwrap(), [true, false]);
        client.insert("f", "", &[1_u64]).await.unwrap();
        let replies = resp.pipeline(&["BF.ADD f 1", "BF.MEXISTS f 1 2"]);
        assert_eq!((replies[0].flag(), replies[1].flags()), (false, vec![true, false]));
        assert_eq!(server.get("/readyz").0, 200);
        answered += 1;
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let (report, peak) = (bench.wait(), peak_bytes(&server));
    let shed = server.metric(r#"bloomgate_shed_total{reason="bytes"}"#).unwrap();
    println!("{}{}", report.stdout, report.stderr);
    println!(
        "{answered} rounds answered, {shed} calls shed, peak {} of {} MiB",
        peak / MIB,
        CAP_BYTES / MIB
    );
    assert!(report.status.success() && answered > 0 && shed > 0.0 && peak < CAP_BYTES);
    assert!(server.metric("bloomgate_connections") >= Some(STALLED as f64));
}
