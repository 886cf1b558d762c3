//! How the files with removed keys and forgotten scopes were made.

use super::super::removals::{FORGOTTEN, cut_off, exports, folder_filters};
use super::super::slots::golden;
use super::*;

pub(super) async fn generate() {
    for (name, spec) in exports().into_iter().filter(|(name, _)| !golden(name).exists()) {
        export(&golden(name), &spec, fill);
    }
    if !golden("removed").exists() {
        removed().await;
    }
}

fn fill(filter: &Filter, now: Now) {
    for scope in [SCOPE, FORGOTTEN] {
        filter.insert_batch(scope, &ids(0..30), Some(written_at() - 2 * HOUR), now).unwrap();
    }
    filter.remove(SCOPE, &ids(0..10), Some(cut_off()), now).unwrap();
    filter.forget(&[FORGOTTEN], Some(cut_off()), now).unwrap();
    filter.insert_batch(SCOPE, &ids(5..10), None, now).unwrap();
    filter.insert_batch(FORGOTTEN, &ids(25..35), None, now).unwrap();
}

/// The same calls on a server. The first two filters then get a snapshot, and the others do not.
async fn removed() {
    let folder = tempfile::tempdir().unwrap();
    let (server, client) = serve(folder.path()).await;
    for (nth, (name, spec)) in folder_filters().into_iter().enumerate() {
        client.create(name, &spec).await.unwrap();
        for scope in [SCOPE, FORGOTTEN] {
            client.insert_at(name, scope, &ids(0..30), written_at() - 2 * HOUR).await.unwrap();
        }
        client.remove(name, SCOPE, &ids(0..10), Some(cut_off())).await.unwrap();
        client.forget(name, &[FORGOTTEN], Some(cut_off())).await.unwrap();
        // One record with several scopes, and rows with and without a time.
        let mut rows = rows(5..10);
        (25..30).for_each(|id| rows.push(FORGOTTEN, id.to_string(), Some(written_at())));
        client.insert_rows(name, rows).await.unwrap();
        if nth == 1 {
            client.snapshot().await.unwrap();
        }
    }
    for (name, _) in folder_filters() {
        client.insert(name, FORGOTTEN, &ids(30..35)).await.unwrap();
    }
    copy_folder(folder.path(), &golden("removed"));
    fs::remove_file(golden("removed/log/reserve")).unwrap();
    server.shutdown().await.unwrap();
}
