//! InsertNew: of all callers and all copies, one is told that a key is new.

use bloomgate::client::{Client, ErrorKind};
use bloomgate::filter::Layout;
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::disk::Folder;
use crate::removals::calls::SCOPES;
use crate::removals::{HOUR, LAYOUTS, ago, connect, fails, held, ids, serve, windowed};
use crate::support::Server;

const CALLERS: usize = 4;
const ROUNDS: u64 = 15;
const KEYS_PER_ROUND: u64 = 100;

/// Has all callers send the same keys at once, each key twice. The filter grows on the way.
pub(crate) async fn check_races(clients: &[Client], name: &'static str, layout: Layout) {
    clients[0].create(name, &windowed(1_000, layout)).await.unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    // The second pass has removed keys and forgotten scopes, which are all new again.
    for _ in 0..2 {
        for (round, scope) in (0..ROUNDS).zip(SCOPES.into_iter().cycle()) {
            let keys = ids(round * KEYS_PER_ROUND..(round + 1) * KEYS_PER_ROUND);
            let mut callers = JoinSet::new();
            for client in clients.iter().cycle().take(CALLERS) {
                let (client, mut items) = (client.clone(), keys.repeat(2));
                random.shuffle(&mut items);
                callers.spawn(async move {
                    let is_new = client.insert_new(name, scope, &items).await.unwrap().is_new;
                    assert_eq!(is_new.len(), items.len());
                    Vec::from_iter(items.into_iter().zip(is_new).filter(|it| it.1).map(|it| it.0))
                });
            }
            let mut told_new = callers.join_all().await.concat();
            told_new.sort_unstable();
            assert_eq!(told_new, keys, "{layout:?}, round {round}");
        }
        clients[0].remove(name, "", &ids(0..ROUNDS * KEYS_PER_ROUND), None).await.unwrap();
        clients[0].forget(name, &SCOPES[1..], None).await.unwrap();
    }
}

/// One caller after another. They may be of different replicas, and use no tokens.
pub(crate) async fn check_turns([one, other]: [&Client; 2], name: &str, layout: Layout) {
    one.create(name, &windowed(1_000, layout)).await.unwrap();
    for scope in SCOPES {
        one.insert(name, scope, &["a"]).await.unwrap();
        let reply = other.insert_new(name, scope, &["a", "b", "7", "b"]).await.unwrap();
        assert_eq!(reply.is_new, [false, true, true, false]);
        let answers = one.contains_after(name, scope, &["b", "c"], &reply.token).await;
        assert_eq!(answers.unwrap(), [true, false]);
        assert_eq!(one.insert_new(name, scope, &ids(6..8)).await.unwrap().is_new, [true, false]);

        one.remove(name, scope, &["a", "b"], None).await.unwrap();
        let stale = other.insert_new_at(name, scope, &["a", "c", "b", "c"], ago(HOUR)).await;
        let stale = stale.unwrap();
        assert_eq!((stale.is_new, stale.skipped_removed), (vec![false, true, false, false], 2));
        let expired = other.insert_new_at(name, scope, &["d", "e"], ago(48 * HOUR)).await.unwrap();
        assert_eq!((expired.is_new, expired.skipped_expired), (vec![false; 2], 2));
        let again = other.insert_new(name, scope, &["a", "a", "c", "d"]).await.unwrap();
        assert_eq!(again.is_new, [true, false, false, true]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_callers_are_told_once_that_a_key_is_new() {
    let folder = Folder::new();
    for (server, layout) in [Server::in_memory(), serve(&folder, "")].iter().zip(LAYOUTS) {
        check_races(&[connect(server).await, connect(server).await], "f", layout).await;
    }
}

#[tokio::test]
async fn a_removed_key_is_new_again_and_a_skipped_one_is_not() {
    for layout in LAYOUTS {
        let server = Server::in_memory();
        check_turns([&connect(&server).await; 2], "f", layout).await;
    }
}

#[tokio::test]
async fn copies_in_different_requests_count_once_and_no_key_is_new_after_a_kill() {
    let folder = Folder::new();
    let mut server = serve(&folder, "");
    let (client, items) = (connect(&server).await, ids(0..12_000).repeat(2));
    client.create("f", &windowed(50_000, Layout::Bloom)).await.unwrap();
    let is_new = client.insert_new("f", "", &items).await.unwrap().is_new;
    assert!(is_new == [[true; 12_000], [false; 12_000]].concat());

    server.stop(Signal::KILL);
    let server = serve(&folder, "");
    let client = connect(&server).await;
    assert!(held(&client, "f", "", 0..13_000).await == ids(0..12_000));
    assert!(!client.insert_new("f", "", &items).await.unwrap().is_new.contains(&true));
}

#[tokio::test]
async fn the_client_does_not_repeat_it_as_it_does_a_lookup() {
    let folder = Folder::new();
    let unbuilt = "[filters.f]\ncapacity = 100\nsource.path = 'none'\nrebuild.source_lag = '0s'";
    folder.write("c.toml", unbuilt);
    let server = serve(&folder, "--config c.toml");
    let client = Client::builder(&server.address).retries(2).connect().await.unwrap();
    fails(client.insert_new("f", "", &["a"]).await, ErrorKind::Unavailable, &["first build"]);
    fails(client.contains("f", "", &["a"]).await, ErrorKind::Unavailable, &["first build"]);
    let calls = ["InsertNew", "Contains"].map(|method| {
        server
            .metric(&format!(r#"bloomgate_requests_total{{method="{method}",code="UNAVAILABLE"}}"#))
    });
    assert_eq!(calls, [Some(1.0), Some(3.0)]);
}
