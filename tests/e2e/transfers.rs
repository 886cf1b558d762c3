//! Exports and restores over gRPC, and their files in the library.

use bloomgate::Clock;
use bloomgate::client::{Client, ErrorKind};
use bloomgate::filter::{Filter, MemoryBudget, Spec};
use bloomgate::limits::TRANSFERS_MAX;
use rustix::process::Signal;
use tokio::io::AsyncReadExt;
use tonic::{Code, Response, Status, Streaming};

use crate::disk::{Folder, held, library_file};
use crate::grpc::{Grpc, endpoint, ids, next, open, refused, serve, spec, to};
use crate::proto::{
    ExportFilterRequest, ExportFilterResponse, RestoreFilterRequest, TakeSnapshotRequest,
};
use crate::support::{Server, assert_has, wait_for};

/// With [`spec`], 12 MB: far more than all the buffers between a server and its client.
const LARGE: u64 = 2_000_000;

async fn export(grpc: &Grpc) -> Result<Response<Streaming<ExportFilterResponse>>, Status> {
    grpc.admin().export_filter(ExportFilterRequest { name: "f".into() }).await
}

fn part(name: &str, chunk: &[u8]) -> RestoreFilterRequest {
    RestoreFilterRequest { name: name.into(), replace: true, chunk: chunk.to_vec().into() }
}

async fn restore(grpc: &Grpc, parts: Vec<RestoreFilterRequest>) -> Result<(), Status> {
    grpc.admin().restore_filter(tokio_stream::iter(parts)).await.map(drop)
}

/// A file with the ids 100 to 199.
fn small_file() -> Vec<u8> {
    library_file(&Spec::new(1_000).with_false_positive_rate(1e-9).with_seed(7), Some(100..200))
}

/// A connection whose streams stop at once unless they are read.
async fn narrow(server: &Server) -> Grpc {
    Grpc(endpoint(server).initial_stream_window_size(1_024).connect().await.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_filter_makes_the_round_trip_while_inserts_go_on() {
    let folder = Folder::new();
    let mut server = folder.serve("");
    let grpc = Grpc::connect(&server).await;
    grpc.create("f", spec(LARGE)).await.unwrap();
    grpc.insert(ids(0..50_000)).await.unwrap();

    let (mut chunks, mut parts) = (export(&grpc).await.unwrap(), Vec::new());
    let (mut bytes, mut total) = (0, 0);
    while let Some(ExportFilterResponse { chunk, total_bytes }) = next(&mut chunks).await.unwrap() {
        grpc.insert(ids(100_000 + bytes..100_100 + bytes)).await.unwrap();
        (bytes, total) = (bytes + chunk.len() as u64, total_bytes);
        parts.push(part("copy", &chunk));
    }
    assert!(parts.len() > 10 && bytes == total, "{} chunks, {bytes} of {total}", parts.len());
    restore(&grpc, parts).await.unwrap();

    server.stop(Signal::KILL);
    let server = folder.serve("");
    let answers = Grpc::connect(&server).await.contains(to("copy", ids(0..100_000))).await.unwrap();
    assert!(answers.iter().enumerate().all(|(id, &maybe)| maybe == (id < 50_000)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_library_and_the_server_read_each_others_files() {
    let server = Server::in_memory();
    let client = Client::connect(&server.address).await.unwrap();
    let (file, mut sent) = (small_file(), 0);
    client.restore("f", false, &file[..], |bytes| sent = bytes).await.unwrap();
    assert_eq!(sent, file.len() as u64);
    assert_eq!(held(&server, "f", "99 100 199 200"), "100 199");

    // Enough to make it grow.
    let ids: Vec<u64> = (0..5_000).collect();
    client.insert("f", "user", &ids).await.unwrap();
    let (mut file, mut progress) = (Vec::new(), (0, 0));
    let length = client.export("f", &mut file, |done, all| progress = (done, all)).await.unwrap();
    assert_eq!((file.len() as u64, progress), (length, (length, length)));
    let filter = Filter::read_from(&file[..], &MemoryBudget::unlimited(), Clock::new().now());
    let (filter, mut answers) = (filter.unwrap(), Vec::new());
    filter.contains_batch("user", &ids, &mut answers);
    assert!(answers.iter().all(|&maybe| maybe));
    assert_eq!([99_u64, 100].map(|id| filter.contains(id)), [false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_or_flipped_file_changes_nothing() {
    let (_server, grpc) = serve(spec(100)).await;
    grpc.insert(ids([1])).await.unwrap();
    let (file, mut rng) = (small_file(), fastrand::Rng::with_seed(1));
    for at in (0..40).map(|_| rng.usize(..file.len())).chain([0, file.len() - 1]) {
        let mut flipped = file.clone();
        flipped[at] ^= 1 << (at % 8);
        for (bad, problem) in [(&file[..at], "cut short"), (&flipped, "damaged")] {
            refused(restore(&grpc, vec![part("f", bad)]).await, Code::InvalidArgument, &[problem]);
        }
    }
    refused(restore(&grpc, vec![]).await, Code::InvalidArgument, &["empty"]);
    refused(restore(&grpc, vec![part("../f", &file)]).await, Code::InvalidArgument, &["name"]);
    let timid = RestoreFilterRequest { replace: false, ..part("f", &file) };
    refused(restore(&grpc, vec![timid]).await, Code::AlreadyExists, &["replace"]);
    assert_eq!(grpc.contains(ids([1, 100])).await.unwrap(), [true, false]);

    restore(&grpc, file.chunks(97).map(|chunk| part("f", chunk)).collect()).await.unwrap();
    assert_eq!(grpc.contains(ids([1, 100])).await.unwrap(), [false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_restore_changes_nothing_and_gives_its_memory_back() {
    let (server, grpc) = serve(spec(100)).await;
    grpc.insert(ids([1])).await.unwrap();
    let reserved = || server.metric("bloomgate_memory_reserved_bytes").unwrap();
    let (before, client) = (reserved(), Client::connect(&server.address).await.unwrap());

    let (_never_written, silence) = tokio::io::duplex(1);
    let call = tokio::spawn(async move {
        let file = small_file();
        client.restore("f", true, file[..file.len() / 2].chain(silence), |_| ()).await
    });
    wait_for("the restore to begin", || (reserved() > before).then_some(()));
    assert_eq!(grpc.contains(ids([1, 100])).await.unwrap(), [true, false]);
    call.abort();
    wait_for("the memory to return", || (reserved() == before).then_some(()));
    assert_eq!(grpc.contains(ids([1, 100])).await.unwrap(), [true, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_past_the_limit_are_refused_until_one_ends() {
    let (server, grpc) = serve(spec(LARGE)).await;
    let (slow, mut stalled) = (narrow(&server).await, Vec::new());
    for _ in 0..TRANSFERS_MAX {
        stalled.push(export(&slow).await.unwrap());
    }
    let limit = TRANSFERS_MAX.to_string();
    refused(export(&grpc).await, Code::ResourceExhausted, &[&limit]);
    let client = Client::connect(&server.address).await.unwrap();
    let error = client.restore("g", false, &small_file()[..], |_| ()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ResourceExhausted);
    grpc.insert(ids([1])).await.unwrap();

    stalled.pop();
    let restored = || server.pipe("restore g -", small_file()).status.success().then_some(());
    wait_for("a place among the transfers", restored);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_that_is_not_read_holds_up_no_change_and_a_stop_only_until_the_deadline() {
    let folder = Folder::new();
    let mut server = folder.serve("--drain-timeout 200ms");
    let grpc = Grpc::connect(&server).await;
    grpc.create("f", spec(LARGE)).await.unwrap();
    let mut chunks = export(&narrow(&server).await).await.unwrap();
    server.cli("clear f").ok();
    grpc.insert(ids([1])).await.unwrap();

    let output = server.stop(Signal::TERM);
    assert_eq!(output.status.code(), Some(0));
    assert_has(&output.stderr, &["snapshot taken", "stopped"]);
    // What there is of it must not look like a whole file.
    while let Ok(chunk) = next(&mut chunks).await {
        assert!(chunk.is_some(), "the export ended cleanly");
    }
    assert_eq!(held(&folder.serve(""), "f", "1 2"), "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stop_ends_a_restore_that_waits_for_its_file() {
    let mut server = Server::start(&["--in-memory", "--drain-timeout", "1h"]);
    let (mut admin, (parts, requests)) = (Grpc::connect(&server).await.admin(), open());
    parts.send(part("f", &small_file()[..1_000])).unwrap();
    let call = tokio::spawn(async move { admin.restore_filter(requests).await });
    wait_for("the restore", || {
        server.metric("bloomgate_memory_reserved_bytes").filter(|&n| n > 0.0)
    });
    assert_eq!(server.stop(Signal::TERM).status.code(), Some(0));
    refused(call.await.unwrap(), Code::Unavailable, &["stopping"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_in_memory_server_refuses_a_snapshot() {
    let (_server, grpc) = serve(spec(100)).await;
    let reply = grpc.admin().take_snapshot(TakeSnapshotRequest {}).await;
    refused(reply, Code::FailedPrecondition, &["in memory only"]);
}
