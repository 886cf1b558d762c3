//! The sampler, the overview and the scrape on a store of their own, with no clock to wait for.

mod problems;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::overview::{Row, list_rows};
use super::problem::Trouble;
use super::{Monitor, Observed, Sampler, scrape, status};
use crate::filter::{MemoryBudget, Spec};
use crate::limits::{
    METRICS_FILTERS_MAX, OVERVIEW_LINES_MAX, SAMPLER_ROUND_LINES_MAX, STATUS_FILTERS_MAX,
};
use crate::server::Config;
use crate::server::port::Port;
use crate::store::{NamedFilter, Store};

fn store() -> Store {
    Store::in_memory(MemoryBudget::unlimited())
}

/// Creates a filter that holds the ids below `keys`.
fn create(store: &Store, name: &str, spec: Spec, keys: u64) -> Arc<NamedFilter> {
    store.create(name, &spec.with_seed(1)).unwrap();
    let (named, ids) = (store.catalog().get(name).unwrap(), Vec::from_iter(0..keys));
    named.filter.insert_batch("", &ids, None, store.now()).unwrap();
    named
}

fn create_many(store: &Store, count: usize, capacity: u64, keys: u64) -> Vec<Arc<NamedFilter>> {
    let create = |index| create(store, &format!("f{index:05}"), Spec::new(capacity), keys);
    (0..count).map(create).collect()
}

fn fixed(capacity: u64) -> Spec {
    Spec { no_grow: true, ..Spec::new(capacity) }
}

fn serve(store: Store) -> Arc<Observed> {
    let port = Port::new(&Config::ephemeral(), &[]).unwrap();
    port.service.open(&Arc::new(store));
    Observed::new(port, String::new())
}

#[test]
fn the_sampled_rate_is_what_absent_keys_get_and_ends_with_its_bits() {
    let store = store();
    let named = create(&store, "f", fixed(1_000), 4_000);
    let truth = (1..=50_000).filter(|id| named.filter.contains(("other", id))).count() as f64 / 5e4;
    (0..5).for_each(|_| Sampler::default().round(&store, &Monitor::default()));
    // The samples are random, and this is over ten standard deviations.
    let sampled = named.sampled(Instant::now()).rate().unwrap();
    assert!(truth > 0.3 && (sampled - truth).abs() < 0.03, "{sampled} for {truth}");
    assert_eq!(named.traffic.checked.load(Relaxed), 0);

    named.report(1, 1, Instant::now());
    store.clear("f").unwrap();
    assert_eq!((named.sampled(Instant::now()).keys, named.reported(Instant::now()).keys), (0, 0));
    assert!(named.last_stats().is_none());
}

#[test]
fn a_round_of_sampling_is_bounded_and_every_filter_gets_its_turn() {
    let (store, mut sampler) = (store(), Sampler::default());
    let filters = create_many(&store, 300, 100, 0);
    let keys = || filters.iter().map(|named| named.sampled(Instant::now()).keys);
    sampler.round(&store, &Monitor::default());
    assert!((1..SAMPLER_ROUND_LINES_MAX + 2_048).contains(&keys().sum()));
    (0..5).for_each(|_| sampler.round(&store, &Monitor::default()));
    assert!(keys().all(|keys| keys > 0));
    assert!(filters.iter().all(|named| named.last_stats().is_some()));
    (0..5).for_each(|_| sampler.round(&store, &Monitor::default()));
    assert!(keys().next() > Some(1_024), "it did not start again");
}

#[test]
fn an_overview_reads_a_bounded_number_of_bits_and_the_oldest_figures_first() {
    let store = store();
    // Each takes 4,096 lines to read.
    let within_limit = (OVERVIEW_LINES_MAX / 4_096) as usize;
    create_many(&store, within_limit + 10, 250_000, 0);
    let known =
        || list_rows(&store, &Monitor::default()).iter().filter(|row| row.stats.is_some()).count();
    assert!(known() <= within_limit);
    assert_eq!(known(), within_limit + 10);
}

#[test]
fn each_trouble_is_found_and_the_worst_comes_first() {
    let (store, now) = (store(), Instant::now());
    let empty = |name| create(&store, name, Spec::new(1_000), 0);
    create(&store, "calm", Spec::new(100_000), 85_000).report(980, 19, now);
    empty("calm-with-few-reports").report(1, 19, now);
    create(&store, "full", Spec::new(1_000), 950);
    create(&store, "over", fixed(1_000), 2_000);
    empty("reported").report(970, 30, now);
    empty("wrong").report_false_absents(1, SystemTime::now());
    empty("failed");
    store.rebuild("failed", &Default::default(), None, |_| Err(crate::store::Error::Closed)).ok();
    empty("late");
    store.plan_rebuild("late", Some(SystemTime::now() - Duration::from_secs(3_700)));
    store.plan_rebuild("calm", Some(SystemTime::now() - Duration::from_secs(60)));
    store.declare("unbuilt", &Spec::new(1_000), true).unwrap();

    let rows = list_rows(&store, &Monitor::default());
    let troubles = |row: &Row| Vec::from_iter(row.problems.iter().map(|it| it.trouble));
    let found: Vec<_> = rows.iter().map(|row| (&*row.name, troubles(row))).collect();
    let expected: [(_, &[_]); _] = [
        ("wrong", &[Trouble::FalseAbsent]),
        ("unbuilt", &[Trouble::Unavailable]),
        ("over", &[Trouble::OverTarget, Trouble::NearCapacity]),
        ("reported", &[Trouble::ReportedOverTarget]),
        ("failed", &[Trouble::RebuildFailed]),
        ("late", &[Trouble::RebuildOverdue]),
        ("full", &[Trouble::NearCapacity]),
        ("calm", &[]),
        ("calm-with-few-reports", &[]),
    ];
    assert_eq!(found, expected.map(|(name, troubles)| (name, troubles.to_vec())));
}

#[test]
fn of_10_000_filters_a_scrape_and_the_page_show_a_few_and_the_one_in_trouble() {
    let store = store();
    create_many(&store, 9_999, 2_000, 0);
    create(&store, "small", fixed(1_000), 2_000);
    // It is the last to have its bits read.
    while store.catalog().get("small").unwrap().last_stats().is_none() {
        list_rows(&store, &Monitor::default());
    }
    let server = serve(store);

    let text = scrape::render(&server);
    let series = |name| text.lines().filter(|line| line.starts_with(name)).count();
    assert_eq!(series("bloomgate_filter_available{"), METRICS_FILTERS_MAX);
    assert_eq!(series("bloomgate_filter_estimated_false_positive_ratio{filter=\"small\"}"), 1);
    assert!(text.contains("\nbloomgate_filters 10000\n"));
    assert!(text.contains("\nbloomgate_troubled_filters_omitted 0\n"));

    let mut shared = status::Shared::default();
    let mut page = |search| shared.render(&server, search, 0).parse::<serde_json::Value>().unwrap();
    let (all, found) = (page(""), page("F0999"));
    assert_eq!(all["filters"].as_array().unwrap().len(), STATUS_FILTERS_MAX);
    assert_eq!((&all["filters"][0]["name"], &all["matching"]), (&"small".into(), &10_000.into()));
    assert_eq!((&found["filters"][0]["name"], &found["matching"]), (&"f09990".into(), &9.into()));
}

#[test]
fn troubled_filters_that_do_not_fit_in_a_scrape_are_counted() {
    let store = store();
    for named in create_many(&store, METRICS_FILTERS_MAX + 3, 100, 0) {
        named.report(0, 100, Instant::now());
    }
    let text = scrape::render(&serve(store));
    assert!(text.contains("\nbloomgate_troubled_filters_omitted 3\n"));
}
