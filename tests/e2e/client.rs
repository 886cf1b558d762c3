//! The Rust client against the binary, and the server as a library value.

mod stock;

use std::time::{Duration, SystemTime};

use bloomgate::client::{Batch, Client, ErrorKind};
use bloomgate::filter::Spec;
use bloomgate::server::{self, Config};

use crate::support::{Server, http_get};

fn spec() -> Spec {
    Spec::new(300_000).with_false_positive_rate(1e-9).with_seed(7)
}

async fn serve(spec: &Spec) -> (Server, Client) {
    let server = Server::in_memory();
    let client = Client::connect(&server.address).await.unwrap();
    client.create("f", spec).await.unwrap();
    (server, client)
}

/// More bytes in all than one message may have.
fn long_items() -> Vec<String> {
    (0..1_500).map(|nth| format!("{nth:08192}")).collect()
}

#[tokio::test]
async fn more_items_than_a_batch_holds_are_split_and_keep_their_order() {
    let (_server, client) = serve(&spec()).await;
    let mut random = fastrand::Rng::with_seed(1);
    let all: Vec<u64> = (0..250_001).collect();
    let chosen: Vec<bool> = all.iter().map(|_| random.bool()).collect();
    let some: Vec<u64> = all.iter().copied().filter(|&id| chosen[id as usize]).collect();

    let token = client.insert("f", "u", &some).await.unwrap().token;
    assert!(client.contains_after("f", "u", &all, &token).await.unwrap() == chosen);
    assert!(client.insert("f", "u", &all).await.unwrap().maybe_present_before == chosen);
}

#[tokio::test]
async fn more_bytes_than_a_message_holds_are_split() {
    let (_server, client) = serve(&spec()).await;
    let items = long_items();
    client.insert("f", "", &items[..1_200]).await.unwrap();
    let expected: Vec<_> = (0..items.len()).map(|nth| nth < 1_200).collect();
    assert_eq!(client.contains("f", "", &items).await.unwrap(), expected);
}

#[tokio::test]
async fn insert_many_splits_by_batches_items_and_bytes() {
    let (_server, client) = serve(&spec().with_retention(Duration::from_secs(3_600))).await;
    let (long, many): (_, Vec<_>) = (long_items(), (0..100_001).map(|id| id.to_string()).collect());
    let mut batches: Vec<_> =
        many[..10_001].iter().map(|user| (user.as_str(), &many[..1])).collect();
    batches.extend(long.iter().map(|scope| (scope.as_str(), &many[..2])));
    batches.extend([("many", &many[..]), ("none", &[]), ("long", &long[..])]);

    let mut requests: Vec<_> =
        batches.iter().map(|(scope, items)| Batch::new(scope, items)).collect();
    requests.push(Batch::new("old", &many).at(SystemTime::now() - Duration::from_secs(86_400)));
    let mut replies = client.insert_many("f", &requests).await.unwrap();
    assert_eq!(replies.pop().unwrap().skipped_expired, many.len() as u64);
    assert_eq!(replies.len(), batches.len());
    for ((_, items), reply) in batches.iter().zip(replies) {
        assert!(reply.maybe_present_before == vec![false; items.len()]);
    }
    for (scope, items) in batches.iter().step_by(250).chain(&batches[batches.len() - 3..]) {
        assert!(client.contains("f", scope, items).await.unwrap() == vec![true; items.len()]);
    }
}

#[tokio::test]
async fn a_bad_item_late_in_a_long_list_changes_nothing() {
    let (_server, client) = serve(&spec()).await;
    let mut items = vec!["a".to_owned(); 30_000];
    items.push("x".repeat(8_193));
    let error = client.insert("f", "", &items).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidArgument);
    assert!(error.to_string().contains("items[30000]"), "{error}");
    assert_eq!(client.contains("f", "", &["a"]).await.unwrap(), [false]);
}

#[tokio::test]
async fn errors_keep_their_kinds() {
    let (mut server, client) = serve(&spec()).await;
    assert_eq!(client.contains::<u64>("g", "", &[]).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(
        client.create("f", &Spec::new(1)).await.unwrap_err().kind(),
        ErrorKind::AlreadyExists
    );
    server.stop(rustix::process::Signal::KILL);
    assert_eq!(client.contains("f", "", &["a"]).await.unwrap_err().kind(), ErrorKind::Unreachable);
}

#[tokio::test]
async fn a_listing_spans_pages() {
    let (_server, client) = serve(&spec()).await;
    for nth in 0..1_000 {
        client.create(&format!("a{nth}"), &Spec::new(1)).await.unwrap();
    }
    let filters = client.list().await.unwrap();
    assert_eq!((filters.len(), &filters[1_000].spec), (1_001, &Some(spec())));
}

#[tokio::test(flavor = "multi_thread")]
async fn library_servers_share_nothing_and_free_their_ports() {
    let first = server::Server::start(Config::ephemeral()).await.unwrap();
    let second = server::Server::start(Config::ephemeral()).await.unwrap();
    let connect =
        async |server: &server::Server| Client::connect(&server.address().to_string()).await;
    connect(&first).await.unwrap().create("f", &spec()).await.unwrap();
    assert_eq!(connect(&second).await.unwrap().list().await.unwrap(), []);
    assert_eq!(http_get(&first.admin_address().to_string(), "/readyz").0, 200);

    let mut same = Config::ephemeral();
    (same.listen, same.admin_listen) = (first.address(), first.admin_address());
    assert!(matches!(server::Server::start(same.clone()).await, Err(server::Error::Listen { .. })));
    first.shutdown().await.unwrap();
    second.shutdown().await.unwrap();
    // A child that another test is spawning holds copies of the sockets until its `exec`.
    for address in [same.listen, same.admin_listen] {
        crate::support::wait_for("a free port", || std::net::TcpListener::bind(address).ok());
    }
}
