//! The limits on connections, bytes in flight and time, and a shutdown under load.

pub(crate) mod resp;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bloomgate::client::{Client, ErrorKind};
use bloomgate::filter::Spec;
use bytes::Bytes;
use futures_util::future::{join_all, select_all};
use rustix::process::Signal;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::grpc::{Grpc, ids, refused};
use crate::proto::{ContainsRequest, ContainsStreamRequest, InsertStreamRequest};
use crate::raw::{Raw, RawCall, framed, prefix};
use crate::resp::LISTEN;
use crate::support::{PATIENCE, Server, bloomgate, run, wait_for};

const MIB: usize = 1 << 20;

fn serve(flags: &str) -> Server {
    let server = crate::resp::serve(flags);
    server.cli("create f --capacity 100000 --seed 1").ok();
    server
}

fn wait_until(server: &Server, series: &str, holds: impl Fn(f64) -> bool) {
    wait_for(series, || server.metric(series).filter(|&value| holds(value)));
}

async fn look_up(raw: &Raw) -> Result<Vec<u8>, tonic::Status> {
    let mut call = raw.open("Contains").await;
    call.send(framed(&ContainsRequest::from(ids(0..120))));
    call.end().finish().await
}

/// Sends all but the last byte of a message.
async fn stall_in_message(raw: &Raw, bytes: usize) -> RawCall {
    let mut call = raw.open("Insert").await;
    call.send(prefix(bytes));
    call.send(vec![0; bytes - 1]);
    call
}

/// Sends more lookups than the windows of both sides have room for, and reads no reply.
async fn stop_reading(raw: &Raw) -> RawCall {
    let mut call = raw.open("ContainsStream").await;
    let batch = framed(&ContainsStreamRequest::from(ids(vec![1; 50_000])));
    (0..40).for_each(|_| call.send(batch.clone()));
    call
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_past_the_limit_is_told_why_and_gets_in_when_there_is_room() {
    let server = serve("--max-connections 2");
    wait_until(&server, "bloomgate_connections", |open| open == 0.0);
    let [first, second] =
        [Raw::connect(&server.address).await, Raw::connect(&server.address).await];
    wait_until(&server, "bloomgate_connections", |open| open == 2.0);

    server.cli("check f a").says(1, &["the server has 2 connections, which is the limit"]);
    assert!(server.metric(r#"bloomgate_shed_total{reason="connections"}"#) >= Some(1.0));
    look_up(&first).await.unwrap();
    drop(second);
    wait_until(&server, "bloomgate_connections", |open| open == 1.0);
    server.cli("check f a").ok();
}

#[test]
fn connections_leave_file_descriptors_for_the_data_folder() {
    let limited = |ulimit: &str| {
        let mut command = std::process::Command::new("sh");
        let script = format!("ulimit {ulimit} && exec \"$0\" serve --in-memory");
        let plain = bloomgate(&[]);
        command.args(["-c", &script]).arg(plain.get_program()).env_clear();
        command.envs(plain.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let server = Server::listening(command.stderr(std::process::Stdio::piped())).ready();
        server.metric("bloomgate_connections_limit").unwrap()
    };
    assert_eq!(limited("-n 800"), 288.0);
    assert_eq!(limited("-n 900 && ulimit -S -n 256"), 388.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn half_sent_messages_are_shed_past_the_limit_and_others_are_still_served() {
    let server = serve("--max-in-flight 32MiB --max-connections 64");
    let hogs = join_all((0..12).map(|_| Raw::connect(&server.address))).await;
    let calls = join_all(hogs.iter().map(|raw| stall_in_message(raw, 4 * MIB))).await;
    // Half of them are more than the limit.
    let mut open: Vec<_> = calls.into_iter().map(|call| Box::pin(call.finish())).collect();
    while open.len() > 6 {
        let (ended, _, rest) = select_all(open).await;
        refused(ended, Code::ResourceExhausted, &["33554432 bytes in flight"]);
        open = rest;
    }
    assert!(server.metric(r#"bloomgate_shed_total{reason="bytes"}"#) >= Some(6.0));
    let grpc = Grpc::connect(&server).await;
    grpc.insert(ids(0..120)).await.unwrap();
    assert_eq!(grpc.contains(ids(0..120)).await.unwrap(), [true; 120]);

    drop((open, hogs));
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes == 0.0);
    grpc.insert(ids(0..100_000)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_is_not_read_holds_up_no_other_call_and_is_whole_when_it_is() {
    let server = serve("");
    let raw = Raw::connect(&server.address).await;
    let stalled = join_all((0..8).map(|_| stop_reading(&raw))).await;
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes > 2.0 * MIB as f64);
    look_up(&raw).await.unwrap();
    server.cli("add f a").ok();
    assert!(server.metric("bloomgate_keys_checked_total").unwrap() < 8.0 * 10.0 * 50_000.0);

    for replies in join_all(stalled.into_iter().map(|call| call.end().finish())).await {
        // Each has a prefix, a tag and a length.
        assert_eq!(replies.unwrap().len(), 40 * (5 + 1 + 3 + 50_000));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_connection_cannot_take_all_the_bytes_in_flight() {
    let server = serve("--max-in-flight 64MiB");
    let raw = Raw::connect(&server.address).await;
    let calls = join_all((0..3).map(|_| stall_in_message(&raw, 7 * MIB))).await;
    let ended = select_all(calls.into_iter().map(|call| Box::pin(call.finish()))).await.0;
    refused(ended, Code::ResourceExhausted, &["this connection has over 16777216 bytes"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_of_tiny_frames_is_no_reason_to_close_a_connection() {
    let server = serve("");
    let raw = Raw::connect(&server.address).await;
    let mut call = raw.open("InsertStream").await;
    (0..30_000).for_each(|id| call.send(framed(&InsertStreamRequest::from(ids([id])))));
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes > 100_000.0);
    call.end().finish().await.unwrap();
    assert_eq!(server.metric("bloomgate_keys_inserted_total"), Some(30_000.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn silence_ends_a_call_and_then_its_connection() {
    let server = serve("--idle-timeout 2s");
    let mut raw = Raw::connect(&server.address).await;
    let (quiet, halfway) = (raw.open("InsertStream").await, stall_in_message(&raw, 10).await);
    let mut deaf = stop_reading(&raw).await;
    for call in [quiet, halfway] {
        refused(call.finish().await, Code::DeadlineExceeded, &["sent nothing", "2s"]);
    }
    assert_eq!(deaf.reset().await, h2::Reason::ENHANCE_YOUR_CALM);
    raw.closed().await;
    wait_until(&server, "bloomgate_connections", |open| open == 0.0);
}

#[test]
fn a_connection_that_never_speaks_is_closed_and_cannot_keep_probes_out() {
    let server = Server::in_memory();
    let mute = TcpStream::connect(&server.address).unwrap();
    let mut crowd: Vec<_> =
        (0..150).map(|_| TcpStream::connect(&server.admin_address).unwrap()).collect();
    assert_eq!(server.get("/healthz").0, 200);
    for mut stream in [mute, crowd.remove(0), crowd.remove(140)] {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_connection_finishes_its_streams_and_the_client_moves_on_unharmed() {
    let server = serve("--max-connection-age 1s");
    let client = Client::connect(&server.address).await.unwrap();
    let mut resp = server.resp();
    // Connections are told to go in the order of their age, so the client's will have been too.
    for _ in 0..2 {
        let mut raw = Raw::connect(&server.address).await;
        let mut stream = raw.open("ContainsStream").await;
        let mut younger = Raw::connect(&server.address).await;
        let busy = async {
            loop {
                client.contains("f", "", &[1_u64]).await.unwrap();
            }
        };
        tokio::select! { () = younger.closed() => {}, () = busy => {} }
        stream.send(framed(&ContainsStreamRequest::from(ids([1]))));
        assert!(!stream.end().finish().await.unwrap().is_empty());
        raw.closed().await;
    }
    // RESP has no way to ask a client to move.
    resp.run("SELECT 0").ok();
}

/// Opens and cancels calls while the server is frozen. Returns whether their connection lives on.
/// The frames are written by hand: a client library would not send those that it had not begun.
fn outlives_cancelled_calls(server: &mut Server, calls: u32) -> bool {
    const HEADERS: u8 = 1;
    const RESET: u8 = 3;
    const SETTINGS: u8 = 4;
    const PING: u8 = 6;
    const GO_AWAY: u8 = 7;
    const END_HEADERS: u8 = 4;
    let frame = |kind: u8, flags: u8, stream: u32, body: &[u8]| {
        [&[0, 0, body.len() as u8, kind, flags][..], &stream.to_be_bytes(), body].concat()
    };
    let mut socket = TcpStream::connect(&server.address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    let answers_ping = |socket: &mut TcpStream| -> std::io::Result<bool> {
        socket.write_all(&frame(PING, 0, 0, &[0; 8]))?;
        loop {
            let mut head = [0; 9];
            socket.read_exact(&mut head)?;
            socket.read_exact(&mut vec![0; u16::from_be_bytes([head[1], head[2]]).into()])?;
            if [PING, GO_AWAY].contains(&head[3]) {
                return Ok(head[3] == PING);
            }
        }
    };
    socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    socket.write_all(&frame(SETTINGS, 0, 0, &[])).unwrap();
    assert!(answers_ping(&mut socket).unwrap());

    // The headers are POST, http and /, from HPACK's static table. Code 8 is CANCEL.
    let cancelled = (0..calls).map(|call| 2 * call + 1).flat_map(|stream| {
        [
            frame(HEADERS, END_HEADERS, stream, b"\x83\x86\x84"),
            frame(RESET, 0, stream, &[0, 0, 0, 8]),
        ]
    });
    server.process.freeze();
    socket.write_all(&cancelled.flatten().collect::<Vec<_>>()).unwrap();
    server.process.signal(Signal::CONT);
    answers_ping(&mut socket).unwrap_or(false)
}

#[test]
fn calls_that_time_out_during_a_pause_keep_their_connection_and_a_flood_of_resets_does_not() {
    let mut server = serve("");
    assert!(outlives_cancelled_calls(&mut server, 3_000));
    assert!(!outlives_cancelled_calls(&mut server, 12_000));
    server.cli("check f a").ok();
}

#[tokio::test]
async fn a_proxy_may_have_many_health_watches_and_leaves_other_connections_theirs() {
    let server = serve("--max-in-flight 32MiB");
    let mut watches = Vec::new();
    let mut proxy = HealthClient::new(Grpc::connect(&server).await.0);
    let mut other = HealthClient::new(Grpc::connect(&server).await.0);
    for (health, places) in [(&mut proxy, 16 + 512), (&mut other, 16)] {
        for _ in 0..places {
            watches.push(health.watch(HealthCheckRequest::default()).await.unwrap());
        }
        let past_the_limit = health.watch(HealthCheckRequest::default()).await;
        refused(past_the_limit, Code::ResourceExhausted, &["16 health", "512 more"]);
    }
    Grpc::connect(&server).await.insert(ids(0..100_000)).await.unwrap();
}

#[tokio::test]
async fn headers_over_the_limit_fail_only_their_call() {
    let server = serve("");
    let (raw, long) = (Raw::connect(&server.address).await, "x".repeat(20_000));
    let call = raw.open_with("bloomgate.v1.FilterService/Contains", &[("long", &long)]).await;
    refused(call.end().finish().await, Code::ResourceExhausted, &["headers", "16384 bytes"]);
    look_up(&raw).await.unwrap();
}

#[tokio::test]
async fn a_call_with_a_wrong_number_of_messages_is_refused() {
    let server = serve("");
    let raw = Raw::connect(&server.address).await;
    let one = framed(&ContainsRequest::from(ids([1])));
    let cases = [
        (Bytes::new(), "ended before"),
        (one.slice(..one.len() - 1), "ended before"),
        ([&one[..], &one[..]].concat().into(), "more than one message"),
    ];
    for (bytes, expected) in cases {
        let mut call = raw.open("Contains").await;
        call.send(bytes);
        refused(call.end().finish().await, Code::InvalidArgument, &[expected]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_under_load_loses_no_acknowledged_insert() {
    // With no sync before replies, only the shutdown's own work keeps the keys.
    for durability in ["0s", "1h"] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_str().unwrap();
        let flags = ["--data-dir", path, "--sync-interval", durability, LISTEN];
        let mut server = Server::start(&flags);
        let client = Client::builder(&server.address).retries(0).connect().await.unwrap();
        client.create("f", &Spec::new(1_000_000).with_false_positive_rate(1e-6)).await.unwrap();
        let next_id = Arc::new(AtomicU64::new(0));
        let writer = |_| {
            let (client, next_id) = (client.clone(), Arc::clone(&next_id));
            tokio::spawn(async move {
                let mut acknowledged = Vec::new();
                loop {
                    let id = next_id.fetch_add(1, Relaxed);
                    match client.insert("f", "", &[id]).await.map_err(|error| error.kind()) {
                        Ok(_) => acknowledged.push(id),
                        Err(ErrorKind::Unreachable | ErrorKind::Unavailable) => break acknowledged,
                        Err(other) => panic!("{other:?}"),
                    }
                }
            })
        };
        let adder = |_| {
            let (mut resp, next_id) = (server.resp(), Arc::clone(&next_id));
            resp.run("SELECT 0").ok();
            tokio::task::spawn_blocking(move || {
                let ids = std::iter::repeat_with(|| next_id.fetch_add(1, Relaxed));
                ids.take_while(|id| {
                    let reply = resp.try_call(&["BF.ADD", "f", &id.to_string()]);
                    reply.is_ok_and(|reply| reply.code().is_none())
                })
                .collect()
            })
        };
        let writers: Vec<_> = (0..32).map(writer).chain((0..4).map(adder)).collect();
        wait_for("the load", || (next_id.load(Relaxed) > 1_000).then_some(()));
        assert!(server.stop(Signal::TERM).status.success());
        let acknowledged: Vec<u64> =
            join_all(writers).await.into_iter().flat_map(Result::unwrap).collect();

        let server = Server::start(&flags);
        let found = Grpc::connect(&server).await.contains(ids(acknowledged)).await.unwrap();
        assert!(found.len() > 900 && found.iter().all(|&maybe| maybe), "at {durability}");
    }
}

#[test]
fn limits_that_could_serve_no_one_are_refused() {
    let serve = |flag: &str| run(&mut bloomgate(&["serve", "--in-memory", flag]), b"");
    serve("--max-connections=0").says(2, &["at least 1"]);
    serve("--max-streams=0").says(2, &["at least 1"]);
    serve("--max-in-flight=1MiB").says(2, &["at least 32"]);
}
