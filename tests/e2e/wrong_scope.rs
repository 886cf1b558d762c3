//! Lookups without a scope in a filter whose keys all have one, and the reverse.

use std::time::{Duration, Instant};

use bloomgate::client::{Client, Rows};
use bloomgate::filter::KeyScopes;
use futures_util::stream;
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::disk::Folder;
use crate::grpc::{Grpc, next, text};
use crate::proto::ContainsStreamRequest;
use crate::resp::LISTEN;
use crate::support::{Output, Server, assert_has, run, words};

const SPEC: &str = "--capacity 1k --fpr 1e-9 --seed 7";
const COUNTER: &str = r#"bloomgate_filter_scope_mismatches_total{filter="f"}"#;

/// The filter `f` holds `a` in the scope `ann`, and `plain` holds it in none.
fn fill(cli: impl Fn(&str) -> Output) {
    for name in ["f", "plain"] {
        cli(&format!("create {name} {SPEC}")).ok();
    }
    cli("add f --scope ann a").ok();
    cli("add plain a").ok();
}

fn serve(flags: &[&str]) -> Server {
    let server = Server::start(&[&["--in-memory"], flags].concat());
    fill(|line| server.cli(line));
    server
}

fn described(info: Output) -> Value {
    let info = info.json();
    json!([info["key_scopes"], info["scope_mismatches"]])
}

#[tokio::test]
async fn every_way_to_look_up_counts_the_keys_of_the_wrong_kind_and_no_others() {
    let server = serve(&[LISTEN, "--resp-scopes", "f:=f"]);
    let (client, grpc) =
        (Client::connect(&server.address).await.unwrap(), Grpc::connect(&server).await);
    // The last batch is answered in pieces.
    let (many, mut resp) = (Vec::from_iter(0..3_000_u64), server.resp());
    for (scope, key, expected) in [("bob", "f:bob", None), ("", "f", Some(3_010.0))] {
        client.contains("f", scope, &["a", "b"]).await.unwrap();
        client.contains_any(&["plain", "f"], scope, &["b", "c"]).await.unwrap();
        let batch = ContainsStreamRequest::from(text(scope, &["a", "b"]));
        let mut answers = grpc.filters().contains_stream(stream::iter([batch])).await.unwrap();
        next(&mut answers).await.unwrap();
        let mut rows = Rows::default();
        [scope, "ann", scope].into_iter().for_each(|scope| rows.push(scope, "a", None));
        client.contains_rows("f", rows).await.unwrap();
        resp.expect(&format!("BF.MEXISTS {key} a b => [0 0]"));
        client.contains("f", scope, &many).await.unwrap();
        assert_eq!(server.metric(COUNTER), expected);
    }
    for (name, expected) in [("f", (KeyScopes::Scoped, 3_010)), ("plain", (KeyScopes::Unscoped, 2))]
    {
        let info = client.info(name).await.unwrap();
        assert_eq!((info.key_scopes, info.scope_mismatches), expected);
    }
}

#[test]
fn info_shows_the_count_for_as_long_as_such_lookups_are_wrong() {
    let server = serve(&[]);
    assert!(!server.cli("info f").ok().contains("wrong scope"));
    server.cli("check f a b").says(0, &[]);
    assert_has(&server.cli("info f").ok(), &["every key has one", "2 keys looked up without one"]);
    assert_eq!(described(server.cli("info f --json")), json!(["scoped", 2]));

    server.cli("clear f --yes").ok();
    server.cli("check f a").ok();
    assert_eq!(described(server.cli("info f --json")), json!(["empty", 0]));
    server.cli("add f a").ok();
    assert_eq!(described(server.cli("info f --json")), json!(["unscoped", 0]));
    server.cli("add f --scope ann a").ok();
    server.cli("check f a").ok();
    server.cli("check f --scope ann a").ok();
    assert_eq!(described(server.cli("info f --json")), json!(["mixed", 0]));
    assert_eq!(server.metric(COUNTER), Some(2.0));
}

#[test]
fn commands_warn_once_and_name_the_flag() {
    let folder = Folder::new();
    let local = |line: &str| folder.run(&format!("{line} --local data"));
    fill(local);
    folder.write("items.txt", "a\nb\n");
    folder.write("rows.csv", "user,item\nann,a\n");
    let columns = "--from rows.csv --item-column item --scope-column user";

    let checked = local("check f a");
    checked.says(0, &["warning: every key in f has a scope", "add --scope"]);
    assert_eq!(checked.stdout, "a\tabsent\n");
    for (line, warning) in [
        ("check f --explain a b", "add --scope\n"),
        ("check f --from items.txt", "add --scope-column or --scope\n"),
        ("check plain --scope ann a", "drop --scope\n"),
        ("check plain --scope ann --from items.txt", "drop --scope\n"),
        (&format!("check plain {columns}"), "drop --scope-column\n"),
        ("check f,plain --scope ann a", "no key in plain has a scope"),
        ("remove f a", "nothing is removed: add --scope\n"),
        (&format!("remove plain {columns}"), "nothing is removed: drop --scope-column\n"),
        ("forget f plain --scope bob", "no key in plain has a scope"),
    ] {
        local(line).says(0, &[warning]);
    }
    let many = "a\n".repeat(200_000);
    run(&mut folder.command("check f --local data"), many.as_bytes()).says(0, &["add --scope"]);
    for line in
        ["check f --scope bob a", "check f", &format!("check f {columns}"), "remove plain b"]
    {
        local(line).ok();
    }

    local("export f out").ok();
    folder.run("check --file out a").says(0, &["every key in out has a scope"]);
    folder.run("check --file out --scope ann a").ok();
}

#[test]
fn nothing_is_said_of_a_file_from_the_first_release() {
    let (server, file) = (Server::in_memory(), include_bytes!("../golden/v1/grown.filter"));
    server.pipe("restore f -", file).ok();
    server.cli("add f a").ok();
    server.cli("check f --scope user-1 1").ok();
    assert_eq!(described(server.cli("info f --json")), json!(["unknown", 0]));
    server.pipe("check --file - 1", file).ok();
}

#[test]
fn a_token_that_may_only_read_gets_the_warning() {
    let folder = Folder::new();
    fill(|line| folder.run(&format!("{line} --local data")));
    folder.write("auth", "read secret-read-0123456789 f\n");
    let server = folder.serve("--auth-file auth");
    let mut check = server.command(&words("check f a"));
    run(check.env("BLOOMGATE_TOKEN", "secret-read-0123456789"), b"").says(0, &["add --scope"]);
}

#[test]
fn partitions_are_added_up_and_one_that_lacks_a_kind_blames_no_lookup_of_it() {
    let cluster = Cluster::new(2);
    let servers = cluster.start_all(1, "");
    let cli = |line: &str| servers[0].cli(line);
    cli(&format!("create f {SPEC}")).ok();
    // These two scopes are in different partitions.
    cli("add f --scope user-0 a").ok();
    assert_eq!(described(cli("info f --json")), json!(["scoped", 0]));
    cli("add f --scope user-1 a").ok();
    let check = "check f 0 1 2 3 4 5 6 7 8 9";
    cli(check).says(0, &["add --scope"]);
    assert_eq!(described(cli("info f --json")), json!(["scoped", 10]));

    cli("add f 0").ok();
    cli(check).ok();
    assert_eq!(described(cli("info f --json")), json!(["mixed", 0]));
    assert!(servers.iter().all(|it| !it.get("/status.json").1.contains("WrongScope")));
}

#[test]
fn a_partition_that_does_not_answer_neither_fails_nor_stalls_a_check_in_another() {
    let cluster = Cluster::new(2);
    let mut servers = cluster.start_all(1, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    servers[0].cli("add f --scope user-0 a").ok();
    servers[1].process.freeze();
    let started = Instant::now();
    assert_eq!(servers[0].cli("check f --scope user-0 a --timeout 50s").ok(), "a\tmaybe\n");
    // Pings take 15 s to find a server frozen.
    assert!(started.elapsed() < Duration::from_secs(10));
}
