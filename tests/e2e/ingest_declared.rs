//! Ingests that a config file declares.

use rustix::process::Signal;

use crate::rebuild::found;
use crate::scheduled::Site;
use crate::support::{Server, assert_has, bloomgate, run, wait_for};
use crate::topic::{QUICK, Topic};

pub(crate) fn filter(name: &str, brokers: &str, more: &str) -> String {
    format!(
        "[filters.{name}]\ncapacity = '10K'\nfpr = 1e-9\nseed = 1\n[filters.{name}.ingest]\n\
         brokers = '{brokers}'\ntopic = 'views'\nproperties_file = 'kafka'\n{more}\n"
    )
}

pub(crate) fn site(filters: &str) -> Site {
    let site = Site::new(filters);
    site.write("kafka", QUICK);
    site
}

pub(crate) fn metric(server: &Server, name: &str) -> Option<f64> {
    server.metric(&format!("bloomgate_ingest_{name}{{filter=\"f\"}}"))
}

pub(crate) fn wait_for_metric(server: &Server, name: &str, value: f64) {
    wait_for(name, || (metric(server, name) == Some(value)).then_some(()));
}

#[test]
fn a_server_ingests_across_a_kill_and_commits_as_it_stops() {
    let topic = Topic::new(2);
    let more = "item_column = 'id'\ngroup = 'g'\nkafka = { client.id = 'a', 'client.rack' = 'b' }";
    let site = site(&filter("f", &topic.brokers(), more));
    let mut server = site.serve();
    topic.views(0..500);
    topic.wait_for_commit("g", 500);
    server.stop(Signal::KILL);

    topic.views(500..1_000);
    let mut server = site.serve();
    wait_for_metric(&server, "events_total", 500.0);
    assert_eq!(found(&server, "f", 0..2_000), 1_000);
    topic.views(1_000..1_010);
    wait_for_metric(&server, "events_total", 510.0);
    assert!(server.stop(Signal::TERM).status.success());
    assert_eq!(topic.committed("g"), Some(1_010));
}

#[test]
fn a_reload_starts_mends_keeps_and_ends_an_ingest() {
    let (topic, site) = (Topic::new(1), site(""));
    let mut server = site.serve();
    topic.views(0..100);
    site.reload(&mut server, &filter("f", &topic.brokers(), "item_column = 'article'"));
    wait_for_metric(&server, "stopped", 1.0);
    let started = server.process.wait_for_log("the ingest starts");
    let group = started["group"].as_str().unwrap();
    assert!(group.starts_with("bloomgate-f-"), "{group}");
    assert_eq!(topic.committed(group), Some(0));

    let mended = filter("f", &topic.brokers(), "item_column = 'id'");
    site.reload(&mut server, &mended);
    wait_for_metric(&server, "events_total", 100.0);
    let series = ["stopped", "unreadable_events_total"].map(|name| metric(&server, name));
    assert_eq!((series, found(&server, "f", 0..100)), ([Some(0.0), Some(11.0)], 100));

    site.reload(&mut server, &mended);
    site.reload(&mut server, "");
    assert_eq!((metric(&server, "stopped"), topic.committed(group)), (None, Some(100)));
    let log = server.stop(Signal::TERM).stderr;
    assert_eq!(["ingest starts", "ingest has ended"].map(|it| log.matches(it).count()), [2, 1]);
}

#[test]
fn a_dropped_filter_stops_its_ingest_until_it_is_back() {
    let topic = Topic::new(1);
    let declared = filter("f", &topic.brokers(), "item_column = 'id'");
    let site = site(&declared);
    let mut server = site.serve();
    server.cli("drop f").ok();
    topic.views(0..100);
    wait_for_metric(&server, "stopped", 1.0);
    site.reload(&mut server, &declared);
    wait_for_metric(&server, "events_total", 100.0);
    assert_eq!((metric(&server, "stopped"), found(&server, "f", 0..100)), (Some(0.0), 100));
}

#[test]
fn ingests_that_would_lose_keys_are_refused() {
    let check = |site: &Site, flags: &[&str]| {
        run(bloomgate(&["serve", "--check", "--config"]).arg(site.path("c.toml")).args(flags), b"")
    };
    let good = |name| filter(name, "127.0.0.1:1", "item_column = 'id'\ngroup = 'g'");
    check(&site(&good("f")), &[]).ok();
    check(&site(&(good("f") + &good("h")).replace("group = 'g'", "")), &[]).ok();
    check(&site(&good("f")), &["--in-memory"]).says(1, &["filters.f.ingest", "in_memory"]);
    check(&site(&(good("f") + &good("h"))), &[]).says(1, &["h.ingest.group", "also that of f"]);

    let more = "kafka.auto.offset.reset = 'latest'\nkafka.sasl.pasword = 'hunter2'\ngruop = 'g'";
    let mistakes = check(&site(&filter("f", "127.0.0.1:1", more)), &[]).stderr;
    let expected = ["item_column is required", "set by bloomgate", "not a property", "mean group"];
    assert_has(&mistakes, &expected);
    assert!(!mistakes.contains("hunter2"), "{mistakes}");
}
