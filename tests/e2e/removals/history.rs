//! Seeded histories of every call that changes keys, checked against the model on every server.
//!
//! `BLOOMGATE_HISTORIES` runs that many seeds, which take turns with the kinds of filter.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bloomgate::client::{Client, Error, ErrorKind, Rows, merge_tokens};
use bloomgate::filter::Spec;
use rustix::process::Signal;

use super::model::{Event, Key, Model, Target};
use super::{HOUR, LAYOUTS, ago, connect, forced, serve, strict, until};
use crate::disk::Folder;
use crate::support::Server;

const SCOPES: [&str; 5] = ["", "user-0", "user-1", "user-2", "user-3"];
const ITEMS: u64 = 12;
const SECOND: Duration = Duration::from_secs(1);
/// A filter without a window, and one of each layout.
const KINDS: u64 = 3;

/// Runs a history for each seed, one of each kind at a time, since they mostly wait.
pub(crate) fn for_each_seed(history: impl AsyncFn(u64) + Sync) {
    let seeds = std::env::var("BLOOMGATE_HISTORIES").map_or(KINDS, |count| count.parse().unwrap());
    for first in (0..seeds).step_by(KINDS as usize) {
        std::thread::scope(|scope| {
            for seed in first..seeds.min(first + KINDS) {
                let history = &history;
                let run = move || tokio::runtime::Runtime::new().unwrap().block_on(history(seed));
                let thread = std::thread::Builder::new().name(format!("seed {seed}"));
                thread.spawn_scoped(scope, run).unwrap();
            }
        });
    }
}

/// Repeats a call while a server has not found a peer that was restarted.
async fn patiently<T>(call: impl AsyncFn() -> Result<T, Error>) -> T {
    let is_final = |result: &Result<T, Error>| {
        !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable)
    };
    until("an answer", async || Some(call().await).filter(is_final)).await.unwrap()
}

fn rows_of(events: impl IntoIterator<Item = (Key, Option<SystemTime>)>) -> Rows {
    let mut rows = Rows::default();
    events.into_iter().for_each(|((scope, id), time)| rows.push(scope, id.to_string(), time));
    rows
}

pub(crate) struct History<'a> {
    /// Starts the server with this number, with more flags.
    start: &'a dyn Fn(usize, &str) -> Server,
    servers: Vec<(Server, Client)>,
    spec: Spec,
    random: fastrand::Rng,
    model: Model,
    /// Times between calls. All event times and cut-offs are these, so none is near a server's present.
    moments: Vec<SystemTime>,
    /// Every event, skipped or not, as a source would have it.
    archive: Vec<Event>,
    export: Option<(Vec<u8>, Model)>,
    token: String,
    /// What has been done, for a failure to show.
    trace: Vec<String>,
    /// The "absent" answers that were checked, and the "maybe" ones.
    checked: [u64; 2],
}

impl<'a> History<'a> {
    pub(crate) async fn new(
        seed: u64,
        retention: Duration,
        servers: usize,
        start: &'a dyn Fn(usize, &str) -> Server,
    ) -> Self {
        let window = strict(2_000).with_retention(retention).with_rotate_every(SECOND);
        let layout = LAYOUTS.get((seed % KINDS) as usize);
        let mut history = Self {
            start,
            servers: Vec::new(),
            spec: layout.map_or(strict(2_000), |&layout| window.with_layout(layout)),
            random: fastrand::Rng::with_seed(seed),
            model: Model::default(),
            moments: (1..=4).rev().map(|quarters| ago(retention * quarters / 4)).collect(),
            archive: Vec::new(),
            export: None,
            token: String::new(),
            trace: Vec::new(),
            checked: [0, 0],
        };
        for _ in 0..servers {
            history.add_server().await;
        }
        patiently(async || history.servers[0].1.create("f", &history.spec).await).await;
        history.catch_up().await;
        history
    }

    async fn add_server(&mut self) {
        let server = (self.start)(self.servers.len(), "");
        let client = connect(&server).await;
        self.servers.push((server, client));
    }

    /// Adds a replica, which starts from a snapshot and the log after it.
    pub(crate) async fn join(&mut self) {
        self.snapshot().await;
        self.change_keys(true).await;
        self.add_server().await;
        self.servers.last_mut().unwrap().0.process.wait_for_log("a snapshot was loaded");
        self.catch_up().await;
    }

    /// Takes so many steps, and then waits for a rotation.
    pub(crate) async fn run(&mut self, steps: u32) {
        for _ in 0..steps {
            match self.random.u32(..100) {
                0..12 => self.rebuild().await,
                12..17 => self.snapshot().await,
                17..22 => self.kill().await,
                22..26 => self.export().await,
                26..30 => self.restore().await,
                30..32 => self.clear().await,
                _ => self.change_keys(true).await,
            }
        }
        let client = self.any();
        let next = async || patiently(async || client.info("f").await).await.stats?.next_rotation;
        if let Some(due) = next().await {
            until("a rotation", async || next().await.filter(|&next| next > due)).await;
        }
        self.check().await;
        assert!(self.checked.iter().all(|&count| count > 0));
    }

    fn any(&mut self) -> Client {
        self.servers[self.random.usize(..self.servers.len())].1.clone()
    }

    /// A new moment, which is after all earlier calls and before all later ones.
    async fn tick(&mut self) -> SystemTime {
        let moment = ago(Duration::ZERO) + Duration::from_millis(1);
        while ago(Duration::ZERO) <= moment {
            tokio::task::yield_now().await;
        }
        self.moments.push(moment);
        moment
    }

    /// Half of the time, a moment so far. Recent ones are likelier.
    fn time(&mut self, may_have_time: bool) -> Option<SystemTime> {
        let reach = self.random.usize(..self.moments.len());
        let moment = self.moments[self.moments.len() - 1 - self.random.usize(..=reach)];
        (self.random.bool() && may_have_time).then_some(moment)
    }

    /// Events from this time on have not expired.
    fn horizon(&self) -> SystemTime {
        self.spec.retention.map_or(UNIX_EPOCH, |retention| SystemTime::now() - retention)
    }

    /// Makes one insert, removal or forget.
    async fn change_keys(&mut self, with_times: bool) {
        let (client, now, time) = (self.any(), self.tick().await, self.time(with_times));
        let (scope, as_rows) = (self.random.choice(SCOPES).unwrap(), self.random.u32(..3) == 0);
        let mut events = Vec::new();
        for _ in 0..self.random.u32(1..8) {
            let own = (self.random.choice(SCOPES).unwrap(), self.time(with_times));
            let (scope, time) = if as_rows { own } else { (scope, time) };
            events.push(((scope, self.random.u64(..ITEMS)), time));
        }
        let items: Vec<_> = events.iter().map(|((_, id), _)| *id).collect();
        let rows = || rows_of(events.iter().copied());

        let choice = self.random.u32(..100);
        let token = if choice < 62 {
            self.trace.push(format!("at {now:?} insert {events:?}, as rows: {as_rows}"));
            let is_exclusive = self.random.u32(..4) == 0;
            let insert = async || match time {
                _ if as_rows => {
                    client.insert_rows("f", rows()).await.map(|it| (it.token, it.skipped_removed))
                }
                Some(time) => (client.insert_at("f", scope, &items, time).await)
                    .map(|it| (it.token, it.skipped_removed)),
                None if is_exclusive => (client.insert_new("f", scope, &items).await)
                    .map(|it| (it.token, it.skipped_removed)),
                None => {
                    client.insert("f", scope, &items).await.map(|it| (it.token, it.skipped_removed))
                }
            };
            let (token, skipped) = patiently(insert).await;
            let dated: Vec<_> = events.iter().map(|&(key, it)| (key, it.unwrap_or(now))).collect();
            let expected = dated.iter().filter(|&&event| !self.model.insert(event)).count();
            if dated.iter().all(|&(_, time)| time >= self.horizon()) {
                assert_eq!(skipped, expected as u64, "skipped, after:\n{}", self.trace.join("\n"));
            }
            self.archive.extend(dated);
            token
        } else if choice < 88 {
            self.trace.push(format!("at {now:?} remove {events:?}, cut off at {time:?}"));
            events.iter().for_each(|it| self.model.remove(Target::Key(it.0), time.unwrap_or(now)));
            let remove = async || match as_rows {
                true => client.remove_rows("f", rows(), time).await,
                false => client.remove("f", scope, &items, time).await,
            };
            patiently(remove).await.token
        } else {
            let scopes =
                self.random.choose_multiple(SCOPES[1..].to_vec(), 1 + usize::from(as_rows));
            self.trace.push(format!("at {now:?} forget {scopes:?}, cut off at {time:?}"));
            scopes.iter().for_each(|it| self.model.remove(Target::Scope(it), time.unwrap_or(now)));
            patiently(async || client.forget("f", &scopes, time).await).await.token
        };
        merge_tokens(&mut self.token, &token);
        self.check().await;
    }

    async fn rebuild(&mut self) {
        let (replays, drops) = (self.random.bool(), self.random.u32(..4) == 0);
        if let Err(error) = self.try_rebuild(replays, drops).await {
            // The log does not tell the scopes of rows from before the first removal. Another
            // partition's refusal may come at any step.
            assert!(replays && error.to_string().contains("tell their scopes"), "{error}");
            self.end_rebuild().await;
        }
    }

    /// The source lacks the latest events, and has all those that were removed.
    async fn try_rebuild(&mut self, replays: bool, drops: bool) -> Result<(), Error> {
        let source = self.archive[..self.archive.len() * self.random.usize(5..=10) / 10].to_vec();
        self.trace.push(format!("begin a rebuild, replays: {replays}, drops: {drops}"));
        let options = forced(if replays { HOUR } else { Duration::ZERO }, drops);
        let mut rebuild = self.any().begin_rebuild("f", &options).await?;
        self.model.begin_rebuild(replays, drops);
        for part in [&source[..source.len() / 2], &source[source.len() / 2..]] {
            self.trace.push(format!("send {} rows", part.len()));
            rebuild.send(rows_of(part.iter().map(|&(key, time)| (key, Some(time))))).await?;
            self.model.load(part);
            for _ in 0..self.random.u32(..3) {
                // With times, whether a new removal is dropped too would depend on a race.
                self.change_keys(!drops).await;
            }
        }
        if self.random.u32(..8) == 0 {
            self.kill().await;
            drop(rebuild);
            self.end_rebuild().await;
            return Ok(());
        }
        self.trace.push("commit".into());
        rebuild.commit().await?;
        self.model.commit_rebuild();
        self.catch_up().await;
        Ok(())
    }

    async fn end_rebuild(&mut self) {
        self.trace.push("abandon the rebuild".into());
        for (_, client) in &self.servers {
            patiently(async || client.cancel_rebuild("f").await).await;
        }
        self.model.abandon_rebuild();
        self.catch_up().await;
    }

    async fn snapshot(&mut self) {
        self.trace.push("snapshot".into());
        let client = self.any();
        patiently(async || client.snapshot().await).await;
    }

    async fn kill(&mut self) {
        let nth = self.random.usize(..self.servers.len());
        self.trace.push(format!("kill {nth}"));
        let (old, _) = &mut self.servers[nth];
        old.stop(Signal::KILL);
        let server = (self.start)(nth, &format!("--listen {}", old.address));
        let client = connect(&server).await;
        self.servers[nth] = (server, client);
        self.catch_up().await;
    }

    async fn clear(&mut self) {
        self.trace.push("clear".into());
        self.any().clear("f").await.unwrap();
        self.model.clear();
        self.catch_up().await;
    }

    async fn export(&mut self) {
        self.trace.push("export".into());
        let mut file = Vec::new();
        self.any().export("f", &mut file, |_, _| ()).await.unwrap();
        self.export = Some((file, self.model.exported()));
    }

    async fn restore(&mut self) {
        if self.export.is_none() {
            self.export().await;
        }
        self.trace.push("restore".into());
        let (file, model) = self.export.take().unwrap();
        self.any().restore("f", true, &file[..], drop).await.unwrap();
        self.model = model;
        self.catch_up().await;
    }

    /// Checks after a change that has no token.
    async fn catch_up(&mut self) {
        for (_, client) in &self.servers {
            patiently(async || client.info("f").await).await;
        }
        self.check().await;
    }

    /// Asks every server about every key.
    async fn check(&mut self) {
        let items: Vec<_> = (0..ITEMS).collect();
        let keys: Vec<_> =
            SCOPES.iter().flat_map(|&scope| (0..ITEMS).map(move |id| (scope, id))).collect();
        for (nth, (_, client)) in self.servers.iter().enumerate() {
            let (as_rows, token) = (self.random.bool(), &self.token);
            let look_up = async || {
                if as_rows {
                    let rows = rows_of(keys.iter().map(|&key| (key, None)));
                    return client.contains_rows_after("f", rows, token).await;
                }
                let mut answers = Vec::new();
                for scope in SCOPES {
                    answers.extend(client.contains_after("f", scope, &items, token).await?);
                }
                Ok(answers)
            };
            let (answers, horizon) = (patiently(look_up).await, self.horizon());
            assert_eq!(answers.len(), keys.len());
            for (&key, answer) in keys.iter().zip(answers) {
                let Some(expected) = self.model.expect(key, answer, horizon) else { continue };
                let trace = &self.trace;
                assert_eq!(
                    answer,
                    expected,
                    "{key:?} on server {nth}, after:\n{}",
                    trace.join("\n")
                );
                self.checked[usize::from(answer)] += 1;
            }
        }
    }
}

#[test]
fn histories_on_one_server_agree_with_the_model() {
    for_each_seed(async |seed| {
        let folder = Folder::new();
        let start = |_, flags: &str| serve(&folder, &format!("--log-retention 2h {flags}"));
        // Short enough that keys, removals and salts expire on the way.
        let mut history = History::new(seed, 2 * SECOND, 1, &start).await;
        for _ in 0..4 {
            history.run(50).await;
        }
    });
}
