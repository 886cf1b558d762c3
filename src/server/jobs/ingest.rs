//! The ingests that the config file declares.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::{error, info};

use super::{Declared, Status};
use crate::model::Rows;
use crate::service::{self, ErrorKind};
use crate::source::{Ingest, Progress, Refusal, Topic};
use crate::store::Store;

/// After a failure that may be mended outside the server, such as a topic that is not there yet.
const RETRY_AFTER: Duration = Duration::from_secs(10);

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
    pub(crate) fn start(
        &mut self,
        store: &Arc<Store>,
        filters: &[Declared],
        status: &Status,
        stopping: &CancellationToken,
    ) {
        let mut shown = status.ingests.lock();
        let mut before = std::mem::take(&mut *shown);
        for (name, topic) in declared(filters) {
            let progress = before.remove(name).unwrap_or_else(|| Arc::new(Progress::new()));
            shown.insert(name.clone(), Arc::clone(&progress));
            self.0.entry(name.clone()).or_insert_with(|| {
                progress.stopped.store(false, Relaxed);
                let stop = stopping.child_token();
                let ingest = Ingest {
                    filter: name.clone(),
                    topic: topic.clone().with_group_for(
                        name,
                        store.deployment(),
                        store.partition(),
                    ),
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
        if failure.would_lose_keys()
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
