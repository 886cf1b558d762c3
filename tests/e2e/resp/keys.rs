//! Keys: their names, their times to live, renaming, listing and flushing.

use std::collections::BTreeSet;

use rustix::process::Signal;

use super::client::{Reply, Resp};
use super::{LISTEN, serve};
use crate::disk::Folder;
use crate::support::{assert_has, wait_for};

fn all_keys(resp: &mut Resp) -> BTreeSet<Vec<u8>> {
    resp.run("KEYS *").items().iter().map(|key| key.bytes().into()).collect()
}

#[test]
fn any_bytes_are_a_key_of_their_own_also_after_a_kill_and_a_restart() {
    let keys: [&[u8]; 8] =
        [b"", b"a", b"a b", b"../x", b"\0", b"\xff\r\n", &[b'k'; 1_024], &[b'k'; 1_023]];
    let folder = Folder::new();
    let mut server = folder.serve(LISTEN);
    for key in keys {
        assert!(server.resp().call(&[b"BF.ADD", key, key]).flag());
    }
    assert_has(&server.cli("info a.key-c8687a08aa5d6ed2044328fa6a697ab8").ok(), &["a b"]);
    for signal in [Signal::KILL, Signal::TERM] {
        server.stop(signal);
        server = folder.serve(LISTEN);
        let mut resp = server.resp();
        assert_eq!(all_keys(&mut resp), keys.map(Vec::from).into());
        for key in keys {
            let flags = resp.call(&[&[b"BF.MEXISTS", key], &keys[..]].concat()).flags();
            assert_eq!(flags, keys.map(|item| item == key));
        }
    }
}

#[test]
fn a_time_to_live_is_set_read_and_taken_away_as_in_redis() {
    let server = serve("");
    let mut resp = server.resp();
    resp.expect(
        "
        TTL f => -2
        EXPIRE f 100 => 0
        BF.ADD f a => 1
        TYPE f => MBbloom--
        TTL f => -1
        PERSIST f => 0
        EXPIRE f 100 XX => 0
        EXPIRE f 100 GT => 0
        PEXPIREAT f 4000000000500 NX => 1
        EXPIRETIME f => 4000000001
        EXPIREAT f 4000000009 LT => 0
        EXPIREAT f 4000000009 GT => 1
        PEXPIRETIME f => 4000000009000
        EXPIRE f 1 NX GT => -ERR NX and XX, GT or LT options at the same time are not compatible
        EXPIRE f 9223372036854775807 => -ERR invalid expire time in 'expire' command
        PEXPIREAT f 9223372036854775807 => -ERR invalid expire time in 'pexpireat' command
        EXPIRE f -1 GT => 0
        PERSIST f => 1
        TTL f => -1
        EXPIRE f 100000 => 1
        ",
    );
    assert!((90_000..=100_000).contains(&resp.run("TTL f").integer()));
    resp.expect("EXPIRE f 0 LT => 1\nTYPE f => none\nBF.ADD f a => 1\nTTL f => -1");
}

#[test]
fn a_key_is_gone_at_its_time_and_an_add_then_starts_afresh() {
    let server = serve("");
    let mut resp = server.resp();
    // The last is dropped without being asked for.
    resp.expect("BF.ADD f a => 1\nBF.ADD g a => 1\nPEXPIRE g 1 => 1");
    wait_for("the drop", || (server.metric("bloomgate_filters") == Some(1.0)).then_some(()));
    for line in [
        "BF.EXISTS f a => 0",
        "EXISTS f => 0",
        "DBSIZE => 0",
        "PERSIST f => 0",
        "DEL f => 0",
        "RENAME f g => -ERR no such key",
        "BF.ADD f a => 1",
    ] {
        resp.pipeline(&["BF.ADD f a", "PEXPIRE f 1"]);
        let due = std::time::Instant::now() + std::time::Duration::from_millis(3);
        wait_for("its time", || (std::time::Instant::now() > due).then_some(()));
        resp.expect(line);
    }
    resp.expect("TTL f => -1");
}

#[test]
fn expiries_and_renames_are_durable() {
    let folder = Folder::new();
    let mut server = folder.serve(LISTEN);
    server.resp().expect(
        "
        BF.RESERVE old 1e-9 100 NONSCALING => OK
        BF.ADD old a => 1
        EXPIREAT old 4000000000 => 1
        BF.ADD {new} b => 1
        RENAME missing {new} => -ERR no such key
        RENAME old {new} => OK
        BF.ADD {new} c => 1
        BF.ADD old d => 1
        BF.ADD kept a => 1
        EXPIRE kept 1000 => 1
        PERSIST kept => 1
        ",
    );
    for signal in [Signal::KILL, Signal::TERM] {
        server.stop(signal);
        server = folder.serve(LISTEN);
        server.resp().expect(
            r#"
            BF.MEXISTS {new} a b c d => [1 0 1 0]
            EXPIRETIME {new} => 4000000000
            BF.INFO {new} EXPANSION => [nil]
            KEYS {* => ["{new}"]
            BF.MEXISTS old a d => [0 1]
            TTL old => -1
            TTL kept => -1
            "#,
        );
    }
}

#[test]
fn a_scan_gives_every_key_that_stays_once_while_others_come_and_go() {
    let server = serve("");
    let (mut resp, count) = (server.resp(), 2_500);
    resp.pipeline(&Vec::from_iter((0..count).map(|nth| format!("BF.ADD stays/{nth} a"))));
    let (mut cursor, mut found, mut pages) = ("0".to_owned(), Vec::new(), 0);
    loop {
        let page = resp.run(&format!("SCAN {cursor} COUNT 1 TYPE MBbloom--"));
        cursor = page.items()[0].text().into();
        found.extend(page.items()[1].items().iter().map(Reply::text).map(String::from));
        pages += 1;
        if cursor == "0" {
            break;
        }
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
        let churn = (0..50)
            .map(|nth| [format!("BF.ADD {pages}-{nth} a"), format!("DEL {}-{nth}", pages - 1)]);
        resp.pipeline(&Vec::from_iter(churn.flatten()));
    }
    found.retain(|key| key.starts_with("stays/"));
    assert_eq!((found.len(), BTreeSet::from_iter(&found).len(), pages), (count, count, 3));
    resp.expect(
        r#"
        KEYS stays/249[0-0] => ["stays/2490"]
        SCAN 0 TYPE string => ["0" []]
        SCAN x => -ERR invalid cursor
        EXISTS stays/1 stays/1 missing => 2
        UNLINK stays/1 stays/1 stays/2 missing => 2
        FLUSHDB NOW => -ERR syntax error
        FLUSHALL ASYNC => OK
        DBSIZE => 0
        "#,
    );
}

#[test]
fn a_declared_filter_is_cleared_by_a_flush_and_never_made_by_an_add() {
    let folder = Folder::new();
    folder.write("c.toml", "[filters.f]\ncapacity = 5000\n");
    let server = folder.serve(&format!("{LISTEN} --config c.toml"));
    let mut resp = server.resp();
    resp.expect(
        "
        BF.ADD f a => 1
        FLUSHALL => OK
        BF.EXISTS f a => 0
        BF.INFO f CAPACITY => [5000]
        DEL f => 1
        ",
    );
    resp.run("BF.ADD f a").fails(&["declared in the config file"]);
}
