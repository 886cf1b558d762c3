//! `check` with several filters, `--only`, `--from` and `--explain`.

use serde_json::json;

use crate::cluster::Cluster;
use crate::disk::{Folder, fill};
use crate::support::{Server, assert_has, run};

const FROM: &str = "--from - --scope-column user --item-column item";

fn serve() -> Server {
    let server = Server::in_memory();
    fill(&server, "f", "--scope u1 a b");
    fill(&server, "g", "--scope u1 b c");
    server
}

#[test]
fn several_filters_answer_together_or_not_at_all() {
    let server = serve();
    let check = |flags: &str| server.cli(&format!("check f,g --scope u1 {flags}"));
    assert_eq!(check("a c d").ok(), "a\tmaybe\nc\tmaybe\nd\tabsent\n");
    assert_eq!(check("a d c --only maybe").ok(), "a\nc\n");
    assert_eq!(check("a d c --only absent").ok(), "d\n");
    let answer = json!({"item": "c", "maybe_present": true, "maybe_in": ["g"]});
    assert_eq!(check("c d --only maybe --json").json(), answer);
    for flags in ["a", "--explain", "--from -"] {
        let output = server.cli(&format!("check f,missing --scope u1 {flags}"));
        output.says(1, &["missing"]);
        assert_eq!(output.stdout, "");
    }
    server.cli("check f, g a").says(2, &["comma"]);
}

#[test]
fn rows_are_answered_in_order_and_cannot_break_a_line() {
    let server = serve();
    let check = |flags: &str, rows| server.pipe(&format!("check {flags} {FROM}"), rows);
    let rows = "item,user\nc,u1\na,u2\na,u1\n";
    assert_eq!(check("f", rows).ok(), "u1\tc\tabsent\nu2\ta\tabsent\nu1\ta\tmaybe\n");
    assert_eq!(check("f,g --only absent", rows).ok(), "u2\ta\n");
    let answer = json!({"scope": "u1", "item": "b", "maybe_present": true, "maybe_in": ["f", "g"]});
    assert_eq!(check("f,g --json", "item,user\nb,u1\n").json(), answer);
    let odd = r#"{"user":"u\t1","item":"a\\\r\nb"}"#;
    assert_eq!(check("f --keep-odd-ids", odd).ok(), "u\\t1\ta\\\\\\r\\nb\tabsent\n");
    assert_eq!(server.pipe("check f --scope u1 --from - --only absent", "a\nz\n").ok(), "z\n");
    check("f a", rows).says(2, &["--from"]);
    server.cli("check f --item-column item").says(2, &["--from"]);
    server.cli("check --file - --from -").says(2, &["standard input"]);
}

#[test]
fn explain_gives_the_reason_of_each_filter() {
    let server = serve();
    server.cli("create w --capacity 1k --fpr 1e-9 --seed 7 --retention 24h").ok();
    server.cli("add w --scope u1 a").ok();
    let explain = |rest: &str| server.cli(&format!("check --explain --scope u1 {rest}"));
    let report = explain("w a --json").json();
    let expiry = report["explanations"][0]["matches"][0]["expires_at"].as_str().unwrap();
    let said = explain("f,g,w a").ok();
    assert_has(&said, &["a\tmaybe\n  f: it matches, and never expires", "  g: nothing matches"]);
    assert_has(&said, &["  w: it matches the generation", expiry, "to match falsely"]);

    server.cli("remove f --scope u1 b").ok();
    server.cli("forget g --scope u1").ok();
    let parts = ["b\tabsent\n", "f: it was removed", "g: its scope was forgotten", "are skipped"];
    assert_has(&explain("f,g b").ok(), &parts);
    let why = &explain("f,g b --json").json()["explanations"];
    assert_eq!([&why[0]["removed"], &why[1]["forgotten"], &why[1]["removed"]], [true, true, false]);
}

#[test]
fn a_partitioned_export_asks_each_key_of_its_own_part() {
    let (folder, cluster) = (Folder::new(), Cluster::new(2));
    let servers = cluster.start_all(1, "");
    let rows =
        |end| (0..end).fold("user,item\n".to_owned(), |rows, id| rows + &format!("u{id},a\n"));
    let ids: String = (0..20).map(|id| format!("{id}\n")).collect();
    servers[0].cli("create f --capacity 1000 --fpr 1e-9 --seed 7").ok();
    servers[0].pipe("import f - --scope-column user --item-column item", rows(20)).ok();
    servers[0].pipe("add f", &ids).ok();
    servers[0].pipe(&format!("remove f {FROM}"), rows(4)).ok();
    servers[0].pipe("forget f --from -", "u4\nu5\nu6\nu7\n").ok();
    folder.cli(&servers[0], "export f out").ok();

    let check = |flags: &str, input: &str| {
        run(&mut folder.command(&format!("check --file out {flags}")), input.as_bytes()).ok()
    };
    let kept: String = (8..20).map(|id| format!("u{id}\ta\n")).collect();
    assert_eq!(check(&format!("{FROM} --only maybe"), &rows(30)), kept);
    assert_eq!(check("--from - --only maybe", &ids), ids);
    assert_eq!(check("--explain", &ids).matches("\tmaybe\n").count(), 20);
    let explained = check(&format!("{FROM} --explain"), &rows(30));
    let counts =
        ["\tmaybe\n", "was removed", "was forgotten"].map(|it| explained.matches(it).count());
    assert_eq!(counts, [12, 4, 4]);
}
