//! How the golden files were made: `cargo test --test golden -- --ignored`.

use bloomgate::client::Update;
use bloomgate::filter::MergeOp;

use super::*;

/// How much of its last record the folder's log holds.
pub(super) const TORN_BYTES: u64 = 50;

#[tokio::test]
#[ignore = "writes the golden files, once for each format version"]
async fn generate() {
    fs::create_dir(golden("")).expect("golden files are never overwritten");
    export("grown.filter", &grown_spec(), |filter, now| {
        filter.insert_batch(SCOPE, &ids(0..1_000), None, now).unwrap();
    });
    export("strict.filter", &strict_spec(), |filter, now| {
        filter.insert_batch(SCOPE, &ids(0..150), None, now).unwrap();
        filter.insert_batch("", &texts(), None, now).unwrap();
    });
    export("windowed.filter", &windowed_spec(), |filter, now| {
        for (age, keys) in [(2, 0..80), (1, 80..160), (0, 160..240)] {
            filter.insert_batch(SCOPE, &ids(keys), Some(written_at() - age * HOUR), now).unwrap();
        }
    });

    // A copy of a running server's folder is what a kill would leave. Two give two log files.
    let (first, second) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (server, client) = serve(first.path()).await;
    first_run(&client).await;
    copy_folder(first.path(), second.path());
    server.shutdown().await.unwrap();
    append_jump(second.path());

    let (server, client) = serve(second.path()).await;
    second_run(&client).await;
    let crashed = golden("crashed");
    copy_folder(second.path(), &crashed);
    client.insert("kept", SCOPE, &ids(30..40)).await.unwrap();
    tear(second.path(), &crashed);
    server.shutdown().await.unwrap();
}

fn export(name: &str, spec: &Spec, fill: impl FnOnce(&Filter, Now)) {
    let now = Now::at(written_at());
    let filter = Filter::new(spec, &MemoryBudget::unlimited(), now).unwrap();
    fill(&filter, now);
    filter.write_to(fs::File::create_new(golden(name)).unwrap(), now).unwrap();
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
fn append_jump(folder: &Path) {
    let path = folder.join(newest_log(folder));
    let file = fs::read(&path).unwrap();
    let number = |at: usize| u64::from_le_bytes(file[at..at + 8].try_into().unwrap());
    let position = number(32) + file.len() as u64 - 56;
    let checksum = |bytes: &[u8]| xxh3_64_with_seed(bytes, number(24) ^ position);

    let (kind, payload) = (6, (HOUR.as_millis() as i64).to_le_bytes());
    let fields = [kind << 32 | payload.len() as u64, 0, position, checksum(&payload)];
    let fields = fields.map(u64::to_le_bytes).concat();
    fs::write(path, [&file[..], &checksum(&fields).to_le_bytes(), &fields, &payload].concat())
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
