//! What the status page is told of problems, and that every alert is among them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use metrics::{counter, gauge};
use serde_json::Value;
use tonic::Code;

use super::super::overview::wrong_scope;
use super::super::status::FilterOverview;
use super::super::{Observed, Sampler, series, unix_seconds};
use super::{create, create_many, fixed, serve, store};
use crate::filter::{Now, Spec};
use crate::limits::{METRICS_FILTERS_MAX, STATUS_FILTERS_MAX};
use crate::store::Error;

const RULES: &str = include_str!("../../../../deploy/helm/bloomgate/files/rules.yml");
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);

fn page(server: &Observed) -> Value {
    FilterOverview::take(server).page("", 0)
}

/// The worst problem of each kind, from the top of the page.
fn problems(server: &Observed) -> Vec<Value> {
    page(server)["problems"].as_array().unwrap().iter().map(|it| it["worst"][0].clone()).collect()
}

fn texts(values: &[Value], field: &str) -> Vec<String> {
    values.iter().map(|value| value[field].as_str().unwrap().to_owned()).collect()
}

fn record_lookups(server: &Observed, count: u64, code: Code, duration: Duration) {
    (0..count).for_each(|_| server.calls.contains_batches.record(code, Instant::now() - duration));
}

/// Records the series of a replica on which all is wrong that its series can show.
fn record_a_failing_replica() {
    for name in ["replica_staleness_seconds", "partitions_unreachable", "log_since_snapshot_bytes"]
    {
        gauge!(format!("bloomgate_{name}")).set(1.0);
    }
    for name in ["log_failures", "replica_write_failures", "shed", "tls_handshake_failures"] {
        counter!(format!("bloomgate_{name}_total")).absolute(100);
    }
    gauge!("bloomgate_memory_reserved_bytes").set(91.0);
    gauge!("bloomgate_memory_budget_bytes").set(100.0);
    for (name, value) in [("stopped", 1.0), ("lag_events", 1e6), ("newest_event_age_seconds", 1e3)]
    {
        gauge!(format!("bloomgate_ingest_{name}"), "filter" => "dropped").set(value);
    }
    counter!("bloomgate_ingest_unreadable_events_total", "filter" => "dropped").absolute(1);
}

/// If this fails for a new alert, add a `Trouble` for it, a condition in `checks` or `overview`,
/// and its cause here.
#[test]
fn every_alert_shows_on_the_page_with_its_severity_a_reason_and_a_time() {
    let (store, start) = (store(), SystemTime::now());
    for named in create_many(&store, METRICS_FILTERS_MAX, 100, 0) {
        named.report(0, 100, Instant::now());
    }
    create(&store, "over", fixed(1_000), 2_000).report_false_absents(1, start);
    store.declare("unbuilt", &Spec::new(1_000), true).unwrap();
    store.rebuild("unbuilt", &Default::default(), None, |_| Err(Error::Closed)).ok();
    store.plan_rebuild("unbuilt", Some(start - 2 * HOUR));
    let server = serve(store);
    record_lookups(&server, 100, Code::Unavailable, Duration::from_millis(6));
    *server.jobs.reload_failure.lock() = Some("a mistake".into());

    let mut shown = BTreeMap::new();
    let mut look = |record: fn(), now| {
        server.monitor.check_with(&server, record, now);
        for problem in problems(&server) {
            assert!(problem["reason"].as_str().is_some_and(|it| !it.is_empty()), "{problem}");
            assert!(problem["since"].as_f64() >= Some(unix_seconds(start - 2 * HOUR)), "{problem}");
            let [alert, severity] = ["alert", "severity"].map(|it| problem[it].as_str().unwrap());
            shown.insert(alert.to_owned(), severity.to_owned());
        }
    };
    look(record_a_failing_replica, start);
    look(record_a_failing_replica, start + 2 * HOUR);
    look(|| gauge!("bloomgate_replica_log_lost").set(1.0), start + 3 * HOUR);
    server.service.stopping.cancel();
    look(|| {}, start + 3 * HOUR);

    let word = |text: &str| text.split_whitespace().next().unwrap().to_owned();
    let rules = RULES.split("- alert:").skip(1);
    let rules = rules.map(|rule| (word(rule), word(rule.split_once("severity:").unwrap().1)));
    assert_eq!(shown, rules.collect());
}

#[test]
fn lookups_of_the_wrong_kind_show_until_they_stop_or_the_filter_has_that_kind() {
    let store = store();
    let (named, now) = (create(&store, "f", Spec::new(1_000), 10), store.now());
    let server = serve(store);
    named.traffic.scope_mismatches.note(named.filter.key_scopes(), |_| 3);
    let shown = problems(&server);
    assert_eq!(texts(&shown, "kind"), ["WrongScope"]);
    let reason = &texts(&shown, "reason")[0];
    assert!(
        reason.contains("3 keys with one") && reason.contains("leave the scope out"),
        "{reason}"
    );
    assert!(wrong_scope(&named, SystemTime::now() + 6 * MINUTE).is_none());

    named.filter.insert_batch("ann", &["a"], None, now).unwrap();
    assert_eq!(problems(&server), [] as [Value; 0]);
}

#[test]
fn a_healthy_server_has_no_problems() {
    let store = store();
    create(&store, "calm", Spec::new(1_000), 800);
    let server = serve(store);
    record_lookups(&server, 10_000, Code::Ok, Duration::ZERO);
    record_lookups(&server, 20, Code::NotFound, Duration::from_millis(6));
    for time in [Duration::ZERO, 2 * HOUR] {
        server.monitor.check_with(
            &server,
            || series::record_state(&server),
            SystemTime::now() + time,
        );
        assert_eq!(problems(&server), [] as [Value; 0]);
    }
}

#[test]
fn a_few_failed_calls_show_only_if_they_go_on_and_many_at_once() {
    let (server, start) = (serve(store()), SystemTime::now());
    let is_shown = |minute: u32, failures| {
        record_lookups(&server, failures, Code::NotFound, Duration::ZERO);
        server.monitor.check_with(&server, || {}, start + minute * MINUTE);
        texts(&problems(&server), "kind").contains(&"CallsFailing".into())
    };
    assert!((0..10).all(|minute| !is_shown(minute, u64::from(minute == 0))));
    assert_eq!([10, 14, 18].map(|minute| is_shown(minute, 1)), [false, false, true]);
    assert_eq!(problems(&server)[0]["since"], unix_seconds(start + 10 * MINUTE));
    assert_eq!([is_shown(30, 0), is_shown(31, 10), is_shown(37, 0)], [false, true, false]);
}

#[test]
fn changes_are_overdue_after_an_hour_without_a_snapshot() {
    let (server, start) = (serve(store()), SystemTime::now());
    let is_shown = |(minute, last_snapshot): (u32, f64)| {
        let record = || {
            gauge!("bloomgate_log_since_snapshot_bytes").set(1.0);
            gauge!("bloomgate_last_snapshot_timestamp_seconds").set(last_snapshot);
        };
        server.monitor.check_with(&server, record, start + minute * MINUTE);
        !problems(&server).is_empty()
    };
    let steps = [(0, 0.0), (50, 1.0), (51, 1.0), (110, 1.0), (112, 1.0), (113, 2.0)];
    assert_eq!(steps.map(is_shown), [false, false, false, false, true, false]);
}

#[test]
fn a_filter_s_problem_is_dated_from_when_the_sampler_saw_it() {
    let store = store();
    create(&store, "f", fixed(1_000), 2_000);
    let server = serve(store);
    let store = server.service.store().unwrap();
    let since = || problems(&server)[0]["since"].as_f64().unwrap();
    Sampler::default().round(&store, &server.monitor);
    let sampled = unix_seconds(SystemTime::now());
    assert!(since() <= sampled);

    store.drop_filter("f").unwrap();
    Sampler::default().round(&store, &server.monitor);
    create(&store, "f", fixed(1_000), 2_000);
    assert!(since() > sampled);
}

#[test]
fn the_highest_error_rates_come_first_and_pages_reach_every_filter() {
    let store = store();
    for index in 0..55 {
        create(&store, &format!("mild-{index}"), fixed(4_000), 4_600);
    }
    create(&store, "small", fixed(500), 2_000);
    create(&store, "reported", Spec::new(100), 0).report(70, 30, Instant::now());
    let overview = FilterOverview::take(&serve(store));
    let names = |offset| texts(overview.page("", offset)["filters"].as_array().unwrap(), "name");
    assert_eq!(names(0)[..2], ["small", "reported"]);
    assert_eq!(overview.page("", 0)["problems"][0]["count"], 56);
    let all: BTreeSet<_> = names(0).into_iter().chain(names(STATUS_FILTERS_MAX)).collect();
    assert_eq!((all.len(), names(usize::MAX)), (57, names(STATUS_FILTERS_MAX)));
}

#[test]
fn the_next_rotation_is_ahead_even_if_the_statistics_are_old() {
    let store = store();
    let named = create(&store, "f", Spec::new(1_000).with_retention(HOUR), 0);
    named.read_stats(Now::at(SystemTime::now() - HOUR));
    let (server, before) = (serve(store), SystemTime::now() - MINUTE);
    let store = server.service.store().unwrap();
    let entry = store.catalog().entry("f").unwrap();
    let row = super::Row::new(&store, &server.monitor, "f".into(), &entry);
    assert!(row.stats.unwrap().next_rotation < Some(before) && row.next_rotation > Some(before));
}

#[test]
fn only_keys_beyond_the_whole_filter_s_size_are_past_capacity() {
    let store = store();
    let spec = Spec::new(24_000).with_retention(24 * HOUR).with_rotate_every(HOUR);
    let fill = |name, bursts: &[(u32, std::ops::Range<u64>)]| {
        let named = create(&store, name, spec.clone(), 0);
        for (hours_ago, ids) in bursts {
            let (ids, time) = (Vec::from_iter(ids.clone()), SystemTime::now() - *hours_ago * HOUR);
            named.filter.insert_batch("", &ids, Some(time), store.now()).unwrap();
        }
        named
    };
    fill("burst", &[(0, 0..20_000)]);
    fill("past", &[(2, 0..20_000), (0, 20_000..30_000)]);
    // This one grew while it was full, and then its older keys left.
    let eased = fill("eased", &[(23, 0..25_000), (0, 25_000..30_000)]);
    eased.filter.maintain(Now::at(SystemTime::now() + 3 * HOUR));

    let overview = FilterOverview::take(&serve(store));
    let past_capacity = |name| {
        let page = overview.page(name, 0);
        let generations = page["filters"][0]["stats"]["generations"].as_array().unwrap().iter();
        generations.map(|it| it["keys_past_capacity"].as_u64().unwrap()).sum::<u64>()
    };
    assert_eq!(["burst", "eased"].map(past_capacity), [0, 0]);
    assert!((4_800..5_200).contains(&past_capacity("past")));
}
