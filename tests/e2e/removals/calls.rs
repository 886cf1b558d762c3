//! What Remove and Forget do to keys, and what they leave alone.

use bloomgate::client::{Batch, Client};
use bloomgate::filter::{Layout, Spec};
use rustix::process::Signal;

use super::{HOUR, LAYOUTS, ago, connect, held, ids, rows, serve, windowed};
use crate::disk::Folder;
use crate::support::Server;

/// Of two partitions, each has one of these scopes, and some of the keys that have none.
pub(crate) const SCOPES: [&str; 3] = ["", "user-0", "user-1"];

pub(crate) async fn check_remove(client: &Client, name: &str, layout: Layout) {
    client.create(name, &windowed(5_000, layout)).await.unwrap();
    client.insert_rows(name, rows(&SCOPES, 0..50, None)).await.unwrap();
    let (cut_off, later) = (ago(2 * HOUR), ago(HOUR));
    for scope in SCOPES {
        assert_eq!(held(client, name, scope, 0..99).await, ids(0..50));
        // An id, its text and its bytes are one key. The cut-off does not limit what is hidden.
        client.remove(name, scope, &ids(0..8), Some(cut_off)).await.unwrap();
        client.remove(name, scope, &["8", "010"], Some(cut_off)).await.unwrap();
        let removed = client.remove(name, scope, &[b"9"], Some(cut_off)).await.unwrap();
        assert_eq!(removed.erasure, None);
        let answers = client.contains_after(name, scope, &["9", "10"], &removed.token).await;
        assert_eq!(answers.unwrap(), [false, true]);

        // A cut-off never moves back.
        client.remove(name, scope, &ids(0..10), Some(cut_off - HOUR)).await.unwrap();
        let reply = client.insert_at(name, scope, &ids(5..15), cut_off).await.unwrap();
        assert_eq!((reply.skipped_removed, reply.skipped_expired), (5, 0));
        assert_eq!(held(client, name, scope, 0..99).await, ids(10..50));

        let (timed, untimed) = (ids(6..8), ids(8..11));
        let batches = [Batch::new(scope, &timed).at(later), Batch::new(scope, &untimed)];
        let replies = client.insert_many(name, &batches).await.unwrap();
        assert_eq!(replies[1].maybe_present_before, [false, false, true]);
        assert_eq!(held(client, name, scope, 0..99).await, ids(6..50));
    }
    client.remove_rows(name, rows(&SCOPES, 40..50, None), None).await.unwrap();
    assert_eq!(client.info(name).await.unwrap().stats.unwrap().removed_keys, 3 * 17);
    let reply = client.insert_rows(name, rows(&SCOPES, 35..45, Some(later))).await.unwrap();
    assert_eq!((reply.inserted, reply.skipped_removed, reply.revived), (15, 15, 0));
    let reply = client.insert_rows(name, rows(&SCOPES, 38..42, None)).await.unwrap();
    assert_eq!((reply.inserted, reply.skipped_removed, reply.revived), (12, 0, 6));
    for scope in SCOPES {
        assert_eq!(held(client, name, scope, 0..99).await, ids(6..42));
    }
}

pub(crate) async fn check_forget(client: &Client, name: &str, layout: Layout) {
    client.create(name, &windowed(5_000, layout)).await.unwrap();
    let (users, others) = (&SCOPES[1..], ["", "user-", "user-00"]);
    client.insert_rows(name, rows(&[users, &others].concat(), 0..50, None)).await.unwrap();
    // A repeat also hides what came in between.
    for _ in 0..2 {
        let forgotten = client.forget(name, users, None).await.unwrap();
        assert_eq!(forgotten.erasure, client.info(name).await.unwrap().erasure);
        let answers = client.contains_rows_after(name, rows(users, 0..99, None), &forgotten.token);
        assert_eq!(answers.await.unwrap(), [false; 198]);
        for user in users {
            let stale = client.insert_at(name, user, &ids(0..60), ago(HOUR)).await.unwrap();
            assert_eq!(stale.skipped_removed, 60);
            let fresh = client.insert(name, user, &ids(45..55)).await.unwrap();
            assert_eq!(fresh.maybe_present_before, [false; 10]);
            assert_eq!(held(client, name, user, 0..99).await, ids(45..55));
        }
    }
    for scope in others {
        assert_eq!(held(client, name, scope, 0..99).await, ids(0..50));
    }
    assert_eq!(client.info(name).await.unwrap().stats.unwrap().forgotten_scopes, 2);

    // A clear takes the cut-offs with it.
    assert_eq!(client.clear(name).await.unwrap().stats.unwrap().removal_bytes, 0);
    client.insert_at(name, users[0], &ids(0..5), ago(HOUR)).await.unwrap();
    assert_eq!(held(client, name, users[0], 0..99).await, ids(0..5));
}

/// Forgets one of two users who fill a filter. Returns those of her keys that still answer "maybe".
pub(crate) async fn forget_half(client: &Client, name: &str, layout: Layout) -> Vec<u64> {
    const KEYS: u64 = 10_000;
    let spec = Spec::new(2 * KEYS).with_false_positive_rate(0.05).with_seed(7);
    // Only slots need a window. Without one, all the rate goes to the one generation in use.
    let spec = if layout == Layout::Slots { spec.with_retention(24 * HOUR) } else { spec };
    client.create(name, &spec.with_layout(layout)).await.unwrap();
    client.insert_rows(name, rows(&["ann", "bob"], 0..KEYS, None)).await.unwrap();
    client.forget(name, &["ann"], None).await.unwrap();
    assert!(held(client, name, "bob", 0..KEYS).await == ids(0..KEYS));

    let left = held(client, name, "ann", 0..KEYS).await;
    let strangers = held(client, name, "cat", 0..KEYS).await.len();
    // The salt is random, so this allows six standard deviations.
    let allowed = 6.0 * ((left.len() + strangers) as f64).sqrt();
    assert!(left.len().abs_diff(strangers) as f64 <= allowed, "{} and {strangers}", left.len());
    assert!(left.len() < 650, "{}", left.len());
    left
}

#[tokio::test]
async fn a_removed_key_is_absent_until_an_insert_after_its_cut_off() {
    for layout in LAYOUTS {
        let server = Server::in_memory();
        check_remove(&connect(&server).await, "f", layout).await;
    }
}

#[tokio::test]
async fn a_forgotten_scope_starts_afresh() {
    for layout in LAYOUTS {
        let server = Server::in_memory();
        check_forget(&connect(&server).await, "f", layout).await;
    }
}

#[tokio::test]
async fn a_forgotten_scope_matches_by_chance_and_the_same_after_a_kill() {
    for layout in LAYOUTS {
        let folder = Folder::new();
        let mut server = serve(&folder, "");
        let left = forget_half(&connect(&server).await, "f", layout).await;
        server.stop(Signal::KILL);
        let server = serve(&folder, "");
        assert_eq!(held(&connect(&server).await, "f", "ann", 0..10_000).await, left);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn removing_a_million_keys_that_were_never_inserted_twice_loses_nothing() {
    const KEYS: u64 = 50_000;
    let check = async |layout| {
        let folder = Folder::new();
        let server = serve(&folder, "");
        let (client, strangers) = (connect(&server).await, ids(KEYS..KEYS + 1_000_000));
        let spec = windowed(KEYS, layout).with_false_positive_rate(0.1);
        client.create("f", &spec).await.unwrap();
        client.insert("f", "", &ids(0..KEYS)).await.unwrap();
        // Each of these shares its bits or its slot with a real key.
        assert!(held(&client, "f", "", KEYS..2 * KEYS).await.len() > 10);
        for _ in 0..2 {
            client.remove("f", "", &strangers, None).await.unwrap();
            assert!(held(&client, "f", "", 0..2 * KEYS).await == ids(0..KEYS));
            let stats = client.info("f").await.unwrap().stats.unwrap();
            assert_eq!((stats.removed_keys, stats.removal_bytes), (1_000_000, 40_000_000));
        }
    };
    tokio::join!(check(Layout::Bloom), check(Layout::Slots));
}
