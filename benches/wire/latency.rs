//! The feed case in an open loop, with durable inserts: quiet, and beside heavy upkeep.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use bloomgate::filter::{Layout, Spec};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::Cores;
use crate::peer::Peer;
use crate::support::{Process, cpu_seconds, folder, median, rounds};

const FEED_RATE: u64 = 18_000;
const LOW_RATE: u64 = 4_000;
const LARGE_KEYS: u64 = 100_000_000;
const ROUND: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(50);

/// What a second filter, of 100 million keys, does throughout a round.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Upkeep {
    Quiet,
    /// In slots, with a rotation each second.
    Sweeps,
    Snapshots,
    Rebuilds,
}

/// The rate held; p50, p99 and the lookups' p99 in milliseconds; the share of the core; errors;
/// the cores' worth of time that was stolen.
type Figures = [f64; 7];

/// The clocks at the start of a turn.
struct Clocks {
    process: u32,
    started: Instant,
    seconds: [f64; 2],
}

impl Clocks {
    fn start(process: u32) -> Self {
        Self { process, started: Instant::now(), seconds: [cpu_seconds(process), stolen_seconds()] }
    }

    /// The cores that the process has used since, and that were stolen.
    fn cores(&self) -> [f64; 2] {
        let now = Self::start(self.process);
        let elapsed = (now.started - self.started).as_secs_f64();
        [0, 1].map(|nth| (now.seconds[nth] - self.seconds[nth]) / elapsed)
    }
}

/// How long this virtual machine's cores have waited for their host.
fn stolen_seconds() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: f64 = stat.split_whitespace().nth(8).unwrap().parse().unwrap();
    ticks / rustix::param::clock_ticks_per_second() as f64
}

pub(crate) async fn run(cores: Cores, peers: &[Peer]) {
    let folder = folder();
    let config = folder.path().join("c.toml");
    let mut source = BufWriter::new(File::create(folder.path().join("keys.txt")).unwrap());
    (0..LARGE_KEYS).for_each(|key| writeln!(source, "{key}").unwrap());
    source.into_inner().unwrap().sync_all().unwrap();
    declare(&config, "");
    let (data, flags) = (folder.path().join("data"), ["--config", config.to_str().unwrap()]);
    let server = cores.on_the_servers(Process::start(Some(&data), &flags)).await;
    while server.client.info("large").await.unwrap().unavailable.is_some() {
        tokio::time::sleep(POLL).await;
    }

    let mut rows: Vec<(String, Vec<Figures>)> = Vec::new();
    let mut note = |name: String, figures| match rows.iter_mut().find(|(own, _)| *own == name) {
        Some((_, rounds)) => rounds.push(figures),
        None => rows.push((name, vec![figures])),
    };
    for _ in 0..rounds(5) {
        for upkeep in [Upkeep::Quiet, Upkeep::Sweeps, Upkeep::Snapshots, Upkeep::Rebuilds] {
            let name = format!("bloomgate, {upkeep:?} | {FEED_RATE}").to_lowercase();
            note(name, measure(&server, &config, FEED_RATE, upkeep).await);
        }
        for rate in [FEED_RATE, LOW_RATE] {
            if rate != FEED_RATE {
                note(
                    format!("bloomgate, quiet | {rate}"),
                    measure(&server, &config, rate, Upkeep::Quiet).await,
                );
            }
            for peer in peers {
                let clocks = Clocks::start(peer.process);
                let (held, [all, lookups]) = peer.open_loop(rate, ROUND);
                let [p50, p99, lookups] = [(&all, 0.5), (&all, 0.99), (&lookups, 0.99)]
                    .map(|(micros, share)| micros.value_at_quantile(share) as f64 / 1e3);
                let [core, stolen] = clocks.cores();
                note(
                    format!("{}, a key per user | {rate}", peer.name),
                    [held, p50, p99, lookups, core, 0.0, stolen],
                );
            }
        }
    }

    println!(
        "\n| Server | Offered a second | Held | p50, ms | p99, ms | p99 of lookups, ms | Core used | Errors \
         | Stolen | p99 when least was stolen |"
    );
    println!("|{}", " --- |".repeat(10));
    let column =
        |rounds: &[Figures], place: usize| rounds.iter().map(|it| it[place]).collect::<Vec<_>>();
    let quiet = median(column(&rows[0].1, 3));
    for (name, rounds) in &rows {
        let [held, p50, p99, lookups, core, stolen] =
            [0, 1, 2, 3, 4, 6].map(|place| median(column(rounds, place)));
        let (ratio, core, errors) =
            (lookups / quiet, core * 100.0, column(rounds, 5).iter().sum::<f64>());
        let calmest = rounds.iter().min_by(|one, other| one[6].total_cmp(&other[6])).unwrap();
        println!(
            "| {name} | {held:.0} | {p50:.2} | {p99:.2} | {lookups:.2} ({ratio:.2}x) | {core:.0}% | {errors} \
             | {:.0}% | {:.2} ({:.0}%) |",
            stolen * 100.0,
            calmest[2],
            calmest[6] * 100.0,
        );
    }
}

fn declare(config: &Path, schedule: &str) {
    let filter = format!("[filters.large]\ncapacity = {LARGE_KEYS}\nsource.path = 'keys.txt'");
    std::fs::write(
        config,
        format!("{filter}\n[filters.large.rebuild]\nsource_lag = '0s'\n{schedule}"),
    )
    .unwrap();
}

async fn measure(server: &Process, config: &Path, rate: u64, upkeep: Upkeep) -> Figures {
    let client = &server.client;
    let reload = |schedule| {
        declare(config, schedule);
        kill_process(Pid::from_raw(server.id().cast_signed()).unwrap(), Signal::HUP).unwrap();
    };
    let checked = || server.metric("bloomgate_keys_checked_total");
    let before = checked();
    let mut command = Command::new(env!("CARGO_BIN_EXE_bloomgate"));
    command.env_clear().args(["--server", &server.address, "bench", "--json", "--generations=25"]);
    command.args([format!("--rate={rate}"), format!("--duration={}s", ROUND.as_secs())]);
    let mut bench = command.stdout(Stdio::piped()).spawn().unwrap();
    while checked() == before {
        assert!(bench.try_wait().unwrap().is_none(), "`bloomgate bench` failed");
        tokio::time::sleep(POLL).await;
    }

    let clocks = Clocks::start(server.id());
    let second = Duration::from_secs(1);
    let rotating = Spec::new(LARGE_KEYS / 2).with_retention(second).with_layout(Layout::Slots);
    match upkeep {
        Upkeep::Sweeps => drop(client.create("rotating", &rotating).await.unwrap()),
        Upkeep::Rebuilds => reload("every = '1s'"),
        Upkeep::Quiet | Upkeep::Snapshots => {}
    }
    let [mut core, mut stolen] = [0.0; 2];
    while bench.try_wait().unwrap().is_none() {
        match upkeep {
            Upkeep::Sweeps => drop(client.insert("rotating", "", &[1_u64]).await.unwrap()),
            Upkeep::Snapshots => {
                client.insert("large", "", &[1_u64]).await.unwrap();
                client.snapshot().await.unwrap();
            }
            Upkeep::Quiet | Upkeep::Rebuilds => {}
        }
        tokio::time::sleep(POLL).await;
        if clocks.started.elapsed() < ROUND || core == 0.0 {
            [core, stolen] = clocks.cores();
        }
    }
    match upkeep {
        Upkeep::Sweeps => client.drop_filter("rotating").await.unwrap(),
        Upkeep::Rebuilds => {
            let status = client.info("large").await.unwrap().rebuild;
            println!(
                "a rebuild beside the load: {:?}",
                status.running.or(status.last_success).unwrap()
            );
            reload("");
        }
        Upkeep::Quiet | Upkeep::Snapshots => {}
    }
    let output = bench.wait_with_output().unwrap();
    assert!(output.status.success());
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let [held, p50, p99, lookups, errors] =
        ["achieved_rate", "p50_ms", "p99_ms", "lookup_p99_ms", "errors"]
            .map(|field| report[field].as_f64().unwrap());
    [held, p50, p99, lookups, core, errors, stolen]
}
