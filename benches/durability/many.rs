//! Many small filters: declaring them, snapshotting them, restarting with them, and leaving them be.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

use bloomgate::filter::{Plan, Spec};
use bloomgate::limits::FILTERS_MAX;
use futures_util::{StreamExt, stream};

use crate::support::{Process, cpu_seconds, folder, median, rounds};

const FILTERS: usize = 10_000;
const CAPACITY: u64 = 1_000;
const IDLE: Duration = Duration::from_secs(10);

fn name(number: usize) -> String {
    format!("tenant-{number:06}")
}

/// A config file that declares this many filters. Every other one has a window if `has_windows`.
fn declare(folder: &Path, filters: usize, has_windows: bool) -> String {
    let window = |number| {
        if has_windows && number % 2 == 1 { "retention='1d'\nrotate_every='1h'\n" } else { "" }
    };
    let filter =
        |number| format!("[filters.{}]\ncapacity={CAPACITY}\n{}", name(number), window(number));
    let path = folder.join("config.toml");
    fs::write(&path, (0..filters).map(filter).collect::<String>()).unwrap();
    format!("--config={}", path.display())
}

/// Writes files like those in `snapshots`, and syncs once. They are returned in a folder, since
/// removing them would burden the next sync.
fn plain_write(snapshots: &Path) -> (f64, tempfile::TempDir) {
    let read = |entry: std::io::Result<fs::DirEntry>| {
        entry.map(|it| (it.file_name(), fs::read(it.path()).unwrap())).unwrap()
    };
    let (files, folder) = (snapshots.read_dir().unwrap().map(read).collect::<Vec<_>>(), folder());
    assert_eq!(files.len(), FILTERS);
    let sync = || rustix::fs::syncfs(File::open(folder.path()).unwrap()).unwrap();
    sync();
    let started = Instant::now();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    sync();
    (started.elapsed().as_secs_f64(), folder)
}

pub(crate) async fn run() {
    let (mut seconds, mut folders, mut overhead) = ([const { Vec::new() }; 6], Vec::new(), 0.0);
    for _ in 0..rounds(5) {
        let folder = folder();
        let (data, config) = (folder.path().join("data"), declare(folder.path(), FILTERS, false));
        let server = Process::start(Some(&data), &[&config]).await;
        let (plain_first, first_copy) = plain_write(&data.join("snapshots"));
        let (declared, client) = (server.start_up, &server.client);
        let insert =
            async |number| drop(client.insert(&name(number), "", &["article"]).await.unwrap());
        stream::iter(0..FILTERS).for_each_concurrent(64, insert).await;
        drop(server);

        let server = Process::start(Some(&data), &[]).await;
        let (from_log, started) = (server.start_up, Instant::now());
        assert_eq!(server.client.snapshot().await.unwrap().filters_written as usize, FILTERS);
        let snapshot = started.elapsed();
        drop(server);
        let (plain_second, second_copy) = plain_write(&data.join("snapshots"));

        let (server, empty) =
            (Process::start(Some(&data), &[]).await, Process::start(None, &[]).await);
        assert_eq!(
            server.client.contains(&name(FILTERS - 1), "", &["article"]).await.unwrap(),
            [true]
        );
        let bits = Plan::new(&Spec::new(CAPACITY)).unwrap().initial_bytes() as f64;
        overhead = (server.memory("VmRSS") - empty.memory("VmRSS")) / FILTERS as f64 - bits;
        let [declared, snapshot, from_log, restart] =
            [declared, snapshot, from_log, server.start_up].map(|it| it.as_secs_f64());
        let times = [declared, plain_first, snapshot, plain_second, from_log, restart];
        seconds.iter_mut().zip(times).for_each(|(all, time)| all.push(time));
        folders.extend([folder, first_copy, second_copy]);
    }
    let [declared, plain_first, snapshot, plain_second, from_log, restart] = seconds.map(median);
    println!("{FILTERS} filters of {CAPACITY} keys");
    for (action, own, plain) in [
        ("a start that declares them", declared, plain_first),
        ("a snapshot of all", snapshot, plain_second),
    ] {
        println!(
            "  {action}: {own:.2} s; their files with one sync: {plain:.2} s; {:.1} times",
            own / plain
        );
    }
    println!("  a restart: {from_log:.2} s from the log, {restart:.2} s from snapshots");
    println!("  {overhead:.0} bytes each beyond their bits");
    idle().await;
}

async fn idle() {
    let folder = folder();
    let config = declare(folder.path(), FILTERS_MAX, true);
    let server = Process::start(Some(&folder.path().join("data")), &[&config]).await;
    // Their first snapshots make a checkpoint due, which is no part of being idle.
    server.client.snapshot().await.unwrap();
    tokio::time::sleep(Duration::from_secs(2)).await;
    let before = cpu_seconds(server.id());
    tokio::time::sleep(IDLE).await;
    let share = (cpu_seconds(server.id()) - before) / IDLE.as_secs_f64();
    println!(
        "{FILTERS_MAX} idle filters, half of them with a window: {:.1}% of a core",
        share * 100.0
    );
}
