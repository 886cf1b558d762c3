//! `bloomgate import-redis`, from a mock Redis.

mod changes;
mod connecting;
mod mock;
mod model;
mod real;

use std::io::Read;
use std::ops::Range;

use bloomgate::client::{Client, Rows};
use rustix::process::Signal;
use serde_json::json;

use crate::resp;
use crate::support::{Output, Server, assert_has, bloomgate, run, terminal, wait_for, words};
use mock::{Key, Mock, chunk, page};
use model::Model;

fn items(numbers: Range<u32>) -> Vec<String> {
    numbers.map(|number| format!("item-{number}")).collect()
}

/// A server with the empty filter `f`, and a Redis whose key `k` has three sub-filters.
fn start() -> (Server, Mock) {
    let (server, mock) = (Server::in_memory(), Mock::new());
    server.cli("create f --capacity 1000").ok();
    mock.data().set("k", Model::new(10, &items(0..50)));
    (server, mock)
}

fn import(server: &Server, mock: &Mock, flags: &str) -> Output {
    server.cli(&format!("import-redis f --from {} {flags}", mock.url()))
}

/// What the filter `f` answers.
fn answers(server: &Server, keys: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Vec<bool> {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = Client::builder(&server.address).connect().await.unwrap();
        let mut answers = Vec::new();
        for batch in keys.chunks(8_000) {
            let mut rows = Rows::default();
            batch.iter().for_each(|(scope, item)| rows.push(scope, item, None));
            answers.extend(client.contains_rows("f", rows).await.unwrap());
        }
        answers
    })
}

/// How many of the items answer "maybe".
fn found(server: &Server, scope: impl AsRef<[u8]>, numbers: Range<u32>) -> usize {
    let keys: Vec<_> = items(numbers).into_iter().map(|item| (scope.as_ref(), item)).collect();
    answers(server, &keys).into_iter().filter(|&maybe| maybe).count()
}

fn layers(server: &Server) -> u64 {
    server.cli("info f --json").json()["layers"].as_u64().unwrap()
}

#[test]
fn a_key_answers_as_in_redis_after_a_repeat_and_a_kill() {
    let (folder, mock) = (tempfile::tempdir().unwrap(), Mock::new());
    let flags = ["--data-dir", folder.path().to_str().unwrap()];
    let mut server = Server::start(&flags);
    server.cli("create f --capacity 1000").ok();
    mock.data().set("k", Model::new(10, &items(0..500)));
    assert_has(&import(&server, &mock, "--key k").ok(), &["imported 1 key into f", "0 with a TTL"]);
    import(&server, &mock, "--key k").ok();
    mock.data().model("k").add(&items(500..5_000));
    let report = import(&server, &mock, "--key k --json").json();
    assert_eq!(report["items"], mock.data().model("k").items());

    server.stop(Signal::KILL);
    let server = Server::start(&flags);
    assert_eq!(layers(&server), 1);
    let keys: Vec<_> = items(0..20_000).into_iter().map(|item| ("", item)).collect();
    let model = mock.data().model("k").clone();
    let expected: Vec<_> = keys.iter().map(|(_, item)| model.contains(item)).collect();
    assert!(expected[5_000..].contains(&true) && answers(&server, &keys) == expected);
}

#[test]
fn a_key_of_several_chunks_goes_into_a_folder_without_a_server() {
    let (folder, mock) = (tempfile::tempdir().unwrap(), Mock::new());
    let local = |line: &str| run(bloomgate(&words(line)).arg("--local").arg(folder.path()), b"");
    mock.data().set("k", Model::new(9_000_000, &items(0..200)));
    local("create f --capacity 1000").ok();
    assert_has(
        &local(&format!("import-redis f --from {} --key k", mock.url())).ok(),
        &["17.0 MiB"],
    );
    let absent = local(&format!("check f --only absent {}", items(0..201).join(" "))).ok();
    assert_eq!(absent, "item-200\n");
}

#[test]
fn the_rest_of_each_name_is_a_scope_whatever_its_bytes() {
    let (server, mock) = start();
    let prefix = r"s[e]*?\:";
    let mut scopes: Vec<_> = (0..2_500).map(|user| user.to_string().into_bytes()).collect();
    scopes.extend([b"\0\xff\r\n *".to_vec(), vec![b'x'; 8_192], vec![]]);
    let mut keys = Vec::new();
    for (index, scope) in (0..).zip(&scopes) {
        let own = items(index..index + 1 + index % 20);
        mock.data().set([prefix.as_bytes(), scope].concat(), Model::new(8, &own));
        keys.extend(own.into_iter().map(|item| (scope, item)));
    }
    mock.data().keys.insert(format!("{prefix}count").into(), Key::Other("string"));
    mock.data().set(format!("{prefix}{}", "x".repeat(8_193)), Model::new(8, &items(0..5)));

    let output = import(&server, &mock, &format!("--prefix {prefix}"));
    assert!(output.status.success(), "{output:?}");
    assert_has(&output.stderr, &["is the prefix itself", "a scope of over 8192 bytes"]);
    assert_has(
        &output.stdout,
        &["2,503 keys", "skipped 1 of another type, 1 with too long a name"],
    );
    assert!(!answers(&server, &keys).contains(&false));
    assert_eq!((found(&server, "", 0..5), found(&server, "7", 2_502..2_505)), (0, 0));
    assert_eq!(layers(&server), 2_503);
}

#[test]
fn the_redis_port_finds_imported_keys_under_their_old_names() {
    let (server, mock) = (resp::serve("--resp-scopes u:=f"), Mock::new());
    for name in ["u:1", "{odd}/key"] {
        mock.data().set(name, Model::new(10, &items(0..5)));
    }
    let mut port = server.resp();
    port.run("BF.RESERVE {odd}/key 0.01 1000").ok();
    let list = server.cli("list").ok();
    let made = list.split_whitespace().find(|word| word.contains(".key-")).unwrap();
    server.cli(&format!("import-redis {made} --from {} --key {{odd}}/key", mock.url())).ok();
    server.cli("create f --capacity 1000").ok();
    import(&server, &mock, "--prefix u:").ok();
    for name in ["u:1", "{odd}/key"] {
        assert_eq!(port.run(&format!("BF.MEXISTS {name} item-4 item-5")).flags(), [true, false]);
    }

    let line = format!("import-redis f --from redis://{} --key f", server.resp_address());
    server.cli(&line).says(1, &["it is a bloomgate server"]);
}

#[test]
fn a_name_that_scan_gives_twice_makes_one_layer() {
    let (server, mock) = start();
    mock.data().set("u:1", Model::new(10, &items(0..5)));
    mock.answer("SCAN", page(0, &["u:1"; 2]));
    import(&server, &mock, "--prefix u:").ok();
    assert_eq!((layers(&server), found(&server, "1", 0..5)), (1, 5));

    mock.answer("SCAN", page(0, &["k"]));
    import(&server, &mock, "--prefix u:").says(1, &["does not answer as Redis does"]);
}

#[test]
fn a_terminal_shows_the_progress() {
    let (server, mock) = start();
    mock.data().set("u:1", Model::new(10, &items(0..5)));
    for flags in ["--key u:1", "--prefix u:"] {
        let (mut person, screen) = terminal();
        let line = format!("import-redis f --from {} {flags}", mock.url());
        run(server.command(&words(&line)).env("TERM", "xterm").stderr(screen), b"").ok();
        let mut shown = Vec::new();
        // With its other side closed, a terminal ends in an error.
        let _ = person.read_to_end(&mut shown);
        assert_has(&String::from_utf8_lossy(&shown), &["100%", "1 key imported"]);
    }
}

#[test]
fn a_layer_goes_when_its_ttl_ends_and_no_sooner() {
    let (server, mock) = start();
    for (name, millis) in
        [("u:0", 0), ("u:1", 200), ("u:2", 3_600_000), ("u:3", i64::MAX), ("u:4", -1)]
    {
        mock.data().keys.insert(name.into(), Key::Bloom(Model::new(10, &items(0..5)), millis));
    }
    let mut report = import(&server, &mock, "--prefix u: --json").json();
    report["bytes"].take();
    let expected = json!({
        "name": "f", "keys": 5, "items": 25, "bytes": null, "with_ttl": 4, "changed": 0,
        "other_types": 0, "vanished": 0, "too_long": 0, "revived": 0,
    });
    assert_eq!(report, expected);
    wait_for("two layers to expire", || (layers(&server) == 3).then_some(()));
    assert_eq!(["0", "1", "2", "3", "4"].map(|user| found(&server, user, 0..5)), [0, 0, 5, 5, 5]);

    server.cli("create day --capacity 1000 --retention 24h").ok();
    let output = server.cli(&format!("import-redis day --from {} --prefix u:", mock.url()));
    output.says(0, &["1 key had no TTL, and will outlast the retention of day"]);
}

#[test]
fn forgotten_scopes_that_come_back_are_counted() {
    let (server, mock) = start();
    for user in ["ann", "bob", "cy"] {
        mock.data().set(format!("u:{user}"), Model::new(10, &items(0..5)));
    }
    import(&server, &mock, "--prefix u:").ok();
    server.cli("forget f --scope ann --scope bob --scope dee").ok();
    assert_eq!(found(&server, "ann", 0..5), 0);
    import(&server, &mock, "--prefix u:").says(0, &["warning", "2 forgotten scopes"]);
    assert_eq!(found(&server, "ann", 0..5), 5);
}

#[test]
fn finding_nothing_to_import_is_a_failure() {
    let (server, mock) = start();
    mock.data().keys.insert("cuckoo".into(), Key::Other("MBbloomCF"));
    for (flags, problem) in [
        ("--key nope", r#"database 0 has no key "nope""#),
        ("--key cuckoo", "is of type MBbloomCF, and not a Bloom filter"),
        ("--prefix nope", r#"has a name that starts with "nope""#),
        ("--prefix cuck", "no Bloom filter"),
        ("--prefix k*", "leave out the *"),
    ] {
        import(&server, &mock, flags).says(1, &[problem]);
    }
    import(&server, &mock, "").says(2, &["--key"]);
    import(&server, &mock, "--key k --prefix k").says(2, &["--prefix"]);
    server.cli(&format!("import-redis g --from {} --key k", mock.url())).says(1, &["\"g\""]);
    assert_eq!(layers(&server), 0);
}

#[test]
fn a_bad_header_fails_the_command_and_no_bits_are_asked_for() {
    let (server, mock) = start();
    mock.data().set("u:bad", Model::new(10, &items(0..5)));
    mock.data().set("u:good", Model::new(10, &items(0..5)));
    let good = Model::new(10, &items(0..5)).header();
    let with = |offset: usize, bytes: &[u8]| {
        let mut header = good.clone();
        header[offset..][..bytes.len()].copy_from_slice(bytes);
        header
    };
    let petabyte = [1_u64 << 50, 1 << 53].map(u64::to_le_bytes);
    for header in [vec![], good[1..].into(), with(8, &[255; 4]), with(20, petabyte.as_flattened())]
    {
        mock.hook(move |_, command| {
            assert_ne!(command, "BF.SCANDUMP u:bad 1");
            (command == "BF.SCANDUMP u:bad 0").then(|| chunk(1, &header))
        });
        import(&server, &mock, "--key u:bad").says(1, &["u:bad", "a header that is refused"]);
    }
    assert_eq!(layers(&server), 0);

    let output = import(&server, &mock, "--prefix u:");
    assert_eq!((output.status.code(), &*output.stdout), (Some(1), ""));
    assert_has(
        &output.stderr,
        &["skipped the key \"u:bad\"", "could not read 1 key", "1 key already"],
    );
    assert_eq!((layers(&server), found(&server, "good", 0..5)), (1, 5));
}

#[test]
fn a_key_that_the_budget_has_no_room_for_leaves_nothing() {
    let (server, mock) = (Server::start(&["--in-memory", "--max-memory", "1MiB"]), Mock::new());
    server.cli("create f --capacity 1000").ok();
    mock.data().set("k", Model::new(1_000_000, &items(0..5)));
    import(&server, &mock, "--key k").says(1, &["memory"]);
    assert_eq!(layers(&server), 0);
}
