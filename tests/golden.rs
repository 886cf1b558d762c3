//! Files that earlier releases wrote, which every later one must open. If a test here fails, stored
//! data would be misread: change the code, never the files.

#[path = "golden/generate.rs"]
mod generate;
#[path = "golden/removals.rs"]
mod removals;
#[path = "golden/slots.rs"]
mod slots;

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bloomgate::client::{self, Client, RebuildOptions, Rebuilt, Rows};
use bloomgate::filter::{Filter, Layout, MemoryBudget, Now, Spec};
use bloomgate::server::{self, Config, Server};
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const HOUR: Duration = Duration::from_secs(3_600);
const YEAR: Duration = Duration::from_secs(365 * 86_400);
/// When the exports were written.
const WRITTEN_AT: Duration = Duration::from_secs(1_700_000_000);
/// A jump of the wall clock that reaches from any day's test back to before [`WRITTEN_AT`].
const JUMP: Duration = Duration::from_secs(100 * YEAR.as_secs());
/// The scope of every key that is an id.
const SCOPE: &str = "user-1";
/// Items without a scope, of every length that XXH3 treats differently.
const TEXT_LENGTHS: [usize; 7] = [0, 2, 6, 12, 100, 200, 2_000];

/// A file of format version 1.
fn golden(name: &str) -> PathBuf {
    golden_of(1, name)
}

fn golden_of(version: u32, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/golden/v{version}")).join(name)
}

fn written_at() -> SystemTime {
    UNIX_EPOCH + WRITTEN_AT
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

fn texts() -> [String; 7] {
    TEXT_LENGTHS.map(|length| "é".repeat(length / 2))
}

fn ids(range: Range<u64>) -> Vec<u64> {
    range.collect()
}

fn grown_spec() -> Spec {
    Spec::new(100).with_seed(0x0123_4567_89ab_cdef)
}

fn strict_spec() -> Spec {
    Spec::new(200).with_false_positive_rate(1e-9).with_no_grow(true).with_shards(2).with_seed(2)
}

fn windowed_spec() -> Spec {
    let spec = Spec::new(400).with_false_positive_rate(1e-4).with_seed(3);
    spec.with_retention(4 * HOUR).with_rotate_every(HOUR).with_layout(Layout::Bloom)
}

/// The spec of the data folder's filters. It is strict enough to meet no false positive.
fn folder_spec() -> Spec {
    Spec::new(40).with_false_positive_rate(1e-6).with_seed(4)
}

/// A window that the system's clock will not see the end of.
fn long_window_spec(retention_years: u32) -> Spec {
    let spec = folder_spec().with_layout(Layout::Bloom);
    spec.with_retention(retention_years * YEAR).with_rotate_every(10 * YEAR)
}

fn read(name: &str, time: SystemTime) -> Filter {
    read_file(&golden(name), time)
}

fn read_file(path: &Path, time: SystemTime) -> Filter {
    let file = fs::File::open(path).unwrap();
    Filter::read_from(file, &MemoryBudget::unlimited(), Now::at(time)).unwrap()
}

/// Those of the ids that answer "maybe".
fn present(filter: &Filter, ids: Range<u64>) -> Vec<u64> {
    ids.filter(|id| filter.contains((SCOPE, id))).collect()
}

/// Each segment's blocks per key, and whether it was opened past capacity.
fn segments(filter: &Filter) -> Vec<(u32, bool)> {
    let segments = filter.stats(Now::at(written_at())).segments;
    segments.iter().map(|segment| (segment.blocks_per_key, segment.growth)).collect()
}

#[test]
fn an_export_that_has_grown() {
    let filter = read("grown.filter", written_at());
    assert_eq!(filter.spec(), grown_spec());
    assert_eq!(segments(&filter), [(1, false), (1, true)]);
    assert_eq!(present(&filter, 0..1_000), ids(0..1_000));
    // The false positives follow from the bits, so they are fixed too.
    assert_eq!(present(&filter, 1_000..5_000), [2_620, 3_007, 3_071, 3_961]);
}

#[test]
fn an_export_with_several_blocks_per_key() {
    let filter = read("strict.filter", written_at());
    assert_eq!(filter.spec(), strict_spec());
    assert_eq!(segments(&filter), [(3, false)]);
    assert_eq!(present(&filter, 0..2_000), ids(0..150));
    for text in texts() {
        assert!(filter.contains(&text) && !filter.contains((SCOPE, &text)), "{text}");
    }
}

#[test]
fn an_export_with_a_window() {
    let filter = read("windowed.filter", written_at());
    assert_eq!(filter.spec(), windowed_spec());
    assert_eq!(segments(&filter), [(2, false); 3]);
    for (hours, kept) in [(0, 0..240), (2, 0..240), (3, 80..240), (4, 160..240), (5, 0..0)] {
        let filter = read("windowed.filter", written_at() + hours * HOUR);
        assert_eq!(present(&filter, 0..2_000), ids(kept), "after {hours} hours");
    }
}

#[test]
fn an_export_with_a_history() {
    let (filter, now) = (read("rebuilt.filter", written_at()), Now::at(written_at()));
    assert_eq!(filter.spec(), folder_spec());
    assert_eq!(present(&filter, 0..500), ids(0..55));
    // A new segment has the size that the rebuild chose, and not the spec's.
    filter.clear(now);
    assert_eq!(filter.stats(now).segments[0].capacity, 60);
}

#[test]
fn an_export_is_written_again_byte_for_byte() {
    for name in ["grown.filter", "strict.filter", "windowed.filter", "rebuilt.filter"] {
        let mut written = Vec::new();
        read(name, written_at()).write_to(&mut written, Now::at(written_at())).unwrap();
        assert!(written == fs::read(golden(name)).unwrap(), "{name}");
    }
}

/// No golden segment is long enough to be cut into sections.
#[test]
fn a_long_segment_has_a_checksum_after_every_256_kib() {
    let (now, mut file) = (Now::at(written_at()), Vec::new());
    let filter = Filter::new(&Spec::new(500_000), &MemoryBudget::unlimited(), now).unwrap();
    filter.write_to(&mut file, now).unwrap();

    let number = |at: usize| u64::from_le_bytes(file[at..at + 8].try_into().unwrap());
    let (header, section) = (180, 262_144);
    for start in [header, header + section + 8] {
        let seed = number(header - 8) ^ start as u64;
        assert_eq!(number(start + section), xxh3_64_with_seed(&file[start..][..section], seed));
    }
}

#[tokio::test]
async fn a_data_folder_after_a_crash() {
    let folder = sound_copy(&golden("crashed"));
    assert_eq!(server::verify(folder.path()).unwrap().torn_bytes, generate::TORN_BYTES);

    let expected = [
        ("cleared", folder_spec(), 20..30),
        ("idle", folder_spec(), 0..10),
        ("kept", folder_spec(), 0..30),
        ("merged", folder_spec(), 0..40),
        ("restored", strict_spec(), 0..160),
        ("updated", long_window_spec(90).with_no_grow(true), 0..9),
    ];
    assert_serves(folder.path(), &expected).await;
}

/// Checks the name, the spec and the keys of every filter in a data folder.
async fn assert_serves(folder: &Path, expected: &[(&str, Spec, Range<u64>)]) {
    // The second start reads the checkpoint that this release made of the old files.
    for _ in 0..2 {
        let (server, client) = serve(folder).await;
        let listed = client.list().await.unwrap();
        assert_eq!(listed.len(), expected.len());
        for (info, (name, spec, keys)) in listed.iter().zip(expected) {
            assert_eq!((&info.name[..], info.spec.as_ref()), (*name, Some(spec)));
            assert_eq!(held(&client, name).await, ids(keys.clone()), "{name}");
        }
        drop(client);
        server.shutdown().await.unwrap();
    }
}

#[tokio::test]
async fn a_jump_in_the_log_keeps_keys_that_look_expired() {
    let folder = sound_copy(&golden("jumped"));
    for _ in 0..2 {
        let (server, client) = serve(folder.path()).await;
        assert_eq!(held(&client, "windowed").await, ids(0..10));
        server.shutdown().await.unwrap();
    }
    // The checkpoint has carried the jump over, to the millisecond.
    let manifest = fs::read(folder.path().join("manifest")).unwrap();
    assert_eq!(manifest[manifest.len() - 24..][..8], millis(JUMP).to_le_bytes());
}

#[tokio::test]
async fn a_snapshot_with_a_history() {
    let folder = sound_copy(&golden("sourced"));
    let (server, client) = serve(folder.path()).await;
    let last = client.info("rebuilt").await.unwrap().rebuild.last_success.unwrap();
    let began = last.began.duration_since(UNIX_EPOCH).unwrap();
    assert_eq!((millis(began), millis(last.duration), last.rows), (1_798_188_577_640, 2, 55));

    // Its sample tells a source of other keys from the right one.
    let options = RebuildOptions::default();
    let refusal = rebuild(&client, "rebuilt", &options, 100..155).await.unwrap_err().to_string();
    assert!(refusal.contains("lacks 16 of 16 keys"), "{refusal}");
    let mut begun = client.begin_rebuild("rebuilt", &options).await.unwrap();
    assert_eq!(begun.last_insert(), Some(written_at() + HOUR));
    begun.send(rows(0..55)).await.unwrap();
    begun.commit().await.unwrap();
    server.shutdown().await.unwrap();
}

#[tokio::test]
async fn filters_that_are_not_built_do_not_answer() {
    let folder = sound_copy(&golden("sourced"));
    let (server, client) = serve(folder.path()).await;
    // Only the first has taken inserts, and so has a history.
    for (name, inserted) in [("unbuilt", 0..10), ("untouched", 0..0)] {
        let file = fs::File::open(snapshot_of(&golden("sourced"), name)).unwrap();
        let read = Filter::read_from(file, &MemoryBudget::unlimited(), Now::at(written_at()));
        assert!(read.unwrap_err().to_string().contains("never built"), "{name}");
        let refusal = client.contains(name, SCOPE, &ids(0..1)).await.unwrap_err().to_string();
        assert!(refusal.contains("first build"), "{refusal}");

        rebuild(&client, name, &lagging(), 100..110).await.unwrap();
        assert_eq!(held(&client, name).await, [ids(inserted), ids(100..110)].concat());
    }
    server.shutdown().await.unwrap();
}

/// The lag is a second and the inserts are years old: only the manifest's jump puts them within it.
#[tokio::test]
async fn a_jump_in_the_manifest_takes_a_rebuild_back_through_the_kept_log() {
    let folder = sound_copy(&golden("sourced"));
    let (server, client) = serve(folder.path()).await;
    // The first twenty keys are in `kept/`, and the rest in `log/`.
    assert_eq!(rebuild(&client, "trailing", &lagging(), 30..40).await.unwrap().replayed, 30);
    assert_eq!(held(&client, "trailing").await, ids(0..40));
    server.shutdown().await.unwrap();
}

/// Those of the first 500 ids that answer "maybe".
async fn held(client: &Client, name: &str) -> Vec<u64> {
    let answers = client.contains(name, SCOPE, &ids(0..500)).await.unwrap();
    (0..500).filter(|&id| answers[id as usize]).collect()
}

fn rows(ids: Range<u64>) -> Rows {
    let mut rows = Rows::default();
    ids.for_each(|id| rows.push(SCOPE, id.to_string(), None));
    rows
}

/// For a source that has none of the inserts.
fn lagging() -> RebuildOptions {
    let mut options = RebuildOptions::default();
    (options.source_lag, options.force) = (Duration::from_secs(1), true);
    options
}

async fn rebuild(
    client: &Client,
    name: &str,
    options: &RebuildOptions,
    source: Range<u64>,
) -> Result<Rebuilt, client::Error> {
    let mut rebuild = client.begin_rebuild(name, options).await?;
    rebuild.send(rows(source)).await?;
    rebuild.commit().await
}

async fn serve(folder: &Path) -> (Server, Client) {
    serve_keeping_log(folder, Duration::ZERO).await
}

async fn serve_keeping_log(folder: &Path, retention: Duration) -> (Server, Client) {
    let mut config = Config::ephemeral();
    (config.data_dir, config.log_retention) = (Some(folder.into()), retention);
    let server = Server::start(config).await.unwrap();
    let client = Client::connect(&server.address().to_string()).await.unwrap();
    (server, client)
}

/// Any one of a filter's snapshots.
fn snapshot_of(folder: &Path, name: &str) -> PathBuf {
    let mut entries = fs::read_dir(folder.join("snapshots")).unwrap().map(Result::unwrap);
    let prefix = format!("{name}@");
    entries.find(|entry| entry.file_name().to_string_lossy().starts_with(&prefix)).unwrap().path()
}

/// A copy of a golden data folder, which `verify` has passed.
fn sound_copy(original: &Path) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(original, folder.path());
    let verification = server::verify(folder.path()).unwrap();
    assert!(verification.is_sound(), "{verification:?}");
    folder
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let copy = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &copy);
        } else {
            fs::write(copy, fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}
