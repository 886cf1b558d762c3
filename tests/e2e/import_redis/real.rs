//! Moves from a real RedisBloom, which `.ci/full/redis-move` runs. Each test uses only keys under a
//! random prefix, and deletes them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use rustix::process::Signal;

use super::mock::NOT_FOUND;
use super::model::Model;
use super::{answers, items, layers};
use crate::resp;
use crate::resp::client::{Reply, Resp, Text};
use crate::support::{Server, wait_for};

const ABSENT_ITEMS: u32 = 1_000_000;

struct Redis {
    address: String,
    prefix: String,
    connection: Resp,
    used: BTreeSet<String>,
}

impl Redis {
    fn connect() -> Self {
        let address = std::env::var("REDISBLOOM_ADDRESS").unwrap();
        let connection = Resp::connect(&address);
        let prefix = format!("bloomgate-test-{:x}:", fastrand::u64(..));
        Self { address, prefix, connection, used: BTreeSet::new() }
    }

    /// Runs a command on `key`, under the prefix.
    fn call(&mut self, command: &str, key: &str, arguments: &[impl AsRef<str>]) -> Reply {
        self.used.insert(key.into());
        let key = format!("{}{key}", self.prefix);
        let words = [command, &key].into_iter().chain(arguments.iter().map(AsRef::as_ref));
        self.connection.call(&Vec::from_iter(words))
    }

    /// The answers of `BF.MADD` or `BF.MEXISTS`.
    fn flags(&mut self, command: &str, key: &str, items: &[String]) -> Vec<bool> {
        items.chunks(10_000).flat_map(|items| self.call(command, key, items).flags()).collect()
    }

    /// `flag` is `--key` or `--prefix`.
    fn import(&self, server: &Server, flag: &str, name: &str) {
        let (Self { address, prefix, .. }, started) = (self, Instant::now());
        let line = format!("import-redis f --from redis://{address} {flag} {prefix}{name}");
        let report = server.cli(&line).ok();
        println!("{} in {:.2?}", report.trim_end(), started.elapsed());
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        for key in std::mem::take(&mut self.used) {
            self.call("DEL", &key, &[""; 0]);
        }
    }
}

/// Runs `import` on a server, which is then killed and started again.
fn after_a_kill(import: impl FnOnce(&Server)) -> (Server, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--data-dir", folder.path().to_str().unwrap()];
    let mut server = Server::start(&flags);
    server.cli("create f --capacity 1M").ok();
    import(&server);
    server.stop(Signal::KILL);
    (Server::start(&flags), folder)
}

fn assert_same(ours: &[bool], theirs: &[bool]) {
    let differences = ours.iter().zip(theirs).filter(|(ours, theirs)| ours != theirs).count();
    let maybes = theirs.iter().filter(|&&maybe| maybe).count();
    println!("{} absent items: {maybes} false positives, {differences} differences", ours.len());
    assert_eq!((ours.len(), differences), (theirs.len(), 0));
    assert!(maybes > 0 && ours.len() >= ABSENT_ITEMS as usize);
}

#[test]
#[ignore = "needs a RedisBloom at REDISBLOOM_ADDRESS"]
fn the_mock_gives_the_dumps_that_redis_gives() {
    let (mut redis, model) = (Redis::connect(), Model::new(10, &items(0..5_000)));
    assert_eq!(redis.call("BF.SCANDUMP", "k", &["0"]), Reply::Error(NOT_FOUND.into()));
    redis.call("BF.RESERVE", "k", &["0.001", "10"]).ok();
    redis.flags("BF.MADD", "k", &items(0..5_000));
    let mut cursor = 0;
    loop {
        let (next, bytes) = model.scandump(cursor);
        let reply = redis.call("BF.SCANDUMP", "k", &[cursor.to_string()]);
        assert_eq!(
            reply.items(),
            [Reply::Integer(next as i64), Reply::Bulk(Text(bytes))],
            "{cursor}"
        );
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
}

#[test]
#[ignore = "needs a RedisBloom at REDISBLOOM_ADDRESS"]
fn a_key_of_ten_sub_filters_answers_exactly_as_in_redis() {
    const ADDED: u32 = 100_000;
    let mut redis = Redis::connect();
    // Items of many lengths, since the hash takes eight bytes at a time.
    let item = |number: u32| format!("{}{number}", "é/".repeat(number as usize % 17));
    let all: Vec<_> = (0..ADDED + ABSENT_ITEMS).map(item).collect();
    let (added, absent) = all.split_at(ADDED as usize);
    redis.flags("BF.MADD", "k", added);
    assert_eq!(redis.call("BF.INFO", "k", &["FILTERS"]).items(), [Reply::Integer(10)]);

    let (server, _folder) = after_a_kill(|server| redis.import(server, "--key", "k"));
    let ours = answers(&server, &Vec::from_iter(all.iter().map(|item| ("", item))));
    assert!(!ours[..added.len()].contains(&false));
    assert_same(&ours[added.len()..], &redis.flags("BF.MEXISTS", "k", absent));
}

#[test]
#[ignore = "needs a RedisBloom at REDISBLOOM_ADDRESS, and BLOOMGATE_TEST_RATINGS"]
fn real_views_move_as_a_key_per_user() {
    let ratings =
        std::fs::read_to_string(std::env::var("BLOOMGATE_TEST_RATINGS").unwrap()).unwrap();
    let mut users = BTreeMap::<&str, Vec<String>>::new();
    for line in ratings.lines() {
        let fields: Vec<_> = line.split("::").collect();
        users.entry(fields[0]).or_default().push(fields[1].into());
    }
    let (mut redis, mut views, mut absent, mut theirs) = (Redis::connect(), vec![], vec![], vec![]);
    let each = ABSENT_ITEMS.div_ceil(users.len() as u32);
    for (index, (user, movies)) in (0..).zip(&users) {
        let (key, others) = (format!("seen:{user}"), items(index * each..(index + 1) * each));
        redis.flags("BF.MADD", &key, movies);
        if index % 2 == 0 {
            assert!(redis.call("EXPIRE", &key, &["86400"]).flag());
        }
        theirs.extend(redis.flags("BF.MEXISTS", &key, &others));
        views.extend(movies.iter().map(|movie| (user, movie)));
        absent.extend(others.into_iter().map(|item| (user, item)));
    }

    let (server, _folder) = after_a_kill(|server| {
        (0..2).for_each(|_| redis.import(server, "--prefix", "seen:"));
    });
    assert_eq!(layers(&server), users.len() as u64);
    assert!(!answers(&server, &views).contains(&false));
    println!("all {} views of {} users are there", views.len(), users.len());
    assert_same(&answers(&server, &absent), &theirs);
}

/// The arguments of the `bloomgate` commands in the guide that start so and mention `word`.
fn guide(start: &str, word: &str) -> Vec<String> {
    let text = include_str!("../../../docs/moving-from-redis.md");
    let lines = text.lines().filter_map(|line| line.trim().strip_prefix("bloomgate "));
    let lines = lines.filter(|line| line.starts_with(start) && line.contains(word));
    let lines: Vec<_> = lines.map(String::from).collect();
    assert!(!lines.is_empty(), "the guide has no `{start}` with {word}");
    lines
}

/// Follows the guide for the filter `name`, while an application adds one item after another.
/// `key_of` gives each item's key.
fn follow_the_guide(name: &str, key_of: fn(u32) -> String) {
    const ITEMS_PER_STEP: u32 = 3_000;
    let server =
        resp::serve(&guide("serve", "")[0].replace("serve --resp-listen 127.0.0.1:6380", ""));
    let (mut redis, mut port) = (Redis::connect(), server.resp());
    let (address, prefix) = (redis.address.clone(), redis.prefix.clone());
    let follow = |start| {
        for line in guide(start, name) {
            let line = line.replace("old-redis:6379", &address);
            let line = line.replace("--key ", &format!("--key {prefix}"));
            let output = server.cli(&line.replace("--prefix ", &format!("--prefix {prefix}")));
            assert!(output.status.success(), "{output:?}");
        }
    };
    let (writes_both, stop, added) =
        (AtomicBool::new(false), AtomicBool::new(false), AtomicU32::new(0));
    let let_it_write = || {
        let goal = added.load(SeqCst) + ITEMS_PER_STEP;
        wait_for("more items", || (added.load(SeqCst) >= goal).then_some(()));
    };
    thread::scope(|threads| {
        threads.spawn(|| {
            for number in (0..).take_while(|_| !stop.load(SeqCst)) {
                let (key, item) = (key_of(number), format!("item-{number}"));
                redis.call("BF.ADD", &key, &[&item]).flag();
                if writes_both.load(SeqCst) {
                    port.call(&["BF.ADD", &key, &item]).flag();
                }
                added.store(number + 1, SeqCst);
            }
        });
        let steps = threads.spawn(|| {
            let_it_write();
            follow("create");
            let_it_write();
            writes_both.store(true, SeqCst);
            let_it_write();
            follow("import-redis");
            follow("info");
            let_it_write();
        });
        let result = steps.join();
        stop.store(true, SeqCst);
        result.unwrap();
    });
    let added = added.into_inner();
    for number in 0..added {
        let line = format!("BF.EXISTS {} item-{number}", key_of(number));
        assert!(port.run(&line).flag(), "{line}");
    }
    println!("all {added} items of {name} are there");
}

#[test]
#[ignore = "needs a RedisBloom at REDISBLOOM_ADDRESS"]
fn the_guide_loses_no_key_while_writes_go_on() {
    follow_the_guide("emails", |_| "emails".into());
    follow_the_guide("seen", |number| {
        let user = fastrand::Rng::with_seed(number.into()).u32(..=number.isqrt());
        format!("seen:{user}")
    });
}
