//! The series that are read from the store at each scrape.
//!
//! The exporter cannot remove a series, so these go through a recorder that lives for one scrape.
//! A dropped filter's series go with it.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use metrics::{counter, describe_counter, describe_gauge, gauge, with_local_recorder};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::App;
use crate::bloom::Kernel;
use crate::limits::{METRICS_FILTERS_MAX, STREAMS_MAX};
use crate::store::{Entry, NamedFilter, Store};

/// All series, in Prometheus's text format. Blocks.
pub(super) fn render(app: &App) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    with_local_recorder(&recorder, || {
        record_server(app);
        if let Ok(store) = app.store() {
            record_store(&store);
            record_disk(&store);
        }
    });
    app.metrics.handle.render() + &recorder.handle().render()
}

/// The labels that a group of series share.
struct Series(Vec<(&'static str, String)>);

impl Series {
    const UNLABELLED: Self = Self(Vec::new());

    fn labelled(label: &'static str, value: &str) -> Self {
        Self(vec![(label, value.to_owned())])
    }

    fn gauge(&self, name: &'static str, value: f64, help: &'static str) {
        describe_gauge!(name, help);
        gauge!(name, &self.0).set(value);
    }

    fn counter(&self, name: &'static str, value: u64, help: &'static str) {
        describe_counter!(name, help);
        counter!(name, &self.0).absolute(value);
    }
}

#[rustfmt::skip]
fn record_server(app: &App) {
    let open_streams = STREAMS_MAX - app.streams.available_permits();
    Series::labelled("version", env!("CARGO_PKG_VERSION")).gauge("bloomgate_build_info", 1.0, "The server's version.");
    Series::labelled("kernel", Kernel::active().name()).gauge("bloomgate_kernel_info", 1.0, "The kernel in use.");
    Series::UNLABELLED.gauge("bloomgate_ready", app.why_not_ready().is_none().into(), "Whether the server takes calls.");
    Series::UNLABELLED.gauge("bloomgate_open_streams", open_streams as f64, "Open streaming calls.");
}

#[rustfmt::skip]
fn record_store(store: &Store) {
    let bytes = |entry: &Entry| match entry {
        Entry::Ready(named) => named.filter.memory_bytes(),
        Entry::Unavailable(_) => 0,
    };
    let mut entries = store.catalog().entries();
    let memory: u64 = entries.iter().map(|(_, entry)| bytes(entry)).sum();
    let is_ready = |entry: &Entry| matches!(entry, Entry::Ready(_));
    let unavailable = entries.iter().filter(|(_, entry)| !is_ready(entry)).count();
    let (series, budget) = (Series::UNLABELLED, store.budget());
    series.gauge("bloomgate_filters", entries.len() as f64, "Filters in the catalog.");
    series.gauge("bloomgate_filters_unavailable", unavailable as f64, "Filters that cannot answer.");
    series.gauge("bloomgate_memory_bytes", memory as f64, "Memory that all live segments take.");
    series.gauge("bloomgate_memory_reserved_bytes", budget.used_bytes() as f64, "Memory allocated or set aside.");
    series.gauge("bloomgate_memory_budget_bytes", budget.limit_bytes() as f64, "The memory budget.");
    series.gauge("bloomgate_clock_jump_seconds", store.now().jump() as f64 / 1e3, "Wall-clock jumps since the start.");

    entries.sort_by_cached_key(|(_, entry)| (is_ready(entry), Reverse(bytes(entry))));
    for (name, entry) in entries.iter().take(METRICS_FILTERS_MAX) {
        let series = Series::labelled("filter", name);
        series.gauge("bloomgate_filter_available", is_ready(entry).into(), "Whether the filter answers.");
        if let Entry::Ready(named) = entry {
            record_filter(&series, named, store);
        }
    }
}

#[rustfmt::skip]
fn record_disk(store: &Store) {
    let (series, Some((log, snapshots))) = (Series::UNLABELLED, store.disk_counts()) else {
        return;
    };
    let (finished_at, duration) = (snapshots.finished_at.load(Relaxed), snapshots.duration_millis.load(Relaxed));
    series.counter("bloomgate_log_written_bytes_total", log.written_bytes.load(Relaxed), "Bytes of records committed.");
    series.counter("bloomgate_log_syncs_total", log.syncs.load(Relaxed), "Group commits that reached the disk.");
    series.counter("bloomgate_log_failures_total", log.failures.load(Relaxed), "Failed attempts to write the log.");
    series.gauge("bloomgate_log_failing", log.failing.load(Relaxed).into(), "Whether the last attempt failed.");
    series.counter("bloomgate_snapshots_total", snapshots.successes.load(Relaxed), "Snapshots of the changed filters.");
    series.counter("bloomgate_snapshot_failures_total", snapshots.failures.load(Relaxed), "Snapshots that failed.");
    if finished_at > 0 {
        series.gauge("bloomgate_last_snapshot_timestamp_seconds", finished_at as f64 / 1e3, "When the last snapshot ended.");
        series.gauge("bloomgate_last_snapshot_duration_seconds", duration as f64 / 1e3, "How long it took.");
    }
}

#[rustfmt::skip]
fn record_filter(series: &Series, named: &NamedFilter, store: &Store) {
    let (spec, stats, traffic) = (named.filter.spec(), named.filter.stats(store.now()), &named.traffic);
    series.counter("bloomgate_filter_keys_checked_total", traffic.checked.load(Relaxed), "Keys looked up.");
    series.counter("bloomgate_filter_maybes_total", traffic.maybes.load(Relaxed), "Keys that answered maybe.");
    series.counter("bloomgate_filter_keys_inserted_total", traffic.inserted.load(Relaxed), "Keys inserted or renewed.");
    series.counter("bloomgate_filter_keys_skipped_total", traffic.skipped_expired.load(Relaxed), "Keys too old to insert.");
    series.counter("bloomgate_filter_rotations_total", stats.rotations, "Rotations.");
    series.counter("bloomgate_filter_growths_total", stats.growths, "Segments opened past capacity.");
    series.gauge("bloomgate_filter_memory_bytes", stats.memory_bytes as f64, "Memory that the live segments take.");
    series.gauge("bloomgate_filter_segments", stats.segment_count as f64, "Live segments.");
    series.gauge("bloomgate_filter_fill_ratio", stats.fill, "The fraction of bits that are set.");
    series.gauge("bloomgate_filter_capacity_keys", spec.capacity as f64, "The capacity in the spec.");
    series.gauge("bloomgate_filter_estimated_keys", stats.estimated_keys as f64, "Keys held.");
    series.gauge("bloomgate_filter_target_false_positive_rate", spec.false_positive_rate, "The rate in the spec.");
    series.gauge("bloomgate_filter_estimated_false_positive_rate", stats.estimated_false_positive_rate, "The present rate.");
    if let Some(next) = stats.next_rotation.and_then(|time| time.duration_since(UNIX_EPOCH).ok()) {
        series.gauge("bloomgate_filter_next_rotation_timestamp_seconds", next.as_secs_f64(), "The next rotation.");
    }
}
