//! `BF.SCANDUMP` and `BF.LOADCHUNK`, with our own dumps and with RedisBloom's.

use rustix::process::Signal;

use super::client::Resp;
use super::dump::Dump;
use super::{LISTEN, serve};
use crate::disk::Folder;
use crate::support::{assert_has, wait_for};

const FLAGS: &str = "--resp-scopes seen:=seen";
const CREATE: &str = "BG.CREATE seen CAPACITY 1000 ERROR 1e-9 RETENTION 86400 => OK";

#[track_caller]
fn assert_half_loaded(resp: &mut Resp, key: &str) {
    for line in ["BF.EXISTS KEY foo", "BF.ADD KEY foo", "BG.EXISTSANY 1 KEY foo"] {
        resp.run(&line.replace("KEY", key)).fails(&["only part of the key"]);
    }
}

/// Of 11 MB, which is three chunks after its header.
fn large_dump(resp: &mut Resp) -> Dump {
    resp.expect("BF.RESERVE large 0.01 8000000 EXPANSION 7 => OK\nEXPIRE large 1000 => 1");
    let dump = Dump::ours(resp, "large", (0..1_000).map(|item| item.to_string()).collect());
    assert_eq!(dump.parts.len(), 4);
    assert!(dump.parts.iter().all(|&(cursor, _)| cursor < 1 << 53));
    dump
}

#[test]
fn our_own_dump_loads_whole_over_any_connections_without_its_name_or_its_expiry() {
    let (source, folder) = (serve(""), Folder::new());
    let dump = large_dump(&mut source.resp());
    let mut server = folder.serve(LISTEN);
    for part in 0..dump.parts.len() {
        if part > 0 {
            assert_half_loaded(&mut server.resp(), "{copy}");
        }
        dump.load_part(&mut server.resp(), "{copy}", part).ok();
    }
    server.stop(Signal::KILL);
    let server = folder.serve(LISTEN);
    let mut resp = server.resp();
    assert_eq!(dump.look_up(&mut resp, "{copy}").flags(), [true; 1_000]);
    resp.expect(
        r#"
        KEYS * => ["{copy}"]
        TTL {copy} => -1
        BF.CARD {copy} => 1000
        BF.INFO {copy} EXPANSION => [7]
        "#,
    );
}

#[test]
fn a_chunk_that_is_missing_damaged_or_misplaced_never_leaves_a_key_that_answers_0() {
    let server = serve("");
    let mut resp = server.resp();
    let mut dump = large_dump(&mut resp);
    dump.load_part(&mut resp, "copy", 1).fails(&["ERR not found"]);
    [0, 1].into_iter().for_each(|part| dump.load_part(&mut resp, "copy", part).ok());
    dump.load_part(&mut resp, "copy", 3).fails(&["in order"]);
    assert_half_loaded(&mut resp, "copy");

    dump.parts[3].1[100] ^= 1;
    dump.load_part(&mut resp, "copy", 2).ok();
    dump.load_part(&mut resp, "copy", 3).fails(&["damaged"]);
    assert_half_loaded(&mut resp, "copy");
    dump.load_part(&mut resp, "copy", 0).fails(&["DEL the key first"]);
    resp.run("BF.SCANDUMP copy 0").fails(&["only part of the key"]);

    // Neither a header nor a chunk replaces a key that is whole.
    resp.expect("BF.ADD whole a => 1");
    let small = Dump::ours(&mut resp, "small", vec!["b".into()]);
    for dump in [small, Dump::redis(144, 144)] {
        dump.load_part(&mut resp, "whole", 0).fails(&["ERR received bad data"]);
        dump.load_part(&mut resp, "whole", 1).fails(&["ERR"]);
    }
    resp.expect("BF.MEXISTS whole a b foo => [1 0 0]");

    // A cursor that is repeated or made up does not pass for the end of the dump.
    resp.run(&format!("BF.SCANDUMP large {}", dump.parts[1].0)).fails(&["start again"]);
    resp.run("BF.SCANDUMP large 2").fails(&["no dump has given that cursor"]);
}

#[test]
fn a_seventh_dump_ends_the_one_that_has_waited_longest() {
    let server = serve("");
    let mut resp = server.resp();
    resp.expect("BF.RESERVE large 0.01 8000000 => OK");
    let cursors = [(); 7].map(|()| resp.run("BF.SCANDUMP large 1").items()[0].integer());
    resp.run(&format!("BF.SCANDUMP large {}", cursors[0])).fails(&["at most 6", "start again"]);
    assert!(resp.run(&format!("BF.SCANDUMP large {}", cursors[1])).items()[0].integer() > 0);
}

#[test]
fn redisblooms_dump_becomes_a_layer_that_lasts_and_is_shown() {
    let (folder, dump) = (Folder::new(), Dump::redis(144, 48));
    let mut server = folder.serve(LISTEN);
    [0, 3, 1].into_iter().for_each(|part| dump.load_part(&mut server.resp(), "f", part).ok());
    for signal in [Signal::KILL, Signal::TERM] {
        server.stop(signal);
        server = folder.serve(LISTEN);
        assert_half_loaded(&mut server.resp(), "f");
        server.cli("check f foo").says(1, &["only part of the key"]);
    }
    dump.load_part(&mut server.resp(), "f", 2).ok();
    server.resp().expect(
        "
        BF.MEXISTS f foo user:42:item:1001 bar => [1 1 0]
        BF.CARD f => 2
        BF.INFO f FILTERS => [2]
        BF.MADD f foo bar => [0 1]
        BG.REMOVE f user:42:item:1001 => OK
        BF.EXISTS f user:42:item:1001 => 0
        BF.ADD f user:42:item:1001 => 1
        ",
    );
    let info = server.cli("info f --json").json();
    assert_eq!(info["layers"], 1, "{info}");
    assert!(info["layer_false_positive_rate"].as_f64().unwrap() > 0.0);
    assert_eq!(server.metric(r#"bloomgate_filter_layers{filter="f"}"#), Some(1.0));
    assert_has(&server.cli("check f foo --explain").ok(), &["layer"]);

    dump.load(&mut server.resp(), "g");
    folder.cli(&server, "export g g.bloom").ok();
    folder.cli(&server, "restore restored g.bloom").ok();
    assert_eq!(folder.run("check --file g.bloom foo").ok(), "foo\tmaybe\n");
    Dump::ours(&mut server.resp(), "g", vec!["bar".into()]).load(&mut server.resp(), "copied");
    server.stop(Signal::KILL);
    let server = folder.serve(LISTEN);
    for key in ["f", "g", "restored", "copied"] {
        assert_eq!(dump.look_up(&mut server.resp(), key).flags(), [true, true], "{key}");
    }
}

#[test]
fn a_users_layer_blocks_only_that_user_and_goes_with_del_or_at_its_time() {
    let (server, dump) = (serve(FLAGS), Dump::redis(144, 100));
    let mut resp = server.resp();
    resp.expect(CREATE);
    ["seen:ann", "seen:bob", "seen:cat"].into_iter().for_each(|key| dump.load(&mut resp, key));
    dump.load_part(&mut resp, "seen:dan", 0).ok();
    assert_half_loaded(&mut resp, "seen:dan");
    resp.expect(
        "
        BF.EXISTS seen:eve foo => 0
        DEL seen:ann seen:dan => 2
        BG.EXISTSANY 2 seen:ann seen:dan foo => [0]
        BF.ADD seen:bob own => 1
        EXPIRE seen:cat 1000 => 1
        PERSIST seen:cat => 1
        PEXPIRE seen:bob 1 => 1
        ",
    );
    wait_for("the layer to go", || (!resp.run("BF.EXISTS seen:bob foo").flag()).then_some(()));
    resp.expect("BF.EXISTS seen:bob own => 1\nBF.EXISTS seen:cat foo => 1");
    assert_eq!(server.cli("info seen --json").json()["layers"], 1);
}

#[test]
fn a_header_is_checked_against_the_limits_and_the_budget_before_anything_is_allocated() {
    let server = serve(&format!("{FLAGS} --max-memory 64MiB"));
    let mut resp = server.resp();
    resp.expect(CREATE);
    for key in ["f", "seen:ann"] {
        let mut load = |header: &[u8]| resp.call(&[b"BF.LOADCHUNK", key.as_bytes(), b"1", header]);
        load(&Dump::redis_header(1 << 40)).fails(&["the limit"]);
        load(&Dump::redis_header(1 << 30)).fails(&["budget"]);
        load(&Dump::redis_header(144)[..72]).fails(&["ERR received bad data"]);
        resp.expect(&format!("BF.EXISTS {key} foo => 0"));
    }
    resp.expect("EXISTS f => 0");

    let used = || server.metric("bloomgate_memory_reserved_bytes").unwrap();
    let before = used();
    Dump::redis(17 << 20, 16 << 20).load(&mut resp, "seen:ann");
    assert!(used() - before >= f64::from(17 << 20));
    resp.expect("DEL seen:ann => 1");
    wait_for("the memory", || (used() - before < f64::from(1 << 20)).then_some(()));
}
