//! Keys that change while they are read, and imports that are cut short.

use std::sync::mpsc;

use rustix::process::Signal;

use super::mock::{Data, Key, chunk, line};
use super::model::Model;
use super::{found, import, items, layers, start};
use crate::support::{PATIENCE, Process, assert_has, words};

/// The commands that read the key `k` once: two headers, and twice its three chunks.
const SCANDUMPS: i32 = 8;

#[test]
fn a_key_that_grows_at_any_point_is_read_again() {
    let (server, mock) = start();
    for nth in 2..=SCANDUMPS {
        server.cli("clear f").ok();
        mock.data().set("k", Model::new(10, &items(0..50)));
        mock.before(nth, "BF.SCANDUMP", |data| data.model("k").add(&items(50..200)));
        import(&server, &mock, "--key k").says(0, &["warning: 1 key took writes"]);
        assert_eq!((layers(&server), found(&server, "", 0..200)), (1, 200), "{nth}");
    }
}

#[test]
fn a_key_that_takes_writes_all_along_keeps_what_it_had() {
    let (server, mock) = start();
    let mut next = 50;
    mock.hook(move |data, _| {
        data.model("k").add(&items(next..next + 1));
        next += 1;
        None
    });
    import(&server, &mock, "--key k").says(0, &["warning: 1 key took writes"]);
    assert_eq!(found(&server, "", 0..50), 50);
}

#[test]
fn a_key_that_grows_during_every_reading_is_given_up() {
    let (server, mock) = start();
    mock.hook(|data, command| {
        if command == "PTTL k" {
            let count = data.model("k").items() as u32;
            data.model("k").add(&items(count..2 * count + 10));
        }
        None
    });
    import(&server, &mock, "--key k").says(1, &["during each of 5 readings"]);
    assert_eq!(layers(&server), 0);
}

#[test]
fn a_replaced_key_is_never_a_mixture() {
    let (server, mock) = start();
    // The first has the very header of the old key, so only its bits give it away.
    let twin = Model::new(10, &items(100..150));
    assert_eq!(twin.header(), mock.data().model("k").header());
    let others = [Model::new(10, &items(100..140)), Model::new(100, &items(100..150))];
    for (index, new) in [twin].into_iter().chain(others).enumerate() {
        let count = new.items() as u32;
        // After its last chunk, the twin is no different from one that comes after the import.
        for nth in 2..=SCANDUMPS - i32::from(index == 0) {
            server.cli("clear f").ok();
            mock.data().set("k", Model::new(10, &items(0..50)));
            let new = new.clone();
            mock.before(nth, "BF.SCANDUMP", move |data| data.set("k", new.clone()));
            assert!(import(&server, &mock, "--key k").status.success());
            assert_eq!(found(&server, "", 100..100 + count), count as usize, "{index} {nth}");
        }
    }
}

#[test]
fn a_key_that_expires_and_comes_back_keeps_its_ttl() {
    let (server, mock) = start();
    mock.data().keys.insert("k".into(), Key::Bloom(Model::new(10, &items(0..50)), 3_600_000));
    let mut gone = Some(line(":-2"));
    mock.hook(move |_, command| gone.take_if(|_| command == "PTTL k"));
    assert_has(&import(&server, &mock, "--key k").stdout, &["1 with a TTL"]);
}

#[test]
fn a_key_that_vanishes_at_any_point_leaves_no_layer() {
    let (server, mock) = start();
    let delete = |data: &mut Data| drop(data.keys.remove(&b"k"[..]));
    for (nth, command) in (1..=SCANDUMPS).map(|nth| (nth, "BF.SCANDUMP")).chain([(1, "PTTL")]) {
        mock.data().set("k", Model::new(10, &items(0..50)));
        mock.before(nth, command, delete);
        import(&server, &mock, "--key k").says(1, &["has no key \"k\""]);
    }
    assert_eq!(layers(&server), 0);

    for name in ["u:1", "u:2", "u:3"] {
        mock.data().set(name, Model::new(10, &items(0..50)));
    }
    mock.before(5, "BF.SCANDUMP", |data| {
        data.keys.remove(&b"u:1"[..]);
        data.keys.insert("u:2".into(), Key::Other("set"));
    });
    let report = import(&server, &mock, "--prefix u:").ok();
    assert_has(&report, &["imported 1 key", "skipped 1 of another type, 1 that vanished"]);
    assert_eq!((layers(&server), found(&server, "3", 0..50)), (1, 50));
}

#[test]
fn a_chunk_that_does_not_fit_is_never_loaded() {
    let (server, mock) = start();
    for (reply, problem) in [
        (chunk(0, &[]), "5 readings"),
        (chunk(1, &[]), "5 readings"),
        (chunk(25, &[0; 8]), "5 readings"),
        (chunk(10_001, &[0; 10_000]), "5 readings"),
        (line(":1"), "does not answer as Redis does"),
        (line("-BUSY running a script"), "refused BF.SCANDUMP: BUSY"),
        ("*2\r\n:25\r\n$24\r\ncut".into(), "closed the connection"),
        (line("*2\r\n:25\r\n$9999999999"), "larger than"),
    ] {
        mock.hook(move |_, command| (command == "BF.SCANDUMP k 1").then(|| reply.clone()));
        import(&server, &mock, "--key k").says(1, &[problem]);
    }
    assert_eq!(layers(&server), 0);
}

#[test]
fn an_import_that_is_cut_short_says_how_far_it_got() {
    let (server, mock) = start();
    // Each is a batch of its own.
    for name in ["u:1", "u:2", "u:3"] {
        mock.data().set(name, Model::new(1_200_000, &items(0..5)));
    }
    mock.answer("PTTL u:2", Vec::new());
    let output = import(&server, &mock, "--prefix u:");
    output.says(1, &["closed the connection (1 key already imported; importing again is safe)"]);

    let ((arrived, has_arrived), (_release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    mock.before(1, "PTTL u:3", move |_| {
        arrived.send(()).unwrap();
        let _ = released.recv();
    });
    let line = format!("import-redis f --from {} --prefix u:", mock.url());
    let mut process = Process::spawn(&mut server.command(&words(&line)));
    has_arrived.recv_timeout(PATIENCE).unwrap();
    process.signal(Signal::INT);
    process.wait().says(1, &["stopped by SIGINT", "already imported"]);
}
