//! The same commands to bloomgate and to the real Redis at `REDISBLOOM_ADDRESS`.
//! `.ci/full/redis-differential` runs it.
//!
//! The replies must be equal, but for:
//! - false positives, and the counts that they lower, which [`model`] judges for each server;
//! - `BF.INFO`'s `Size`, and its `Capacity` and `Number of filters` once a key has grown;
//! - the value of `MEMORY USAGE`, the cursors and bytes of `BF.SCANDUMP`, and the order and cursors
//!   of `KEYS` and `SCAN`;
//! - how much of a long or binary word an error repeats;
//! - the time that passes between the two replies;
//! - the commands in [`REFUSED`].

mod model;
mod script;

use std::collections::{BTreeMap, BTreeSet};

use super::LISTEN;
use super::client::{Reply, Resp, Text, encode};
use crate::disk::Folder;
use crate::support::{PATIENCE, Server, setting};
use model::{FULL, Model, name, parts};
use script::{Command, Script, command, text};

/// What Redis accepts and bloomgate refuses. `KEY` exists, and `NEW` does not.
const REFUSED: [&str; 6] = [
    "BF.RESERVE NEW 0.01 100 UNKNOWN",
    "BF.INSERT NEW CAP 100 ITEMS a",
    "BF.RESERVE NEW 1e-13 100",
    "BF.LOADCHUNK KEY 2 x",
    "PEXPIREAT KEY 9223372036854775807",
    "SELECT 1",
];

/// What no client library sends. Some of it makes both servers hang up.
const MALFORMED: [&str; 16] = [
    "\r\n\n  \r\n",
    "*0\r\n",
    "*-1\r\n",
    "*x\r\n",
    "*\r\n",
    "*+1\r\n$4\r\nPING\r\n",
    "*99999999999\r\n",
    "*1\r\n+PING\r\n",
    "*1\r\n$-1\r\n",
    "*1\r\n$x\r\n",
    "*1\r\n$99999999999\r\n",
    "*1\r\n$0\r\n\r\n",
    "ECHO \"a\r\n",
    "ECHO 'a'b\r\n",
    "ECHO a\"b c\"\r\n",
    "ECHO \"\\x4\\q\\a\\b\"\r\nECHO 'it\\'s \\n'\r\n",
];

fn redis_address() -> String {
    std::env::var("REDISBLOOM_ADDRESS").expect("REDISBLOOM_ADDRESS must name a Redis")
}

struct Side {
    name: &'static str,
    resp: Resp,
    model: Model,
}

impl Side {
    fn scan(&mut self, prefix: &str) -> BTreeSet<Text> {
        let (mut cursor, mut keys) = ("0".to_owned(), BTreeSet::new());
        loop {
            let page = self.resp.run(&format!("SCAN {cursor} MATCH {prefix}* COUNT 7"));
            keys.extend(page.items()[1].items().iter().map(|key| text(key.bytes())));
            cursor = page.items()[0].text().into();
            if cursor == "0" {
                return keys;
            }
        }
    }

    /// Copies a key through its own server's dump.
    fn copy(&mut self, from: &Text, to: &Text) {
        self.resp.call(&[&text("DEL"), to]).integer();
        let mut cursor = text("0");
        loop {
            let part = self.resp.call(&[&text("BF.SCANDUMP"), from, &cursor]);
            cursor = text(part.items()[0].integer().to_string());
            if cursor.0 == b"0" {
                break;
            }
            let chunk = text(part.items()[1].bytes());
            self.resp.call(&[&text("BF.LOADCHUNK"), to, &cursor, &chunk]).ok();
        }
        self.model.keys.insert(to.clone(), self.model.keys[from].clone());
    }
}

/// Both servers. Dropping it deletes the run's keys from Redis.
struct Pair {
    /// Ours, and then Redis.
    sides: [Side; 2],
    prefix: String,
    queued: Vec<Command>,
    /// For each command, how many replies were compared, and how many of those were errors.
    compared: BTreeMap<String, [u64; 2]>,
    /// Each kind of disagreement, and its first case.
    disagreements: BTreeMap<String, String>,
    has_diverged: bool,
    server: Server,
    _folder: Folder,
}

impl Pair {
    fn start() -> Self {
        let folder = Folder::new();
        let server = folder.serve(LISTEN);
        let sides = [("bloomgate", server.resp()), ("Redis", Resp::connect(redis_address()))];
        Self {
            sides: sides.map(|(name, resp)| Side { name, resp, model: Model::default() }),
            prefix: format!("bloomgate-test-{:016x}-", fastrand::u64(..)),
            queued: Vec::new(),
            compared: BTreeMap::new(),
            disagreements: BTreeMap::new(),
            has_diverged: false,
            server,
            _folder: folder,
        }
    }

    fn send(&mut self, batch: &[Command], bytes: &[u8]) {
        self.sides.iter_mut().for_each(|side| side.resp.write(bytes).unwrap());
        for command in batch {
            let replies = self.sides.each_mut().map(|side| side.resp.read().expect(side.name));
            // The rest of the batch would only show the same disagreement again.
            if !self.has_diverged {
                self.compare(command, replies);
            }
        }
        if std::mem::take(&mut self.has_diverged) {
            self.queued.clear();
            self.delete_all();
        }
    }

    fn compare(&mut self, command: &Command, replies: [Reply; 2]) {
        let (name, queued) = (name(command), Reply::Status("QUEUED".into()));
        match (&*name, &replies) {
            (_, [ours, theirs]) if *ours == queued && *theirs == queued => {
                return self.queued.push(command.clone());
            }
            ("EXEC", [Reply::Array(ours), Reply::Array(theirs)]) if ours.len() == theirs.len() => {
                let commands = std::mem::take(&mut self.queued);
                for (command, (ours, theirs)) in commands.iter().zip(ours.iter().zip(theirs)) {
                    if !self.has_diverged {
                        self.compare(command, [ours.clone(), theirs.clone()]);
                    }
                }
                return self.compared.entry(name).or_default()[0] += 1;
            }
            ("EXEC" | "DISCARD", _) => self.queued.clear(),
            _ => {}
        }
        let [all, errors] = self.compared.entry(name.clone()).or_default();
        *all += 1;
        *errors += u64::from(replies[1].code().is_some());
        if let Err(problem) = self.agree(command, replies.clone()) {
            self.has_diverged = true;
            let [ours, theirs] = &replies;
            let kind = format!("{name} {:?} {:?}", ours.code(), error_text(theirs));
            let case =
                format!("{command:?}: {problem}\n  bloomgate: {ours:?}\n  Redis: {theirs:?}");
            self.disagreements.entry(kind).or_insert(case);
        }
    }

    fn agree(&mut self, command: &Command, mut replies: [Reply; 2]) -> Result<(), String> {
        let has_grown = command
            .get(1)
            .is_some_and(|key| self.sides.iter().any(|side| side.model.has_grown(key)));
        for (side, reply) in self.sides.iter_mut().zip(&mut replies) {
            side.model
                .judge(command, reply, has_grown)
                .map_err(|problem| format!("{}: {problem}", side.name))?;
        }
        let keys = || self.sides.iter().filter_map(|side| side.model.keys.get(command.get(1)?));
        let is_full = |reply: &mut Reply| parts(reply).contains(&Reply::Error(FULL.into()));
        let name = name(command);
        let agree = match (&*name, &mut replies) {
            // Redis may have other keys.
            ("DBSIZE", [Reply::Integer(ours), Reply::Integer(_)]) => {
                *ours == self.sides[0].model.keys.len() as i64
            }
            (_, [ours, theirs]) if ours == theirs => true,
            (
                "TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME",
                [Reply::Integer(ours @ 0..), Reply::Integer(theirs @ 0..)],
            ) => {
                let drift = PATIENCE.as_secs() * if name.starts_with('P') { 1_000 } else { 1 };
                let drifts = name.ends_with("TTL") || keys().any(|key| key.has_lifetime);
                drifts && ours.abs_diff(*theirs) < drift
            }
            (_, replies) => keys().any(|key| key.is_behind) && replies.iter_mut().any(is_full),
        };
        if agree { Ok(()) } else { Err("the replies differ".into()) }
    }

    /// Lists the keys, copies one over another, and looks up all that each server has acknowledged.
    fn audit(&mut self, from: &Text, to: &Text) {
        for side in &mut self.sides {
            let known: BTreeSet<_> = side.model.keys.keys().cloned().collect();
            assert_eq!(side.scan(&self.prefix), known, "{}", side.name);
            if from != to && known.contains(from) {
                side.copy(from, to);
            }
            for (key, held) in side.model.keys.iter().filter(|(_, held)| !held.items.is_empty()) {
                let head = [text("BF.MEXISTS"), key.clone()];
                let flags = side.resp.call(&head.iter().chain(&held.items).collect::<Vec<_>>());
                assert_eq!(flags.flags(), vec![true; held.items.len()], "{} {key:?}", side.name);
            }
        }
    }

    fn delete_all(&mut self) {
        for side in &mut self.sides {
            side.model.keys.clear();
            delete_keys(&mut side.resp, &self.prefix);
        }
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        // After a failure, the old connection may be in the middle of anything.
        if let Ok(socket) = super::client::socket(redis_address()) {
            delete_keys(&mut Resp::over(socket), &self.prefix);
        }
    }
}

fn delete_keys(resp: &mut Resp, prefix: &str) {
    for key in resp.run(&format!("KEYS {prefix}*")).items() {
        assert!(key.bytes().starts_with(prefix.as_bytes()));
        resp.call(&[b"DEL", key.bytes()]).integer();
    }
}

fn error_text(reply: &Reply) -> Option<String> {
    if let Reply::Error(message) = reply { Some(message.chars().take(30).collect()) } else { None }
}

#[test]
#[ignore = "needs a real Redis"]
fn seeded_commands_get_the_replies_that_redis_gives() {
    let count = setting("BLOOMGATE_DIFFERENTIAL_COMMANDS", 20_000) as usize;
    let seed = setting("BLOOMGATE_DIFFERENTIAL_SEED", 1);
    let mut pair = Pair::start();
    let mut script = Script::new(seed, &pair.prefix);
    for protocol in [2, 3] {
        for side in &mut pair.sides {
            let hello = side.resp.run(&format!("HELLO {protocol}"));
            assert_eq!(hello.field("proto").integer(), protocol);
        }
        let (mut sent, mut batches) = (0, 0);
        while sent < count / 2 {
            let (batch, bytes) = script.batch();
            pair.send(&batch, &bytes);
            (sent, batches) = (sent + batch.len(), batches + 1);
            if batches % 20 == 0 {
                pair.audit(&script.key(), &script.key());
            }
        }
    }

    println!("seed {seed}; replies compared, and the errors among them: {:?}", pair.compared);
    let cases: Vec<_> = pair.disagreements.values().map(String::as_str).collect();
    assert!(cases.is_empty(), "{}", cases.join("\n"));
    for Side { name, model: Model { present, absent, false_positives, .. }, .. } in &pair.sides {
        println!(
            "{name}: {present} items found, and {false_positives} false positives in {absent}"
        );
        // No key has a rate above 1%, though Redis's smallest keys miss theirs.
        let percent = if *name == "Redis" { 3 } else { 1 };
        assert!(*present > 0 && false_positives * 100 <= absent * percent);
    }
}

#[test]
#[ignore = "needs a real Redis"]
fn malformed_input_gets_the_replies_that_redis_gives() {
    let pair = Pair::start();
    let mut differing = Vec::new();
    for input in MALFORMED {
        let [ours, theirs] =
            [pair.server.resp(), Resp::connect(redis_address())].map(|mut resp| {
                resp.write(format!("PING\r\n{input}QUIT\r\n").as_bytes()).unwrap();
                resp.closed()
            });
        if ours != theirs {
            differing.push(format!("{input:?}\n  bloomgate: {ours:?}\n  Redis: {theirs:?}"));
        }
    }
    assert!(differing.is_empty(), "{}", differing.join("\n"));
}

#[test]
#[ignore = "needs a real Redis"]
fn what_only_redis_accepts_is_refused_and_changes_nothing() {
    let mut pair = Pair::start();
    let [key, new] = ["key", "new"].map(|name| format!("{}{name}", pair.prefix));
    for line in REFUSED {
        let add = command(&format!("BF.ADD {key} a"));
        pair.send(std::slice::from_ref(&add), &encode(&add));
        let line = line.replace("KEY", &key).replace("NEW", &new);
        let [mut ours, mut theirs] = [pair.server.resp(), Resp::connect(redis_address())];
        assert_eq!(theirs.run(&line).code(), None, "{line}");
        assert!(ours.run(&line).code().is_some(), "{line}");
        assert_eq!(ours.run("DBSIZE").integer(), 1, "{line}");
        assert!(ours.run(&format!("BF.EXISTS {key} a")).flag(), "{line}");
        pair.delete_all();
    }
}
