//! Keeping the store in line with the filters that the config file declares.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tracing::{error, warn};

use super::ingest::Ingests;
use super::rebuild::{RebuildJob, awaits_build};
use super::schedule::Schedule;
use crate::filter::Spec;
use crate::limits::SCHEDULED_REBUILDS_MAX;
use crate::model::rebuild::RebuildOptions;
use crate::server::App;
use crate::source::{Source, Topic};
use crate::store::{Error, Store};

/// A filter in the config file.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Declared {
    pub(crate) name: String,
    pub(crate) spec: Spec,
    pub(crate) build: Option<Build>,
    pub(crate) ingest: Option<Topic>,
}

/// Where its keys come from. Nothing else makes the server read a path or a URL.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Build {
    pub(crate) source: Source,
    pub(crate) schedule: Schedule,
    pub(crate) options: RebuildOptions,
    /// How old the source's newest row may be.
    pub(crate) max_source_age: Option<Duration>,
}

impl Declared {
    /// What is allowed, but seldom meant.
    pub(crate) fn warning(&self) -> Option<String> {
        let is_undated = self.build.as_ref().is_some_and(|build| !build.source.has_times());
        (is_undated && self.spec.retention.is_some()).then(|| {
            let name = &self.name;
            format!("{name} has a retention but its source has no time_column, so each rebuild renews every row")
        })
    }
}

/// How long the log must be kept: as set, or for the source that trails furthest.
pub(crate) fn log_retention(set: Duration, filters: &[Declared]) -> Duration {
    let builds = filters.iter().filter_map(|filter| filter.build.as_ref());
    builds.map(|build| build.options.source_lag).fold(set, Duration::max)
}

/// The task of one filter that has a source.
struct Running {
    declared: Declared,
    retire: CancellationToken,
    task: JoinHandle<()>,
}

pub(crate) struct Reconciler {
    app: Arc<App>,
    store: Arc<Store>,
    jobs: HashMap<String, Running>,
    turns: Arc<Semaphore>,
    ingests: Ingests,
}

impl Reconciler {
    pub(crate) fn new(app: &Arc<App>, store: &Arc<Store>) -> Self {
        let turns = Arc::new(Semaphore::new(SCHEDULED_REBUILDS_MAX));
        Self {
            app: Arc::clone(app),
            store: Arc::clone(store),
            jobs: HashMap::new(),
            turns,
            ingests: Ingests::default(),
        }
    }

    /// Creates and updates the filters, and starts their jobs and ingests. A filter that is no
    /// longer declared only loses those. One whose declaration is unchanged goes on undisturbed.
    pub(crate) async fn apply(&mut self, filters: Vec<Declared>, set_retention: Duration) {
        self.store.set_log_retention(log_retention(set_retention, &filters));
        let sourced = filters.iter().filter(|filter| filter.build.is_some());
        self.store.set_sourced(sourced.map(|filter| filter.name.clone()).collect());
        let wanted: HashMap<_, _> = filters.iter().map(|filter| (&filter.name, filter)).collect();
        let outdated = |name: &String, job: &mut Running| {
            let Declared { spec, build, .. } = &job.declared;
            wanted.get(name).is_none_or(|it| it.spec != *spec || it.build != *build)
                || is_neglected(&self.store, name)
        };
        let retired: Vec<_> = self.jobs.extract_if(outdated).collect();
        retired.iter().for_each(|(_, job)| job.retire.cancel());
        for (_, job) in retired {
            let _ = job.task.await;
        }

        self.ingests.retire(&filters).await;

        let (store, declared) = (Arc::clone(&self.store), filters.clone());
        let stopping = self.app.service.stopping.clone();
        let unapplied = spawn_blocking(move || {
            let reached = declared.iter().take_while(|_| !stopping.is_cancelled());
            let failure = |filter: &Declared| {
                Some((filter.name.clone(), declare(&store, &stopping, filter).err()?))
            };
            reached.filter_map(failure).collect()
        });
        let unapplied = unapplied.await.unwrap_or_else(|panic| {
            filters.iter().map(|filter| (filter.name.clone(), panic.to_string())).collect()
        });
        *self.app.config.unapplied_filters.lock() = unapplied;

        self.ingests.start(&self.app, &self.store, &filters);
        for declared in filters {
            let Some(build) = declared.build.clone() else { continue };
            self.jobs.entry(declared.name.clone()).or_insert_with(|| {
                declared.warning().inspect(|warning| warn!("{warning}"));
                let retire = self.app.service.stopping.child_token();
                let job = RebuildJob {
                    store: Arc::clone(&self.store),
                    name: declared.name.clone(),
                    spec: declared.spec.clone(),
                    build,
                    retired: retire.clone(),
                };
                let task = tokio::spawn(Arc::new(job).run(Arc::clone(&self.turns)));
                Running { declared, retire, task }
            });
        }
    }

    /// Waits for the ingests' last commits.
    pub(crate) async fn end_ingests(&mut self) {
        self.ingests.retire(&[]).await;
    }
}

/// Whether a filter has lost its build, to a drop or a clear, or is still to get its first.
fn is_neglected(store: &Store, name: &str) -> bool {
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
    // Nothing else would try again for a filter that has no source.
    while matches!(outcome, Err(Error::Kafka(_)))
        && store.replica_status().is_some_and(|status| !status.is_broken)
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
