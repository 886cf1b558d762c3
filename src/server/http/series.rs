//! The series of the server as a whole. Both a scrape and the search for problems read them.

use std::sync::atomic::Ordering::Relaxed;

use metrics::{Label, SharedString, counter, describe_counter, describe_gauge, gauge};

use super::{Observed, unix_seconds};
use crate::bloom::Kernel;
use crate::server::net::Network;
use crate::source::Progress;
use crate::store::{DiskCounts, Store};

/// Records with the thread's recorder. It reads no filter.
pub(super) fn record_state(server: &Observed) {
    record_server(server);
    record_network(&server.network);
    for (filter, progress) in server.jobs.ingests.lock().iter() {
        record_ingest(filter, progress);
    }
    let Ok(store) = server.service.store() else { return };
    record_store(&store);
    record_replica(&store, server.service.counters.forwarded.get());
    if let Some(counts) = store.disk_counts() {
        record_disk(&counts);
    }
}

/// The labels that a group of series share.
pub(super) struct Series(pub(super) Vec<Label>);

impl Series {
    pub(super) const UNLABELLED: Self = Self(Vec::new());

    pub(super) fn labelled(label: &'static str, value: impl Into<SharedString>) -> Self {
        Self(vec![Label::new(label, value)])
    }

    pub(super) fn gauge(&self, name: &'static str, value: f64, help: &'static str) {
        describe_gauge!(name, help);
        gauge!(name, self.0.clone()).set(value);
    }

    pub(super) fn counter(&self, name: &'static str, value: u64, help: &'static str) {
        describe_counter!(name, help);
        counter!(name, self.0.clone()).absolute(value);
    }
}

#[rustfmt::skip]
fn record_server(server: &Observed) {
    let series = Series::UNLABELLED;
    let (failed, unapplied) = (server.jobs.reload_failure.lock().is_some(), server.jobs.unapplied_filters.lock().len());
    Series::labelled("version", env!("CARGO_PKG_VERSION")).gauge("bloomgate_build_info", 1.0, "The server's version.");
    Series::labelled("kernel", Kernel::active().name()).gauge("bloomgate_kernel_info", 1.0, "The kernel in use.");
    series.gauge("bloomgate_ready", server.service.why_not_ready().is_none().into(), "Whether the server takes calls.");
    series.gauge("bloomgate_config_reload_failed", failed.into(), "Whether the last reload was refused.");
    series.gauge("bloomgate_config_unapplied_filters", unapplied as f64, "Filters that are not as declared.");
    series.gauge("bloomgate_credentials_reload_failed", server.credentials_failure().is_some().into(), "Whether a changed certificate or auth file was refused.");
}

#[rustfmt::skip]
fn record_network(Network { connections, streams, pool, handshake_failures, .. }: &Network) {
    let series = Series::UNLABELLED;
    series.gauge("bloomgate_connections", connections.taken() as f64, "Open gRPC connections.");
    series.gauge("bloomgate_connections_limit", connections.limit as f64, "The limit on them.");
    series.gauge("bloomgate_open_streams", streams.taken() as f64, "Open lookup and insert streams.");
    series.gauge("bloomgate_open_streams_limit", streams.limit as f64, "The limit on them.");
    series.gauge("bloomgate_in_flight_bytes", pool.lent() as f64, "Bytes of calls held beyond their connections' allowances.");
    series.gauge("bloomgate_in_flight_limit_bytes", pool.lendable() as f64, "The limit on them.");
    series.counter("bloomgate_tls_handshake_failures_total", handshake_failures.load(Relaxed), "Connections that failed TLS or came in plain text.");
    for (reason, count) in [("connections", &connections.refused), ("streams", &streams.refused), ("bytes", &pool.refused)] {
        Series::labelled("reason", reason).counter("bloomgate_shed_total", count.load(Relaxed), "Connections, streams and calls refused at a limit.");
    }
}

#[rustfmt::skip]
fn record_store(store: &Store) {
    let (series, budget) = (Series::UNLABELLED, store.budget());
    series.gauge("bloomgate_memory_reserved_bytes", budget.used_bytes() as f64, "Memory allocated or set aside.");
    series.gauge("bloomgate_memory_budget_bytes", budget.limit_bytes() as f64, "The memory budget.");
    series.gauge("bloomgate_clock_jump_seconds", store.now().jump() as f64 / 1e3, "Wall-clock jumps since the start.");
}

/// A single server has none of these.
#[rustfmt::skip]
fn record_replica(store: &Store, forwarded: u64) {
    let Some(status) = store.replica_status() else { return };
    let (series, own) = (Series::UNLABELLED, store.partition());
    let unreachable = (0..own.count).filter(|&index| index != own.index && store.peers(index).is_empty());
    series.gauge("bloomgate_replica_staleness_seconds", status.staleness.as_secs_f64(), "Time since the replica last proved that it had every record.");
    series.gauge("bloomgate_replica_max_staleness_seconds", status.max_staleness.as_secs_f64(), "The bound past which it stops answering.");
    series.gauge("bloomgate_replica_lag_records", status.lag_records as f64, "Records between its offset and the last that it has written.");
    series.gauge("bloomgate_replica_offset", status.position as f64, "The offset of the next record that it will apply.");
    series.gauge("bloomgate_replica_log_lost", status.is_broken.into(), "Whether it has met a gap, or another log, and has given up.");
    series.gauge("bloomgate_partitions_unreachable", unreachable.count() as f64, "Other partitions of which no server has announced itself.");
    series.counter("bloomgate_replica_write_failures_total", status.write_failures, "Records that Kafka did not confirm, heartbeats among them.");
    series.counter("bloomgate_forwarded_total", forwarded, "Calls made to other servers.");
    let labels = vec![Label::new("partition", own.index.to_string()), Label::new("partitions", own.count.to_string())];
    Series(labels).gauge("bloomgate_partition_info", 1.0, "The server's partition, and their number.");
}

#[rustfmt::skip]
fn record_disk(disk: &DiskCounts) {
    let series = Series::UNLABELLED;
    series.counter("bloomgate_log_written_bytes_total", disk.log_written_bytes, "Bytes of records committed.");
    series.counter("bloomgate_log_syncs_total", disk.log_syncs, "Group commits that reached the disk.");
    series.counter("bloomgate_log_failures_total", disk.log_failures, "Failed attempts to write the log.");
    series.gauge("bloomgate_log_failing", disk.log_failing.into(), "Whether the last attempt failed.");
    series.gauge("bloomgate_log_since_snapshot_bytes", disk.log_since_snapshot_bytes as f64, "Log that no snapshot covers.");
    series.counter("bloomgate_snapshots_total", disk.snapshots, "Snapshots of the changed filters.");
    series.counter("bloomgate_snapshot_failures_total", disk.snapshot_failures, "Snapshots that failed.");
    if let Some((ended, duration)) = disk.last_snapshot {
        series.gauge("bloomgate_last_snapshot_timestamp_seconds", unix_seconds(ended), "When the last snapshot ended.");
        series.gauge("bloomgate_last_snapshot_duration_seconds", duration.as_secs_f64(), "How long it took.");
    }
}

#[rustfmt::skip]
pub(super) fn record_ingest(filter: &str, progress: &Progress) {
    let series = Series::labelled("filter", filter.to_owned());
    series.counter("bloomgate_ingest_events_total", progress.events.load(Relaxed), "Events whose inserts were acknowledged.");
    series.counter("bloomgate_ingest_unreadable_events_total", progress.unreadable.load(Relaxed), "Events that gave no key.");
    series.counter("bloomgate_ingest_passed_over_events_total", progress.passed_over.load(Relaxed), "Events that the options left out.");
    series.gauge("bloomgate_ingest_stopped", progress.stopped.load(Relaxed).into(), "Whether the ingest has stopped for a failure.");
    series.gauge("bloomgate_ingest_newest_event_age_seconds", progress.newest_event_age(), "The age of the newest acknowledged event.");
    series.gauge("bloomgate_ingest_lag_events", progress.lag.load(Relaxed) as f64, "Events still to insert, in the partitions held.");
}
