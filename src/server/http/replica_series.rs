//! A replica's series, read at each scrape.

use metrics::{counter, describe_counter, describe_gauge, gauge};

use crate::server::App;
use crate::store::Store;

/// Records with the thread's recorder. A single server has none of these.
#[rustfmt::skip]
pub(crate) fn record_series(app: &App, store: &Store) {
    let Some(standing) = store.replica_status() else { return };
    let own = store.partition();
    let unreachable = (0..own.count).filter(|&index| index != own.index && store.peers(index).is_empty());
    let gauges = [
        ("bloomgate_replica_staleness_seconds", standing.staleness.as_secs_f64(), "Time since the replica last proved that it had every record."),
        ("bloomgate_replica_max_staleness_seconds", standing.max_staleness.as_secs_f64(), "The bound past which it stops answering."),
        ("bloomgate_replica_lag_records", standing.lag_records as f64, "Records between its offset and the last that it has written."),
        ("bloomgate_replica_offset", standing.position as f64, "The offset of the next record that it will apply."),
        ("bloomgate_replica_log_lost", standing.is_broken.into(), "Whether it has met a gap, or another log, and has given up."),
        ("bloomgate_partitions_unreachable", unreachable.count() as f64, "Other partitions of which no server has announced itself."),
    ];
    for (name, value, help) in gauges {
        describe_gauge!(name, help);
        gauge!(name).set(value);
    }
    describe_gauge!("bloomgate_partition_info", "The server's partition, and their number.");
    gauge!("bloomgate_partition_info", "partition" => own.index.to_string(), "partitions" => own.count.to_string()).set(1.0);
    let counters = [
        ("bloomgate_replica_write_failures_total", standing.write_failures, "Records that Kafka did not confirm, heartbeats among them."),
        ("bloomgate_forwarded_total", app.service.counters.forwarded.get(), "Calls made to other servers."),
    ];
    for (name, value, help) in counters {
        describe_counter!(name, help);
        counter!(name).absolute(value);
    }
}
