//! ContainsStream and InsertStream.

use futures_util::future::try_join_all;
use futures_util::stream;
use tonic::Code;

use crate::grpc::{Grpc, ids, next, open, refused, serve, spec, text, to};
use crate::proto::{BatchError, ContainsStreamRequest, InsertRequest, InsertStreamRequest};
use crate::support::wait_for;

fn code(error: Option<BatchError>) -> Code {
    error.map_or(Code::Ok, |error| error.code.into())
}

/// Far more batches than may be in flight, each of a length that tells it from its neighbours.
fn batches() -> impl Iterator<Item = (InsertRequest, Code)> {
    (0..1_000).map(|nth| match nth % 10 {
        3 => (to("missing", ids([nth])), Code::NotFound),
        6 => (InsertRequest { ids: vec![nth], ..text("", &["a"]) }, Code::InvalidArgument),
        _ => (ids(nth * 10..=nth * 10 + nth % 7), Code::Ok),
    })
}

#[tokio::test]
async fn replies_come_in_order_and_a_bad_batch_fails_alone() {
    let (_server, grpc) = serve(spec(10_000)).await;
    let answers = |batch: &InsertRequest, code, answer| match code {
        Code::Ok => vec![answer; batch.ids.len()],
        _ => Vec::new(),
    };

    let requests = stream::iter(batches().map(|(batch, _)| InsertStreamRequest::from(batch)));
    let mut replies = grpc.filters().insert_stream(requests).await.unwrap();
    for (batch, expected) in batches() {
        let reply = next(&mut replies).await.unwrap().unwrap();
        assert_eq!(code(reply.error), expected);
        assert_eq!(reply.maybe_present_before, answers(&batch, expected, false));
        assert_eq!(reply.token.is_empty(), expected != Code::Ok);
    }
    assert_eq!(next(&mut replies).await.unwrap(), None);

    let requests = stream::iter(batches().map(|(batch, _)| ContainsStreamRequest::from(batch)));
    let mut replies = grpc.filters().contains_stream(requests).await.unwrap();
    for (batch, expected) in batches() {
        let reply = next(&mut replies).await.unwrap().unwrap();
        assert_eq!(code(reply.error), expected);
        assert_eq!(reply.maybe_present, answers(&batch, expected, true));
    }
    assert_eq!(next(&mut replies).await.unwrap(), None);
}

#[tokio::test]
async fn open_streams_answer_each_batch_at_once_and_follow_the_catalog() {
    let (_server, grpc) = serve(spec(100)).await;
    let ((inserts, insert_requests), (lookups, lookup_requests)) = (open(), open());
    let mut acknowledgements = grpc.filters().insert_stream(insert_requests).await.unwrap();
    let mut answers = grpc.filters().contains_stream(lookup_requests).await.unwrap();
    let mut look_up = async |after_token| {
        lookups.send(ContainsStreamRequest { after_token, ..text("u", &["a"]).into() }).unwrap();
        let reply = next(&mut answers).await.unwrap().unwrap();
        (code(reply.error), reply.maybe_present)
    };

    inserts.send(InsertStreamRequest::from(text("u", &["a"]))).unwrap();
    let token = next(&mut acknowledgements).await.unwrap().unwrap().token;
    assert_eq!(look_up(Some(token)).await, (Code::Ok, vec![true]));
    assert_eq!(look_up(Some("junk".into())).await, (Code::InvalidArgument, vec![]));

    let too_early = InsertRequest { event_time: Some(Default::default()), ..ids([1]) };
    inserts.send(too_early.into()).unwrap();
    let error = next(&mut acknowledgements).await.unwrap().unwrap().error.unwrap();
    assert!(error.message.contains("event_time"), "{error:?}");

    grpc.drop_filter("f").await.unwrap();
    assert_eq!(look_up(None).await, (Code::NotFound, vec![]));
    grpc.create("f", spec(100)).await.unwrap();
    assert_eq!(look_up(None).await, (Code::Ok, vec![false]));
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_are_limited_and_give_their_place_back() {
    let (server, grpc) = serve(spec(100)).await;
    let mut held = Vec::new();
    for _ in 0..8 {
        let connection = Grpc::connect(&server).await;
        let opening = (0..512).map(async |_| {
            let (sender, requests) = open::<ContainsStreamRequest>();
            connection.filters().contains_stream(requests).await.map(|replies| (sender, replies))
        });
        held.extend(try_join_all(opening).await.unwrap());
    }
    let one_more = async || grpc.filters().insert_stream(stream::empty()).await;
    refused(one_more().await, Code::ResourceExhausted, &["4096"]);
    assert_eq!(grpc.contains(ids([1])).await.unwrap(), [false]);

    let open_streams =
        |count| (server.metric("bloomgate_open_streams") == Some(count)).then_some(());
    held.pop();
    wait_for("a stream to close", || open_streams(4095.0));
    one_more().await.unwrap();
    drop(held);
    wait_for("all streams to close", || open_streams(0.0));
}
