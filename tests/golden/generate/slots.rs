//! How the files of format version 2 were made.

use super::super::slots::{folder_slots_spec, golden, grown_spec, slots_spec};
use super::*;

pub(super) async fn generate() {
    if !golden("").exists() {
        fs::create_dir_all(golden("")).unwrap();
        exports();
        crashed().await;
        cluster_files();
    }
}

/// Inserts eighty keys into each of the last three hours.
fn fill_three_hours(filter: &Filter, now: Now) {
    for (age, keys) in [(2, 0..80), (1, 80..160), (0, 160..240)] {
        filter.insert_batch(SCOPE, &ids(keys), Some(written_at() - age * HOUR), now).unwrap();
    }
}

fn exports() {
    export(&golden("windowed.filter"), &slots_spec(), |filter, now| {
        fill_three_hours(filter, now);
        filter.insert_batch("", &texts(), None, now).unwrap();
    });
    for (name, no_grow, keys) in [("grown.filter", false, 1_000), ("overfilled.filter", true, 400)]
    {
        export(&golden(name), &grown_spec().with_no_grow(no_grow), |filter, now| {
            filter.insert_batch(SCOPE, &ids(0..keys), None, now).unwrap();
        });
    }

    let other_shape = slots_spec().with_false_positive_rate(1e-9);
    for (name, own, sources) in [
        ("merged.filter", slots_spec(), vec![other_shape, windowed_spec()]),
        ("mixed.filter", windowed_spec(), vec![slots_spec()]),
    ] {
        export(&golden(name), &own, |filter, now| {
            fill_three_hours(filter, now);
            for (spec, first) in sources.iter().zip([240, 280]) {
                let source = Filter::new(spec, &MemoryBudget::unlimited(), now).unwrap();
                source.insert_batch(SCOPE, &ids(first..first + 40), None, now).unwrap();
                filter.merge(MergeOp::Union, &[&source], now).unwrap();
            }
        });
    }
}

/// Slots in the manifest, in snapshots, and in records of a log file after one of version 1.
async fn crashed() {
    let folder = tempfile::tempdir().unwrap();
    let (server, client) = serve(folder.path()).await;
    let insert = async |name, keys| {
        client.insert_at(name, SCOPE, &ids(keys), written_at()).await.unwrap();
    };
    for (name, spec) in [
        ("bloom", long_window_spec(100)),
        ("kept", folder_slots_spec(100)),
        ("updated", folder_slots_spec(100)),
    ] {
        client.create(name, &spec).await.unwrap();
        insert(name, 0..10).await;
    }
    client.snapshot().await.unwrap();
    insert("kept", 10..20).await;
    let mut update = Update::default();
    (update.retention, update.no_grow) = (Some(90 * YEAR), Some(true));
    client.update("updated", &update).await.unwrap();
    client.create("created", &folder_slots_spec(100)).await.unwrap();
    insert("created", 20..30).await;
    client.merge("bloom", MergeOp::Union, &["kept"]).await.unwrap();
    insert("kept", 20..30).await;
    copy_folder(folder.path(), &golden("crashed"));
    fs::remove_file(golden("crashed/log/reserve")).unwrap();
    server.shutdown().await.unwrap();
}

/// The records and the manifest of version 1, changed as `docs/formats.md` says: each spec gets a
/// window of slots, which makes it version 2, and each record says that its sender reads that.
fn cluster_files() {
    let reseal = |bytes: &mut [u8], from: usize| {
        let (covered, checksum) = bytes.split_last_chunk_mut().unwrap();
        *checksum = xxh3_64_with_seed(&covered[from..], 0).to_le_bytes();
    };
    let mut records = String::new();
    for line in fs::read_to_string(golden_of(1, "kafka-records.hex")).unwrap().lines() {
        let byte = |at| u8::from_str_radix(&line[at..at + 2], 16).unwrap();
        let mut record: Vec<_> = (0..line.len()).step_by(2).map(byte).collect();
        record[6] += u8::from(give_slots(&mut record));
        record[35] = 1;
        reseal(&mut record, 0);
        records.extend(record.iter().map(|byte| format!("{byte:02x}")).chain(["\n".into()]));
    }
    fs::write(golden("kafka-records.hex"), records).unwrap();

    let mut manifest = fs::read(golden_of(1, "cluster.manifest")).unwrap();
    manifest[8] += u8::from(give_slots(&mut manifest));
    reseal(&mut manifest[..24], 0);
    reseal(&mut manifest, 24);
    fs::write(golden("cluster.manifest"), manifest).unwrap();
}

/// Finds a spec by its rate, and gives it a minute's window of slots. Returns whether there is one.
fn give_slots(bytes: &mut [u8]) -> bool {
    let Some(rate) = bytes.windows(8).position(|field| field == 0.01_f64.to_le_bytes()) else {
        return false;
    };
    bytes[rate + 8..][..16].copy_from_slice([60_000, 15_000].map(u64::to_le_bytes).as_flattened());
    bytes[rate + 36] |= 4;
    true
}
