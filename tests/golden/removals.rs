//! The files of format version 2 that have removed keys and forgotten scopes.
//!
//! Each filter had ids 0 to 29 in two scopes. In one, 0 to 9 were removed and 5 to 9 came back. The
//! other was forgotten, and then got 25 to 34.

use std::collections::BTreeSet;

use super::slots::{folder_slots_spec, golden, slots_spec};
use super::*;

pub(super) const FORGOTTEN: &str = "user-2";

pub(super) fn cut_off() -> SystemTime {
    written_at() - HOUR
}

pub(super) fn exports() -> [(&'static str, Spec); 2] {
    [("removed.filter", windowed_spec()), ("removed-slots.filter", slots_spec())]
}

pub(super) fn folder_filters() -> [(&'static str, Spec); 4] {
    [
        ("saved", folder_spec()),
        ("saved-slots", folder_slots_spec(100)),
        ("logged", folder_spec()),
        ("logged-slots", folder_slots_spec(100)),
    ]
}

fn present_of_forgotten(filter: &Filter) -> Vec<u64> {
    (0..500).filter(|id| filter.contains((FORGOTTEN, id))).collect()
}

#[test]
fn an_export_keeps_its_removals_salts_and_cut_offs() {
    let now = Now::at(written_at());
    for (name, spec) in exports() {
        let filter = read_file(&golden(name), written_at());
        let stats = filter.stats(now);
        assert_eq!((filter.spec(), stats.removed_keys, stats.forgotten_scopes), (spec, 5, 1));
        let later = cut_off() + Duration::from_millis(1);
        for (time, own, forgotten) in
            [(cut_off(), ids(5..30), ids(25..35)), (later, ids(0..30), ids(0..35))]
        {
            filter.insert_batch(SCOPE, &ids(0..5), Some(time), now).unwrap();
            filter.insert_batch(FORGOTTEN, &ids(0..25), Some(time), now).unwrap();
            assert_eq!((present(&filter, 0..500), present_of_forgotten(&filter)), (own, forgotten));
        }
    }
}

#[test]
fn a_salt_stays_for_as_long_as_the_keys_that_need_it() {
    for (name, _) in exports() {
        for (hours, own, forgotten, bytes) in [(4, 5..10, 25..35, 11 * 40), (5, 0..0, 0..0, 0)] {
            let time = written_at() + hours * HOUR;
            let filter = read_file(&golden(name), time);
            filter.maintain(Now::at(time));
            assert_eq!(present(&filter, 0..500), ids(own), "{name}, {hours} hours");
            assert_eq!(present_of_forgotten(&filter), ids(forgotten), "{name}, {hours} hours");
            assert_eq!(filter.stats(Now::at(time)).removal_bytes, bytes, "{name}, {hours} hours");
        }
    }
}

#[test]
fn an_export_is_written_again_byte_for_byte() {
    for (name, _) in exports() {
        let (filter, mut written) = (read_file(&golden(name), written_at()), Vec::new());
        filter.write_to(&mut written, Now::at(written_at())).unwrap();
        assert!(written[8] == 2 && written == fs::read(golden(name)).unwrap(), "{name}");
    }
}

/// The kinds of the records in a folder's log.
fn kinds(folder: &Path) -> BTreeSet<usize> {
    let mut kinds = BTreeSet::new();
    for entry in fs::read_dir(folder.join("log")).unwrap() {
        let (file, mut at) = (fs::read(entry.unwrap().path()).unwrap(), 56);
        let number = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap()) as usize;
        while at < file.len() {
            kinds.insert(number(at + 12));
            at += 40 + number(at + 8);
        }
    }
    kinds
}

#[tokio::test]
async fn a_data_folder_with_removals_in_its_snapshots_and_in_its_log() {
    assert!(kinds(&golden("removed")).is_superset(&[1, 7, 8, 9].into()));
    let folder = sound_copy(&golden("removed"));
    // The second start reads the checkpoint that this release made of the old files.
    for _ in 0..2 {
        let (server, client) = serve(folder.path()).await;
        for (name, spec) in folder_filters() {
            assert_eq!(client.info(name).await.unwrap().spec, Some(spec));
            for (scope, kept) in [(SCOPE, 5..30), (FORGOTTEN, 25..35)] {
                let answers = client.contains(name, scope, &ids(0..500)).await.unwrap();
                assert!(answers.into_iter().eq((0..500).map(|id| kept.contains(&id))), "{name}");
                let explained = client.explain(name, scope, 0_u64).await.unwrap();
                assert_eq!(explained.cut_off, Some(cut_off()), "{name}");
            }
        }
        drop(client);
        server.shutdown().await.unwrap();
    }
}
