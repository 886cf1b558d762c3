//! Large lookups are answered in pieces, and small ones get their turn in between.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tonic::Code;

use crate::grpc::{Grpc, ids, next, open, refused, serve, spec, to};
use crate::proto::{ContainsRequest, ContainsStreamRequest, FilterSpec, InsertRequest};
use crate::raw::{Raw, framed};

const LARGE_LOOKUPS: usize = 6;

#[tokio::test]
async fn a_small_lookup_overtakes_large_ones_on_its_connection() {
    let (server, _grpc) = serve(spec(1_000)).await;
    let raw = Raw::connect(&server.address).await;
    let request = |keys: u64| framed(&ContainsRequest::from(ids((0..keys).map(|key| key % 100))));
    let mut calls = Vec::new();
    for _ in 0..=LARGE_LOOKUPS {
        calls.push(raw.open("Contains").await);
    }
    // A lookup starts only at the end of its request. Sending the large ones' bytes beforehand keeps
    // the small one from overtaking them on the wire: calls take turns there, and the last is longest.
    calls[..LARGE_LOOKUPS].iter_mut().for_each(|call| call.send(request(50_000)));
    let mut longest = raw.open("Contains").await;
    longest.send(request(100_000));
    longest.end().finish().await.unwrap();

    calls[LARGE_LOOKUPS].send(request(1));
    let replies = calls.into_iter().enumerate().map(|(nth, call)| {
        let call = call.end();
        async move {
            assert!(!call.head().await.headers.contains_key("grpc-status"), "call {nth} failed");
            nth
        }
    });
    let order: Vec<_> = replies.collect::<FuturesUnordered<_>>().collect().await;
    assert_ne!(order.last(), Some(&LARGE_LOOKUPS), "{order:?}");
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
