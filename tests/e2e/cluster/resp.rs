//! The Redis port on replicas and across partitions.

use std::thread;

use rustix::process::Signal;

use super::Cluster;
use crate::resp::client::{Reply, Resp};
use crate::resp::dump::Dump;
use crate::support::{Server, wait_for};

const FLAGS: &str = "--resp-listen=127.0.0.1:0 --resp-scopes=seen:=seen";
const CREATE: &str = "BG.CREATE seen CAPACITY 10000 ERROR 1e-9 RETENTION 86400 => OK";
/// Enough for every partition to have some.
const ITEMS: &str = "a b c d e f g h i j k l";

fn all(flag: u8) -> String {
    format!("[{}]", vec![flag.to_string(); 12].join(" "))
}

/// Waits until every server gives a reply.
#[track_caller]
fn all_come_to(servers: &[Server], line: &str, expected: &str) {
    for mut resp in servers.iter().map(Server::resp) {
        wait_for(line, || (resp.run(line).to_string() == expected).then_some(()));
    }
}

#[test]
fn a_connection_reads_its_own_writes_and_every_server_comes_to_the_same_keys() {
    for partitions in [1, 2] {
        let cluster = Cluster::new(partitions);
        let servers = cluster.start_all(2, FLAGS);
        let mut resp = servers[0].resp();
        resp.expect(CREATE);
        let script = [
            (format!("BF.MEXISTS {{old}} {ITEMS}"), all(0)),
            (format!("BF.INSERT {{old}} ERROR 1e-9 ITEMS {ITEMS}"), all(1)),
            (format!("BF.MEXISTS {{old}} {ITEMS}"), all(1)),
            ("BF.CARD {old}".into(), "12".into()),
            ("EXPIREAT {old} 4000000000".into(), "1".into()),
            ("BF.ADD {new} z".into(), "1".into()),
            ("RENAME {old} {new}".into(), "OK".into()),
            (format!("BF.MEXISTS {{old}} {ITEMS}"), all(0)),
            (format!("BF.MADD {{new}} {ITEMS}"), all(0)),
            (
                "BF.INSERT full CAPACITY 2 ERROR 1e-9 NONSCALING ITEMS a b c".into(),
                "[1 1 -ERR non scaling filter is full]".into(),
            ),
            ("DEL full".into(), "1".into()),
        ];
        let (lines, expected): (Vec<_>, Vec<_>) = script.into_iter().unzip();
        assert_eq!(Vec::from_iter(resp.pipeline(&lines).iter().map(Reply::to_string)), expected);
        all_come_to(&servers, &format!("BF.MEXISTS {{new}} {ITEMS}"), &all(1));
        all_come_to(&servers, "EXPIRETIME {new}", "4000000000");
        all_come_to(&servers, "KEYS {*", r#"["{new}"]"#);

        // Some of these users are of another partition, and none is text.
        for user in (0..6).map(|nth| [b"seen:\xff", &[nth][..]].concat()) {
            let commands: [&[&[u8]]; 6] = [
                &[b"BF.MADD", &user, b"a", b"b"],
                &[b"EXPIRE", &user, b"60"],
                &[b"BG.REMOVE", &user, b"b"],
                &[b"BF.MEXISTS", &user, b"a", b"b"],
                &[b"DEL", &user],
                &[b"BF.EXISTS", &user, b"a"],
            ];
            resp.write(&commands.map(crate::resp::client::encode).concat()).unwrap();
            let replies = Reply::Array(commands.map(|_| resp.read().unwrap()).into());
            assert_eq!(replies.to_string(), "[[1 1] 1 OK [1 0] 1 0]");
        }

        resp.expect("PEXPIRE {new} 1 => 1");
        all_come_to(&servers, "EXISTS {new}", "0");
        resp.expect(&format!("BF.MADD {{new}} {ITEMS} => {}\nTTL {{new}} => -1", all(1)));
        resp.expect("FLUSHALL => OK\nEXISTS {new} => 0\nEXISTS seen => 1");
    }
}

#[test]
fn racing_adds_on_all_servers_create_a_key_once_and_tell_one_caller_1() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(2, FLAGS);
    let lines =
        Vec::from_iter((0..6).map(|key| format!("BF.INSERT k{key} ERROR 1e-9 ITEMS {ITEMS}")));
    let replies: Vec<_> = thread::scope(|scope| {
        let lines = &lines;
        let race = |server| scope.spawn(move || Server::resp(server).pipeline(lines));
        Vec::from_iter(servers.iter().map(race)).into_iter().map(|it| it.join().unwrap()).collect()
    });
    for (key, item) in (0..lines.len()).flat_map(|key| (0..12).map(move |item| (key, item))) {
        assert_eq!(replies.iter().filter(|replies| replies[key].flags()[item]).count(), 1);
    }
}

#[test]
fn a_rename_that_races_a_deletion_never_leaves_parts_of_two_keys_under_one_name() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, FLAGS);
    let [mut resp, mut other] = [servers[0].resp(), servers[1].resp()];
    let capitals = ITEMS.to_uppercase();
    // The deletion follows more and more lookups, so that it meets each step of the rename.
    for lookups in (0..40).map(|round| round % 8) {
        resp.run("DEL old new").integer();
        resp.run(&format!("BF.INSERT old ERROR 1e-9 ITEMS {ITEMS}")).flags();
        resp.run(&format!("BF.INSERT new ERROR 1e-9 ITEMS {capitals}")).flags();
        thread::scope(|scope| {
            scope
                .spawn(|| other.pipeline(&[vec!["EXISTS old"; lookups], vec!["DEL old"]].concat()));
            resp.run("RENAME old new");
        });
        let reply = resp.run(&format!("BF.MEXISTS new {ITEMS} {capitals}"));
        if reply.code().is_none() {
            let flags = reply.flags();
            assert!(flags.chunks(12).any(|flags| flags == [true; 12]), "{reply}");
        }
    }
}

#[test]
fn dumps_reach_every_partition_and_a_replica_that_joins_later() {
    let cluster = Cluster::new(2);
    let mut servers = cluster.start_all(1, FLAGS);
    let (mut resp, small) = (servers[0].resp(), Dump::redis(144, 48));
    resp.expect(CREATE);
    let users = ["seen:1", "seen:2", "seen:3", "seen:4"];
    users.iter().for_each(|user| small.load(&mut resp, user));
    // Its chunk is more than one record holds.
    Dump::redis(1_200_000, 1_200_000).load(&mut resp, "layered");
    let own = Dump::ours(&mut resp, "layered", ITEMS.split(' ').map(Into::into).collect());
    own.load(&mut resp, "{copy}");
    small.load_part(&mut resp, "half", 0).ok();

    servers.extend(cluster.start_all(1, FLAGS));
    servers.drain(..2).for_each(|mut server| drop(server.stop(Signal::TERM)));
    for key in users.into_iter().chain(["layered", "{copy}"]) {
        all_come_to(&servers, &format!("BF.MEXISTS {key} foo user:42:item:1001 bar"), "[1 1 0]");
    }
    all_come_to(&servers, &format!("BF.MEXISTS {{copy}} {ITEMS}"), &all(1));
    for mut resp in servers.iter().map(Server::resp) {
        wait_for("the servers that have stopped to be forgotten", || {
            let reply = resp.run(&format!("BF.MEXISTS half {ITEMS}"));
            reply.fails(&["ERR"]);
            reply.to_string().contains("only part of the key").then_some(())
        });
    }
}

#[test]
fn a_key_that_only_some_partitions_have_is_an_error_until_it_is_deleted() {
    let cluster = Cluster::new(2);
    let mut servers = cluster.start_all(1, FLAGS);
    servers[0].resp().expect(&format!("BF.MADD f {ITEMS} => [1..."));
    servers[1].stop(Signal::KILL);
    // Partition 0 goes first, so this leaves the key in partition 1 alone.
    servers[0].resp().run("DEL f").fails(&["partition 1"]);
    servers[1] = cluster.start(1, FLAGS);
    let fails = |resp: &mut Resp, line: &str| {
        let reply = resp.run(line);
        assert!(reply.code().is_some(), "{line} => {reply}");
        reply.to_string().contains("partition 0 lacks it").then_some(())
    };
    let mut resp = servers[0].resp();
    for line in
        [format!("BF.MEXISTS f {ITEMS}"), "BF.ADD f a".into(), "BF.RESERVE f 0.01 100".into()]
    {
        wait_for("the partitions to meet", || fails(&mut resp, &line));
    }
    resp.expect(&format!("DEL f => 1\nBF.MEXISTS f {ITEMS} => {}", all(0)));
}

#[test]
fn a_stale_replica_answers_loading_and_never_0() {
    let cluster = Cluster::stoppable(1);
    let server = cluster.start(0, &format!("{FLAGS} --max-staleness 2s"));
    let mut resp = server.resp();
    wait_for("a current replica", || resp.run("BF.ADD f a").code().is_none().then_some(()));
    cluster.brokers_down();
    wait_for("staleness", || (resp.run("PING").code() == Some("LOADING")).then_some(()));
    for line in ["BF.EXISTS f b", "BF.EXISTS missing a", "BF.CARD missing", "EXISTS f", "KEYS f"] {
        resp.run(line).fails(&["LOADING"]);
    }
    cluster.brokers_up();
    all_come_to(&[server], "BF.EXISTS f a", "1");
}
