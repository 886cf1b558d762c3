//! The scheduled rebuilds of one filter, one after another.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::declared::Build;
use super::schedule::backoff;
use crate::filter::{Spec, show_duration, system_time};
use crate::model::Rows;
use crate::source::{self, Source, Summary};
use crate::store::{Declaration, Error, Loader, ROWS_PER_TURN, Stop, Store, YieldToLookups};

/// A job looks at the time at least this often. A long timer would miss a jump of the wall clock, a
/// suspended machine, or a filter that was created anew and needs its first build.
const SLEEP_LONGEST: Duration = Duration::from_secs(1);
/// How soon a rebuild whose source is silent notices that it is to stop.
const STOP_POLL: Duration = Duration::from_millis(100);
/// Batches that the reader may be ahead of the inserts.
const BATCHES_AHEAD: usize = 16;

pub(crate) struct RebuildJob {
    pub(crate) store: Arc<Store>,
    pub(crate) name: String,
    pub(crate) spec: Spec,
    pub(crate) build: Build,
    /// Cancelled when the declaration changes, or the server stops.
    pub(crate) retired: CancellationToken,
}

impl RebuildJob {
    pub(crate) async fn run(self: Arc<Self>, turns: Arc<Semaphore>) {
        let mut due = self.blocking(Self::first_due).await.flatten();
        let mut failures = 0;
        loop {
            self.store.plan_rebuild(&self.name, due);
            let turn = async {
                sleep_until(due, || failures == 0 && awaits_build(&self.store, &self.name)).await;
                turns.acquire().await
            };
            let Some(_turn) = self.retired.run_until_cancelled(turn).await else { break };
            self.store.plan_rebuild(&self.name, None);

            let began = SystemTime::now();
            let result = self.blocking(Self::rebuild).await;
            let ended = SystemTime::now();
            due = self.build.schedule.next(began, ended);
            // A cancelled run is not tried again, unless the filter has never been built and so
            // cannot answer.
            let is_cancelled =
                matches!(result, Some(Err(Error::RebuildStopped { stop: Stop::Cancelled, .. })));
            if matches!(result, Some(Ok(()))) || (is_cancelled && self.answers()) {
                failures = 0;
            } else if !self.retired.is_cancelled() {
                failures += 1;
                let retry = ended + backoff(failures);
                due = Some(due.map_or(retry, |turn| turn.min(retry)));
                let wait = show_duration(backoff(failures));
                info!(filter = self.name, failures, "the rebuild is tried again within {wait}");
            }
        }
        self.store.plan_rebuild(&self.name, None);
    }

    /// `None` after a panic.
    async fn blocking<T: Send + 'static>(self: &Arc<Self>, work: fn(&Self) -> T) -> Option<T> {
        let job = Arc::clone(self);
        spawn_blocking(move || work(&job)).await.ok()
    }

    fn answers(&self) -> bool {
        self.store.catalog().get(&self.name).is_ok()
    }

    /// When the first rebuild is due: at the next scheduled time after the last success. If several
    /// such times have passed, one rebuild makes up for them all.
    fn first_due(&self) -> Option<SystemTime> {
        let now = SystemTime::now();
        let is_as_declared = match self.store.declare(&self.name, &self.spec, true) {
            Ok(difference) => difference.is_none_or(|difference| difference.field == "seed"),
            Err(_) => false,
        };
        let entry = self.store.catalog().entry(&self.name).ok().filter(|entry| {
            is_as_declared && entry.source_fingerprint() == self.build.source.fingerprint()
        });
        match entry.and_then(|entry| self.store.rebuild_status(&self.name, &entry).last_success) {
            // A run that is dated in the future must not put off the next.
            Some(last) if last.began <= now => {
                self.build.schedule.next(last.began, last.began + last.duration)
            }
            _ => Some(now),
        }
    }

    fn rebuild(&self) -> Result<(), Error> {
        // The filter may have been dropped since it was declared, or may not have fitted in memory
        // then.
        if let Err(error) = self.store.declare(&self.name, &self.spec, true) {
            warn!(filter = self.name, %error, "a declared filter cannot be created");
            return Err(error);
        }
        let feed = |loader: &mut Loader<'_>| self.feed(loader);
        let declared = Declaration { spec: &self.spec, source: self.build.source.fingerprint() };
        self.store.rebuild(&self.name, &self.build.options, Some(declared), feed).map(drop)
    }

    /// The reader has a thread of its own, which may outlive the rebuild if a read never returns.
    fn feed(&self, loader: &mut Loader<'_>) -> Result<(), Error> {
        let (sender, batches) = mpsc::sync_channel(BATCHES_AHEAD);
        let stopped = loader.stopped().child_token();
        let _stop_reader = stopped.clone().drop_guard();
        let (name, source, cancel) =
            (self.name.clone(), self.build.source.clone(), stopped.clone());
        let yield_to_lookups = Arc::clone(&self.store.yield_to_lookups);
        let warnings = loader.warnings();
        let reader = move || {
            if let Err(error) = read(&name, &source, cancel, &yield_to_lookups, &warnings, &sender)
            {
                // The log gets the whole error. Any caller can see a failure in `info`, so that one
                // leaves out the values from the file.
                warn!(filter = name, error = error.to_string(), "a source could not be read");
                let _ = sender.send(Err(Error::Source(error.without_values())));
            }
        };
        thread::Builder::new()
            .name("bloomgate-source".into())
            .spawn(reader)
            .map_err(|error| Error::Source(format!("cannot start a thread: {error}")))?;

        let (began, mut newest) = (SystemTime::now(), None);
        while !stopped.is_cancelled() && !self.retired.is_cancelled() {
            match batches.recv_timeout(STOP_POLL) {
                Ok(batch) => match batch? {
                    Some(rows) => {
                        newest = newest.max(rows.event_millis.iter().copied().max());
                        loader.load(&rows)?;
                    }
                    None => return self.check_age(newest.and_then(system_time), began, loader),
                },
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::Source("the source's reader ended early".into()));
                }
            }
        }
        Err(Error::Source("the config file has changed, or the server is stopping".into()))
    }

    /// Refuses a source whose newest row is too old. An archive that no one writes any more passes
    /// the check on size, since each rebuild from it drops only a few more keys.
    fn check_age(
        &self,
        newest: Option<SystemTime>,
        began: SystemTime,
        loader: &Loader<'_>,
    ) -> Result<(), Error> {
        let Some(time) = newest else {
            let empty =
                |_| Err(Error::Source("the source is empty, and max_source_age is set".into()));
            return self.build.max_source_age.map_or(Ok(()), empty);
        };
        let age = began.duration_since(time).unwrap_or_default();
        let seconds = age.as_secs();
        let shown = show_duration(Duration::from_secs(
            seconds - if seconds > 60 { seconds % 60 } else { 0 },
        ));
        if let Some(most) = self.build.max_source_age.filter(|&most| age > most) {
            return Err(Error::Source(format!(
                "the source's newest row is {shown} old, and max_source_age is {}: has whatever writes it stopped?",
                show_duration(most),
            )));
        }
        if age > self.build.options.source_lag && loader.last_insert() > newest {
            const TRAILS: &str =
                "the source trails by more than its source_lag, so inserts may be lost";
            warn!(filter = self.name, age = shown, "{TRAILS}");
            loader.warnings().lock().push(format!("{TRAILS}: its newest row is {shown} old"));
        }
        Ok(())
    }
}

/// Sends the source's rows, and then `None` to say that those were all.
fn read(
    filter: &str,
    source: &Source,
    cancel: CancellationToken,
    yield_to_lookups: &YieldToLookups,
    warnings: &Mutex<Vec<String>>,
    batches: &SyncSender<Result<Option<Rows>, Error>>,
) -> Result<(), source::Error> {
    let mut reader = source.open(cancel)?.in_batches_of(ROWS_PER_TURN);
    reader.warn_of_pipes();
    loop {
        let rows = reader.next_rows();
        yield_to_lookups.give_way();
        for warning in reader.take_warnings() {
            warn!(filter, warning, "a source has a flaw");
            warnings.lock().push(warning);
        }
        let rows = rows?;
        let is_end = rows.is_none();
        if is_end {
            let Summary { files, paths_left_out, read, rejected, passed_over } = reader.summary();
            info!(
                filter,
                files, paths_left_out, read, rejected, passed_over, "a source has been read"
            );
        }
        if batches.send(Ok(rows)).is_err() || is_end {
            return Ok(());
        }
    }
}

pub(crate) fn awaits_build(store: &Store, name: &str) -> bool {
    store.catalog().writable(name).is_ok_and(|named| !named.filter.history.is_built())
}

/// Sleeps until `time`, or until `is_needed` says so. With no `time`, only the latter ends it.
async fn sleep_until(time: Option<SystemTime>, is_needed: impl Fn() -> bool) {
    while let Ok(left) =
        time.map_or(Ok(Duration::MAX), |time| time.duration_since(SystemTime::now()))
        && !is_needed()
    {
        tokio::time::sleep(left.clamp(Duration::from_millis(1), SLEEP_LONGEST)).await;
    }
}
