//! What the status page is told when something is wrong. `.ci/full/status-page` looks at the page.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::disk::{Folder, fill};
use crate::grpc::{serve, spec};
use crate::proto::ReportOutcomesRequest;
use crate::scheduled::Site;
use crate::support::{Server, assert_has, wait_for};
use crate::topic::{QUICK, Topic};

fn page(server: &Server) -> Value {
    server.get("/status.json").1.parse().unwrap()
}

/// The worst problem of this kind, from the top of the page.
fn find(server: &Server, kind: &str) -> Option<Value> {
    let page = page(server);
    let mut worst = page["problems"].as_array().unwrap().iter().map(|it| &it["worst"][0]);
    worst.find(|problem| problem["kind"] == kind).cloned()
}

/// Waits for a problem whose reason has `part`, and returns it.
fn wait_for_problem(server: &Server, kind: &str, part: &str) -> Value {
    let has_part = |problem: &Value| problem["reason"].as_str().unwrap().contains(part);
    wait_for(kind, || find(server, kind).filter(has_part))
}

fn wait_for_end(server: &Server, kind: &str) {
    wait_for("the problem to end", || find(server, kind).is_none().then_some(()));
}

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

#[test]
fn a_rejected_reload_and_an_unapplied_filter_show_until_they_are_mended() {
    let good = "[filters.f]\ncapacity = 100\nseed = 987654321987\n";
    let site = Site::new(good);
    let (mut server, before) = (site.serve(), now());
    assert_eq!(page(&server)["problems"], json!([]));

    site.reload(&mut server, &format!("{good}colour = 'hunter2'"));
    let rejected = wait_for_problem(&server, "ConfigRejected", "c.toml:5: filters.f.colour");
    assert!((before..now()).contains(&rejected["since"].as_f64().unwrap()), "{rejected}");
    assert!(!rejected.to_string().contains("hunter2"), "{rejected}");

    site.reload(&mut server, &good.replace("987654321987", "123456789123"));
    assert_eq!(wait_for_problem(&server, "Unapplied", "another seed")["filter"], "f");
    let shown = page(&server);
    assert_eq!(shown["filters"][0]["troubles"], json!(["Unapplied"]));
    assert!(["987654321987", "123456789123"].iter().all(|it| !shown.to_string().contains(it)));

    site.reload(&mut server, good);
    wait_for("all to be well", || (page(&server)["problems"] == json!([])).then_some(()));
}

#[test]
fn a_scheduled_runs_warnings_show_until_a_run_succeeds_without_them() {
    let filter = "[filters.f]\ncapacity = 100\nrebuild.source_lag = '0s'\nsource.path = 'keys'\n";
    let site = Site::new(filter);
    site.write("keys", "CORP\\\\private\nObjectId(private)\n");
    let mut server = site.serve();
    let problem = wait_for_problem(&server, "SourceWarning", "--escapes backslash");
    let info = server.cli("info f").ok();
    assert_has(&info, &["source warning", "--escapes backslash", "--item-as objectid"]);
    assert!(!format!("{info} {problem}").contains("private"), "{info} {problem}");

    site.reload(&mut server, &format!("{filter}source.item_as = 'uuid'"));
    wait_for_problem(&server, "RebuildFailed", "not a UUID");
    assert!(find(&server, "SourceWarning").is_some());
    site.reload(
        &mut server,
        &format!("{filter}source.escapes = 'none'\nsource.keep_odd_ids = true"),
    );
    wait_for_end(&server, "SourceWarning");
    assert!(!server.cli("info f").ok().contains("source warning"));
}

#[test]
fn rejected_tokens_show_with_their_line() {
    let folder = Folder::new();
    folder.write("tokens", "admin 0123456789abcdef");
    let server = folder.serve("--auth-file tokens");
    folder.write("tokens", "admin hunter2");
    let problem = wait_for_problem(&server, "CredentialsRejected", "tokens:1: a token must have");
    assert!(!problem.to_string().contains("hunter2"), "{problem}");
}

#[test]
fn a_stopped_ingest_shows_on_its_filter_with_the_cause() {
    let topic = Topic::new(1);
    let declared = |column: &str| {
        format!(
            "[filters.f]\ncapacity = '10K'\n[filters.f.ingest]\nbrokers = '{}'\ntopic = 'views'\n\
             properties_file = 'kafka'\nitem_column = '{column}'\n",
            topic.brokers()
        )
    };
    let site = Site::new(&declared("article"));
    site.write("kafka", QUICK);
    topic.views(0..100);
    let mut server = site.serve();
    assert_eq!(wait_for_problem(&server, "IngestStopped", "unreadable events")["filter"], "f");
    wait_for_problem(&server, "IngestUnreadable", "gave no key");
    assert_eq!(page(&server)["filters"][0]["troubles"][0], "IngestStopped");
    site.reload(&mut server, &declared("id"));
    wait_for_end(&server, "IngestStopped");
}

#[test]
fn a_failing_log_and_failing_snapshots_show_with_the_disk_s_error() {
    let folder = Folder::new();
    let server = folder.serve("");
    fill(&server, "f", "a");
    server.process.limit_file_size(Some(0));
    server.cli("snapshot").says(1, &["File too large"]);
    wait_for_problem(&server, "SnapshotFailing", "File too large");
    folder.cli_after_reclaim(&server, "add f b").says(1, &["File too large"]);
    wait_for_problem(&server, "LogFailing", "File too large");

    server.process.limit_file_size(None);
    folder.cli_after_reclaim(&server, "add f b").ok();
    server.cli("snapshot").ok();
    wait_for_end(&server, "SnapshotFailing");
    wait_for_problem(&server, "LogFailing", "but the latest succeeded");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_false_absent_shows_until_its_filter_is_rebuilt_or_dropped() {
    let (server, grpc) = serve(spec(100)).await;
    let report = async || {
        let report =
            ReportOutcomesRequest { filter: "f".into(), false_absents: 2, ..Default::default() };
        grpc.filters().report_outcomes(report).await.unwrap();
    };
    for _ in 0..2 {
        let before = now();
        report().await;
        let problem = wait_for_problem(&server, "FalseAbsent", "reported 2 false");
        assert!((before..now()).contains(&problem["last"].as_f64().unwrap()), "{problem}");
        server.redirect("rebuild f - --force", "a\n").ok();
        wait_for_end(&server, "FalseAbsent");
    }

    // An update brings no key back, so the count goes on.
    report().await;
    server.cli("update f --no-grow").ok();
    report().await;
    wait_for_problem(&server, "FalseAbsent", "reported 4 false");
    assert_eq!(page(&server)["filters"][0]["false_absents"], 8);
    grpc.drop_filter("f").await.unwrap();
    wait_for_end(&server, "FalseAbsent");
}

#[test]
fn failed_rebuilds_have_a_time_and_a_count() {
    let site =
        Site::new("[filters.f]\ncapacity = 10\nsource.path = 'x'\nrebuild.source_lag = '0s'");
    let (before, server) = (now(), site.serve());
    let rebuild = wait_for("two failures", || {
        let rebuild = page(&server)["filters"][0]["rebuild"].take();
        (rebuild["failures"].as_u64() >= Some(2)).then_some(rebuild)
    });
    assert!((before..now()).contains(&rebuild["failed_at"].as_f64().unwrap()), "{rebuild}");
    assert_has(&server.get("/status.json").1, &[&format!(r#""address":"{}""#, server.address)]);
}
