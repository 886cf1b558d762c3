//! Rebuilding a filter from a source while it serves.
//!
//! The order is what keeps keys: begin, from when inserts go to the old bits and the new; replay
//! the log for what the source trails by; read the source; check it; make the result durable; swap.

mod loader;
mod runs;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::{info, warn};

pub(crate) use loader::Loader;
pub(super) use runs::Runs;
pub(crate) use runs::Stop;

use super::local::kept_log::Span;
use super::operations::declare::filled_in;
use super::{Entry, Error, NamedFilter, Replica, Store};
use crate::filter::{
    self, Filter, HEADROOM_DEFAULT, LastRebuild, Replacement, SourceCheck, Spec, millis,
    show_duration,
};
use crate::limits::{CLOCK_SKEW_MAX, HEADROOM_MAX, SOURCE_LAG_MAX};
use crate::model::rebuild::RebuildOptions;
use runs::Run;

/// What the config file says of a filter.
#[derive(Clone, Copy)]
pub(crate) struct Declaration<'a> {
    pub(crate) spec: &'a Spec,
    /// The fingerprint of its source.
    pub(crate) source: u64,
}

/// What a rebuild did.
pub(crate) struct Rebuilt {
    pub(crate) entry: Entry,
    pub(crate) inserted: u64,
    pub(crate) skipped_expired: u64,
    pub(crate) replayed: u64,
}

/// Where the new bits are while they are filled.
enum Target<'a> {
    Beside(&'a Arc<NamedFilter>, Replacement<'a>),
    /// A damaged filter takes no inserts, so there are none to share.
    Alone(Box<Filter>),
}

impl Target<'_> {
    fn filter(&self) -> &Filter {
        match self {
            Self::Beside(_, replacement) => replacement.filter(),
            Self::Alone(filter) => filter,
        }
    }
}

impl RebuildOptions {
    pub(crate) fn check(&self) -> Result<(), filter::Error> {
        if self.source_lag > SOURCE_LAG_MAX {
            let [lag, most] = [self.source_lag, SOURCE_LAG_MAX].map(show_duration);
            return Err(filter::Error::invalid(
                "source_lag",
                format!("is {lag}; the limit is {most}"),
            ));
        }
        match self.headroom.filter(|headroom| !(0.0..=HEADROOM_MAX).contains(headroom)) {
            Some(headroom) => {
                let problem =
                    format!("is {headroom}; it must be from 0 to {HEADROOM_MAX} (0.2 is 20%)");
                Err(filter::Error::invalid("headroom", problem))
            }
            None => Ok(()),
        }
    }

    fn applied_to(&self, spec: &Spec) -> Spec {
        Spec {
            capacity: self.capacity.unwrap_or(spec.capacity),
            false_positive_rate: self.false_positive_rate.unwrap_or(spec.false_positive_rate),
            retention: self.retention.or(spec.retention),
            rotate_every: self.rotate_every.or(spec.rotate_every),
            ..spec.clone()
        }
    }
}

impl Store {
    /// Rebuilds a filter from the rows that `feed` gives, as `declared` or else under its own
    /// spec. `feed` must open its source only when it is called, and must succeed only if it gave
    /// all of it. Any failure leaves the filter as it was. Blocks.
    pub(crate) fn rebuild(
        &self,
        name: &str,
        options: &RebuildOptions,
        declared: Option<Declaration<'_>>,
        feed: impl FnOnce(&mut Loader<'_>) -> Result<(), Error>,
    ) -> Result<Rebuilt, Error> {
        options.check()?;
        let capacity = options.capacity.map(|capacity| self.partition.of_capacity(capacity));
        let options = &RebuildOptions { capacity, ..options.clone() };
        let source = declared.map(|declared| declared.source);
        let declared = declared.map(|declared| self.partition.of_spec(declared.spec));
        self.replica.as_ref().map(Replica::catch_up).transpose()?;
        let control = self.control.lock();
        let entry = self.catalog.entry(name)?;
        let version = entry.version();
        let run = self.rebuilds.start(name, self.now().wall)?;
        let _on_panic = FailOnPanic { runs: &self.rebuilds, name, run: &run };
        let begun = self.begin_rebuild(name, &entry, options, declared.as_ref());
        drop(control);

        let result = begun.and_then(|target| {
            info!(filter = name, scheduled = declared.is_some(), "a rebuild has begun");
            // A stop that broke the source's reading says more than what it did to that.
            let check = self
                .fill(name, &entry, &run, target.filter(), options, feed)
                .map_err(|error| run.check_live(name).err().unwrap_or(error))?;
            let (rows, duration) = (check.rows, millis(run.started.elapsed()));
            // A rebuild by hand must not call for the schedule to undo it.
            let source = source.unwrap_or_else(|| entry.source_fingerprint());
            target.filter().note_rebuilt(LastRebuild { began: run.began, duration, rows, source });
            // Each replica runs a scheduled rebuild by itself, but all must keep keys equally long.
            let window = |spec: Spec| (spec.retention, spec.rotate_every);
            let is_local = declared.is_some()
                && entry.spec().map(window) == Some(window(target.filter().spec()));
            let entry = match (self.replica.as_ref().filter(|_| !is_local), target) {
                (Some(replica), Target::Beside(_, new)) => {
                    let sent = replica.replace(self, name, version, &new);
                    sent.map_err(|error| run.check_live(name).err().unwrap_or(error))?;
                    entry.clone()
                }
                (_, target) => self.commit_rebuild(name, &entry, &run, target)?,
            };
            let (skipped_expired, replayed) = (check.expired, check.replayed);
            info!(filter = name, rows, skipped_expired, replayed, millis = duration, "rebuilt");
            Ok(Rebuilt { entry, inserted: rows, skipped_expired, replayed })
        });
        self.rebuilds.finish(name, &run, result.as_ref().err().map(Error::as_rebuild_failure));
        result
    }

    /// Sets the new bits' memory aside and has inserts go there too. The caller holds the control lock.
    fn begin_rebuild<'a>(
        &self,
        name: &str,
        entry: &'a Entry,
        options: &RebuildOptions,
        declared: Option<&Spec>,
    ) -> Result<Target<'a>, Error> {
        // Other replicas go on taking inserts, which bits that stand alone would miss.
        if self.replica.is_some() {
            self.catalog.writable(name)?;
        }
        let now = self.now();
        // This frees what the rebuild before has left.
        let live = entry.filter().inspect(|live| live.maintain(now));
        let keys = live.map_or(0, |live| live.keys_in_window(now));
        self.free_dropped();
        let Some(own) = &entry.spec() else {
            let reason = "its settings were lost too, so it cannot be rebuilt: restore it, or drop and create it";
            return Err(Error::Unavailable { name: name.into(), reason: reason.into() });
        };
        // The log holds hashes, and inserts under way are hashed already.
        let declared = declared.filter(|it| it.seed.is_none() || it.seed == own.seed);
        let wanted = declared.map_or_else(|| own.clone(), |declared| filled_in(declared, own));
        let spec = Spec { seed: own.seed, ..options.applied_to(&wanted) };
        let headroom = options.headroom.or(options.capacity.is_none().then_some(HEADROOM_DEFAULT));
        let sized = |factor: f64| {
            Filter::for_rebuild(&spec, (keys as f64 * factor).ceil() as u64, &self.budget, now)
        };
        let new = match headroom.map(|headroom| sized(1.0 + headroom)) {
            // A tight fit is better than bits that grow stale.
            Some(Err(filter::Error::OverBudget { .. })) => sized(1.0).inspect(|_| {
                warn!(filter = name, "the memory budget has no room for a rebuild's headroom");
            }),
            result => result.unwrap_or_else(|| sized(0.0)),
        }?;

        let Entry::Ready(named) = entry else {
            // When it took inserts is lost with the rest, so it may have at any time.
            [0, now.latest()].into_iter().for_each(|time| new.history.note_arrival(time));
            return Ok(Target::Alone(Box::new(new)));
        };
        let replacement = named.filter.begin_rebuild(new, now)?;
        // From here on, an insert is either in the log already or sets its bits in both.
        *named.rebuilds_begun.write() += 1;
        Ok(Target::Beside(named, replacement))
    }

    fn fill(
        &self,
        name: &str,
        entry: &Entry,
        run: &Run,
        new: &Filter,
        options: &RebuildOptions,
        feed: impl FnOnce(&mut Loader<'_>) -> Result<(), Error>,
    ) -> Result<SourceCheck, Error> {
        let (live, now) = (entry.filter(), self.now());
        let jumps = self.local.as_ref().map(|local| local.earlier_jumps).unwrap_or_default();
        let span = millis(options.source_lag + run.started.elapsed());
        let since = jumps.ago(span, now);
        let arrivals = live.unwrap_or(new).history.arrivals();
        let check = SourceCheck::new(live, new, run.began - millis(options.source_lag), now);
        let last_insert = live.and(arrivals.as_ref()).map(|arrivals| *arrivals.end());
        let mut loader = Loader {
            store: self,
            name,
            run,
            new,
            check,
            force: options.force,
            rows_checked: None,
            last_insert,
        };

        let recent = arrivals.filter(|it| *it.end() >= since && !options.source_lag.is_zero());
        if let Some(arrivals) = recent {
            let (id, jumped) = (entry.version().id, now.wall - span - since);
            // An insert from the future shows that the times do not follow the order of the log.
            let is_in_order = *arrivals.end() <= self.now().latest() + millis(CLOCK_SKEW_MAX);
            let first = if is_in_order { since.max(*arrivals.start()) } else { since };
            loader.replay(id, Span { since, first }, jumped, options.source_lag)?;
        }
        feed(&mut loader)?;
        loader.check_source()?;
        Ok(loader.check)
    }

    fn commit_rebuild(
        &self,
        name: &str,
        entry: &Entry,
        run: &Arc<Run>,
        target: Target<'_>,
    ) -> Result<Entry, Error> {
        let _control = self.control.lock();
        // Whatever else changes the filter stops the run first, under this lock.
        run.check_live(name)?;
        // The id stays, since a later rebuild may replay inserts from before this one.
        let version = entry.version().next();
        let entry = match target {
            // Only a record changes the epoch, and the other replicas know nothing of this.
            Target::Beside(named, replacement) if self.replica.is_some() => {
                replacement.commit(self.now())?;
                named.health.reset();
                named.forget_false_absents_if_rebuilt();
                self.replica.iter().for_each(|replica| replica.has_rebuilt.store(true, Relaxed));
                entry.clone()
            }
            Target::Beside(named, replacement) => {
                self.swap_in(name, named, replacement)?;
                entry.clone()
            }
            Target::Alone(filter) => {
                let saved = self.log_filter(name, version, &filter)?;
                let entry = Entry::Ready(NamedFilter::new(version, *filter, saved));
                self.catalog.replace(&name.into(), Some(entry.clone()));
                entry
            }
        };
        self.rebuilds.finish(name, run, None);
        Ok(entry)
    }

    /// Sets how long the log is kept for rebuilds to replay, from the next checkpoint on.
    pub(crate) fn set_log_retention(&self, retention: Duration) {
        if let Some(local) = &self.local {
            local.log_retention.store(millis(retention), Relaxed);
        }
    }
}

/// Keeps a panic in a source's reader from leaving the filter "being rebuilt" for ever.
struct FailOnPanic<'a> {
    runs: &'a Runs,
    name: &'a str,
    run: &'a Arc<Run>,
}

impl Drop for FailOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.runs.finish(self.name, self.run, Some("an internal error".into()));
        }
    }
}
