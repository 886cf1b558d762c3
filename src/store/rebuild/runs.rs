//! Which filters are being rebuilt, and how their last rebuilds went.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::filter::{LastRebuild, Millis, system_time};
use crate::model::{RebuildFailure, RebuildRun, RebuildStatus};
use crate::store::{Entry, Error, Stop, Store};

/// The part of a running rebuild that other threads can see and stop.
pub(super) struct Run {
    pub(super) name: String,
    pub(super) began: Millis,
    pub(super) started: Instant,
    /// The rows loaded so far, for the status: `Relaxed`.
    pub(super) rows: AtomicU64,
    /// Wakes whoever waits for the source. It is cancelled after `stop` is set.
    pub(super) stopped: CancellationToken,
    /// What the reader of a scheduled rebuild has had to say so far.
    pub(super) warnings: Arc<Mutex<Vec<String>>>,
    stop: OnceLock<Stop>,
}

impl Run {
    /// Fails once the rebuild has been ended from outside.
    pub(super) fn check_live(&self) -> Result<(), Error> {
        if !self.stopped.is_cancelled() {
            return Ok(());
        }
        let stopped = |&stop| Error::RebuildStopped { name: self.name.clone(), stop };
        Err(self.stop.get().map_or(Error::Closed, stopped))
    }
}

#[derive(Default)]
struct State {
    running: Option<Arc<Run>>,
    /// The failures, the warnings and the schedule. [`Store::rebuild_status`] fills in the rest.
    status: RebuildStatus,
}

impl State {
    fn fail(&mut self, name: &str, reason: String) {
        warn!(filter = name, reason, "a rebuild failed; the filter keeps its old bits");
        self.running = None;
        self.status.last_failure = Some(RebuildFailure { time: SystemTime::now(), reason });
        self.status.failures += 1;
    }
}

/// The state of rebuilds, by name, for the filters that have had one or have a schedule.
#[derive(Default)]
pub(in crate::store) struct Runs {
    states: Mutex<HashMap<String, State>>,
    /// The parent of every run's token.
    closing: CancellationToken,
}

impl Runs {
    pub(super) fn start(&self, name: &str, began: Millis) -> Result<Arc<Run>, Error> {
        let mut states = self.states.lock();
        let state = states.entry(name.into()).or_default();
        if state.running.is_some() {
            return Err(Error::Rebuilding(name.into()));
        }
        let run = Run {
            name: name.into(),
            began,
            started: Instant::now(),
            rows: 0.into(),
            stopped: self.closing.child_token(),
            warnings: Arc::default(),
            stop: OnceLock::new(),
        };
        Ok(Arc::clone(state.running.insert(Arc::new(run))))
    }

    /// Records how a run ended, unless a stop has already done so.
    pub(super) fn finish(&self, run: &Arc<Run>, failure: Option<String>) {
        let mut states = self.states.lock();
        let is_own =
            |state: &&mut State| state.running.as_ref().is_some_and(|it| Arc::ptr_eq(it, run));
        let Some(state) = states.get_mut(&run.name).filter(is_own) else { return };
        // After a failure the old bits still answer, so their warnings still matter.
        let warnings = std::mem::take(&mut *run.warnings.lock());
        if failure.is_none() || state.status.warnings.is_empty() {
            state.status.warnings = warnings;
        }
        match failure {
            Some(reason) => state.fail(&run.name, reason),
            None => (state.running, state.status.last_failure) = (None, None),
        }
    }

    pub(in crate::store) fn is_running(&self, name: &str) -> bool {
        self.states.lock().get(name).is_some_and(|state| state.running.is_some())
    }

    /// Forgets a dropped filter's past. Its schedule belongs to the config file, and stays.
    pub(in crate::store) fn forget(&self, name: &str) {
        let mut states = self.states.lock();
        if let Some(next_run @ Some(_)) = states.remove(name).map(|state| state.status.next_run) {
            let status = RebuildStatus { next_run, ..RebuildStatus::default() };
            states.insert(name.into(), State { running: None, status });
        }
    }

    /// Stops every rebuild, present and to come.
    pub(in crate::store) fn close(&self) {
        self.closing.cancel();
    }
}

impl Store {
    /// Ends a filter's rebuild, and returns whether it had one. The caller holds the control lock,
    /// so the rebuild is not in the middle of its install.
    pub(in crate::store) fn stop_rebuild(&self, name: &str, stop: Stop) -> bool {
        debug_assert!(self.control.is_locked());
        let mut states = self.rebuilds.states.lock();
        let Some(state) = states.get_mut(name) else { return false };
        let Some(run) = state.running.take() else { return false };
        state.fail(name, stop.to_string());
        drop(states);
        run.stop.get_or_init(|| stop);
        run.stopped.cancel();
        if let Ok(Entry::Ready(named)) = self.catalog.entry(name) {
            named.filter.end_replacement();
        }
        true
    }

    /// Notes when a schedule next calls for a rebuild.
    pub(crate) fn plan_rebuild(&self, name: &str, next_run: Option<SystemTime>) {
        self.rebuilds.states.lock().entry(name.into()).or_default().status.next_run = next_run;
    }

    pub(crate) fn rebuild_status(&self, name: &str, entry: &Entry) -> RebuildStatus {
        let time = |moment| system_time(moment).unwrap_or(UNIX_EPOCH);
        let last = entry.filter().and_then(|filter| filter.history.last_rebuild());
        let last_success = last.map(|LastRebuild { began, duration, rows, .. }| RebuildRun {
            began: time(began),
            duration: Duration::from_millis(duration.unsigned_abs()),
            rows,
        });
        let (states, unknown) = (self.rebuilds.states.lock(), State::default());
        let State { running, status } = states.get(name).unwrap_or(&unknown);
        let running = running.as_ref().map(|run| RebuildRun {
            began: time(run.began),
            duration: run.started.elapsed(),
            rows: run.rows.load(Relaxed),
        });
        RebuildStatus { running, last_success, ..status.clone() }
    }
}
