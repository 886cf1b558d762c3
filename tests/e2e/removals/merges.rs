//! A merge of filters with removals loses no live key, or is refused.

use std::time::Duration;

use bloomgate::client::{Client, ErrorKind};
use bloomgate::filter::{MergeOp, Spec};
use rustix::process::Signal;

use super::{
    HOUR, LAYOUTS, ago, connect, fails, forced, held, ids, rebuild, rows, serve, strict, windowed,
};
use crate::disk::Folder;
use crate::support::Server;

/// A key was never there, is live, was removed, was removed but never there, or has come back.
const STATES: u64 = 5;
const KEYS: u64 = STATES * STATES;

/// Puts each key into the state that `state_of` gives it. Returns whether each is live.
async fn fill(client: &Client, name: &str, spec: &Spec, state_of: fn(u64) -> u64) -> Vec<bool> {
    let keys = |states: &[u64]| -> Vec<_> {
        (0..KEYS).filter(|&id| states.contains(&state_of(id))).collect()
    };
    client.create(name, spec).await.unwrap();
    client.insert(name, "u", &keys(&[1, 2, 4])).await.unwrap();
    client.remove(name, "u", &keys(&[2, 3, 4]), None).await.unwrap();
    client.insert(name, "u", &keys(&[4])).await.unwrap();
    (0..KEYS).map(|id| [1, 4].contains(&state_of(id))).collect()
}

#[tokio::test]
async fn a_merge_has_just_the_live_keys_for_every_pair_of_states() {
    let [bloom, slots] = LAYOUTS.map(|layout| windowed(1_000, layout));
    for (op, spec) in [
        (MergeOp::Union, strict(1_000)),
        (MergeOp::Union, bloom),
        (MergeOp::Union, slots),
        (MergeOp::Intersection, strict(1_000)),
    ] {
        let folder = Folder::new();
        let mut server = serve(&folder, "");
        let client = connect(&server).await;
        let own = fill(&client, "f", &spec, |id| id / STATES).await;
        let other = fill(&client, "g", &spec, |id| id % STATES).await;
        let is_live = |&id: &u64| match op {
            MergeOp::Union => own[id as usize] || other[id as usize],
            _ => own[id as usize] && other[id as usize],
        };
        let live: Vec<_> = (0..KEYS).filter(is_live).collect();
        client.merge("f", op, &["g"]).await.unwrap();
        assert_eq!(held(&client, "f", "u", 0..KEYS).await, live, "{op:?}, {spec:?}");
        assert_eq!(client.contains("g", "u", &ids(0..KEYS)).await.unwrap(), other);

        server.stop(Signal::KILL);
        let server = serve(&folder, "");
        assert_eq!(held(&connect(&server).await, "f", "u", 0..KEYS).await, live);
    }
}

#[tokio::test]
async fn a_merge_of_filters_whose_salts_differ_is_refused_until_rebuilds_drop_them() {
    for layout in LAYOUTS {
        let server = Server::in_memory();
        let client = connect(&server).await;
        let filters = [("f", 0..10), ("g", 10..20)];
        for (name, _) in &filters {
            client.create(name, &windowed(1_000, layout)).await.unwrap();
        }
        // First one of them has a salt, and then each has its own for the same scope.
        for (name, keys) in filters.clone() {
            client.forget(name, &["ann"], Some(ago(2 * HOUR))).await.unwrap();
            client.insert(name, "ann", &ids(keys)).await.unwrap();
            for (into, from) in [("f", "g"), ("g", "f")] {
                let merged = client.merge(into, MergeOp::Union, &[from]).await;
                fails(merged, ErrorKind::InvalidArgument, &["forgotten", "rebuild"]);
            }
        }
        for (name, keys) in filters {
            assert_eq!(held(&client, name, "ann", 0..99).await, ids(keys.clone()));
            let source = rows(&["ann"], keys, Some(ago(HOUR)));
            rebuild(&client, name, &forced(Duration::ZERO, true), source).await;
        }
        client.merge("f", MergeOp::Union, &["g"]).await.unwrap();
        assert_eq!(held(&client, "f", "ann", 0..99).await, ids(0..20));
    }
}

#[tokio::test]
async fn a_copy_has_the_same_salts_and_so_can_be_merged() {
    for layout in LAYOUTS {
        let server = Server::in_memory();
        let (client, mut file) = (connect(&server).await, Vec::new());
        client.create("f", &windowed(1_000, layout)).await.unwrap();
        client.insert("f", "ann", &ids(0..10)).await.unwrap();
        client.forget("f", &["ann"], None).await.unwrap();
        client.export("f", &mut file, |_, _| ()).await.unwrap();
        client.restore("g", false, &file[..], drop).await.unwrap();
        client.insert("f", "ann", &ids(10..20)).await.unwrap();
        client.insert("g", "ann", &ids(20..30)).await.unwrap();
        client.merge("f", MergeOp::Union, &["g"]).await.unwrap();
        assert_eq!(held(&client, "f", "ann", 0..99).await, ids(10..30));
    }
}
