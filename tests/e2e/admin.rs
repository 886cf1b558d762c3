//! AdminService.

use std::cell::Cell;

use tonic::Code;

use crate::grpc::{Grpc, ids, refused, seconds, serve, spec, to};
use crate::proto::{
    ClearFilterRequest, CreateFilterRequest, FilterSpec, FilterState, Layout, ListFiltersRequest,
    UpdateFilterRequest,
};
use crate::support::Server;

const INVALID: Code = Code::InvalidArgument;

fn update() -> UpdateFilterRequest {
    UpdateFilterRequest { name: "f".into(), ..Default::default() }
}

#[tokio::test]
async fn create_fills_in_the_defaults() {
    let asked = FilterSpec { capacity: 1_000, retention: seconds(3_600), ..Default::default() };
    let (_server, grpc) = serve(asked).await;
    let info = grpc.get("f").await.unwrap();
    assert_eq!(info.state(), FilterState::Ready);
    let (spec, stats) = (info.spec.unwrap(), info.stats.unwrap());
    assert_eq!((spec.false_positive_rate, spec.rotate_every), (Some(0.01), seconds(900)));
    assert_eq!(stats.next_rotation.unwrap().seconds % 900, 0);
    assert!(stats.reserved_bytes > stats.memory_bytes);

    let other = grpc.create("g", asked).await.unwrap().filter.unwrap();
    assert_ne!(other.spec.unwrap().seed, spec.seed);
}

#[tokio::test]
async fn create_is_idempotent_and_names_a_difference() {
    let first = FilterSpec { shards: Some(2), ..spec(1_000) };
    let (_server, grpc) = serve(first).await;
    grpc.insert(ids([1])).await.unwrap();
    for same in [first, FilterSpec { seed: None, shards: None, ..first }] {
        assert!(!grpc.create("f", same).await.unwrap().created);
    }
    for (other, field) in [
        (FilterSpec { capacity: 1_001, ..first }, "capacity"),
        (FilterSpec { false_positive_rate: None, ..first }, "false_positive_rate"),
        (FilterSpec { retention: seconds(60), ..first }, "retention"),
        (FilterSpec { no_grow: true, ..first }, "no_grow"),
        (FilterSpec { shards: Some(3), ..first }, "shards"),
        (FilterSpec { seed: Some(8), ..first }, "seed"),
    ] {
        refused(grpc.create("f", other).await, Code::AlreadyExists, &[field]);
    }
    assert_eq!(grpc.contains(ids([1])).await.unwrap(), [true]);
}

#[tokio::test]
async fn a_bad_spec_is_refused_with_its_field_and_limit() {
    let (_server, grpc) = serve(spec(1)).await;
    let rate = |rate| FilterSpec { false_positive_rate: Some(rate), ..spec(1_000) };
    let window = |retention, rotate_every| FilterSpec { retention, rotate_every, ..spec(1_000) };
    let in_bloom = |spec| FilterSpec { layout: Layout::Bloom.into(), ..spec };
    let odd = |seconds, nanos| Some(prost_types::Duration { seconds, nanos });
    for (spec, parts) in [
        (spec(0), ["capacity is 0", "1000000000000"]),
        (spec(u64::MAX), ["capacity is 18446744073709551615", "1000000000000"]),
        (rate(0.0), ["false_positive_rate is 0", "1e-12"]),
        (rate(1.0), ["false_positive_rate is 1", "0.5"]),
        (rate(f64::NAN), ["false_positive_rate is NaN", "0.5"]),
        (FilterSpec { capacity: 1 << 30, ..rate(1e-12) }, ["false_positive_rate", "64-bit"]),
        (FilterSpec { shards: Some(0), ..spec(1) }, ["shards is 0", "1024"]),
        (FilterSpec { shards: Some(1_025), ..spec(1) }, ["shards is 1025", "1024"]),
        (window(seconds(0), None), ["retention", "1s"]),
        (window(odd(-5, 0), None), ["retention", "positive"]),
        (window(odd(i64::MAX, 0), None), ["retention", "36500d"]),
        (window(odd(5, 1), None), ["retention", "milliseconds"]),
        (window(None, seconds(60)), ["rotate_every", "no retention"]),
        (window(seconds(60), seconds(61)), ["rotate_every is 61s", "1m"]),
        (window(seconds(4_095), seconds(1)), ["4096 generations", "4095"]),
        (in_bloom(window(seconds(64), seconds(1))), ["65 generations", "64"]),
    ] {
        refused(grpc.create("g", spec).await, INVALID, &parts);
    }
    let request = CreateFilterRequest { name: "g".into(), spec: None };
    refused(grpc.admin().create_filter(request).await, INVALID, &["spec"]);
    assert!(grpc.create("g", window(seconds(63), seconds(1))).await.unwrap().created);
}

#[tokio::test]
async fn names_are_plain_and_short() {
    let (_server, grpc) = serve(spec(1)).await;
    for name in ["", "-a", "..", "a/b", "a b", "a\n", "é", &"n".repeat(129)] {
        refused(grpc.create(name, spec(1)).await, INVALID, &["name"]);
    }
    for name in ["F", "0a_-.:", &"n".repeat(128)] {
        assert!(grpc.create(name, spec(1)).await.unwrap().created);
    }
}

#[tokio::test]
async fn a_listing_is_paged_in_byte_order_while_filters_come_and_go() {
    let (_server, grpc) = serve(spec(1)).await;
    let mut names: Vec<_> = (0..1_050).map(|nth| format!("N{nth}")).collect();
    for name in &names {
        grpc.create(name, spec(1)).await.unwrap();
    }
    names.push("f".into());
    names.sort();
    let page = async |page_size, page_token: &str| {
        let request = ListFiltersRequest { page_size, page_token: page_token.into() };
        grpc.admin().list_filters(request).await.map(tonic::Response::into_inner)
    };
    assert_eq!(page(0, "").await.unwrap().filters.len(), 100);
    assert_eq!(page(u32::MAX, "").await.unwrap().filters.len(), 1_000);
    refused(page(1, "not a token").await, INVALID, &["page_token"]);

    let (mut listed, mut token) = (Vec::new(), String::new());
    while listed.is_empty() || !token.is_empty() {
        let page = page(400, &token).await.unwrap();
        for info in page.filters {
            let stats = info.stats.unwrap();
            assert_eq!((stats.segment_count, stats.segments.len()), (1, 0));
            listed.push(info.name);
        }
        grpc.drop_filter(listed.last().unwrap()).await.unwrap();
        token = page.next_page_token;
    }
    assert_eq!(listed, names);
}

#[tokio::test]
async fn update_changes_only_what_is_set() {
    for layout in [Layout::Bloom, Layout::Slots] {
        update_in(layout).await;
    }
}

async fn update_in(layout: Layout) {
    let (retention, rotate_every, layout) = (seconds(7_200), seconds(600), layout.into());
    let first = FilterSpec { retention, rotate_every, layout, ..spec(1_000) };
    let (_server, grpc) = serve(first).await;
    grpc.insert(ids([1])).await.unwrap();
    let apply = async |request| {
        let response = grpc.admin().update_filter(request).await?;
        Ok(response.into_inner().filter.unwrap().spec.unwrap())
    };
    assert_eq!(apply(update()).await.unwrap(), first);
    let request = UpdateFilterRequest { no_grow: Some(true), shards: Some(2), ..update() };
    let second = FilterSpec { no_grow: true, shards: Some(2), ..first };
    assert_eq!(apply(request).await.unwrap(), second);

    for retention in [seconds(7_201), seconds(599)] {
        let request = UpdateFilterRequest { retention, no_grow: Some(false), ..update() };
        refused(apply(request).await, INVALID, &[]);
    }
    refused(apply(UpdateFilterRequest { shards: Some(0), ..update() }).await, INVALID, &["shards"]);
    refused(apply(UpdateFilterRequest { name: "g".into(), ..update() }).await, Code::NotFound, &[]);
    assert_eq!(grpc.get("f").await.unwrap().spec, Some(second));
    assert_eq!(grpc.contains(ids([1])).await.unwrap(), [true]);
}

#[tokio::test]
async fn the_budget_refuses_a_filter_until_another_is_dropped() {
    let server = Server::start(&["--in-memory", "--max-memory", "1MiB"]);
    let grpc = Grpc::connect(&server).await;
    let most_of_it = spec(120_000);
    grpc.create("f", most_of_it).await.unwrap();
    refused(grpc.create("g", most_of_it).await, Code::ResourceExhausted, &["budget", "1048576"]);
    refused(grpc.get("g").await, Code::NotFound, &[]);

    // With no room to grow, the filter still takes keys and admits to a worse rate.
    for start in [0, 100_000, 200_000] {
        grpc.insert(ids(start..start + 100_000)).await.unwrap();
    }
    assert!(!grpc.contains(ids(200_000..300_000)).await.unwrap().contains(&false));
    let stats = grpc.get("f").await.unwrap().stats.unwrap();
    assert!(stats.memory_bytes <= 1 << 20 && stats.estimated_false_positive_rate > 1e-9);

    grpc.drop_filter("f").await.unwrap();
    refused(grpc.drop_filter("f").await, Code::NotFound, &["\"f\""]);
    assert!(grpc.create("g", most_of_it).await.unwrap().created);
    assert_eq!(grpc.contains(to("g", ids([1]))).await.unwrap(), [false]);
}

#[tokio::test]
async fn a_filter_answers_throughout_a_clear() {
    let (server, grpc) = serve(spec(10_000)).await;
    let clear = async |name: &str| {
        grpc.admin().clear_filter(ClearFilterRequest { name: name.into() }).await
    };
    let (reader, done) = (Grpc::connect(&server).await, Cell::new(false));
    let clearing = async {
        for _ in 0..100 {
            grpc.insert(ids(0..100)).await.unwrap();
            assert_eq!(grpc.contains(ids(0..100)).await.unwrap(), [true; 100]);
            clear("f").await.unwrap();
            assert_eq!(grpc.contains(ids(0..100)).await.unwrap(), [false; 100]);
        }
        done.set(true);
    };
    let reading = async || {
        while !done.get() {
            assert_eq!(reader.contains(ids(0..100)).await.unwrap().len(), 100);
        }
    };
    tokio::join!(clearing, reading(), reading());
    refused(clear("g").await, Code::NotFound, &["\"g\""]);
}
