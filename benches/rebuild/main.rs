//! Rebuilds from plain CSV beside a bare csv-crate loop: `cargo bench --bench rebuild [-- MILLIONS...]`.
//! With `--against PATH`, another build of bloomgate is measured beside this one.
//!
//! It drives the real binary over loopback, and needs Linux and 3.5 GB of room for 100 million
//! rows. The cases take turns, and each figure is a median.

#[path = "../support/mod.rs"]
mod support;

use std::fs::File;
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use support::{MIB, Process, THIS_BUILD, folder, median, memory_of, other_builds};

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
        let views = folder.path().join("views.csv");
        write_views(&views, millions * 1_000_000);
        for windowed in [false, true] {
            measure(&views, millions, windowed).await;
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

/// One build of the binary, with a server of its own.
struct Side {
    program: String,
    server: Process,
    data: TempDir,
    /// The seconds of each round.
    scheduled: Vec<f64>,
    streamed: Vec<f64>,
    client_peak: f64,
}

fn config_of(data: &TempDir) -> PathBuf {
    data.path().join("c.toml")
}

/// A new capacity in the config file calls for a rebuild at once.
fn declare(config: &Path, views: &Path, capacity: u64, windowed: bool) {
    let window = "retention = '24h'\nrotate_every = '1h'\nsource.time_column = 'viewed_at'";
    let text = format!(
        "[filters.seen]\ncapacity = {capacity}\n{}\nsource.path = {views:?}\n\
         source.scope_column = 'user_id'\nsource.item_column = 'item_id'\nrebuild.source_lag = '0s'",
        if windowed { window } else { "" },
    );
    std::fs::write(config, text).unwrap();
}

async fn measure(views: &Path, millions: u64, windowed: bool) {
    let rows = millions * 1_000_000;
    let (capacity, mut sides) = (rows * 5 / 4, Vec::new());
    for program in [THIS_BUILD.into()].into_iter().chain(other_builds()) {
        let data = folder();
        let config = config_of(&data);
        declare(&config, views, capacity, windowed);
        let (folder, flags) = (data.path().join("data"), ["--config", config.to_str().unwrap()]);
        let server = Process::start_program(&program, Some(&folder), &flags).await;
        scheduled(&server, capacity, rows).await;
        let (scheduled, streamed) = (Vec::new(), Vec::new());
        sides.push(Side { program, server, data, scheduled, streamed, client_peak: 0.0 });
    }

    let mut bare = Vec::new();
    for round in 1..=ROUNDS {
        bare.push(bare_loop(views, rows));
        for side in &mut sides {
            declare(&config_of(&side.data), views, capacity + round, windowed);
            let (started, id) = (Instant::now(), side.server.id().cast_signed());
            kill_process(Pid::from_raw(id).unwrap(), Signal::HUP).unwrap();
            scheduled(&side.server, capacity + round, rows).await;
            side.scheduled.push(started.elapsed().as_secs_f64());
            let (elapsed, peak) = streamed(side, views, windowed);
            side.streamed.push(elapsed);
            side.client_peak = side.client_peak.max(peak);
        }
    }

    let (bare, filter) = (median(bare), if windowed { "25 generations" } else { "plain" });
    let print = |case: &str, seconds: f64, memory: String| {
        let (nanos, speed) = (seconds * 1e9 / rows as f64, bare / seconds);
        println!(
            "| {millions} M | {filter} | {case} | {seconds:.2} | {nanos:.0} | {speed:.2}x | {memory} |"
        );
    };
    print("csv loop", bare, String::new());
    for Side { program, server, scheduled, streamed, client_peak, .. } in sides {
        let info = server.client.info("seen").await.unwrap();
        assert_eq!((info.rebuild.last_success.unwrap().rows, info.rebuild.failures), (rows, 0));
        let beyond = (server.memory("VmHWM") - 2.0 * info.stats.unwrap().memory_bytes as f64) / MIB;
        let build = if program == THIS_BUILD { String::new() } else { format!(", {program}") };
        print(&format!("scheduled{build}"), median(scheduled), format!("{beyond:.0}"));
        let memory = format!("the same, and {:.0} in the client", client_peak / MIB);
        print(&format!("`rebuild`{build}"), median(streamed), memory);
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
fn streamed(Side { program, server, .. }: &Side, views: &Path, windowed: bool) -> (f64, f64) {
    let mut command = Command::new(program);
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
