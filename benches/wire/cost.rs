//! Server CPU per request of 120 absent keys for one user, with 32 requests in flight.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bloomgate::client::Rows;
use bloomgate::filter::Spec;

use crate::floors::{self, Floor};
use crate::keys::{self, Asking, BATCH, FILTER, Form, KEYS_PER_USER, Mode, Round};
use crate::peer::{self, Peer};
use crate::support::{Process, cpu_seconds, median, other_builds, rounds};
use crate::{Cores, frames, grpc};

pub(crate) const GENERATIONS: [u32; 3] = [25, 5, 1];
/// A day in place of the feed's hour, so that no generation expires during a run.
const PERIOD: Duration = Duration::from_secs(86_400);
const ROUND: Duration = Duration::from_secs(1);
const MODES: [Mode; 3] = [Mode::Connections, Mode::Multiplexed, Mode::Stream];

enum Protocol<'a> {
    Grpc(&'a str),
    /// The same, through the `h2` crate's client.
    GrpcOfH2(&'a str),
    Resp(SocketAddr),
}

/// A filter on a server.
pub(crate) struct Filled {
    name: String,
    users: u64,
    bits_per_key: Option<f64>,
}

pub(crate) struct Side<'a> {
    name: String,
    process: u32,
    protocol: Protocol<'a>,
    filled: &'a Filled,
    /// For each mode, each round's microseconds per request.
    micros: [Vec<f64>; 3],
    maybes: u64,
    requests: u64,
}

impl<'a> Side<'a> {
    fn new(name: String, process: u32, protocol: Protocol<'a>, filled: &'a Filled) -> Self {
        Self { name, process, protocol, filled, micros: Default::default(), maybes: 0, requests: 0 }
    }

    pub(crate) fn of(name: &str, server: &'a Process, filled: &'a Filled) -> Self {
        Self::new(name.into(), server.id(), Protocol::Grpc(&server.address), filled)
    }

    async fn measure(&mut self, place: usize, form: Form) {
        let (round, before) = (Arc::new(Round::lasting(ROUND)), cpu_seconds(self.process));
        let asking = &self.filled.asking(form);
        match (&self.protocol, MODES[place]) {
            (Protocol::Grpc(address), mode) => frames::load(address, mode, asking, &round).await,
            (Protocol::GrpcOfH2(address), mode) => grpc::load(address, mode, asking, &round).await,
            (Protocol::Resp(_), Mode::Multiplexed) => return,
            (Protocol::Resp(address), mode) => peer::load(*address, mode, asking, &round).await,
        }
        let requests = round.requests.load(Relaxed);
        self.micros[place].push((cpu_seconds(self.process) - before) * 1e6 / requests as f64);
        self.requests += requests;
        self.maybes += round.maybes.load(Relaxed);
    }
}

impl Filled {
    pub(crate) fn asking(&self, form: Form) -> Asking {
        Asking { filter: self.name.clone(), others: Vec::new(), users: self.users, form }
    }
}

pub(crate) async fn run(cores: Cores, peers: &[Peer]) {
    let server = cores.on_the_servers(Process::start(None, &[])).await;
    let mut ours = Vec::new();
    for generations in GENERATIONS {
        ours.push((
            generations,
            fill(&server, spec(keys::count(), generations), keys::count()).await,
        ));
    }
    let mut others = Vec::new();
    for program in other_builds() {
        let other = cores.on_the_servers(Process::start_program(&program, None, &[])).await;
        others.push((
            fill(&other, spec(keys::count(), GENERATIONS[0]), keys::count()).await,
            other,
            program,
        ));
    }
    let of_peer = |peer: &Peer| {
        [(peer.users, 1), (0, 0)].map(|(users, nth)| Filled {
            name: FILTER.into(),
            users,
            bits_per_key: Some(peer.bits_per_key[nth]),
        })
    };
    let theirs: Vec<_> = peers.iter().map(of_peer).collect();
    let floors = cores
        .on_the_servers(async {
            [floors::H2, floors::TONIC, floors::BARE].map(|name| (name, Floor::start(name)))
        })
        .await;
    let nothing = Filled { name: FILTER.into(), users: 1, bits_per_key: None };

    for form in [Form::Text, Form::Id] {
        // Ids are measured only in the feed's own case, for the first side of each server.
        let cases = if form == Form::Text { usize::MAX } else { 1 };
        let mut sides = Vec::new();
        for (generations, filled) in ours.iter().take(cases) {
            let window = if *generations == 1 {
                "no window".into()
            } else {
                format!("{generations} generations")
            };
            sides.push(Side::of(&format!("bloomgate, {window}"), &server, filled));
        }
        if form == Form::Text {
            let name = format!("{}, from h2's client", sides[0].name);
            sides.push(Side::new(
                name,
                server.id(),
                Protocol::GrpcOfH2(&server.address),
                &ours[0].1,
            ));
        }
        sides
            .extend(others.iter().map(|(filled, other, program)| Side::of(program, other, filled)));
        for (peer, filled) in peers.iter().zip(&theirs) {
            for (keys, filled) in ["a key per user", "one key"].iter().zip(filled).take(cases) {
                sides.push(Side::new(
                    format!("{}, {keys}", peer.name),
                    peer.process,
                    Protocol::Resp(peer.address),
                    filled,
                ));
            }
        }
        for &(name, ref floor) in floors.iter().filter(|_| form == Form::Text) {
            let protocol = match name {
                floors::BARE => Protocol::Resp(floor.address.parse().unwrap()),
                _ => Protocol::Grpc(&floor.address),
            };
            sides.push(Side::new(name.into(), floor.child.id(), protocol, &nothing));
        }
        compare(&mut sides, form, rounds(5)).await;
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

/// A filter that is full with `keys` live keys. The generation that is being written to comes on
/// top of the capacity.
pub(crate) fn spec(keys: u64, generations: u32) -> Spec {
    match generations - 1 {
        0 => Spec::new(keys),
        periods => Spec::new(keys / u64::from(generations) * u64::from(periods))
            .with_retention(periods * PERIOD)
            .with_rotate_every(PERIOD),
    }
}

fn periods(spec: &Spec) -> u32 {
    spec.retention.map_or(0, |retention| retention.div_duration_f64(PERIOD) as u32)
}

/// Of the filter that [`fill`] makes.
pub(crate) fn name(spec: &Spec) -> String {
    let layout = spec.layout.map_or(String::new(), |layout| layout.to_string());
    format!("{FILTER}-{}{layout}", periods(spec))
}

/// Each user's keys are spread evenly over the generations.
pub(crate) async fn fill(server: &Process, spec: Spec, count: u64) -> Filled {
    let (periods, name) = (periods(&spec), name(&spec));
    server.client.create(&name, &spec).await.unwrap();
    let (mut rows, users) = (Rows::default(), count / KEYS_PER_USER);
    for user in 0..users {
        let (scope, now) = (keys::user(user), SystemTime::now());
        for nth in 0..KEYS_PER_USER {
            let age = PERIOD * (nth * u64::from(periods + 1) / KEYS_PER_USER) as u32;
            // The oldest keys would be outside the window by the time that they arrive.
            let time = now - age.saturating_sub(Duration::from_secs(600));
            rows.push(&scope, keys::text(user * KEYS_PER_USER + nth), Some(time));
            if rows.is_full() {
                server.client.insert_rows(&name, std::mem::take(&mut rows)).await.unwrap();
            }
        }
    }
    server.client.insert_rows(&name, rows).await.unwrap();
    let stats = server.client.info(&name).await.unwrap().stats.unwrap();
    Filled { name, users, bits_per_key: Some(stats.reserved_bytes as f64 * 8.0 / count as f64) }
}

fn print(title: &str, sides: &[Side<'_>]) {
    println!(
        "\n| µs of server CPU, {title} | 32 connections | 8 calls on each of 4 | Streamed or pipelined | False positives | Reserved bits per key |"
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
            .filled
            .bits_per_key
            .map_or(" | ".into(), |bits| format!("{:.2}% | {bits:.1}", rate * 100.0));
        println!("| {} | {} | {accuracy} |", side.name, [0, 1, 2].map(cell).join(" | "));
    }
}
