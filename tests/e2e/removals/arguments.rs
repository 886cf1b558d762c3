//! Removals that are refused, and so change nothing.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bloomgate::limits::{BATCH_KEYS_MAX, KEY_BYTES_MAX};
use tonic::Code;

use super::calls::SCOPES;
use super::{HOUR, connect, held, ids, rows, strict};
use crate::grpc::{Grpc, refused};
use crate::proto::{ForgetRequest, RemoveRequest, Rows};
use crate::support::Server;

const INVALID: Code = Code::InvalidArgument;

/// Each request also names keys that are there, in every partition.
pub(crate) async fn check_refusals(server: &Server) {
    let (client, grpc) = (connect(server).await, Grpc::connect(server).await);
    client.create("f", &strict(1_000)).await.unwrap();
    client.insert_rows("f", rows(&SCOPES, 0..20, None)).await.unwrap();
    let long = "x".repeat(KEY_BYTES_MAX + 1);

    let remove = async |change: &dyn Fn(&mut RemoveRequest)| {
        let items = (0..20).map(|id| id.to_string()).collect();
        let mut request = RemoveRequest { filter: "f".into(), items, ..Default::default() };
        change(&mut request);
        grpc.filters().remove(request).await
    };
    let row = |length| Rows {
        keys: b"user-01".to_vec(),
        scope_lengths: vec![6],
        item_lengths: vec![length],
        ..Default::default()
    };
    refused(remove(&|it| it.filter = "g".into()).await, Code::NotFound, &["g"]);
    refused(remove(&|it| it.filter.clear()).await, INVALID, &["name"]);
    refused(remove(&|it| it.ids = vec![1]).await, INVALID, &["items", "ids"]);
    refused(remove(&|it| it.rows = Some(row(1))).await, INVALID, &["items", "rows"]);
    refused(remove(&|it| it.items.push(long.clone())).await, INVALID, &["item", "8192"]);
    refused(remove(&|it| it.scope = long.clone()).await, INVALID, &["scope", "8192"]);
    let too_many = remove(&|it| it.items.resize(BATCH_KEYS_MAX + 1, "1".into())).await;
    refused(too_many, INVALID, &["items", "100000"]);
    let scoped =
        remove(&|it| (it.items, it.scope, it.rows) = (vec![], "u".into(), Some(row(1)))).await;
    refused(scoped, INVALID, &["scope"]);
    refused(remove(&|it| (it.items, it.rows) = (vec![], Some(row(2)))).await, INVALID, &["keys"]);

    let forget = async |change: &dyn Fn(&mut ForgetRequest)| {
        let scopes = SCOPES[1..].iter().map(|&scope| scope.into()).collect();
        let mut request = ForgetRequest { filter: "f".into(), scopes, ..Default::default() };
        change(&mut request);
        grpc.filters().forget(request).await
    };
    refused(forget(&|it| it.filter = "g".into()).await, Code::NotFound, &["g"]);
    refused(forget(&|it| it.scopes.clear()).await, INVALID, &["scope", "empty"]);
    refused(forget(&|it| it.scopes.push(String::new())).await, INVALID, &["scope", "empty"]);
    refused(forget(&|it| it.raw_scopes.push(vec![])).await, INVALID, &["scope", "empty"]);
    refused(forget(&|it| it.scope = long.clone()).await, INVALID, &["scope", "8192"]);
    let too_many = forget(&|it| it.scopes.resize(BATCH_KEYS_MAX + 1, "u".into())).await;
    refused(too_many, INVALID, &["scopes", "100000"]);

    let not_a_time = prost_types::Timestamp { seconds: i64::MAX, nanos: -1 };
    for time in [UNIX_EPOCH.into(), (SystemTime::now() + HOUR).into(), not_a_time] {
        refused(remove(&|it| it.cut_off = Some(time)).await, INVALID, &["cut_off"]);
        refused(forget(&|it| it.cut_off = Some(time)).await, INVALID, &["cut_off"]);
    }
    remove(&|it| it.items.clear()).await.unwrap();
    for scope in SCOPES {
        assert_eq!(held(&client, "f", scope, 0..99).await, ids(0..20));
    }
    assert_eq!(client.info("f").await.unwrap().stats.unwrap().removal_bytes, 0);

    // The three fields of scopes add up.
    let all = |it: &mut ForgetRequest| {
        (it.scope, it.raw_scopes) = (it.scopes.remove(0), vec![vec![0xff]]);
    };
    forget(&all).await.unwrap();
    assert_eq!(client.info("f").await.unwrap().stats.unwrap().forgotten_scopes, 3);
}

#[tokio::test]
async fn a_bad_argument_is_named_and_changes_nothing() {
    check_refusals(&Server::in_memory()).await;
}

#[tokio::test]
async fn a_cut_off_a_little_ahead_counts_as_the_present() {
    let server = Server::in_memory();
    let (client, ahead) = (connect(&server).await, SystemTime::now() + Duration::from_secs(59));
    client.create("f", &strict(100)).await.unwrap();
    client.remove("f", "", &["a"], Some(ahead)).await.unwrap();
    let cut_off = client.explain("f", "", "a").await.unwrap().cut_off.unwrap();
    assert!(cut_off <= SystemTime::now());
}
