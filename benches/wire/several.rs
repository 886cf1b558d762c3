//! One `ContainsAny` over three filters against three calls, and the memory that removals take.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bloomgate::client::Rows;
use bloomgate::filter::Spec;

use crate::keys::{self, Asking, Form, Mode, Round};
use crate::support::{Process, cpu_seconds, median, rounds};
use crate::{Cores, cost, frames};

const ROUND: Duration = Duration::from_secs(1);
const MODES: [Mode; 3] = [Mode::Connections, Mode::Multiplexed, Mode::Stream];

pub(crate) async fn run(cores: Cores) {
    let server = cores.on_the_servers(Process::start(None, &[])).await;
    // Seen, purchased and blocked. Filters are named by their generations, so these must differ.
    let mut each = Vec::new();
    for (share, generations) in [(1, 25), (10, 5), (100, 1)] {
        let count = keys::count() / share;
        each.push(
            cost::fill(&server, cost::spec(count, generations), count).await.asking(Form::Text),
        );
    }
    let others = each[1..].iter().map(|asking| asking.filter.clone()).collect();
    let all = Asking { others, ..each[0].clone() };

    println!("\n| µs of server CPU | Three calls | One `ContainsAny` |\n| --- | --- | --- |");
    for (mode, name) in
        MODES.into_iter().zip(["32 connections", "8 calls on each of 4", "Streamed"])
    {
        let (mut apart, mut together) = (Vec::new(), Vec::new());
        for _ in 0..rounds(5) {
            let mut sum = 0.0;
            for asking in &each {
                sum += micros(&server, mode, asking).await;
            }
            apart.push(sum);
            together.push(micros(&server, mode, &all).await);
        }
        let (apart, together) = (median(apart), median(together));
        println!("| {name} | {apart:.1} | {together:.1} ({:.2}x) |", together / apart);
    }
    drop(server);
    removal_memory().await;
}

async fn micros(server: &Process, mode: Mode, asking: &Asking) -> f64 {
    let (round, before) = (Arc::new(Round::lasting(ROUND)), cpu_seconds(server.id()));
    frames::load(&server.address, mode, asking, &round).await;
    (cpu_seconds(server.id()) - before) * 1e6 / round.requests.load(Relaxed) as f64
}

async fn removal_memory() {
    let (server, count) = (Process::start(None, &[]).await, keys::count() / 10);
    server.client.create("f", &Spec::new(1_000)).await.unwrap();
    let (before, mut rows) = (server.memory("VmRSS"), Rows::default());
    (0..count).for_each(|number| rows.push("", keys::text(number), None));
    server.client.remove_rows("f", rows, None).await.unwrap();
    let bytes = (server.memory("VmRSS") - before) / count as f64;
    println!(
        "\nAfter {count} removals, the server's resident memory has grown by {bytes:.1} bytes for each."
    );
}
