//! SIGKILL at seeded points, then a restart and a check of every acknowledged operation.
//!
//! `BLOOMGATE_KILLS` sets the number of kills and `BLOOMGATE_KILLS_SEED` the seed. The seed fixes
//! the choices of each task, but not how the tasks interleave.

mod keyspace;
mod owner;
mod round;
mod writers;

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bloomgate::client::Client;
use bloomgate::filter::{Layout, Spec};
use fastrand::Rng;
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::disk::Folder;
use crate::grpc::Grpc;
use crate::resp::LISTEN;
use crate::support::{Process, Server, setting};
use keyspace::{Keyspace, SCOPES};
use owner::Owner;
use round::{KINDS, Kind, Round};
use writers::Sent;

/// Each check looks up all of a folder's keys, so a long run moves on to new folders.
const KILLS_PER_FOLDER: u64 = 50;
/// A kill can miss its operation. This many more may be spent on kinds that none has hit.
const SPARE_KILLS: u64 = 200;
const CAPACITY: u64 = 1_000;
const LAYOUTS: [Layout; 2] = [Layout::Bloom, Layout::Slots];

/// The lowest rate there is: a long run expects millions of "absent"s.
fn spec() -> Spec {
    Spec::new(CAPACITY).with_false_positive_rate(1e-12).with_seed(7)
}

/// A filter whose keys stay for the whole run. Slots need a window all the same.
fn lasting_spec(layout: Layout) -> Spec {
    let mut spec = spec().with_layout(layout);
    spec.retention = (layout == Layout::Slots).then_some(Duration::from_secs(30 * 86_400));
    spec
}

#[derive(Default)]
struct Tally {
    kills: u64,
    /// Kills that came after an operation of this kind was sent and before its reply.
    hits: BTreeMap<Kind, u64>,
    acknowledged: BTreeMap<Kind, u64>,
    /// How long the last one took, which is the span to spread kills over.
    durations: BTreeMap<Kind, Duration>,
    /// Changes to whole filters that got no reply: those that did not take effect, and that did.
    unanswered: [u64; 2],
}

impl Tally {
    fn missed(&self) -> Vec<Kind> {
        KINDS.into_iter().filter(|kind| !self.hits.contains_key(kind)).collect()
    }

    fn delay(&self, kind: Kind, rng: &mut Rng) -> Duration {
        self.durations.get(&kind).unwrap_or(&Duration::from_millis(1)).mul_f64(rng.f64())
    }
}

/// A data folder, and what it must hold.
struct World {
    folder: Folder,
    sent: Vec<Sent>,
    owners: Vec<Owner>,
    /// `None` while it is at work.
    keyspace: Option<Keyspace>,
    /// Whether the last server to take inserts took snapshots too.
    snapshots: bool,
}

impl World {
    async fn new() -> Self {
        let folder = Folder::new();
        let mut server = folder.serve(LISTEN);
        let client = Client::connect(&server.address).await.unwrap();
        writers::create_filters(&client).await;
        owner::create_sources(&client).await;
        let keyspace = Some(Keyspace::create(&client, &mut server.resp()).await);
        server.stop(Signal::KILL);
        let owners = LAYOUTS.map(Owner::new).into();
        Self { folder, sent: Vec::new(), owners, keyspace, snapshots: false }
    }

    async fn restart_and_check(&mut self, flags: &str, tally: &mut Tally) -> (Server, Client) {
        assert_eq!(self.folder.run("verify data --json").json()["sound"], true);
        let started = SystemTime::now();
        let mut server = self.folder.serve(&format!("{LISTEN} {SCOPES} {flags}"));
        let millis = server.process.wait_for_log("recovered")["millis"].as_u64().unwrap();
        tally.durations.insert(Kind::Recovery, Duration::from_millis(millis));

        let client = Client::connect(&server.address).await.unwrap();
        for filter in client.list().await.unwrap() {
            // These may be half loaded, and have a check of their own.
            if !keyspace::PLAIN.contains(&&*filter.name) {
                assert_eq!(filter.unavailable, None, "{}", filter.name);
            }
        }
        writers::check(&client, &mut self.sent, started, self.snapshots).await;
        for owner in &mut self.owners {
            if let Some(took_effect) = owner.check(&client, self.snapshots).await {
                tally.unanswered[usize::from(took_effect)] += 1;
            }
        }
        if let Some(took_effect) = self.keyspace.as_mut().unwrap().check(&mut server.resp()) {
            tally.unanswered[usize::from(took_effect)] += 1;
        }
        (server, client)
    }

    async fn kill_at_work(&mut self, target: Kind, rng: &mut Rng, tally: &mut Tally) {
        let flags = ["", "", "--sync-interval 1h", "--sync-interval 5ms"][rng.usize(..4)];
        let (mut server, client) = self.restart_and_check(flags, tally).await;
        let grpc = Grpc::connect(&server).await;
        let (round, starts) = Round::new(target);

        let (mut writers, mut owners, mut others) =
            (JoinSet::new(), JoinSet::new(), JoinSet::new());
        for kind in [Kind::Insert, Kind::InsertMany, Kind::InsertStream, Kind::Rotation] {
            writers.spawn(writers::write(kind, grpc.clone(), Arc::clone(&round), rng.fork()));
        }
        let (resp, shared, fork) = (server.resp(), Arc::clone(&round), rng.fork());
        writers.spawn_blocking(move || writers::add(resp, &shared, fork));
        let (resp, shared, fork) = (server.resp(), Arc::clone(&round), rng.fork());
        let keyspace = self.keyspace.take().unwrap();
        let keyspace = tokio::task::spawn_blocking(move || keyspace.work(resp, &shared, fork));
        for owner in self.owners.drain(..) {
            owners.spawn(owner.work(client.clone(), Arc::clone(&round), rng.fork()));
        }
        others.spawn(writers::disturb(client.clone(), Arc::clone(&round), rng.fork()));
        // Rounds without snapshots leave a longer log to replay.
        self.snapshots = target == Kind::Snapshot || rng.bool();
        if self.snapshots {
            let round = Arc::clone(&round);
            others.spawn(async move {
                while round.run(Kind::Snapshot, client.snapshot()).await.is_some() {}
            });
        }

        let count = match target {
            Kind::Rotation => 1,
            Kind::Insert | Kind::InsertMany | Kind::InsertStream | Kind::Add => rng.u32(1..40),
            _ => rng.u32(1..4),
        };
        starts.wait_for(count);
        std::thread::sleep(tally.delay(target, rng));
        round.end();
        server.stop(Signal::KILL);

        self.sent.extend(writers.join_all().await.into_iter().flatten());
        self.owners = owners.join_all().await;
        self.owners.sort_by(|a, b| a.name.cmp(&b.name));
        self.keyspace = Some(keyspace.await.unwrap());
        others.join_all().await;
        round.add_to(tally);
    }

    fn kill_in_recovery(&self, rng: &mut Rng, tally: &mut Tally) {
        // Polling for the log's line would be slower than the recovery.
        let (log, sink) = std::io::pipe().unwrap();
        let mut process = Process::spawn(self.folder.command("serve --data-dir data").stderr(sink));
        let mut lines = BufReader::new(log).lines().map(Result::unwrap);
        lines.find(|line| line.contains("\"listening\"")).expect("the server did not start");
        std::thread::sleep(tally.delay(Kind::Recovery, rng));
        process.signal(Signal::KILL);
        process.wait();
        if !lines.any(|line| line.contains("\"recovered\"")) {
            *tally.hits.entry(Kind::Recovery).or_default() += 1;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_kill_loses_an_acknowledged_operation() {
    let (kills, seed) = (setting("BLOOMGATE_KILLS", 36), setting("BLOOMGATE_KILLS_SEED", 1));
    let (mut rng, mut tally) = (Rng::with_seed(seed), Tally::default());
    let mut world = World::new().await;
    while tally.kills < kills || !tally.missed().is_empty() {
        assert!(tally.kills < kills + SPARE_KILLS, "no kill landed in {:?}", tally.missed());
        let targets = if tally.kills < kills { KINDS.into() } else { tally.missed() };
        match targets[tally.kills as usize % targets.len()] {
            Kind::Recovery => world.kill_in_recovery(&mut rng, &mut tally),
            target => world.kill_at_work(target, &mut rng, &mut tally).await,
        }
        tally.kills += 1;
        if tally.kills.is_multiple_of(KILLS_PER_FOLDER) {
            world.restart_and_check("", &mut tally).await;
            world = World::new().await;
        }
    }
    world.restart_and_check("", &mut tally).await;

    let Tally { kills, hits, acknowledged, unanswered: [undone, done], .. } = tally;
    println!("{kills} kills with seed {seed}\nlanded in: {hits:?}\nacknowledged: {acknowledged:?}");
    println!("unanswered changes: {done} took effect and {undone} did not");
}
