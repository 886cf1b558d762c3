//! Keeping the store in line with the filters that the config file declares.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tracing::{error, warn};

use super::Status;
use super::declared::{Declared, log_retention};
use super::ingest::keep_running;
use super::rebuild::{RebuildJob, awaits_build};
use crate::limits::SCHEDULED_REBUILDS_MAX;
use crate::source::{Ingest, Progress};
use crate::store::{Error, Store};

/// Other changes, and a shutdown, wait while this many filters are created: about half a second.
const CREATED_TOGETHER: usize = 4_096;

/// The task that rebuilds or feeds one filter.
struct Task {
    /// The filter as it was declared when the task started.
    declared: Declared,
    stop: CancellationToken,
    handle: JoinHandle<()>,
}

/// Stops the tasks that are outdated, all at once, and waits until they have ended.
async fn retire(tasks: &mut HashMap<String, Task>, is_outdated: impl Fn(&Declared) -> bool) {
    let retired: Vec<_> = tasks.extract_if(|_, task| is_outdated(&task.declared)).collect();
    retired.iter().for_each(|(_, task)| task.stop.cancel());
    for (_, task) in retired {
        let _ = task.handle.await;
    }
}

pub(crate) struct Reconciler {
    status: Arc<Status>,
    stopping: CancellationToken,
    store: Arc<Store>,
    rebuilds: HashMap<String, Task>,
    ingests: HashMap<String, Task>,
    turns: Arc<Semaphore>,
}

impl Reconciler {
    pub(crate) fn new(
        store: &Arc<Store>,
        status: &Arc<Status>,
        stopping: &CancellationToken,
    ) -> Self {
        Self {
            status: Arc::clone(status),
            stopping: stopping.clone(),
            store: Arc::clone(store),
            rebuilds: HashMap::new(),
            ingests: HashMap::new(),
            turns: Arc::new(Semaphore::new(SCHEDULED_REBUILDS_MAX)),
        }
    }

    /// Creates and updates the filters, and starts their jobs and ingests. A filter that is no
    /// longer declared only loses those. One whose declaration is unchanged goes on undisturbed.
    pub(crate) async fn apply(&mut self, filters: Vec<Declared>, set_retention: Duration) {
        self.store.set_log_retention(log_retention(set_retention, &filters));
        let names = filters.iter().map(|filter| (filter.name.clone(), filter.build.is_some()));
        self.store.set_declared(names.collect());
        let wanted: HashMap<_, _> = filters.iter().map(|filter| (&filter.name, filter)).collect();
        let is_outdated = |Declared { name, spec, build, .. }: &Declared| {
            wanted.get(name).is_none_or(|it| {
                it.spec != *spec || it.spec.layout != spec.layout || it.build != *build
            }) || lacks_build(&self.store, name)
        };
        retire(&mut self.rebuilds, is_outdated).await;
        let is_outdated = |Declared { name, ingest, .. }: &Declared| {
            wanted.get(name).is_none_or(|it| it.ingest != *ingest)
                || self.status.ingests.lock().get(name).is_some_and(|it| it.stopped.load(Relaxed))
        };
        retire(&mut self.ingests, is_outdated).await;

        let (store, declared) = (Arc::clone(&self.store), filters.clone());
        let stopping = self.stopping.clone();
        let unapplied = spawn_blocking(move || {
            for some in declared.chunks(CREATED_TOGETHER).take_while(|_| !stopping.is_cancelled()) {
                store.create_declared(
                    some.iter().map(|it| (&it.name[..], &it.spec, it.build.is_some())),
                );
            }
            let mut unapplied = Vec::new();
            for filter in declared.iter().take_while(|_| !stopping.is_cancelled()) {
                if let Err(problem) = declare(&store, &stopping, filter) {
                    unapplied.push((filter.name.clone(), problem));
                }
            }
            unapplied
        });
        let unapplied = unapplied.await.unwrap_or_else(|panic| {
            filters.iter().map(|filter| (filter.name.clone(), panic.to_string())).collect()
        });
        *self.status.unapplied_filters.lock() = unapplied;

        self.start_ingests(&filters);
        for declared in filters {
            let Some(build) = declared.build.clone() else { continue };
            self.rebuilds.entry(declared.name.clone()).or_insert_with(|| {
                if let Some(warning) = declared.warning() {
                    warn!("{warning}");
                }
                let stop = self.stopping.child_token();
                let job = RebuildJob {
                    store: Arc::clone(&self.store),
                    name: declared.name.clone(),
                    spec: declared.spec.clone(),
                    build,
                    retired: stop.clone(),
                };
                let handle = tokio::spawn(Arc::new(job).run(Arc::clone(&self.turns)));
                Task { declared, stop, handle }
            });
        }
    }

    /// Starts those that are not running.
    fn start_ingests(&mut self, filters: &[Declared]) {
        let (store, mut shown) = (&self.store, self.status.ingests.lock());
        let mut before = std::mem::take(&mut *shown);
        for declared @ Declared { name, ingest, .. } in filters {
            let Some(topic) = ingest else { continue };
            let progress = before.remove(name).unwrap_or_else(|| Arc::new(Progress::new()));
            shown.insert(name.clone(), Arc::clone(&progress));
            self.ingests.entry(name.clone()).or_insert_with(|| {
                progress.stopped.store(false, Relaxed);
                let (filter, stop) = (name.clone(), self.stopping.child_token());
                let topic =
                    topic.clone().with_group_for(name, store.deployment(), store.partition());
                let ingest =
                    Ingest { filter, topic, progress, until_end: false, stop: stop.clone() };
                let handle = tokio::spawn(keep_running(ingest, Arc::clone(store)));
                Task { declared: declared.clone(), stop, handle }
            });
        }
    }

    /// Waits for the ingests' last commits.
    pub(crate) async fn end_ingests(&mut self) {
        retire(&mut self.ingests, |_| true).await;
    }
}

/// Whether a filter has lost its build, to a drop or a clear, or is still to get its first.
fn lacks_build(store: &Store, name: &str) -> bool {
    let status = store.catalog().entry(name).map(|entry| store.rebuild_status(name, &entry));
    status.ok().is_none_or(|status| status.last_success.or(status.running).is_none())
}

/// Succeeds if the filter is as declared, or will be after its next rebuild.
fn declare(
    store: &Store,
    stopping: &CancellationToken,
    Declared { name, spec, build, .. }: &Declared,
) -> Result<(), String> {
    let mut outcome = store.declare(name, spec, build.is_some());
    // Kafka may be away for a while. A filter without a source has no job that would try again.
    while matches!(outcome, Err(Error::Kafka(_)))
        && !store.has_lost_log()
        && !stopping.is_cancelled()
    {
        std::thread::sleep(Duration::from_millis(250));
        outcome = store.declare(name, spec, build.is_some());
    }
    let problem = match outcome {
        Ok(None) if build.is_none() && awaits_build(store, name) => {
            "it waits for a first build, but has no source: give it one, or rebuild or clear it"
                .into()
        }
        Ok(None) => return Ok(()),
        Ok(Some(difference)) if difference.field == "seed" => {
            // The status page shows this to anyone, so it gives neither seed.
            "it has another seed than the declared one, and a seed never changes".into()
        }
        Ok(Some(_)) if build.is_some() => return Ok(()),
        Ok(Some(difference)) => {
            format!(
                "{difference}, which takes a rebuild: give it a source, or run `bloomgate rebuild`"
            )
        }
        Err(error) => error.to_string(),
    };
    error!(filter = name, problem, "a filter is not as the config file declares it");
    Err(problem)
}
