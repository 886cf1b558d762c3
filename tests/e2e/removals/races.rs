//! Inserts that race removals of the same keys. Either may win, but then for good.

use bloomgate::client::Client;
use rustix::process::Signal;
use tokio::task::JoinSet;

use super::{LAYOUTS, connect, held, ids, rows, serve, windowed};
use crate::disk::Folder;

const ROUNDS: u64 = 60;
const ITEMS: u64 = 40;

fn scope(round: u64) -> String {
    format!("user-{round}")
}

/// Each round has a scope of its own, so that no later call covers up how its race ended.
pub(crate) async fn race(clients: &[Client], name: &'static str) {
    let mut random = fastrand::Rng::with_seed(1);
    clients[0].insert(name, "bystander", &ids(0..ITEMS)).await.unwrap();
    for round in 0..ROUNDS {
        let (mut calls, mut tasks) = ([0, 1, 2, 3, 4, 5], JoinSet::new());
        random.shuffle(&mut calls);
        for call in calls {
            let (client, scope) = (random.choice(clients).unwrap().clone(), scope(round));
            let first = random.u64(..ITEMS / 2);
            let range = first..first + ITEMS / 2;
            tasks.spawn(async move {
                let items = ids(range.clone());
                match call {
                    0 => client.insert(name, &scope, &items).await.map(drop),
                    1 => client.insert_rows(name, rows(&[&scope], range, None)).await.map(drop),
                    2 => client.insert_new(name, &scope, &items).await.map(drop),
                    3 if round % 2 == 0 => client.forget(name, &[scope], None).await.map(drop),
                    4 if round == ROUNDS / 2 => client.snapshot().await.map(drop),
                    _ => client.remove(name, &scope, &items, None).await.map(drop),
                }
            });
        }
        tasks.join_all().await.into_iter().for_each(Result::unwrap);
    }
}

/// The answers for all the keys that raced.
pub(crate) async fn outcome(client: &Client, name: &str) -> Vec<bool> {
    assert_eq!(held(client, name, "bystander", 0..2 * ITEMS).await, ids(0..ITEMS));
    let scopes: Vec<_> = (0..ROUNDS).map(scope).collect();
    let scopes: Vec<_> = scopes.iter().map(String::as_str).collect();
    let answers = client.contains_rows(name, rows(&scopes, 0..ITEMS, None)).await.unwrap();
    assert!(answers.contains(&true) && answers.contains(&false));
    answers
}

#[tokio::test(flavor = "multi_thread")]
async fn races_end_the_same_way_after_a_kill() {
    for layout in LAYOUTS {
        let folder = Folder::new();
        let mut server = serve(&folder, "");
        let clients = [connect(&server).await, connect(&server).await, connect(&server).await];
        clients[0].create("f", &windowed(20_000, layout)).await.unwrap();
        race(&clients, "f").await;
        let before = outcome(&clients[0], "f").await;
        // The first start replays the log, and the last reads only a snapshot.
        for signal in [Signal::KILL, Signal::TERM] {
            server.stop(signal);
            server = serve(&folder, "");
            assert!(outcome(&connect(&server).await, "f").await == before, "{layout:?}");
        }
    }
}
