//! What durability costs: `cargo bench --bench durability [-- inserts | large | small]`.
//! With `--against PATH`, `inserts` measures another build of bloomgate beside this one.
//!
//! It drives the real binary over loopback, on the disk that holds `target/`, and needs Linux and
//! 2 GiB of room. The cases of a comparison take turns, and each figure is a median.

#[path = "../support/mod.rs"]
mod support;

mod many;

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bloomgate::client::Client;
use bloomgate::filter::{Plan, Spec};
use rustix::fs::{Advice, fadvise};
use tokio::task::JoinSet;

use support::{MIB, Process, folder, is_wanted, median, other_builds};

const BATCH_KEYS: u64 = 120;
const IN_FLIGHT: usize = 64;
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_secs(2);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let wanted = |part| is_wanted(part, &["inserts", "large", "small"]);
    if wanted("inserts") {
        inserts().await;
    }
    if wanted("large") {
        large_filter().await;
    }
    if wanted("small") {
        many::run().await;
    }
}

/// Inserts fresh ids for one round, and returns the batches acknowledged per second. Ids cost the
/// client less than text, which leaves more of the difference to the server.
async fn insert_rate(client: &Client) -> f64 {
    static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
    let (started, mut writers) = (Instant::now(), JoinSet::new());
    for client in std::iter::repeat_n(client.clone(), IN_FLIGHT) {
        writers.spawn(async move {
            let mut batches = 0.0;
            while started.elapsed() < ROUND {
                let first = NEXT_KEY.fetch_add(BATCH_KEYS, Relaxed);
                client
                    .insert("seen", "user", &(first..first + BATCH_KEYS).collect::<Vec<_>>())
                    .await
                    .unwrap();
                batches += 1.0;
            }
            batches
        });
    }
    writers.join_all().await.into_iter().sum::<f64>() / started.elapsed().as_secs_f64()
}

fn sync_seconds(folder: &Path) -> f64 {
    let mut file = File::create(folder.join("probe")).unwrap();
    let append_and_sync = |_| {
        let started = Instant::now();
        file.write_all(&[1; 1024]).and_then(|()| file.sync_data()).unwrap();
        started.elapsed().as_secs_f64()
    };
    median((0..201).map(append_and_sync).collect())
}

async fn inserts() {
    let mut folders = vec![folder(), folder()];
    let periodic = Process::start(Some(folders[1].path()), &["--sync-interval=1s"]).await;
    let mut servers = vec![
        ("--in-memory".to_owned(), Process::start(None, &[]).await),
        ("durable".into(), Process::start(Some(folders[0].path()), &[]).await),
        ("--sync-interval 1s".into(), periodic),
    ];
    for program in other_builds() {
        let data = folder();
        for (mode, data_dir) in [("--in-memory", None), ("durable", Some(data.path()))] {
            let server = Process::start_program(&program, data_dir, &[]).await;
            servers.push((format!("{mode}, {program}"), server));
        }
        folders.push(data);
    }
    let mut rates = vec![Vec::new(); servers.len()];
    for (_, server) in &servers {
        server.client.create("seen", &Spec::new(100_000_000)).await.unwrap();
    }
    for _ in 0..ROUNDS {
        for ((_, server), rates) in servers.iter().zip(&mut rates) {
            rates.push(insert_rate(&server.client).await);
        }
    }

    println!("Inserts of {BATCH_KEYS} keys, {IN_FLIGHT} in flight, automatic snapshots included");
    let rates: Vec<_> = rates.into_iter().map(median).collect();
    for ((name, _), rate) in servers.iter().zip(&rates) {
        println!("  {name:<20} {rate:>7.0} batches/s  {:.2} of in-memory", rate / rates[0]);
    }
    let durable = |name| servers[1].1.metric(name);
    let keys = durable("bloomgate_keys_inserted_total");
    println!("  log: {:.2} bytes per key", durable("bloomgate_log_written_bytes_total") / keys);
    println!(
        "  {:.1} batches per sync",
        keys / BATCH_KEYS as f64 / durable("bloomgate_log_syncs_total")
    );
    println!("  a bare append and sync takes {:.2} ms", sync_seconds(folders[0].path()) * 1e3);
}

/// Reads a file through a small buffer and keeps nothing, as `cat` does.
fn plain_read_seconds(path: &Path) -> f64 {
    let (started, mut file, mut buffer) =
        (Instant::now(), File::open(path).unwrap(), vec![0; 128 << 10]);
    while file.read(&mut buffer).unwrap() > 0 {}
    started.elapsed().as_secs_f64()
}

async fn large_filter() {
    let folder = folder();
    let server = Process::start(Some(folder.path()), &[]).await;
    let bits_per_key = Plan::new(&Spec::new(1 << 30)).unwrap().bits_per_key();
    server.client.create("seen", &Spec::new((8192.0 * MIB / bits_per_key) as u64)).await.unwrap();
    insert_rate(&server.client).await;
    let before = server.memory("VmRSS");
    let (report, _) = tokio::join!(server.client.snapshot(), insert_rate(&server.client));
    let added = server.memory("VmHWM") - before;
    println!("A filter of {:.0} MiB", report.unwrap().bytes_written as f64 / MIB);
    println!(
        "  a snapshot under inserts adds {:.1} MiB to memory, {:.2}%",
        added / MIB,
        added / before * 100.0
    );
    server.client.snapshot().await.unwrap();
    drop(server);

    let snapshot =
        folder.path().join("snapshots").read_dir().unwrap().next().unwrap().unwrap().path();
    for (cache, evict) in [("in the page cache", false), ("on disk only", true)] {
        let prepare = || {
            if evict {
                fadvise(File::open(&snapshot).unwrap(), 0, None, Advice::DontNeed).unwrap();
            }
        };
        let (mut reads, mut restarts) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            prepare();
            reads.push(plain_read_seconds(&snapshot));
            prepare();
            let server = Process::start(Some(folder.path()), &[]).await;
            assert_eq!(server.client.info("seen").await.unwrap().unavailable, None);
            restarts.push(server.start_up.as_secs_f64());
        }
        let (read, restart) = (median(reads), median(restarts));
        println!(
            "  snapshot {cache}: restart {restart:.2} s, plain read {read:.2} s, {:.2} times",
            restart / read
        );
    }
}
