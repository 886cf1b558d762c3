//! Server CPU per command on the Redis port, against peers. One load generator drives them all, and
//! each has a key per user: ours are the scopes of a filter with 25 generations.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::Cores;
use crate::cost::{self, GENERATIONS};
use crate::keys::{self, Asking, BATCH, FILTER, Form, Mode, Round};
use crate::peer::{self, Peer};
use crate::support::{Process, cpu_seconds, median, rounds};

/// CPU time comes in ticks of 10 ms, and a fast server is idle for much of a round.
const ROUND: Duration = Duration::from_secs(2);
/// Titles, items per command and modes.
const CASES: [(&str, usize, Mode); 4] = [
    ("`BF.MEXISTS` of 120, 32 connections", BATCH, Mode::Connections),
    ("`BF.MEXISTS` of 120, pipelined", BATCH, Mode::Stream),
    ("`BF.EXISTS`, 32 connections", 1, Mode::Connections),
    ("`BF.EXISTS`, pipelined", 1, Mode::Stream),
];

struct Side<'a> {
    name: &'a str,
    process: u32,
    address: SocketAddr,
    /// For each case, each round's microseconds per command.
    micros: [Vec<f64>; CASES.len()],
    maybes: u64,
    items: u64,
}

impl<'a> Side<'a> {
    fn new(name: &'a str, process: u32, address: SocketAddr) -> Self {
        Self { name, process, address, micros: Default::default(), maybes: 0, items: 0 }
    }

    async fn measure(&mut self, case: usize, asking: &Asking) {
        let (_, items, mode) = CASES[case];
        let round = Arc::new(Round::lasting(ROUND).with_items(items));
        let before = cpu_seconds(self.process);
        peer::load(self.address, mode, asking, &round).await;
        let requests = round.requests.load(Relaxed);
        self.micros[case].push((cpu_seconds(self.process) - before) * 1e6 / requests as f64);
        self.items += requests * items as u64;
        self.maybes += round.maybes.load(Relaxed);
    }
}

pub(crate) async fn run(cores: Cores, peers: &[Peer]) {
    let spec = cost::spec(keys::count(), GENERATIONS[0]);
    let scopes = format!("--resp-scopes={FILTER}={}", cost::name(&spec));
    let flags = ["--resp-listen=127.0.0.1:0", &scopes];
    let server = cores.on_the_servers(Process::start(None, &flags)).await;
    let filled = cost::fill(&server, spec, keys::count()).await;
    let asking = filled.asking(Form::Text);

    let ours = Side::new("bloomgate", server.id(), server.resp_address.unwrap());
    let theirs = peers.iter().map(|peer| Side::new(&peer.name, peer.process, peer.address));
    let mut sides: Vec<_> = [ours].into_iter().chain(theirs).collect();
    // A key that is missing would be answered cheaply, and without an error.
    sides.iter().for_each(|side| peer::assert_filled(side.address, asking.users - 1));
    for case in (0..rounds(5)).flat_map(|_| 0..CASES.len()) {
        for side in &mut sides {
            side.measure(case, &asking).await;
        }
    }
    print(&sides);
}

/// A peer's cell ends with our share of its cost: the median and the range of the rounds' ratios.
fn print(sides: &[Side<'_>]) {
    let row = |title: &str, cell: &dyn Fn(usize, &Side) -> String| {
        let cells: Vec<_> = sides.iter().enumerate().map(|(nth, side)| cell(nth, side)).collect();
        println!("| {title} | {} |", cells.join(" | "));
    };
    println!();
    row("µs of server CPU, over RESP", &|_, side| side.name.into());
    row("---", &|_, _| "---".into());
    for (case, (title, ..)) in CASES.into_iter().enumerate() {
        row(title, &|nth, side| {
            let micros = median(side.micros[case].clone());
            if nth == 0 {
                return format!("{micros:.2}");
            }
            let rounds = sides[0].micros[case].iter().zip(&side.micros[case]);
            let mut shares: Vec<_> = rounds.map(|(ours, theirs)| ours / theirs).collect();
            shares.sort_by(f64::total_cmp);
            let (least, most) = (shares[0], shares[shares.len() - 1]);
            format!("{micros:.2} (bloomgate takes {:.2}, {least:.2} to {most:.2})", median(shares))
        });
    }
    row("False positives", &|_, side| {
        format!("{:.2}%", 100.0 * side.maybes as f64 / side.items as f64)
    });
}
