//! What a request costs a server, and how long it waits:
//! `cargo bench --bench wire -- [cost | latency | fairness | several | cluster | resp]
//! [--peer NAME,ADDRESS,PID]...`
//!
//! `cost` also takes `--against PATH`, to measure another build of bloomgate beside this one.
//! `--millions N` changes its 100 million keys, and `--rounds N` the number of turns.
//!
//! A peer is any running server on loopback that speaks `BF.*`. It gets the keys in a filter for
//! each user, and for `cost` in one large filter too. All are removed at the end. Every server is
//! pinned to one core and the load to another, so this needs Linux and two cores. The cases take
//! turns.

#[path = "../support/mod.rs"]
mod support;

mod cluster;
mod cost;
mod fairness;
mod floors;
mod frames;
mod grpc;
mod keys;
mod latency;
mod peer;
mod resp;
mod several;
mod stock;
mod visibility;

#[allow(dead_code, unreachable_pub, clippy::all)]
mod proto {
    pub use tonic_prost::ProstCodec as Codec;
    tonic::include_proto!("bloomgate.v1");
}

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use peer::Peer;

const PARTS: [&str; 6] = ["cost", "latency", "fairness", "several", "cluster", "resp"];

/// The servers that do no work get the allocator that bloomgate has.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The servers' core and the load's.
#[derive(Clone, Copy)]
struct Cores {
    server: usize,
    load: usize,
}

impl Cores {
    fn choose() -> Self {
        let allowed = sched_getaffinity(None).unwrap();
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        Self {
            server: cores.next().unwrap(),
            load: cores.next_back().expect("two cores are needed"),
        }
    }

    /// A process inherits its parent's core, and so sizes its pool of threads for one.
    async fn on_the_servers<T>(self, start: impl Future<Output = T>) -> T {
        pin(None, self.server);
        let started = start.await;
        pin(None, self.load);
        started
    }
}

fn pin(thread: Option<Pid>, core: usize) {
    let mut set = CpuSet::new();
    set.set(core);
    sched_setaffinity(thread, &set).unwrap();
}

fn threads(process: u32) -> impl Iterator<Item = std::fs::DirEntry> {
    std::fs::read_dir(format!("/proc/{process}/task")).expect("no such process").flatten()
}

fn main() {
    if let Some(name) = support::values_of(floors::FLAG).first() {
        return floors::serve(name);
    }
    let cores = Cores::choose();
    pin(None, cores.load);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let wants = |part| support::is_wanted(part, &PARTS);
        let mut peers = Vec::new();
        for argument in support::values_of("--peer") {
            let peer = Peer::fill(&argument, keys::count(), wants("cost"));
            for thread in threads(peer.process) {
                pin(
                    Pid::from_raw(thread.file_name().to_str().unwrap().parse().unwrap()),
                    cores.server,
                );
            }
            peers.push(peer);
        }
        if wants("cost") {
            cost::run(cores, &peers).await;
        }
        if wants("latency") {
            latency::run(cores, &peers).await;
        }
        if wants("fairness") {
            fairness::run(cores).await;
        }
        if wants("several") {
            several::run(cores).await;
        }
        if wants("cluster") {
            cluster::run(cores).await;
        }
        if wants("resp") {
            resp::run(cores, &peers).await;
        }
    });
}
