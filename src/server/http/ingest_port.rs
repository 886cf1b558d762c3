//! The admin port of `bloomgate ingest`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusBuilder;

use super::{PROMETHEUS_TEXT, listener, series};
use crate::server::{Error, net};
use crate::source::Ingest;

/// Opens the admin port of an ingest that is a process of its own. It serves until it is dropped.
pub(crate) fn open_ingest_port(
    address: SocketAddr,
    ingest: &Ingest,
) -> Result<(SocketAddr, impl Future<Output = ()> + use<>), Error> {
    let (listener, address) = net::bind(address)?;
    let (filter, progress) = (ingest.filter.clone(), Arc::clone(&ingest.progress));
    let metrics = move || {
        let recorder = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&recorder, || series::record_ingest(&filter, &progress));
        std::future::ready(([(header::CONTENT_TYPE, PROMETHEUS_TEXT)], recorder.handle().render()))
    };
    let progress = Arc::clone(&ingest.progress);
    let ready = move || {
        std::future::ready(match progress.stopped.load(Relaxed) {
            false => (StatusCode::OK, "ready\n"),
            true => (StatusCode::SERVICE_UNAVAILABLE, "not ready: the ingest has stopped\n"),
        })
    };
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics));
    Ok((address, listener::serve(listener, router)))
}
