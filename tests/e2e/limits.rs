//! The limits that the protos state, on both sides of each. The numbers are spelled out, since
//! clients rely on them.

#[cfg(target_os = "linux")]
mod memory;

use futures_util::{StreamExt, stream};
use tonic::{Code, Request};

use crate::grpc::{ids, next, refused, serve, spec, text};
use crate::proto::{
    Codec, ContainsRequest, ContainsResponse, ContainsStreamRequest, InsertManyRequest,
    InsertRequest, InsertStreamRequest,
};

const INVALID: Code = Code::InvalidArgument;

fn oversized() -> InsertRequest {
    text("", &vec!["x".repeat(8_000).as_str(); 1_100])
}

#[tokio::test]
async fn a_batch_past_a_limit_is_refused_whole() {
    let (_server, grpc) = serve(spec(1_000)).await;
    let long = "x".repeat(8193);
    let raw = |raw_items| InsertRequest { raw_items, ..ids([]) };
    let cases: [(_, &[&str]); 9] = [
        (InsertRequest { ids: vec![1], ..text("", &["1"]) }, &["items and ids"]),
        (InsertRequest { ids: vec![1], ..raw(vec![vec![1]]) }, &["raw_items and ids"]),
        (text("", &["1", &long]), &["items[1]", "8193", "8192"]),
        (raw(vec![long.clone().into()]), &["raw_items[0]", "8193", "8192"]),
        (text(&long, &["1"]), &["scope", "8193", "8192"]),
        (ids(0..100_001), &["ids", "100001", "100000"]),
        (oversized(), &["message", "8388608"]),
        (text("", &vec![""; 500_000]), &["500001 fields", "500000"]),
        (InsertRequest { filter: String::new(), ..ids([1]) }, &["name"]),
    ];
    for (batch, parts) in cases {
        refused(grpc.insert(batch.clone()).await, INVALID, parts);
        refused(grpc.contains(batch).await, INVALID, parts);
    }
    assert_eq!(grpc.get("f").await.unwrap().stats.unwrap().fill, 0.0);
}

#[tokio::test]
async fn a_batch_at_the_limits_is_taken() {
    let (_server, grpc) = serve(spec(200_000)).await;
    let longest = "x".repeat(8192);
    for batch in [ids(0..100_000), text(&longest, &vec![longest.as_str(); 1_020])] {
        let count = grpc.insert(batch.clone()).await.unwrap().maybe_present_before.len();
        assert!(grpc.contains(batch).await.unwrap() == vec![true; count]);
    }
}

#[tokio::test]
async fn joined_tokens_are_limited() {
    let (_server, grpc) = serve(spec(100)).await;
    let token = grpc.insert(ids([1])).await.unwrap().token;
    let contains = async |copies| {
        let after_token = Some(vec![&*token; copies].join(","));
        grpc.filters().contains(ContainsRequest { after_token, ..ids([1]).into() }).await
    };
    let most = 16_385 / (token.len() + 1);
    assert_eq!(contains(most).await.unwrap().get_ref().maybe_present, [true]);
    refused(contains(most + 1).await, INVALID, &["after_token", "16384"]);
}

#[tokio::test]
async fn insert_many_limits_its_batches_and_its_items() {
    let (_server, grpc) = serve(spec(200_000)).await;
    let many = async |batches| grpc.filters().insert_many(InsertManyRequest { batches }).await;
    refused(many(vec![ids([1]); 10_001]).await, INVALID, &["batches", "10001", "10000"]);
    refused(many(vec![ids(0..100_000), ids([1])]).await, INVALID, &["100001", "100000"]);
    assert_eq!(grpc.contains(ids([1])).await.unwrap(), [false]);
    assert_eq!(many(vec![ids(0..10); 10_000]).await.unwrap().get_ref().replies.len(), 10_000);
}

#[tokio::test]
async fn an_oversized_message_ends_a_stream_after_the_replies_before_it() {
    let (_server, grpc) = serve(spec(100)).await;
    let batches = || [ids([1]), oversized(), ids([2])];

    let requests = stream::iter(batches().map(InsertStreamRequest::from));
    let mut replies = grpc.filters().insert_stream(requests).await.unwrap();
    assert_eq!(next(&mut replies).await.unwrap().unwrap().error, None);
    refused(next(&mut replies).await, INVALID, &["8388608"]);

    let requests = stream::iter(batches().map(ContainsStreamRequest::from));
    let mut replies = grpc.filters().contains_stream(requests).await.unwrap();
    assert_eq!(next(&mut replies).await.unwrap().unwrap().maybe_present, [true]);
    refused(next(&mut replies).await, INVALID, &["8388608"]);
    assert_eq!(grpc.contains(ids([2])).await.unwrap(), [false]);
}

#[tokio::test]
async fn an_undecodable_message_is_blamed_on_its_sender() {
    let (_server, grpc) = serve(spec(100)).await;
    for method in [
        "FilterService/Contains",
        "FilterService/ContainsStream",
        "FilterService/InsertStream",
        "AdminService/GetFilter",
    ] {
        // prost sends bytes as field 1, where each of these expects a name in UTF-8.
        let request = Request::new(stream::iter([vec![0xff_u8]]));
        let codec = Codec::<Vec<u8>, ContainsResponse>::default();
        let path = format!("/bloomgate.v1.{method}").parse().unwrap();
        let mut client = tonic::client::Grpc::new(grpc.0.clone());
        client.ready().await.unwrap();
        let result = async { next(&mut client.streaming(request, path, codec).await?).await };
        refused(result.await, INVALID, &["UTF-8"]);
    }
}

#[tokio::test]
#[ignore = "slow: makes 100,000 calls"]
async fn the_number_of_filters_is_limited() {
    let (_server, grpc) = serve(spec(1)).await;
    let create = async |nth| assert!(grpc.create(&format!("f{nth}"), spec(1)).await.is_ok());
    stream::iter(1..100_000).for_each_concurrent(32, create).await;
    refused(grpc.create("more", spec(1)).await, Code::ResourceExhausted, &["100000"]);
    grpc.drop_filter("f").await.unwrap();
    assert!(grpc.create("more", spec(1)).await.unwrap().created);
}
