//! A scrape: the server's series, and those of its calls and its filters.
//!
//! The exporter cannot remove a series, so all go through a recorder that lives for one scrape.
//! A dropped filter's series go with it.

use metrics::{Label, with_local_recorder};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::overview::{Row, list_rows};
use super::series::{Series, record_state};
use super::{Monitor, Observed, unix_seconds};
use crate::filter::Stats;
use crate::limits::METRICS_FILTERS_MAX;
use crate::model::{Erasure, RebuildRun, RebuildStatus};
use crate::server::calls::{Calls, Outcomes};
use crate::service::Service;
use crate::store::Store;

/// All series, in Prometheus's text format. Blocks.
pub(super) fn render(server: &Observed) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    with_local_recorder(&recorder, || {
        record_state(server);
        record_requests(&server.calls, &server.service);
        if let Ok(store) = server.service.store() {
            record_filters(&store, &server.monitor);
        }
    });
    let mut text = recorder.handle().render();
    write_durations(&server.calls, &mut text);
    #[cfg(target_os = "linux")]
    write_process(&mut text);
    text
}

#[rustfmt::skip]
fn record_requests(calls: &Calls, Service { counters, .. }: &Service) {
    let by_code = |name, help, outcomes: &Outcomes| {
        for (code, count) in outcomes.by_code() {
            Series(vec![Label::new("method", outcomes.method.clone()), Label::new("code", code)]).counter(name, count, help);
        }
    };
    calls.all_calls().for_each(|method| by_code("bloomgate_requests_total", "Calls. A stream counts once, when it opens.", method));
    calls.all_batches().for_each(|batches| by_code("bloomgate_stream_batches_total", "Batches on streams.", batches));

    let (series, (false_absents, last)) = (Series::UNLABELLED, counters.false_absents.get());
    series.counter("bloomgate_keys_checked_total", counters.keys_checked.get(), "Keys looked up, in all filters.");
    series.counter("bloomgate_maybes_total", counters.maybes.get(), "Keys that answered maybe, in all filters.");
    series.counter("bloomgate_keys_inserted_total", counters.keys_inserted.get(), "Keys acknowledged, in all filters.");
    series.counter("bloomgate_reported_false_absents_total", false_absents, "False absents that callers reported, in all filters.");
    series.gauge("bloomgate_last_false_absent_timestamp_seconds", last.map_or(0.0, unix_seconds), "The last such report, or 0.");
}

#[rustfmt::skip]
fn write_durations(calls: &Calls, text: &mut String) {
    let mut family = |name, help, methods: &mut dyn Iterator<Item = &Outcomes>| {
        *text += &format!("# HELP {name} {help}\n# TYPE {name} histogram\n");
        methods.for_each(|outcomes| outcomes.duration.write(name, &format!("method=\"{}\"", outcomes.method), text));
    };
    family("bloomgate_request_duration_seconds", "From a call's headers to its reply, or to the opening of its stream.", &mut calls.all_calls());
    family("bloomgate_stream_batch_duration_seconds", "From reading a batch on a stream to its reply.", &mut calls.all_batches());
}

/// Not through the recorder, whose counters cannot hold a fraction of a second.
#[cfg(target_os = "linux")]
#[rustfmt::skip]
fn write_process(text: &mut String) {
    let process = metrics_process::collector::collect();
    let mut write = |kind, name, value: Option<f64>, help| {
        text.extend(value.map(|value| format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")));
    };
    write("counter", "process_cpu_seconds_total", process.cpu_seconds_total, "User and system CPU time.");
    for (name, value, help) in [
        ("process_resident_memory_bytes", process.resident_memory_bytes, "Resident memory."),
        ("process_virtual_memory_bytes", process.virtual_memory_bytes, "Virtual memory."),
        ("process_open_fds", process.open_fds, "Open file descriptors."),
        ("process_max_fds", process.max_fds.filter(|&most| most > 0), "The limit on those."),
        ("process_threads", process.threads, "Threads."),
        ("process_start_time_seconds", process.start_time_seconds, "When the process started."),
    ] {
        write("gauge", name, value.map(|value| value as f64), help);
    }
}

#[rustfmt::skip]
fn record_filters(store: &Store, monitor: &Monitor) {
    let (series, rows) = (Series::UNLABELLED, list_rows(store, monitor));
    let memory: u64 = rows.iter().map(|row| row.memory_bytes).sum();
    let unavailable = rows.iter().filter(|row| row.unavailable.is_some()).count();
    let troubled = rows.iter().filter(|row| !row.problems.is_empty()).count();
    let omitted = troubled.saturating_sub(METRICS_FILTERS_MAX);
    series.gauge("bloomgate_filters", rows.len() as f64, "Filters in the catalog.");
    series.gauge("bloomgate_filters_unavailable", unavailable as f64, "Filters that cannot answer.");
    series.gauge("bloomgate_troubled_filters", troubled as f64, "Filters that an alert could be about.");
    series.gauge("bloomgate_troubled_filters_omitted", omitted as f64, "Those of them without series of their own.");
    series.gauge("bloomgate_memory_bytes", memory as f64, "Memory that all live segments take.");

    for row in rows.iter().take(METRICS_FILTERS_MAX) {
        let series = Series::labelled("filter", row.name.clone());
        record_filter(&series, row);
        record_measured(&series, row);
        if let Some(stats) = &row.stats {
            record_stats(&series, stats);
        }
        record_removals(&series, row);
        record_rebuilds(&series, &row.rebuild);
    }
}

#[rustfmt::skip]
fn record_filter(series: &Series, row @ Row { counts, .. }: &Row) {
    series.gauge("bloomgate_filter_available", row.unavailable.is_none().into(), "Whether the filter answers.");
    series.gauge("bloomgate_filter_memory_bytes", row.memory_bytes as f64, "Memory that the live segments take.");
    series.counter("bloomgate_filter_keys_checked_total", counts.checked, "Keys looked up.");
    series.counter("bloomgate_filter_maybes_total", counts.maybes, "Keys that answered maybe.");
    series.counter("bloomgate_filter_keys_inserted_total", counts.inserted, "Keys inserted or renewed.");
    series.counter("bloomgate_filter_keys_skipped_total", counts.skipped, "Keys too old to insert.");
    if counts.scope_mismatches > 0 {
        series.counter("bloomgate_filter_scope_mismatches_total", counts.scope_mismatches, "Keys looked up without a scope where all have one, or the reverse.");
    }
    if let Some(next) = row.next_rotation {
        series.gauge("bloomgate_filter_next_rotation_timestamp_seconds", unix_seconds(next), "The next rotation.");
    }
    if let Some(spec) = &row.spec {
        series.gauge("bloomgate_filter_capacity_keys", spec.capacity as f64, "The capacity in the spec.");
        series.gauge("bloomgate_filter_target_false_positive_ratio", spec.false_positive_rate, "The rate in the spec.");
    }
}

/// A rate that has not been measured has no series: a zero would be a claim.
#[rustfmt::skip]
fn record_measured(series: &Series, Row { counts, .. }: &Row) {
    if let Some(rate) = counts.sampled.rate() {
        let (lower, upper) = counts.sampled.bounds().into_inner();
        series.gauge("bloomgate_filter_sampled_false_positive_ratio", rate, "The recent rate for keys that were never inserted.");
        series.gauge("bloomgate_filter_sampled_false_positive_lower_bound_ratio", lower, "The lower end of its 99.7% interval.");
        series.gauge("bloomgate_filter_sampled_false_positive_upper_bound_ratio", upper, "The upper end of its 99.7% interval.");
    }
    if let Some(rate) = counts.reported.rate() {
        series.gauge("bloomgate_filter_reported_false_positive_ratio", rate, "The recent rate in callers' reports.");
    }
    if [counts.true_absents, counts.false_maybes, counts.false_absents] != [0; 3] {
        series.counter("bloomgate_filter_reported_true_absents_total", counts.true_absents, "Absents that callers report as right.");
        series.counter("bloomgate_filter_reported_false_maybes_total", counts.false_maybes, "Maybes that callers report as wrong.");
        series.counter("bloomgate_filter_reported_false_absents_total", counts.false_absents, "Absents that callers report as wrong.");
    }
}

#[rustfmt::skip]
fn record_stats(series: &Series, stats: &Stats) {
    series.counter("bloomgate_filter_rotations_total", stats.rotations, "Rotations.");
    series.counter("bloomgate_filter_growths_total", stats.growths, "Segments opened past capacity.");
    series.gauge("bloomgate_filter_segments", stats.segment_count as f64, "Live segments.");
    series.gauge("bloomgate_filter_fill_ratio", stats.fill, "The fraction of bits that are set.");
    series.gauge("bloomgate_filter_estimated_keys", stats.estimated_keys as f64, "Keys held.");
    series.gauge("bloomgate_filter_provisioned_keys", stats.provisioned_keys as f64, "Keys that it can hold without growing.");
    series.gauge("bloomgate_filter_estimated_false_positive_ratio", stats.estimated_false_positive_rate, "The rate that follows from the fill.");
    if stats.layer_bytes > 0 {
        series.gauge("bloomgate_filter_layers", stats.layers as f64, "Keys from Redis that are read-only layers.");
        series.gauge("bloomgate_filter_layer_bytes", stats.layer_bytes as f64, "What layers count for in the memory budget.");
    }
}

/// A filter that has no trace of a removal has none of these.
#[rustfmt::skip]
fn record_removals(series: &Series, Row { stats, counts, erasure, .. }: &Row) {
    let has_trace = |stats: &&Stats| stats.removal_bytes > 0 || counts.skipped_removed > 0 || erasure.is_some();
    if let Some(stats) = stats.as_deref().filter(has_trace) {
        series.gauge("bloomgate_filter_removed_keys", stats.removed_keys as f64, "Keys that are remembered as removed.");
        series.gauge("bloomgate_filter_forgotten_scopes", stats.forgotten_scopes as f64, "Scopes that are remembered as forgotten.");
        series.gauge("bloomgate_filter_removal_bytes", stats.removal_bytes as f64, "What removals count for in the memory budget.");
        series.counter("bloomgate_filter_keys_skipped_removed_total", counts.skipped_removed, "Keys not inserted because of a removal's cut-off.");
    }
    if let Some(erasure) = *erasure {
        series.gauge("bloomgate_filter_erasure_blocked", (!matches!(erasure, Erasure::By(_))).into(), "Whether forgotten bits wait for a rebuild, or for snapshots to be turned on.");
    }
    if let Some(Erasure::By(time)) = *erasure {
        series.gauge("bloomgate_filter_erasure_timestamp_seconds", unix_seconds(time), "When the bits of all forgotten scopes are gone.");
    }
}

#[rustfmt::skip]
fn record_rebuilds(series: &Series, status: &RebuildStatus) {
    if *status == RebuildStatus::default() {
        return;
    }
    series.gauge("bloomgate_filter_rebuilding", status.running.is_some().into(), "Whether a rebuild is under way.");
    series.gauge("bloomgate_filter_rebuild_failing", status.last_failure.is_some().into(), "Whether the last rebuild failed.");
    series.counter("bloomgate_filter_rebuild_failures_total", status.failures, "Rebuilds that failed or were cancelled.");
    if let Some(RebuildRun { began, rows, .. }) = status.running {
        series.gauge("bloomgate_filter_rebuild_start_timestamp_seconds", unix_seconds(began), "When the rebuild under way began.");
        series.gauge("bloomgate_filter_rebuild_rows", rows as f64, "Its rows so far.");
    }
    if let Some(RebuildRun { began, duration, rows }) = status.last_success {
        let ended = unix_seconds(began) + duration.as_secs_f64();
        series.gauge("bloomgate_filter_last_rebuild_timestamp_seconds", ended, "When a rebuild last succeeded.");
        series.gauge("bloomgate_filter_last_rebuild_duration_seconds", duration.as_secs_f64(), "How long it took.");
        series.gauge("bloomgate_filter_last_rebuild_rows", rows as f64, "The rows that it inserted.");
    }
    if let Some(next) = status.next_run {
        series.gauge("bloomgate_filter_next_rebuild_timestamp_seconds", unix_seconds(next), "The next scheduled rebuild.");
    }
}
