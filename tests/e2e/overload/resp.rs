//! The same limits on the Redis port.

use std::io::Write;
use std::thread;

use rustix::process::Signal;

use super::{MIB, serve, wait_until};
use crate::resp::client::{Reply, Resp, encode};
use crate::support::{Server, wait_for};

/// All but the end of an add of about this many bytes.
pub(crate) fn half_sent(bytes: usize) -> Vec<u8> {
    let item = "x".repeat(1_000);
    let mut command = encode(&[vec!["BF.MADD", "f"], vec![&item; bytes / 1_010]].concat());
    command.pop();
    command
}

/// Sends `count` commands from another thread, which ends when they are sent or cannot be. The
/// reply to each is as large as it is.
fn stop_reading(resp: &Resp, count: usize) -> thread::JoinHandle<std::io::Result<()>> {
    let (mut socket, echo) = (resp.writer(), encode(&["ECHO", &"x".repeat(MIB / 16)]));
    thread::spawn(move || (0..count).try_for_each(|_| socket.write_all(&echo)))
}

#[track_caller]
fn assert_serves(server: &Server) {
    let replies = server.resp().pipeline(&["BF.ADD f a", "BF.MEXISTS f a b"]);
    assert_eq!(replies[1].flags(), [true, false]);
}

#[test]
fn both_ports_share_the_limit_on_connections() {
    let server = serve("--max-connections 2");
    wait_until(&server, "bloomgate_connections", |open| open == 0.0);
    let [mut first, second] = [server.resp(), server.resp()];
    wait_until(&server, "bloomgate_connections", |open| open == 2.0);

    let mut third = server.resp();
    third.run("BF.EXISTS f a").fails(&["ERR max number of clients reached"]);
    assert_eq!(third.closed(), []);
    assert_eq!(server.metric(r#"bloomgate_shed_total{reason="connections"}"#), Some(1.0));
    server.cli("check f a").says(1, &["the server has 2 connections, which is the limit"]);
    assert!(!first.run("BF.EXISTS f a").flag());
    drop(second);
    wait_until(&server, "bloomgate_connections", |open| open == 1.0);
    assert_serves(&server);
}

#[test]
fn half_sent_commands_are_shed_past_the_limit_and_others_are_still_served() {
    let server = serve("--max-in-flight 32MiB --max-connections 64");
    let (mut hogs, command) = ([(); 12].map(|()| server.resp()), half_sent(4 * MIB));
    // A write fails if the server has hung up.
    hogs.iter_mut().for_each(|hog| drop(hog.write(&command)));
    // Half of them are more than the limit.
    wait_until(&server, r#"bloomgate_shed_total{reason="bytes"}"#, |shed| shed >= 6.0);
    assert_serves(&server);
    server.cli("check f a").ok();

    let replies = hogs.each_mut().map(|hog| hog.write(b"\n").and_then(|()| hog.read()));
    let refusals = replies.iter().flatten().filter(|reply| reply.code().is_some());
    assert!(refusals.inspect(|reply| reply.fails(&["33554432 bytes in flight"])).count() > 0);
    // A connection that stays open gives its buffer back too.
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes == 0.0);
    let mut resp = server.resp();
    resp.write(&[&command[..], b"\n"].concat()).unwrap();
    assert!(!resp.read().unwrap().flags().is_empty());
}

#[test]
fn a_pipeline_that_is_not_read_holds_up_no_one_else_and_is_whole_when_it_is() {
    const COUNT: usize = 1_024;
    let server = serve("--max-in-flight 32MiB");
    let mut deaf = server.resp();
    let sender = stop_reading(&deaf, COUNT);
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes > 0.0);
    assert_serves(&server);
    assert!(!sender.is_finished());

    (0..COUNT).for_each(|_| assert_eq!(deaf.read().unwrap().bytes().len(), MIB / 16));
    sender.join().unwrap().unwrap();
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes == 0.0);
}

#[test]
fn an_oversized_command_is_refused_before_its_bytes_come() {
    let server = serve("");
    for head in [
        format!("*3\r\n$6\r\nBF.ADD\r\n$1\r\nf\r\n${}\r\n", 1 << 28),
        format!("*{}\r\n$7\r\nBF.MADD\r\n", 1 << 28),
        "x".repeat(100_000),
    ] {
        let mut resp = server.resp();
        resp.write(format!("SELECT 0\r\n{head}").as_bytes()).unwrap();
        let [selected, refusal] = &resp.closed()[..] else { panic!("{head:.40}") };
        selected.ok();
        refusal.fails(&["ERR Protocol error"]);
    }
    assert_serves(&server);
}

#[test]
fn a_transaction_cannot_queue_without_end_and_runs_none_of_its_commands_if_it_tries() {
    let server = serve("--max-in-flight 32MiB");
    let (mut resp, command) = (server.resp(), [&half_sent(MIB)[..], b"\n"].concat());
    resp.pipeline(&["MULTI", "BF.ADD f b"])[0].ok();
    let mut queue = || resp.write(&command).and_then(|()| resp.read()).unwrap();
    let refusal = (0..32).map(|_| queue()).find(|reply| reply.code().is_some());
    assert!(refusal.is_some());
    assert!(!matches!(resp.try_call(&["EXEC"]), Ok(Reply::Array(_))));
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes == 0.0);
    assert_serves(&server);
}

#[test]
fn silence_closes_a_connection_whatever_it_was_doing() {
    let server = serve("--idle-timeout 2s");
    let [mute, mut quiet, mut halfway, mut queued, deaf] = [(); 5].map(|()| server.resp());
    quiet.run("SELECT 0").ok();
    halfway.write(&half_sent(MIB)).unwrap();
    queued.pipeline(&["MULTI", "BF.ADD f b"])[0].ok();
    let sender = stop_reading(&deaf, usize::MAX);
    for mut resp in [mute, quiet, halfway, queued] {
        assert!(resp.closed().iter().all(|reply| reply.code().is_some()));
    }
    wait_until(&server, "bloomgate_connections", |open| open == 0.0);
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes == 0.0);
    sender.join().unwrap().unwrap_err();
    assert_serves(&server);
}

#[test]
fn neither_an_idle_nor_a_deaf_connection_holds_up_a_shutdown() {
    let mut server = serve("--drain-timeout 1s");
    let (mut idle, deaf) = (server.resp(), server.resp());
    idle.run("SELECT 0").ok();
    let sender = stop_reading(&deaf, usize::MAX);
    wait_until(&server, "bloomgate_in_flight_bytes", |bytes| bytes > 0.0);
    assert!(server.stop(Signal::TERM).status.success());
    assert_eq!(idle.closed(), []);
    wait_for("the sender to fail", || sender.is_finished().then_some(()));
}
