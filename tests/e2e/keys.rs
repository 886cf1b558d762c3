//! Contains, Insert and InsertMany.

use tonic::Code;

use crate::grpc::{ids, refused, serve, spec, text, to};
use crate::proto::{ContainsRequest, FilterSpec, InsertManyRequest, InsertRequest};

#[tokio::test]
async fn text_bytes_and_ids_are_the_same_keys() {
    let (_server, grpc) = serve(spec(100)).await;
    let raw = |items: &[&[u8]]| InsertRequest {
        raw_items: items.iter().map(|item| item.to_vec()).collect(),
        ..ids([])
    };
    grpc.insert(ids([123, u64::MAX])).await.unwrap();
    grpc.insert(text("", &["é", "45", "067", ""])).await.unwrap();
    grpc.insert(raw(&[b"89", b"\xff\0"])).await.unwrap();

    let spellings = text("", &["123", "18446744073709551615", "89", "", "0123"]);
    assert_eq!(grpc.contains(spellings).await.unwrap(), [true, true, true, true, false]);
    assert_eq!(grpc.contains(ids([45, 89, 67])).await.unwrap(), [true, true, false]);
    let bytes = raw(&["é".as_bytes(), b"123", b"\xff\0", b"\xff"]);
    assert_eq!(grpc.contains(bytes).await.unwrap(), [true, true, true, false]);
}

#[tokio::test]
async fn a_scope_is_not_a_prefix() {
    let (_server, grpc) = serve(spec(100)).await;
    grpc.insert(text("ab", &["c"])).await.unwrap();
    for (scope, item) in [("ab", "c"), ("a", "bc"), ("", "abc"), ("", "c"), ("c", "ab")] {
        assert_eq!(grpc.contains(text(scope, &[item])).await.unwrap(), [scope == "ab"]);
    }
}

#[tokio::test]
async fn an_insert_tells_what_was_there_before() {
    let (_server, grpc) = serve(spec(100)).await;
    assert_eq!(grpc.insert(ids([1, 2])).await.unwrap().maybe_present_before, [false, false]);
    assert_eq!(grpc.insert(ids([3, 2])).await.unwrap().maybe_present_before, [false, true]);
}

#[tokio::test]
async fn no_call_creates_a_filter_or_answers_for_a_missing_one() {
    let (_server, grpc) = serve(spec(100)).await;
    assert_eq!(grpc.contains(ids([])).await.unwrap(), [true; 0]);
    for batch in [to("F", ids([1])), to("F", ids([]))] {
        refused(grpc.insert(batch.clone()).await, Code::NotFound, &["\"F\""]);
        refused(grpc.contains(batch).await, Code::NotFound, &["\"F\""]);
    }
    refused(grpc.get("F").await, Code::NotFound, &["\"F\""]);
}

#[tokio::test]
async fn past_capacity_a_filter_keeps_every_key_and_reports_its_true_rate() {
    for no_grow in [false, true] {
        let spec = FilterSpec { false_positive_rate: None, no_grow, ..spec(10_000) };
        let (_server, grpc) = serve(spec).await;
        grpc.insert(ids(0..30_000)).await.unwrap();
        assert!(grpc.contains(ids(0..30_000)).await.unwrap() == [true; 30_000]);

        let answers = grpc.contains(ids(100_000..200_000)).await.unwrap();
        let measured = answers.iter().filter(|&&maybe| maybe).count() as f64 / 1e5;
        let stats = grpc.get("f").await.unwrap().stats.unwrap();
        assert_eq!((measured > 0.011, stats.growths == 0), (no_grow, no_grow), "{measured}");
        assert!((stats.estimated_false_positive_rate / measured - 1.0).abs() < 0.15, "{stats:?}");
    }
}

#[tokio::test]
async fn insert_many_goes_in_order_across_filters() {
    let (_server, grpc) = serve(spec(100)).await;
    grpc.create("g", spec(100)).await.unwrap();
    let batches = vec![ids([1]), to("g", ids([1])), ids([2, 1]), ids([])];
    let response = grpc.filters().insert_many(InsertManyRequest { batches }).await.unwrap();
    let before: Vec<_> =
        response.into_inner().replies.into_iter().map(|reply| reply.maybe_present_before).collect();
    assert_eq!(before, [vec![false], vec![false], vec![false, true], vec![]]);
    assert_eq!(grpc.contains(to("g", ids([1, 2]))).await.unwrap(), [true, false]);
}

#[tokio::test]
async fn one_bad_batch_fails_insert_many_and_changes_nothing() {
    let (_server, grpc) = serve(spec(100)).await;
    for (bad, code) in [
        (to("missing", ids([9])), Code::NotFound),
        (text("", &[&"x".repeat(8193)]), Code::InvalidArgument),
        (InsertRequest { event_time: Some(Default::default()), ..ids([9]) }, Code::InvalidArgument),
    ] {
        let request = InsertManyRequest { batches: vec![ids([1]), bad, ids([2])] };
        refused(grpc.filters().insert_many(request).await, code, &["batches[1]"]);
        assert_eq!(grpc.contains(ids([1, 2, 9])).await.unwrap(), [false; 3]);
    }
}

#[tokio::test]
async fn a_token_is_honoured_only_by_a_server_that_has_the_insert() {
    let (_server, grpc) = serve(spec(100)).await;
    let (_other_server, other) = serve(spec(100)).await;
    let token = grpc.insert(ids([1])).await.unwrap().token;
    // Being further along in its own history must not pass for having the insert.
    for id in 2..10 {
        other.insert(ids([id])).await.unwrap();
    }
    let after =
        |token: &str| ContainsRequest { after_token: Some(token.into()), ..ids([1]).into() };
    for token in [token.as_str(), ""] {
        let response = grpc.filters().contains(after(token)).await.unwrap();
        assert_eq!(response.get_ref().maybe_present, [true]);
    }
    refused(other.filters().contains(after(&token)).await, Code::Unavailable, &["after_token"]);
    refused(grpc.filters().contains(after("junk")).await, Code::InvalidArgument, &["after_token"]);
}
