//! A thread with a few keys on the Redis port, which it changes one command at a time. After a kill
//! they must all be as they were before the unanswered command, or as that command would leave them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::time::UNIX_EPOCH;

use bloomgate::client::Client;
use bloomgate::filter::Layout;
use fastrand::Rng;

use super::lasting_spec;
use super::round::{Kind, Round, fresh_ids};
use crate::resp::client::{Reply, Resp};
use crate::resp::dump::Dump;
use crate::support::words;

pub(super) const SCOPES: &str = "--resp-scopes=user:=users";
pub(super) const PLAIN: [&str; 3] = ["key-0", "key-1", "key-2"];
const SCOPE: &str = "user:ann";
/// Keys here have Redis's default rate of 1%, so only a whole batch counts as found.
const BATCH_ITEMS: usize = 8;
/// So many of the latest batches are looked for in the keys that should lack them.
const RECENT_BATCHES: usize = 100;

type Batch = Vec<String>;

fn fresh() -> Batch {
    fresh_ids(BATCH_ITEMS as u64).map(|id| id.to_string()).collect()
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Key {
    batches: BTreeSet<Batch>,
    /// In Unix milliseconds.
    expiry: Option<i64>,
    /// Its lookups fail.
    is_half_loaded: bool,
}

/// The keys that exist. A scope counts as one while it has items.
type State = BTreeMap<&'static str, Key>;

#[derive(Clone, Debug)]
enum Step {
    Add(&'static str, Batch),
    Expire(&'static str, Option<i64>),
    Rename(&'static str, &'static str),
    Del(&'static str),
    Load { key: &'static str, dump: usize, part: usize },
}

pub(super) struct Keyspace {
    dumps: [Dump; 2],
    state: State,
    unanswered: Option<Step>,
    recent: VecDeque<Batch>,
}

impl Keyspace {
    pub(super) async fn create(client: &Client, resp: &mut Resp) -> Self {
        client.create("users", &lasting_spec(Layout::Bloom)).await.unwrap();
        let dumps = [Dump::ours(resp, "dumped", fresh()), Dump::redis(144, 48)];
        Self { dumps, state: State::new(), unanswered: None, recent: VecDeque::new() }
    }

    pub(super) fn work(mut self, mut resp: Resp, round: &Round, mut rng: Rng) -> Self {
        let mut last = None;
        while !round.has_ended() {
            let step = self.choose(last, &mut rng);
            if let Step::Add(_, batch) = &step {
                self.recent.push_front(batch.clone());
                self.recent.truncate(RECENT_BATCHES);
            }
            let kind = match step {
                Step::Add(..) => Kind::Add,
                Step::Expire(..) => Kind::Expire,
                Step::Rename(..) => Kind::Rename,
                Step::Del(_) => Kind::Del,
                Step::Load { .. } => Kind::LoadChunk,
            };
            match round.run_blocking(kind, || self.send(&step, &mut resp)) {
                Some(_) => self.state = self.after(&step),
                None => self.unanswered = Some(step.clone()),
            }
            last = Some(step);
        }
        self
    }

    fn choose(&self, last: Option<Step>, rng: &mut Rng) -> Step {
        // Some loads are given up, so that a half-loaded key meets snapshots and restarts.
        if let Some(Step::Load { key, dump, part }) = last
            && part + 1 < self.dumps[dump].parts.len()
            && rng.u8(..8) > 0
        {
            return Step::Load { key, dump, part: part + 1 };
        }
        let [key, other] = [(); 2].map(|()| PLAIN[rng.usize(..PLAIN.len())]);
        let tomorrow = (UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed() + 86_400) * 1_000;
        match (self.state.get(key), rng.u8(..12)) {
            (_, 0) => Step::Del(SCOPE),
            (_, 1 | 2) => Step::Add(SCOPE, fresh()),
            (None, 3..9) => Step::Load { key, dump: rng.usize(..self.dumps.len()), part: 0 },
            (None, _) => Step::Add(key, fresh()),
            (Some(Key { is_half_loaded: true, .. }), _) | (_, 3) => Step::Del(key),
            (_, 4 | 5) => Step::Expire(key, Some(tomorrow + rng.i64(0..1_000_000))),
            (_, 6) => Step::Expire(key, None),
            (_, 7..10) => Step::Rename(key, other),
            _ => Step::Add(key, fresh()),
        }
    }

    fn send(&self, step: &Step, resp: &mut Resp) -> io::Result<Reply> {
        let mut run = |line: String| resp.try_call(&words(&line));
        let reply = match *step {
            Step::Add(key, ref batch) => run(format!("BF.MADD {key} {}", batch.join(" "))),
            Step::Expire(key, Some(time)) => run(format!("PEXPIREAT {key} {time}")),
            Step::Expire(key, None) => run(format!("PERSIST {key}")),
            Step::Rename(from, to) => run(format!("RENAME {from} {to}")),
            Step::Del(key) => run(format!("DEL {key}")),
            Step::Load { key, dump, part } => {
                let (cursor, chunk) = &self.dumps[dump].parts[part];
                let cursor = cursor.to_string();
                resp.try_call(&[b"BF.LOADCHUNK", key.as_bytes(), cursor.as_bytes(), chunk])
            }
        };
        reply.inspect(|reply| assert!(reply.code().is_none(), "{step:?}: {reply:?}"))
    }

    fn after(&self, step: &Step) -> State {
        let mut state = self.state.clone();
        match *step {
            Step::Add(key, ref batch) => {
                state.entry(key).or_default().batches.extend([batch.clone()])
            }
            Step::Expire(key, time) => state.get_mut(key).unwrap().expiry = time,
            Step::Rename(from, to) => {
                let moved = state.remove(from).unwrap();
                state.insert(to, moved);
            }
            Step::Del(key) => drop(state.remove(key)),
            Step::Load { key, dump, part } => {
                let Dump { parts, holds } = &self.dumps[dump];
                let is_half_loaded = part + 1 < parts.len();
                let batches = (!is_half_loaded).then(|| holds.clone()).into_iter().collect();
                state.insert(key, Key { batches, expiry: None, is_half_loaded });
            }
        }
        state
    }

    /// Returns whether the unanswered step took effect, if there was one and that can be told.
    pub(super) fn check(&mut self, resp: &mut Resp) -> Option<bool> {
        let step = self.unanswered.take();
        let after = step.as_ref().map_or_else(|| self.state.clone(), |step| self.after(step));
        // An add creates its key first.
        let mut between = self.state.clone();
        if let Some(Step::Add(key, _)) = step.as_ref().filter(|_| after.len() > between.len()) {
            between.extend(PLAIN.contains(key).then(|| (*key, Key::default())));
        }
        let keys = PLAIN.into_iter().chain([SCOPE]);
        let found: State = keys.filter_map(|key| Some((key, self.observe(resp, key)?))).collect();
        let before = std::mem::replace(&mut self.state, found.clone());
        assert!(
            [&before, &between, &after].contains(&&found),
            "the keys are {found:?}, but were {before:?} with {step:?} unanswered",
        );
        (before != after).then_some(found == after)
    }

    fn observe(&self, resp: &mut Resp, key: &str) -> Option<Key> {
        if resp.run(&format!("BF.EXISTS {key} foo")).code().is_some() {
            resp.run(&format!("BF.MEXISTS {key} foo")).fails(&["BF.LOADCHUNK"]);
            return Some(Key { is_half_loaded: true, ..Key::default() });
        }
        let held = self.state.values().flat_map(|key| &key.batches);
        let known = held.chain(&self.recent).chain(self.dumps.iter().map(|dump| &dump.holds));
        let lookups: Vec<_> =
            known.clone().map(|batch| format!("BF.MEXISTS {key} {}", batch.join(" "))).collect();
        let answers = known.zip(resp.pipeline(&lookups));
        let whole = answers.filter(|(_, flags)| !flags.flags().contains(&false));
        let mut found = Key { batches: whole.map(|it| it.0.clone()).collect(), ..Key::default() };
        if key == SCOPE {
            return (!found.batches.is_empty()).then_some(found);
        }
        let expiry = resp.run(&format!("PEXPIRETIME {key}")).integer();
        found.expiry = (expiry >= 0).then_some(expiry);
        (expiry != -2).then_some(found)
    }
}
