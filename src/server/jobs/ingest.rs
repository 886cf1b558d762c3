//! The ingests that the config file declares, and the admin port of `bloomgate ingest`.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusBuilder;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::{error, info};

use crate::model::rows::Rows;
use crate::server::{App, Declared, Error, net};
use crate::service::{self, ErrorKind};
use crate::source::{Ingest, Progress, Refusal, Topic};
use crate::store::Store;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
/// After a failure that may be mended outside the server, such as a topic that is not there yet.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Of each declared ingest, by its filter. It outlasts restarts, so that counters never go back.
#[derive(Default)]
pub(crate) struct IngestProgress(Mutex<BTreeMap<String, Arc<Progress>>>);

impl IngestProgress {
    pub(crate) fn last_failure(&self, filter: &str) -> Option<String> {
        self.0.lock().get(filter)?.last_failure.lock().clone()
    }
}

/// Records with the thread's recorder.
pub(crate) fn record_series(app: &App) {
    app.ingests.0.lock().iter().for_each(|(filter, progress)| progress.record_series(filter));
}

struct Running {
    topic: Topic,
    progress: Arc<Progress>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

#[derive(Default)]
pub(crate) struct Ingests(HashMap<String, Running>);

impl Ingests {
    /// Ends those that have failed or are no longer declared as they were, and waits for their
    /// last commits.
    pub(crate) async fn retire(&mut self, filters: &[Declared]) {
        let wanted: HashMap<_, _> = declared(filters).collect();
        let is_outdated = |name: &String, it: &mut Running| {
            wanted.get(name) != Some(&&it.topic) || it.progress.stopped.load(Relaxed)
        };
        let retired: Vec<_> = self.0.extract_if(is_outdated).collect();
        retired.iter().for_each(|(_, running)| running.stop.cancel());
        for (_, running) in retired {
            let _ = running.task.await;
        }
    }

    /// Starts those that are not running.
    pub(crate) fn start(&mut self, app: &App, store: &Arc<Store>, filters: &[Declared]) {
        let mut shown = app.ingests.0.lock();
        let mut before = std::mem::take(&mut *shown);
        for (name, topic) in declared(filters) {
            let progress = before.remove(name).unwrap_or_else(|| Arc::new(Progress::new()));
            shown.insert(name.clone(), Arc::clone(&progress));
            self.0.entry(name.clone()).or_insert_with(|| {
                progress.stopped.store(false, Relaxed);
                let stop = app.service.stopping.child_token();
                let ingest = Ingest {
                    filter: name.clone(),
                    topic: topic.clone().feeding(name, store.deployment(), store.partition()),
                    progress: Arc::clone(&progress),
                    until_end: false,
                    stop: stop.clone(),
                };
                let task = tokio::spawn(keep_running(ingest, Arc::clone(store)));
                Running { topic: topic.clone(), progress, stop, task }
            });
        }
    }
}

fn declared(filters: &[Declared]) -> impl Iterator<Item = (&String, &Topic)> {
    filters.iter().filter_map(|filter| Some((&filter.name, filter.ingest.as_ref()?)))
}

async fn keep_running(ingest: Ingest, store: Arc<Store>) {
    let Ingest { filter, topic, progress, stop, .. } = &ingest;
    info!(filter, topic = topic.name, group = topic.group, "the ingest starts");
    loop {
        let (store, name) = (Arc::clone(&store), filter.clone());
        let result = ingest.clone().run(async move |rows| insert(&store, &name, rows).await).await;
        let Err(failure) = result else { return info!(filter, "the ingest has ended") };
        *progress.last_failure.lock() = Some(failure.to_string());
        error!(filter, problem = %failure, "the ingest has stopped");
        if failure.is_in_the_events()
            || stop.run_until_cancelled(tokio::time::sleep(RETRY_AFTER)).await.is_none()
        {
            return;
        }
    }
}

async fn insert(store: &Store, filter: &str, rows: Rows) -> Result<u64, Refusal> {
    let error = match store.insert_rows(filter, store.partition().own_rows(&rows)).await {
        Ok(done) => return Ok(done.skipped_expired),
        Err(error) => service::Error::from(error),
    };
    let refusal = match error.kind {
        ErrorKind::NotFound | ErrorKind::FailedPrecondition => Refusal::ForGood,
        ErrorKind::Invalid => Refusal::Invalid,
        _ => Refusal::ForNow,
    };
    Err(refusal(error.message))
}

/// Opens the admin port of an ingest that is a process of its own. It serves until it is dropped.
pub(crate) fn open_ingest_port(
    address: SocketAddr,
    ingest: &Ingest,
) -> Result<(SocketAddr, impl Future<Output = ()> + use<>), Error> {
    let (listener, address) = net::bind(address)?;
    let (filter, progress) = (ingest.filter.clone(), Arc::clone(&ingest.progress));
    let metrics = move || {
        let recorder = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&recorder, || progress.record_series(&filter));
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
    Ok((address, crate::server::http::listener::serve(listener, router)))
}
