//! A key per user, as the scopes of one filter.

use rustix::process::Signal;

use super::{LISTEN, serve};
use crate::disk::Folder;

const SCOPES: &str = "--resp-scopes seen:=seen";
const CREATE: &str = "BG.CREATE seen CAPACITY 1000 ERROR 1e-9 RETENTION 86400 => OK";

#[test]
fn users_keys_are_scopes_that_grpc_sees_too_and_del_forgets_one() {
    let folder = Folder::new();
    let mut server = folder.serve(&format!("{LISTEN} {SCOPES}"));
    let mut resp = server.resp();
    resp.expect(CREATE);
    let syncs = server.metric("bloomgate_log_syncs_total");
    resp.expect("BF.RESERVE seen:ann 0.01 1000000000 => OK\nEXPIRE seen:ann 60 => 1");
    assert_eq!(server.metric("bloomgate_log_syncs_total"), syncs);
    server.cli("add seen --scope cat c").ok();
    resp.expect(
        "
        BF.MADD seen:ann a b => [1 1]
        BF.INSERT seen:bob CAPACITY 5 ITEMS a => [1]
        BF.ADD seen:dan a => 1
        BF.MEXISTS seen:cat a c => [0 1]
        BF.EXISTS seen a => 0
        BG.REMOVE seen:ann b => OK
        DEL seen:bob seen:bob => 1
        EXPIRE seen:dan 0 => 1
        BF.ADD seen:bob b => 1
        ",
    );
    assert_eq!(server.metric("bloomgate_filters"), Some(1.0));
    server.stop(Signal::KILL);
    let server = folder.serve(&format!("{LISTEN} {SCOPES}"));
    assert_eq!(server.cli("check seen --scope ann a b").ok(), "a\tmaybe\nb\tabsent\n");
    server.resp().expect(
        "
        BF.MEXISTS seen:bob a b => [0 1]
        BF.EXISTS seen:dan a => 0
        FLUSHDB => OK
        BF.MADD seen:ann a => [1]
        ",
    );
}

#[test]
fn until_their_filter_exists_they_are_errors_and_no_add_creates_it() {
    let server = serve(SCOPES);
    let mut resp = server.resp();
    for line in [
        "BF.EXISTS seen:ann a",
        "BF.ADD seen:ann a",
        "BF.ADD seen a",
        "BF.RESERVE seen:ann 0.1 1",
        "BG.REMOVE seen:ann a",
        "EXPIRE seen:ann 1",
        "DEL seen:ann",
    ] {
        resp.run(line).fails(&["ERR not found", "\"seen\"", "BG.CREATE"]);
    }
    assert_eq!(server.metric("bloomgate_filters"), Some(0.0));
}

#[test]
fn a_time_to_live_is_accepted_only_if_the_retention_covers_it() {
    let server = serve(&format!("{SCOPES} --resp-scopes kept:=kept"));
    let mut resp = server.resp();
    resp.expect(CREATE);
    resp.expect(
        "
        EXPIRE seen:ann 86400 => 1
        BG.CREATE kept CAPACITY 10 => OK
        EXPIREAT kept:ann 4000000000 => 1
        PERSIST kept:ann => 0
        ",
    );
    resp.run("PEXPIRE seen:ann 86400001").fails(&["retention of 1d", "less than"]);
    resp.run("PERSIST seen:ann").fails(&["retention"]);
    resp.run("EXPIRE seen:ann 60 NX").fails(&["leave NX"]);
}

#[test]
fn what_cannot_be_known_of_a_scope_is_an_error_that_says_so() {
    let server = serve(SCOPES);
    let mut resp = server.resp();
    resp.expect(CREATE);
    resp.expect("BF.ADD seen:ann a => 1\nBF.ADD plain a => 1");
    for line in [
        "BF.CARD seen:ann",
        "BF.INFO seen:ann",
        "MEMORY USAGE seen:ann",
        "EXISTS plain seen:ann",
        "TYPE seen:ann",
        "BF.INSERT seen:ann NOCREATE ITEMS a",
        "SCAN 0",
        "SCAN 0 MATCH seen:a*",
        "KEYS *n",
        "DBSIZE",
    ] {
        resp.run(line).fails(&["ERR", "--resp-scopes", "cannot be known"]);
    }
    for line in [
        "TTL seen:ann",
        "BF.SCANDUMP seen:ann 0",
        "RENAME seen:ann other",
        "RENAME plain seen:ann",
        "RENAME plain seen",
        "RENAME seen plain",
        "EXPIRE seen 60",
        "BG.CREATE seen:ann CAPACITY 1",
    ] {
        resp.run(line).fails(&["ERR", "--resp-scopes"]);
    }
    resp.expect("KEYS p* => [\"plain\"]\nBF.EXISTS seen:ann a => 1");
}

#[test]
fn a_key_that_was_a_filter_before_its_prefix_was_set_is_an_error_and_not_0() {
    let folder = Folder::new();
    let mut server = folder.serve(LISTEN);
    server.resp().expect(&format!("{CREATE}\nBF.ADD seen:ann a => 1\nBF.ADD seen:{{b}} a => 1"));
    server.stop(Signal::TERM);
    let server = folder.serve(&format!("{LISTEN} {SCOPES}"));
    let mut resp = server.resp();
    for line in ["BF.EXISTS seen:ann a", "BF.ADD seen:ann a", "DEL seen:ann"] {
        resp.run(line).fails(&["would hide", "\"seen:ann\"", "bloomgate drop"]);
    }
    resp.run("BF.EXISTS seen:{b} a").fails(&["would hide", "\"seen:.key-"]);
    server.cli("drop seen:ann --yes").ok();
    resp.expect("BF.EXISTS seen:ann a => 0\nBF.EXISTS seen:cat a => 0");
}
