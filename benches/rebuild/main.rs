//! Rebuilds from plain CSV beside a bare csv-crate loop: `cargo bench --bench rebuild [-- MILLIONS...]`.
//!
//! It drives the real binary over loopback, and needs Linux and 3.5 GB of room for 100 million
//! rows. The cases take turns, and each figure is a median.

#[path = "../support/mod.rs"]
mod support;

use std::fs::File;
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::process::{Pid, Signal, kill_process};

use support::{MIB, Process, folder, median, memory_of};

const ROUNDS: u64 = 3;
const POLL: Duration = Duration::from_millis(10);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let mut sizes: Vec<u64> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    if sizes.is_empty() {
        sizes = vec![10, 100];
    }
    println!(
        "| Rows | Filter | Case | Seconds | ns per row | Speed against the loop | MiB beyond the filters |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    for millions in sizes {
        let folder = folder();
        write_views(&folder.path().join("views.csv"), millions * 1_000_000);
        for windowed in [false, true] {
            measure(folder.path(), millions, windowed).await;
        }
    }
}

/// Distinct pairs, from users in no order, spread over the last 23 hours in the order of time.
fn write_views(path: &Path, rows: u64) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    let (mut random, now) = (fastrand::Rng::with_seed(1), UNIX_EPOCH.elapsed().unwrap().as_secs());
    writeln!(file, "user_id,item_id,viewed_at").unwrap();
    for row in 0..rows {
        let (user, time) = (random.u32(..50_000_000), now - 82_800 + row * 82_800 / rows);
        writeln!(file, "u{user},{},{time}", 100_000_000 + row).unwrap();
    }
    file.into_inner().unwrap().sync_all().unwrap();
}

async fn measure(folder: &Path, millions: u64, windowed: bool) {
    let (rows, views, config) =
        (millions * 1_000_000, folder.join("views.csv"), folder.join("c.toml"));
    // A new capacity in the config file calls for a rebuild at once.
    let declare = |round: u64| {
        let window = "retention = '24h'\nrotate_every = '1h'\nsource.time_column = 'viewed_at'";
        let text = format!(
            "[filters.seen]\ncapacity = {}\n{}\nsource.path = 'views.csv'\n\
             source.scope_column = 'user_id'\nsource.item_column = 'item_id'\nrebuild.source_lag = '0s'",
            rows * 5 / 4 + round,
            if windowed { window } else { "" },
        );
        std::fs::write(&config, text).unwrap();
    };
    declare(0);
    let data = support::folder();
    let server = Process::start(Some(data.path()), &["--config", config.to_str().unwrap()]).await;
    scheduled(&server, rows * 5 / 4, rows).await;

    let (mut seconds, mut client_peak) = ([const { Vec::new() }; 3], 0.0_f64);
    for round in 1..=ROUNDS {
        seconds[0].push(bare_loop(&views, rows));
        declare(round);
        let started = Instant::now();
        kill_process(Pid::from_raw(server.id().cast_signed()).unwrap(), Signal::HUP).unwrap();
        scheduled(&server, rows * 5 / 4 + round, rows).await;
        seconds[1].push(started.elapsed().as_secs_f64());
        let (elapsed, peak) = streamed(&server, &views, windowed);
        seconds[2].push(elapsed);
        client_peak = client_peak.max(peak);
    }

    let info = server.client.info("seen").await.unwrap();
    assert_eq!((info.rebuild.last_success.unwrap().rows, info.rebuild.failures), (rows, 0));
    let beyond = (server.memory("VmHWM") - 2.0 * info.stats.unwrap().memory_bytes as f64) / MIB;
    let [bare, scheduled, streamed] = seconds.map(median);
    let cases = [
        ("csv loop", bare, String::new()),
        ("scheduled", scheduled, format!("{beyond:.0}")),
        ("`rebuild`", streamed, format!("the same, and {:.0} in the client", client_peak / MIB)),
    ];
    let filter = if windowed { "25 generations" } else { "plain" };
    for (case, seconds, memory) in cases {
        let (nanos, speed) = (seconds * 1e9 / rows as f64, bare / seconds);
        println!(
            "| {millions} M | {filter} | {case} | {seconds:.2} | {nanos:.0} | {speed:.2}x | {memory} |"
        );
    }
}

/// The csv crate at its fastest: one reused record of bytes.
fn bare_loop(views: &Path, rows: u64) -> f64 {
    let started = Instant::now();
    let (mut reader, mut record) = (csv::Reader::from_path(views).unwrap(), csv::ByteRecord::new());
    let mut count = 0;
    while reader.read_byte_record(&mut record).unwrap() {
        black_box(&record);
        count += 1;
    }
    assert_eq!(count, rows);
    started.elapsed().as_secs_f64()
}

/// Waits until the filter has been rebuilt with this capacity.
async fn scheduled(server: &Process, capacity: u64, rows: u64) {
    loop {
        let info = server.client.info("seen").await.unwrap();
        assert_eq!(info.rebuild.last_failure, None);
        let is_done = info.rebuild.running.is_none() && info.spec.unwrap().capacity == capacity;
        if let Some(last) = info.rebuild.last_success.filter(|_| is_done) {
            return assert_eq!(last.rows, rows);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// The command's seconds, and its peak memory.
fn streamed(server: &Process, views: &Path, windowed: bool) -> (f64, f64) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bloomgate"));
    command.env_clear().args(["--server", &server.address, "rebuild", "seen"]).arg(views);
    command.args(["--scope-column=user_id", "--item-column=item_id"]);
    command.args(windowed.then_some("--time-column=viewed_at"));
    let started = Instant::now();
    let (mut child, mut peak) = (command.stdout(Stdio::null()).spawn().unwrap(), 0.0);
    while child.try_wait().unwrap().is_none() {
        peak = memory_of(child.id(), "VmHWM").unwrap_or(peak);
        std::thread::sleep(POLL);
    }
    assert!(child.wait().unwrap().success());
    (started.elapsed().as_secs_f64(), peak)
}
