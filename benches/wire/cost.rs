//! Server CPU per request of 120 absent keys, with 32 in flight.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bloomgate::client::Rows;
use bloomgate::filter::Spec;

use crate::keys::{self, BATCH, FILTER, Form, Mode, Round};
use crate::peer::Peer;
use crate::stock::Stock;
use crate::support::{Process, median, other_builds};
use crate::{Cores, cpu_seconds, grpc};

const KEYS: u64 = 100_000_000;
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_millis(1_500);
const MODES: [Mode; 3] = [Mode::Connections, Mode::Multiplexed, Mode::Stream];

enum Protocol<'a> {
    Grpc(&'a str),
    Resp(&'a Peer),
}

pub(crate) struct Side<'a> {
    name: String,
    process: u32,
    protocol: Protocol<'a>,
    bits_per_key: Option<f64>,
    /// For each mode, each round's microseconds per request.
    micros: [Vec<f64>; 3],
    maybes: u64,
    requests: u64,
}

impl<'a> Side<'a> {
    fn new(name: String, process: u32, protocol: Protocol<'a>, bits_per_key: Option<f64>) -> Self {
        Self {
            name,
            process,
            protocol,
            bits_per_key,
            micros: Default::default(),
            maybes: 0,
            requests: 0,
        }
    }

    pub(crate) fn of(name: &str, server: &'a Process, bits_per_key: f64) -> Self {
        Self::new(name.into(), server.id(), Protocol::Grpc(&server.address), Some(bits_per_key))
    }

    async fn measure(&mut self, place: usize, form: Form) {
        let (round, before) = (Arc::new(Round::lasting(ROUND)), cpu_seconds(self.process));
        match (&self.protocol, MODES[place]) {
            (Protocol::Grpc(address), mode) => grpc::load(address, mode, form, &round).await,
            (Protocol::Resp(_), Mode::Multiplexed) => return,
            (Protocol::Resp(peer), mode) => peer.load(mode, form, &round).await,
        }
        let requests = round.requests.load(Relaxed);
        self.micros[place].push((cpu_seconds(self.process) - before) * 1e6 / requests as f64);
        self.requests += requests;
        self.maybes += round.maybes.load(Relaxed);
    }
}

pub(crate) async fn run(cores: Cores, peers: &[Peer]) {
    let (server, stock) =
        cores.on_the_servers(async { (Process::start(None, &[]).await, Stock::start()) }).await;
    let bits_per_key = fill(&server, KEYS).await;
    let mut others = Vec::new();
    for program in other_builds() {
        let other = cores.on_the_servers(Process::start_program(&program, None, &[])).await;
        others.push((fill(&other, KEYS).await, other, program));
    }
    for form in [Form::Text, Form::Id] {
        let mut sides = vec![
            Side::of("bloomgate, 100 M keys", &server, bits_per_key),
            Side::new(
                "tonic, doing nothing".into(),
                stock.child.id(),
                Protocol::Grpc(&stock.address),
                None,
            ),
        ];
        sides.extend(others.iter().map(|(bits, other, program)| Side::of(program, other, *bits)));
        for peer in peers {
            let name = format!("{}, {} M keys", peer.name, peer.keys / 1_000_000);
            sides.push(Side::new(
                name,
                peer.process,
                Protocol::Resp(peer),
                Some(peer.bits_per_key),
            ));
        }
        compare(&mut sides, form, ROUNDS).await;
    }
}

/// Prints each side's cost against the first's.
pub(crate) async fn compare(sides: &mut [Side<'_>], form: Form, rounds: usize) {
    for place in (0..rounds).flat_map(|_| 0..MODES.len()) {
        for side in &mut *sides {
            side.measure(place, form).await;
        }
    }
    print(if form == Form::Text { "text keys" } else { "ids" }, sides);
}

/// Returns the bits per key.
pub(crate) async fn fill(server: &Process, count: u64) -> f64 {
    server.client.create(FILTER, &Spec::new(count)).await.unwrap();
    let mut rows = Rows::default();
    for number in 0..count {
        rows.push("", keys::text(number), None);
        if rows.is_full() || number == count - 1 {
            server.client.insert_rows(FILTER, std::mem::take(&mut rows)).await.unwrap();
        }
    }
    server.client.info(FILTER).await.unwrap().stats.unwrap().memory_bytes as f64 * 8.0
        / count as f64
}

fn print(title: &str, sides: &[Side<'_>]) {
    println!(
        "\n| µs of server CPU, {title} | 32 connections | Unary on one connection | Streamed or pipelined | False positives | Bits per key |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    for side in sides {
        let cell = |place: usize| match &side.micros[place][..] {
            [] => String::new(),
            rounds => {
                let (own, first) =
                    (median(rounds.to_vec()), median(sides[0].micros[place].clone()));
                format!("{own:.1} ({:.2}x)", own / first)
            }
        };
        let rate = side.maybes as f64 / (side.requests * BATCH as u64) as f64;
        let accuracy = side
            .bits_per_key
            .map_or(" | ".into(), |bits| format!("{:.2}% | {bits:.1}", rate * 100.0));
        println!("| {} | {} | {accuracy} |", side.name, [0, 1, 2].map(cell).join(" | "));
    }
}
