//! What `import`, `rebuild` and `ingest` say of rows whose keys were removed.

use serde_json::Value;

use crate::disk::Folder;
use crate::scheduled::Site;
use crate::support::{Output, Server, assert_has, wait_for};
use crate::topic::{QUICK, Topic};

const ROWS: &str = "user,item,at\nu1,a,1700000000\nu2,a,1700000000\nu3,a,1700000000\n";
const COLUMNS: &str = "--scope-column user --item-column item";
const EVENT: Option<&str> = Some(r#"{"user":"u1","item":"a","at":1700000000}"#);

fn serve() -> Server {
    let server = Server::in_memory();
    server.cli("create f --capacity 1k --fpr 1e-9 --seed 7").ok();
    server.cli("remove f --scope u1 a").ok();
    server.cli("forget f --scope u2").ok();
    server
}

#[track_caller]
fn counts(output: &Output) -> [u64; 3] {
    let report: Value = output.stdout.parse().unwrap();
    ["inserted", "skipped_removed", "revived"].map(|field| report[field].as_u64().unwrap())
}

#[test]
fn import_and_rebuild_count_skipped_rows_and_warn_of_revived_ones() {
    for command in ["import f -", "rebuild f - --force --source-lag 0s"] {
        let server = serve();
        let load = |flags: &str| server.redirect(&format!("{command} {COLUMNS} {flags}"), ROWS);
        let text = load("--time-column at").ok();
        assert_has(&text, &["1 inserted, 0 expired, 2 skipped as removed, 0 rejected"]);
        assert_eq!(text.contains("old bits of forgotten scopes"), command.starts_with("rebuild"));
        assert_eq!(counts(&load("--time-column at --json")), [1, 2, 0]);
        let undated = load("--json");
        undated.says(0, &["warning: 2 rows without a time", "--time-column"]);
        assert_eq!(counts(&undated), [3, 0, 2]);
    }
}

#[test]
fn ingest_counts_them_too() {
    let (server, topic, folder) = (serve(), Topic::new(1), Folder::new());
    folder.write("kafka", QUICK);
    topic.send(&[EVENT]);
    let kafka =
        format!("--topic views --kafka-brokers {} --kafka-properties kafka", topic.brokers());
    let ingest = |flags: &str| {
        folder.cli(&server, &format!("ingest f {kafka} {COLUMNS} --until-end --json {flags}"))
    };
    assert_eq!(counts(&ingest("--group dated --time-column at")), [0, 1, 0]);
    let undated = ingest("--group undated");
    assert_eq!(counts(&undated), [1, 0, 1]);
    assert_has(&undated.stderr, &["1 event without a time", "--time-column"]);
}

#[test]
fn a_declared_ingest_warns_once_for_many_batches() {
    let topic = Topic::new(1);
    let site = Site::new(&format!(
        "[filters.f]\ncapacity = '1K'\n[filters.f.ingest]\nbrokers = '{}'\ntopic = 'views'\n\
         properties_file = 'kafka'\nscope_column = 'user'\nitem_column = 'item'\n",
        topic.brokers(),
    ));
    site.write("kafka", QUICK);
    let server = site.serve();
    server.cli("forget f --scope u1").ok();
    for count in 1..=3 {
        topic.send(&[EVENT]);
        let events = || server.metric("bloomgate_ingest_events_total{filter=\"f\"}");
        wait_for("the event", || (events() == Some(count.into())).then_some(()));
    }
    let warnings = || server.process.stderr().matches("brought back removed keys").count();
    assert_eq!(wait_for("the warning", || Some(warnings()).filter(|&count| count > 0)), 1);
}
