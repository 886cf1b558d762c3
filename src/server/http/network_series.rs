//! The gRPC port's series, read at each scrape.

use std::sync::atomic::Ordering::Relaxed;

use metrics::{counter, describe_counter, describe_gauge, gauge};

use crate::server::App;

/// Records with the thread's recorder.
#[rustfmt::skip]
pub(crate) fn record_series(app: &App) {
    let network = &app.network;
    let gauges = [
        ("bloomgate_connections", network.connections.taken(), "Open gRPC connections."),
        ("bloomgate_connections_limit", network.connections.limit, "The limit on them."),
        ("bloomgate_open_streams", network.streams.taken(), "Open lookup and insert streams."),
        ("bloomgate_open_streams_limit", network.streams.limit, "The limit on them."),
        ("bloomgate_in_flight_bytes", network.pool.lent(), "Bytes of calls held beyond their connections' allowances."),
        ("bloomgate_in_flight_limit_bytes", network.pool.lendable(), "The limit on them."),
        ("bloomgate_credentials_reload_failed", app.credentials_failure().is_some().into(), "Whether a changed certificate or auth file was refused."),
    ];
    for (name, value, help) in gauges {
        describe_gauge!(name, help);
        gauge!(name).set(value as f64);
    }

    describe_counter!("bloomgate_shed_total", "Connections, streams and calls refused at a limit.");
    let shed = [("connections", &network.connections.refused), ("streams", &network.streams.refused), ("bytes", &network.pool.refused)];
    for (reason, count) in shed {
        counter!("bloomgate_shed_total", "reason" => reason).absolute(count.load(Relaxed));
    }
    describe_counter!("bloomgate_tls_handshake_failures_total", "Connections that failed TLS or came in plain text.");
    counter!("bloomgate_tls_handshake_failures_total").absolute(network.handshake_failures.load(Relaxed));
}
