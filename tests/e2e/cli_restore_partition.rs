//! Restoring from the snapshots of a cluster.

use std::fs;
use std::path::{Path, PathBuf};

use crate::cluster::Cluster;
use crate::support::Server;

/// Each partition's `.filters` object, in order, of a cluster whose filter has the keys 0 to 99.
fn snapshots(partitions: u32, folder: &Path) -> Vec<PathBuf> {
    let cluster = Cluster::new(partitions);
    let servers = cluster.start_all(1, &format!("--snapshot-store {}", folder.display()));
    servers[0].cli("create f --capacity 1000 --fpr 1e-9").ok();
    servers[0].pipe("add f", keys()).ok();
    servers[0].cli("snapshot").ok();
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths.filter(|path| path.extension().unwrap() == "filters").collect();
    paths.sort();
    assert_eq!(paths.len(), partitions as usize);
    paths
}

fn keys() -> String {
    (0..100).map(|key| format!("{key}\n")).collect()
}

#[test]
fn one_of_several_partitions_is_refused_under_any_name() {
    let (folder, server) = (tempfile::tempdir().unwrap(), Server::in_memory());
    let restore = |path: &Path| server.cli(&format!("restore f {}", path.display()));
    for (path, without_manifest) in
        snapshots(2, folder.path()).iter().zip([".manifest beside it", "one partition's snapshot"])
    {
        restore(path).says(1, &["one partition's snapshot", "bloomgate export"]);
        let bytes = fs::read(path).unwrap();
        server.pipe("restore f -", bytes).says(1, &["one partition's snapshot"]);

        // A whole filter under that name stands in for a snapshot whose contents have no mark.
        server.cli("create whole --capacity 10").ok();
        fs::remove_file(path).unwrap();
        server.cli(&format!("export whole {}", path.display())).ok();
        restore(path).says(1, &["one partition's snapshot"]);
        fs::remove_file(path.with_extension("manifest")).unwrap();
        restore(path).says(1, &[without_manifest]);
    }
    server.cli("info f").says(1, &["no filter"]);
}

#[test]
fn the_only_partition_restores() {
    let (folder, server) = (tempfile::tempdir().unwrap(), Server::in_memory());
    server.cli(&format!("restore f {}", snapshots(1, folder.path())[0].display())).ok();
    assert_eq!(server.pipe("check f", keys()).ok().matches("maybe").count(), 100);
}
