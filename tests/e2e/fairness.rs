//! Large lookups are answered in pieces, and small ones get their turn in between.

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tonic::Code;

use crate::grpc::{Grpc, ids, next, open, refused, serve, spec, to};
use crate::proto::{ContainsRequest, ContainsStreamRequest, FilterSpec, InsertRequest};
use crate::raw::{Raw, RawCall, framed};
use crate::support::{Server, bloomgate};

const LARGE_LOOKUPS: usize = 16;

/// Sends a small lookup once the first of many large ones has been answered. Returns how many of
/// those are answered after it.
async fn overtaken(raw: &Raw) -> usize {
    let lookup = |keys: u64| framed(&ContainsRequest::from(ids((0..keys).map(|key| key % 100))));
    let (large, mut calls) = (lookup(100_000), Vec::new());
    for _ in 0..=LARGE_LOOKUPS {
        let mut call = raw.open("Contains").await;
        call.send(large.clone());
        calls.push(call);
    }
    // A lookup starts at the end of its request. Once the last has been answered, the server has
    // the others' bytes, and they start together.
    calls.pop().unwrap().end().finish().await.unwrap();
    let answered = |call: RawCall, is_small: bool| {
        call.end().head().map(move |head| {
            assert!(!head.headers.contains_key("grpc-status"), "{head:?}");
            is_small
        })
    };
    let mut replies = FuturesUnordered::from_iter(calls.into_iter().map(|it| answered(it, false)));
    replies.next().await;
    let mut small = raw.open("Contains").await;
    small.send(lookup(1));
    replies.push(answered(small, true));
    let order: Vec<_> = replies.collect().await;
    order.iter().rev().take_while(|&&is_small| !is_small).count()
}

#[tokio::test]
async fn a_small_lookup_overtakes_large_ones_on_its_connection() {
    // A second thread would answer the small one whenever it came free.
    let server =
        Server::listening(bloomgate(&["serve", "--in-memory"]).env("TOKIO_WORKER_THREADS", "1"))
            .ready();
    server.cli("create f --capacity 1k").ok();
    // On a busy machine, this test may come too late with its small lookup.
    for _ in 0..50 {
        if overtaken(&Raw::connect(&server.address).await).await >= 2 {
            return;
        }
    }
    panic!("the small lookup always waited for the large ones");
}

/// Decoded all at once, their keys would take twice what the connection may hold.
#[tokio::test]
async fn many_large_lookups_on_one_connection_wait_their_turn_and_are_not_refused() {
    let server = Server::start(&["--in-memory", "--max-in-flight", "32MiB"]);
    server.cli("create f --capacity 1k").ok();
    let raw = Raw::connect(&server.address).await;
    let large = framed(&ContainsRequest::from(ids(vec![1; 100_000])));
    for method in ["Contains", "ContainsStream"] {
        let mut calls = Vec::new();
        for _ in 0..LARGE_LOOKUPS {
            let mut call = raw.open(method).await;
            call.send(large.slice(..large.len() - 1));
            calls.push(call);
        }
        // Its reply shows that the server has the others' bytes, so they start together.
        let mut last = raw.open(method).await;
        last.send(large.clone());
        let expected = last.end().finish().await.unwrap();
        calls.iter_mut().for_each(|call| call.send(large.slice(large.len() - 1..)));
        for replies in join_all(calls.into_iter().map(|call| call.end().finish())).await {
            assert!(replies.unwrap() == expected, "{method}");
        }
    }
}

/// The answers of one large call of each kind, which must agree.
async fn look_up_whole(grpc: &Grpc, keys: InsertRequest) -> Vec<bool> {
    let (sender, requests) = open::<ContainsStreamRequest>();
    sender.send(keys.clone().into()).unwrap();
    let mut replies = grpc.filters().contains_stream(requests).await.unwrap();
    let streamed = next(&mut replies).await.unwrap().unwrap().maybe_present;
    assert!(streamed == grpc.contains(keys).await.unwrap());
    streamed
}

#[tokio::test]
async fn a_large_lookup_has_the_answers_of_small_ones() {
    // At 1%, so that false positives must agree too.
    let (server, grpc) = serve(FilterSpec { false_positive_rate: None, ..spec(7_000) }).await;
    let scoped = |keys: &[u64]| InsertRequest { scope: "user".into(), ..ids(keys.to_vec()) };
    let as_text = |keys: &[u64]| InsertRequest {
        items: keys.iter().map(u64::to_string).collect(),
        ..scoped(&[])
    };
    let keys: Vec<u64> = (0..20_000).collect();
    grpc.insert(scoped(&Vec::from_iter((0..20_000).step_by(3)))).await.unwrap();
    let mut expected = Vec::new();
    for few in keys.chunks(1_000) {
        expected.extend(grpc.contains(scoped(few)).await.unwrap());
    }
    let maybes = expected.iter().filter(|&&maybe| maybe).count();
    assert!(expected.iter().step_by(3).all(|&maybe| maybe) && maybes < 7_000);

    let mut checked = keys.len();
    for count in [1_024, 1_025, 2_048, 20_000] {
        for request in [scoped(&keys[..count]), as_text(&keys[..count])] {
            assert!(look_up_whole(&grpc, request).await == expected[..count], "{count} keys");
            checked += 2 * count;
        }
    }
    assert_eq!(server.metric("bloomgate_keys_checked_total"), Some(checked as f64));
    refused(grpc.contains(to("missing", scoped(&keys))).await, Code::NotFound, &["missing"]);
}
