//! How the golden files were made: `cargo test --test golden -- --ignored`.

#[path = "generate/removals.rs"]
mod removals;
#[path = "generate/slots.rs"]
mod slots;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use bloomgate::client::Update;
use bloomgate::filter::MergeOp;

use super::*;

/// How much of its last record the folder's log holds.
pub(super) const TORN_BYTES: u64 = 50;

#[tokio::test]
#[ignore = "writes the golden files that are missing, and never overwrites one"]
async fn generate() {
    fs::create_dir_all(golden("")).unwrap();
    if !golden("crashed").exists() {
        exports();
        crashed().await;
    }
    if !golden("jumped").exists() {
        jumped().await;
    }
    if !golden("sourced").exists() {
        sourced().await;
    }
    slots::generate().await;
    removals::generate().await;
}

fn exports() {
    export(&golden("grown.filter"), &grown_spec(), |filter, now| {
        filter.insert_batch(SCOPE, &ids(0..1_000), None, now).unwrap();
    });
    export(&golden("strict.filter"), &strict_spec(), |filter, now| {
        filter.insert_batch(SCOPE, &ids(0..150), None, now).unwrap();
        filter.insert_batch("", &texts(), None, now).unwrap();
    });
    export(&golden("windowed.filter"), &windowed_spec(), |filter, now| {
        for (age, keys) in [(2, 0..80), (1, 80..160), (0, 160..240)] {
            filter.insert_batch(SCOPE, &ids(keys), Some(written_at() - age * HOUR), now).unwrap();
        }
    });
}

async fn crashed() {
    // A copy of a running server's folder is what a kill would leave. Two give two log files.
    let (first, second) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (server, client) = serve(first.path()).await;
    first_run(&client).await;
    copy_folder(first.path(), second.path());
    server.shutdown().await.unwrap();
    append_jump(second.path(), HOUR);

    let (server, client) = serve(second.path()).await;
    second_run(&client).await;
    let crashed = golden("crashed");
    copy_folder(second.path(), &crashed);
    client.insert("kept", SCOPE, &ids(30..40)).await.unwrap();
    tear(second.path(), &crashed);
    server.shutdown().await.unwrap();
}

/// Keys in a window of hours, and then a jump that only the log knows of.
async fn jumped() {
    let (folder, jumped) = (tempfile::tempdir().unwrap(), golden("jumped"));
    let (server, client) = serve(folder.path()).await;
    client.create("windowed", &windowed_spec()).await.unwrap();
    copy_folder(folder.path(), &jumped);
    server.shutdown().await.unwrap();
    append_insert(&jumped, "windowed", &windowed_spec(), 0..10, written_at());
    append_jump(&jumped, JUMP);
}

/// What rebuilds leave and need: histories, filters that are not built, and a kept log.
async fn sourced() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    declare(folder, &["unbuilt", "untouched"]);
    let (server, client) = serve_keeping_log(folder, HOUR).await;
    for name in ["rebuilt", "trailing"] {
        client.create(name, &folder_spec()).await.unwrap();
    }
    server.shutdown().await.unwrap();
    for name in ["rebuilt", "trailing", "unbuilt"] {
        append_insert(folder, name, &folder_spec(), 0..10, written_at());
    }
    append_insert(folder, "rebuilt", &folder_spec(), 10..50, written_at() + HOUR);
    append_jump(folder, JUMP);

    let (server, client) = serve_keeping_log(folder, HOUR).await;
    let mut begun = client.begin_rebuild("rebuilt", &RebuildOptions::default()).await.unwrap();
    begun.send(rows(0..55)).await.unwrap();
    // A duration of zero would not show whether it is read.
    while millis(client.info("rebuilt").await.unwrap().rebuild.running.unwrap().duration) == 0 {}
    begun.commit().await.unwrap();
    let mut file = Vec::new();
    client.export("rebuilt", &mut file, |_, _| ()).await.unwrap();
    let now = Now::at(written_at());
    let filter = Filter::read_from(&file[..], &MemoryBudget::unlimited(), now).unwrap();
    filter.write_to(fs::File::create_new(golden("rebuilt.filter")).unwrap(), now).unwrap();
    client.insert("trailing", SCOPE, &ids(10..20)).await.unwrap();
    client.snapshot().await.unwrap();
    client.insert("trailing", SCOPE, &ids(20..30)).await.unwrap();
    copy_folder(folder, &golden("sourced"));
    server.shutdown().await.unwrap();
    postdate_jumps(&golden("sourced"));
}

/// Only a config file makes a filter that is not built. The source of these is missing.
fn declare(folder: &Path, names: &[&str]) {
    let filter = |name| {
        format!(
            "[filters.{name}]\ncapacity = 40\nfpr = 1e-6\nseed = 4\n\
             source.path = 'missing'\nrebuild.source_lag = '1h'\n"
        )
    };
    let config = tempfile::tempdir().unwrap();
    let config = config.path().join("c.toml");
    fs::write(&config, names.iter().map(filter).collect::<String>()).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_bloomgate"));
    command.args(["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
    command.args(["--log-format", "json", "--config"]).arg(&config).arg("--data-dir").arg(folder);
    let mut server = command.env_clear().stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(server.stderr.take().unwrap()).lines().map(Result::unwrap);
    let is_ready = log.any(|line| line.contains("\"ready\""));
    server.kill().and_then(|()| server.wait()).unwrap();
    assert!(is_ready);
}

/// Dates the manifest's jumps as the clock that made them would have, so that any lag spans them.
fn postdate_jumps(folder: &Path) {
    let mut copy = fs::read(folder.join("manifest")).unwrap();
    copy.truncate(copy.len() / 2 - 16);
    copy.extend(millis(WRITTEN_AT + JUMP).to_le_bytes());
    copy.extend(xxh3_64_with_seed(&copy[24..], 0).to_le_bytes());
    fs::write(folder.join("manifest"), copy.repeat(2)).unwrap();
}

fn export(path: &Path, spec: &Spec, fill: impl FnOnce(&Filter, Now)) {
    let now = Now::at(written_at());
    let filter = Filter::new(spec, &MemoryBudget::unlimited(), now).unwrap();
    fill(&filter, now);
    filter.write_to(fs::File::create_new(path).unwrap(), now).unwrap();
}

async fn first_run(client: &Client) {
    for name in ["cleared", "dropped", "idle", "kept"] {
        client.create(name, &folder_spec()).await.unwrap();
        client.insert(name, SCOPE, &ids(0..10)).await.unwrap();
    }
    client.snapshot().await.unwrap();
    client.create("updated", &long_window_spec(100)).await.unwrap();
    client.insert_at("updated", SCOPE, &ids(0..3), UNIX_EPOCH + 35 * YEAR).await.unwrap();
    client.snapshot().await.unwrap();

    client.insert("kept", SCOPE, &ids(10..20)).await.unwrap();
    client.insert("cleared", SCOPE, &ids(10..20)).await.unwrap();
    client.clear("cleared").await.unwrap();
    client.insert("cleared", SCOPE, &ids(20..30)).await.unwrap();
    client.insert_at("updated", SCOPE, &ids(3..6), UNIX_EPOCH + 45 * YEAR).await.unwrap();
    let mut update = Update::default();
    (update.retention, update.no_grow) = (Some(90 * YEAR), Some(true));
    client.update("updated", &update).await.unwrap();
    client.drop_filter("dropped").await.unwrap();
}

async fn second_run(client: &Client) {
    client.insert("kept", SCOPE, &ids(20..30)).await.unwrap();
    client.insert_at("updated", SCOPE, &ids(6..9), written_at()).await.unwrap();
    client.create("merged", &folder_spec()).await.unwrap();
    client.insert("merged", SCOPE, &ids(30..35)).await.unwrap();
    client.merge("merged", MergeOp::Union, &["kept"]).await.unwrap();
    client.insert("merged", SCOPE, &ids(35..40)).await.unwrap();
    let file = fs::read(golden("strict.filter")).unwrap();
    client.restore("restored", false, &file[..], drop).await.unwrap();
    client.insert("restored", SCOPE, &ids(150..160)).await.unwrap();
}

/// A server logs a jump only when the system's clock makes one, so this record is made here.
fn append_jump(folder: &Path, forward: Duration) {
    append(folder, 6, 0, &millis(forward).to_le_bytes());
}

/// An insert that arrived at a time other than the system clock's.
fn append_insert(folder: &Path, name: &str, spec: &Spec, ids: Range<u64>, time: SystemTime) {
    let snapshot = snapshot_of(folder, name);
    let id = snapshot.file_stem().unwrap().to_str().unwrap().rsplit('-').next().unwrap();
    let seed = xxh3_64_with_seed(SCOPE.as_bytes(), spec.seed.unwrap());
    let time = millis(time.duration_since(UNIX_EPOCH).unwrap());
    let hashes = ids.map(|id| xxh3_64_with_seed(id.to_string().as_bytes(), seed));
    let payload: Vec<_> =
        [seed, time, time].into_iter().chain(hashes).flat_map(u64::to_le_bytes).collect();
    append(folder, 1, u64::from_str_radix(id, 16).unwrap(), &payload);
}

fn append(folder: &Path, kind: u64, filter_id: u64, payload: &[u8]) {
    let path = folder.join(newest_log(folder));
    let file = fs::read(&path).unwrap();
    let number = |at: usize| u64::from_le_bytes(file[at..at + 8].try_into().unwrap());
    let position = number(32) + file.len() as u64 - 56;
    let checksum = |bytes: &[u8]| xxh3_64_with_seed(bytes, number(24) ^ position);

    let fields = [kind << 32 | payload.len() as u64, filter_id, position, checksum(payload)];
    let fields = fields.map(u64::to_le_bytes).concat();
    fs::write(path, [&file[..], &checksum(&fields).to_le_bytes(), &fields, payload].concat())
        .unwrap();
}

/// Adds to the copy's newest log file the start of the record that the original has had since.
fn tear(original: &Path, copy: &Path) {
    let newest = newest_log(copy);
    let length = fs::metadata(copy.join(&newest)).unwrap().len() + TORN_BYTES;
    let bytes = fs::read(original.join(&newest)).unwrap();
    fs::write(copy.join(&newest), &bytes[..length as usize]).unwrap();
}

fn newest_log(folder: &Path) -> PathBuf {
    let names = fs::read_dir(folder.join("log")).unwrap().map(|entry| entry.unwrap().file_name());
    Path::new("log").join(names.filter(|name| name != "head").max().unwrap())
}
