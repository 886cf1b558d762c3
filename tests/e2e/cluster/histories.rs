//! Seeded histories over two partitions of two replicas, checked against a model.
//!
//! `BLOOMGATE_HISTORIES` runs that many seeds, which take turns with the layouts.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::{Cluster, LAYOUTS, SPEC};
use crate::grpc::{Grpc, ids};
use crate::proto::{ContainsRequest, InsertRequest};
use crate::support::{PATIENCE, Server, wait_for};

const STEPS: u64 = 150;
const STALENESS: Duration = Duration::from_secs(1);
const FLAGS: &str = "--max-staleness 1s --snapshot-store snapshots --snapshot-every 2s";

/// An acknowledged insert, since the last clear began.
struct Promise {
    keys: InsertRequest,
    token: String,
    acknowledged: Instant,
}

struct History {
    cluster: Cluster,
    /// `None` while it is dead.
    servers: Vec<Option<Server>>,
    random: fastrand::Rng,
    promises: Vec<Promise>,
    /// Answers checked with a token, and without.
    checked: [u64; 2],
}

impl History {
    fn any(&mut self) -> &Server {
        self.random.choice(self.servers.iter().flatten().collect::<Vec<_>>()).unwrap()
    }

    async fn insert(&mut self, step: u64) {
        let scope = if self.random.bool() { format!("user-{step}") } else { String::new() };
        let keys = InsertRequest { scope, ..ids(10 * step..10 * step + 10) };
        if let Ok(reply) = Grpc::connect(self.any()).await.insert(keys.clone()).await {
            self.promises.push(Promise { keys, token: reply.token, acknowledged: Instant::now() });
            self.check(self.promises.len() - 1, true).await;
        }
    }

    /// Returns whether there was an answer.
    async fn check(&mut self, which: usize, with_token: bool) -> bool {
        let grpc = Grpc::connect(self.any()).await;
        let Promise { keys, token, acknowledged } = &self.promises[which];
        let is_promised = with_token || acknowledged.elapsed() > STALENESS;
        let after_token = with_token.then(|| token.clone());
        match grpc.filters().contains(ContainsRequest { after_token, ..keys.clone().into() }).await
        {
            Ok(reply) if is_promised => {
                assert_eq!(
                    reply.get_ref().maybe_present,
                    [true; 10],
                    "{keys:?}, token: {with_token}"
                );
                self.checked[usize::from(!with_token)] += 1;
                true
            }
            Ok(_) => false,
            Err(status) => {
                // A replica may be up to the bound behind the filter's creation too.
                assert!(
                    [tonic::Code::Unavailable, tonic::Code::NotFound].contains(&status.code()),
                    "{status}"
                );
                false
            }
        }
    }

    /// A clear that failed may still take effect, but not once a later one has.
    fn clear(&mut self) {
        self.promises.clear();
        self.revive();
        wait_for("a clear", || self.any().cli("clear f").status.success().then_some(()));
    }

    fn revive(&mut self) {
        for (server, nth) in self.servers.iter_mut().zip(0..) {
            server.get_or_insert_with(|| self.cluster.start(nth % 2, FLAGS));
        }
    }

    /// Both replicas of a partition may be dead, but not all servers.
    fn kill(&mut self) {
        if self.servers.iter().flatten().count() == 2 {
            return self.revive();
        }
        let victim = self.random.usize(..4);
        self.servers[victim].take().map(|mut server| server.stop(Signal::KILL));
    }

    async fn check_all(&mut self) {
        self.revive();
        let deadline = Instant::now() + PATIENCE;
        for which in 0..self.promises.len() {
            while !self.check(which, false).await {
                assert!(Instant::now() < deadline, "the cluster did not recover");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_history_of_inserts_clears_and_kills_has_a_false_absent() {
    let seeds = std::env::var("BLOOMGATE_HISTORIES").map_or(2, |count| count.parse().unwrap());
    let mut checked = [0, 0];
    for seed in 0..seeds {
        println!("seed {seed}");
        let cluster = Cluster::new(2);
        let servers = cluster.start_all(2, FLAGS).into_iter().map(Some).collect();
        let random = fastrand::Rng::with_seed(seed);
        let mut history = History { cluster, servers, random, promises: Vec::new(), checked };
        let create = format!("create f {SPEC} {}", LAYOUTS[seed as usize % LAYOUTS.len()]);
        wait_for("a create", || history.any().cli(&create).status.success().then_some(()));
        for step in 0..STEPS {
            match history.random.u32(..100) {
                0..2 => {
                    history.check_all().await;
                    history.clear();
                }
                2..9 => history.kill(),
                9..12 => history.revive(),
                12..15 => {
                    let (partition, leader) = (history.random.i32(0..2), history.random.i32(1..=3));
                    history.cluster.as_mock().iter().for_each(|it| {
                        it.partition_leader("log", partition, Some(leader)).unwrap()
                    });
                }
                15..55 => history.insert(step).await,
                _ => {
                    let (which, with_token) = (history.random.usize(..1000), history.random.bool());
                    if let Some(which) = which.checked_rem(history.promises.len()) {
                        history.check(which, with_token).await;
                    }
                }
            }
        }
        history.check_all().await;
        checked = history.checked;
    }
    println!("answers checked with a token, and without: {checked:?}");
    assert!(checked.iter().all(|&count| count > 0));
}
