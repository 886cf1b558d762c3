//! A connection: its opening, pipelines, transactions and end. And the port's settings.

use std::net::Shutdown;

use super::client::{Reply, encode};
use super::{LISTEN, serve};
use crate::disk::Folder;
use crate::support::{assert_has, wait_for, words};

#[test]
fn what_clients_send_on_connecting_is_answered() {
    let server = serve("");
    let mut resp = server.resp();
    resp.expect(
        r##"
        PING => PONG
        HELLO 4 => -NOPROTO unsupported protocol version
        HELLO => ["server" "redis" "version" "8.0.0" "proto" 2 "id" 1 "mode" "standalone"...
        CLIENT GETNAME => nil
        CLIENT SETINFO LIB-NAME test => OK
        SELECT 0 => OK
        SELECT 1 => -ERR DB index is out of range
        AUTH token => -ERR AUTH <password> called without any password configured...
        INFO cluster => "# Cluster\r\ncluster_enabled:0\r\n"
        CONFIG GET appendonly unknown => ["appendonly" "no"]
        COMMAND INFO del nosuch => [["del" -2 [write] 1 -1 1 [] [] [] []] nil]
        HELLO 3 SETNAME app => {"server": "redis"...
        CLIENT GETNAME => "app"
        MODULE LIST => [{"name": "bf" "ver": 80000}]
        "##,
    );
    assert_has(resp.run("INFO").text(), &["redis_version:8", "loading:0\r\n", "bloomgate_version"]);
    resp.write(b"QUIT\r\nBF.ADD f a\r\n").unwrap();
    assert_eq!(resp.closed(), [Reply::Status("OK".into())]);
    server.resp().expect("DBSIZE => 0");
}

#[test]
fn a_pipeline_is_answered_in_order_reads_its_own_writes_and_shares_syncs() {
    const ADDS: usize = 3_000;
    let folder = Folder::new();
    let server = folder.serve(LISTEN);
    let mut resp = server.resp();
    resp.expect("BF.RESERVE f 1e-9 10000 => OK");
    let syncs = || server.metric("bloomgate_log_syncs_total").unwrap();
    let (before, mut lines) = (syncs(), Vec::new());
    for nth in 0..ADDS {
        lines.extend(
            ["BF.EXISTS f", "BF.ADD f", "BF.EXISTS f", "ECHO"].map(|it| format!("{it} {nth}")),
        );
    }
    for (nth, replies) in resp.pipeline(&lines).chunks(4).enumerate() {
        assert_eq!(Reply::Array(replies.into()).to_string(), format!("[0 1 1 \"{nth}\"]"));
    }
    // A sync for each add would be the mistake. How many share one depends on the disk.
    assert!((1.0..ADDS as f64).contains(&(syncs() - before)));
}

#[test]
fn a_client_that_reads_only_after_it_has_sent_everything_is_not_deadlocked() {
    let server = serve("");
    let (mut resp, line) = (server.resp(), format!("ECHO {}", "x".repeat(8 << 10)));
    // 24 MiB each way, which is more than the sockets' buffers.
    assert!(resp.pipeline(&vec![line; 3_000]).iter().all(|reply| reply.bytes().len() == 8 << 10));
}

#[test]
fn inline_commands_and_a_client_that_has_closed_its_half_are_answered() {
    let server = serve("");
    let mut resp = server.resp();
    resp.write(b"\r\nBF.ADD f \"a b\\x21\"\nBF.MEXISTS f 'a b!' a\r\nBF.ADD f half").unwrap();
    resp.writer().shutdown(Shutdown::Write).unwrap();
    assert_eq!(Reply::Array(resp.closed()).to_string(), "[1 [1 0]]");
    server.resp().expect("BF.CARD f => 1");
}

#[test]
fn a_web_page_cannot_post_commands() {
    let server = serve("");
    for head in ["POST / HTTP/1.1\r\n", "PUT / HTTP/1.1\r\nHost: localhost\r\n"] {
        let mut resp = server.resp();
        resp.write(format!("{head}\r\nBF.ADD f a\r\nQUIT\r\n").as_bytes()).unwrap();
        resp.closed();
    }
    server.resp().expect("DBSIZE => 0");
}

#[test]
fn a_transaction_runs_all_its_commands_or_none() {
    let server = serve("");
    server.resp().expect(
        "
        EXEC => -ERR EXEC without MULTI
        MULTI => OK
        BF.ADD f a => QUEUED
        MULTI => -ERR MULTI calls can not be nested
        BF.RESERVE f 0.1 1 => QUEUED
        BF.MEXISTS f a => QUEUED
        EXEC => [1 -ERR item exists [1]]
        MULTI => OK
        DEL f => QUEUED
        DISCARD => OK
        MULTI => OK
        DEL f => QUEUED
        BF.ADD f => -ERR wrong number...
        DEL f => QUEUED
        EXEC => -EXECABORT Transaction discarded because of previous errors.
        MULTI => OK
        EXEC => []
        EXISTS f => 1
        ",
    );
}

#[test]
fn a_transaction_runs_to_its_end_after_its_client_has_gone() {
    let server = serve("");
    let (mut resp, echo) = (server.resp(), format!("ECHO {}", "x".repeat(8 << 10)));
    let lines = [vec!["MULTI", "BF.ADD first a"], vec![&echo; 2_000], vec!["BF.ADD last a"]];
    resp.pipeline(&lines.concat());
    resp.write(&encode(&words("EXEC"))).unwrap();
    drop(resp);
    let mut other = server.resp();
    wait_for("the last add", || (other.run("EXISTS first last").integer() == 2).then_some(()));
}

#[test]
fn the_port_is_off_unless_asked_for_and_its_settings_can_be_in_the_config_file() {
    let folder = Folder::new();
    let mut off = crate::support::Server::in_memory();
    assert!(off.process.wait_for_log("listening").get("resp_address").is_none());
    let file = "[server]\nresp_listen = \"127.0.0.1:0\"\nresp_strict = true\n\
        resp_scopes = [\"a=b:=ab\"]\n[filters.ab]\ncapacity = 100\n";
    folder.write("c.toml", file);
    let server = folder.serve("--config c.toml --resp-scopes c:=cs");
    server.resp().expect("BF.ADD a=b:ann x => 1\nBF.ADD f x => -ERR not found...");
    server.resp().run("BF.ADD c:ann x").fails(&["\"cs\"", "--resp-scopes"]);

    let taken = format!("serve --in-memory --resp-listen {}", server.resp_address());
    folder.run(&taken).says(1, &["choose another address with --resp-listen"]);
    folder.run("serve --resp-scopes seen:").says(2, &["PREFIX=FILTER"]);
    folder.run("serve --resp-scopes seen:*=seen").says(2, &["not a pattern"]);
    folder.run("serve --resp-scopes a:=f --resp-scopes b:=f").says(2, &["two prefixes"]);
    folder.write("c.toml", "[server]\nresp_scopes = [\"a:=f\", \"a:=g\"]\n");
    folder.run("serve --config c.toml --check").says(1, &["two filters"]);
}
