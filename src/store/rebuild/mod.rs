//! Rebuilding a filter from a source while it serves.
//!
//! No key is lost because of the order: begin, after which inserts go to the old bits and the new;
//! replay the log for the time by which the source lags; read the source; check it; install.

mod loader;
mod runs;

use std::sync::Arc;

use tracing::{info, warn};

pub(crate) use loader::Loader;
pub(super) use runs::Runs;

use super::apply::NewBits;
use super::log::Span;
use super::operations::declare::filled_in;
use super::record::POSITION_MAX;
use super::{Entry, Error, Store};
use crate::filter::format::version_for;
use crate::filter::{
    self, Filter, HEADROOM_DEFAULT, Inherited, LastRebuild, SourceCheck, Spec, millis,
    show_duration,
};
use crate::limits::{CLOCK_SKEW_MAX, HEADROOM_MAX, SOURCE_LAG_MAX};
use crate::model::RebuildOptions;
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
    pub(crate) skipped_removed: u64,
    pub(crate) revived: u64,
    pub(crate) replayed: u64,
}

impl RebuildOptions {
    pub(crate) fn check(&self) -> Result<(), filter::Error> {
        if self.source_lag > SOURCE_LAG_MAX {
            let [lag, most] = [self.source_lag, SOURCE_LAG_MAX].map(show_duration);
            let problem = format!("is {lag}; the limit is {most}");
            return Err(filter::Error::invalid("source_lag", problem));
        }
        if let Some(headroom) = self.headroom.filter(|it| !(0.0..=HEADROOM_MAX).contains(it)) {
            let problem =
                format!("is {headroom}; it must be from 0 to {HEADROOM_MAX} (0.2 is 20%)");
            return Err(filter::Error::invalid("headroom", problem));
        }
        Ok(())
    }

    fn applied_to(&self, spec: &Spec) -> Result<Spec, filter::Error> {
        let changed = Spec {
            capacity: self.capacity.unwrap_or(spec.capacity),
            false_positive_rate: self.false_positive_rate.unwrap_or(spec.false_positive_rate),
            retention: self.retention.or(spec.retention),
            rotate_every: self.rotate_every,
            layout: self.layout.or(spec.layout),
            ..spec.clone()
        };
        changed.with_period_of(spec)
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
        self.catch_up_blocking()?;
        let control = self.control.lock();
        let entry = self.catalog.entry(name)?;
        let version = entry.version();
        let run = self.rebuilds.start(name, self.now().wall)?;
        let _on_panic = FailOnPanic { runs: &self.rebuilds, run: &run };
        let begun = self.begin_rebuild(name, &entry, options, declared.as_ref());
        let undated =
            (!options.source_lag.is_zero()).then(|| run.began - millis(options.source_lag));
        let dropped_layers =
            entry.filter().and_then(Filter::redis_data).filter(|_| options.drop_layers);
        let inherited = Inherited::new(entry.filter(), options.drop_removals, undated);
        drop(control);

        let result = begun.and_then(|bits| {
            info!(filter = name, scheduled = declared.is_some(), "a rebuild has begun");
            // A stop also breaks the work under way, and is then the better reason to give.
            let blame_stop = |error| run.check_live().err().unwrap_or(error);
            let check = self
                .fill(&entry, &run, bits.filter(), inherited, options, feed)
                .map_err(blame_stop)?;
            dropped_layers.iter().for_each(|old| bits.filter().drop_layers_in(old));
            let (rows, duration) =
                (check.rows - check.skipped_removed, millis(run.started.elapsed()));
            // A manual rebuild keeps the fingerprint, or the schedule would see a new source.
            let source = source.unwrap_or_else(|| entry.source_fingerprint());
            let last = LastRebuild { began: run.began, duration, rows, source };
            bits.filter().history.set_last_rebuild(Some(last));
            // Each replica runs a scheduled rebuild by itself. One that changes the window or the
            // layout goes through the log all the same, since all replicas must keep keys equally
            // long, and be able to read each other's snapshots.
            let window = |spec: Spec| (spec.retention, spec.rotate_every, spec.layout);
            let is_private = declared.is_some()
                && entry.spec().map(window) == Some(window(bits.filter().spec()));
            let entry = if self.shares_log() && !is_private {
                self.submit_bits(name, version, bits).map_err(blame_stop)?
            } else {
                let _control = self.control.lock();
                // Whatever else changes the filter stops the run first, under this lock.
                run.check_live()?;
                // The id stays, since a later rebuild may replay inserts from before this one. In a
                // shared log only a record may change the epoch, and this rebuild has none.
                let version =
                    if self.shares_log() { entry.version() } else { entry.version().next() };
                let entry = self.install(name, version, bits)?;
                self.rebuilds.finish(&run, None);
                entry
            };
            let (skipped_expired, replayed) = (check.expired, check.replayed);
            info!(filter = name, rows, skipped_expired, replayed, millis = duration, "rebuilt");
            let (skipped_removed, revived) = (check.skipped_removed, check.revived);
            if revived > 0 {
                warn!(
                    filter = name,
                    rows = revived,
                    "rows without a time were of removed keys or forgotten scopes, and are back"
                );
            }
            Ok(Rebuilt {
                entry,
                inserted: rows,
                skipped_expired,
                skipped_removed,
                revived,
                replayed,
            })
        });
        self.rebuilds.finish(&run, result.as_ref().err().map(Error::as_rebuild_failure));
        result
    }

    /// Sets the new bits' memory aside and has inserts go there too. The caller holds the control lock.
    fn begin_rebuild<'a>(
        &self,
        name: &str,
        entry: &'a Entry,
        options: &RebuildOptions,
        declared: Option<&Spec>,
    ) -> Result<NewBits<'a>, Error> {
        // The other replicas go on taking inserts, which a repair of this one's copy would miss.
        if self.shares_log() {
            self.catalog.writable(name)?;
        }
        if options.drop_removals && self.may_bring_keys_back() {
            let problem = "its removals must stay while the keys that a start has expired may come \
                back. If the clock is right, delete the folders under expired/ in the data folder";
            return Err(Error::RebuildRefused { name: name.into(), problem: problem.into() });
        }
        if options.drop_removals
            && !options.drop_layers
            && entry.filter().is_some_and(|it| it.has_layers() && it.has_removed_keys())
        {
            let problem = "its layers from Redis would bring removed keys back. Keep the removals, or \
                   drop the layers too with --drop-layers";
            return Err(Error::RebuildRefused { name: name.into(), problem: problem.into() });
        }
        let now = self.now();
        // Maintenance frees the old bits that the previous rebuild has left.
        let mut keys = 0;
        if let Some(live) = entry.filter() {
            live.maintain_with(now, &|| {});
            keys = live.keys_in_window(now);
        }
        self.free_dropped();
        let own = &entry.spec().ok_or_else(|| Error::spec_lost(name, "rebuilt"))?;
        // The seed cannot change: the log holds hashes, and inserts under way are hashed already.
        let declared = declared.filter(|it| it.seed.is_none() || it.seed == own.seed);
        let wanted =
            declared.map_or_else(|| Ok(own.clone()), |declared| filled_in(declared, own))?;
        let spec = Spec { seed: own.seed, ..options.applied_to(&wanted)? };
        // Now, and not only once the whole source has been read.
        self.replica().map_or(Ok(()), |replica| replica.check_all_read(version_for([&spec])))?;
        let headroom = options.headroom.or(options.capacity.is_none().then_some(HEADROOM_DEFAULT));
        let sized = |factor: f64| {
            Filter::for_rebuild(&spec, (keys as f64 * factor).ceil() as u64, &self.budget, now)
        };
        let new = match sized(headroom.map_or(0.0, |headroom| 1.0 + headroom)) {
            // A rebuild without headroom is better than none.
            Err(filter::Error::OverBudget { .. }) if headroom.is_some() => {
                let new = sized(1.0)?;
                warn!(filter = name, "the memory budget has no room for a rebuild's headroom");
                new
            }
            result => result?,
        };

        let Entry::Ready(named) = entry else {
            // The times of this filter's inserts were lost with its bits. Assume that they span all
            // time, so that the log is replayed for the whole of the source's lag.
            [0, now.latest()].into_iter().for_each(|time| new.history.note_arrival(time));
            warn!(
                filter = name,
                "any removals and layers were lost with the filter's bits: repeat them"
            );
            return Ok(NewBits::Repair(Box::new(new)));
        };
        let replacement = named.filter.begin_rebuild(new, options.drop_removals, now)?;
        // From here on, an insert is either queued in the log already or sets its bits in both.
        drop(named.order.blocking_write());
        Ok(NewBits::Beside(named, replacement))
    }

    fn fill(
        &self,
        entry: &Entry,
        run: &Run,
        new: &Filter,
        inherited: Inherited,
        options: &RebuildOptions,
        feed: impl FnOnce(&mut Loader<'_>) -> Result<(), Error>,
    ) -> Result<SourceCheck, Error> {
        let (live, now) = (entry.filter(), self.now());
        let span = millis(options.source_lag + run.started.elapsed());
        let since = self.log_time_ago(span, now);
        let arrivals = live.unwrap_or(new).history.arrivals();
        let check = SourceCheck::new(live, new, run.began - millis(options.source_lag), now);
        let last_insert = live.and(arrivals.as_ref()).map(|arrivals| *arrivals.end());
        let order = entry.named().map(|named| &*named.order);
        let mut loader = Loader {
            store: self,
            run,
            options,
            new,
            order,
            inherited,
            check,
            rows_checked: None,
            last_insert,
        };

        let recent = arrivals.filter(|it| *it.end() >= since && !options.source_lag.is_zero());
        if let Some(arrivals) = recent {
            let (id, jumped) = (entry.version().id, now.wall - span - since);
            // The log has none of the filter's keys before its first arrival, except cleared ones.
            // But an insert dated in the future shows that arrivals do not follow the log's order.
            let is_in_order = *arrivals.end() <= self.now().latest() + millis(CLOCK_SKEW_MAX);
            let first = if is_in_order { since.max(*arrivals.start()) } else { since };
            loader.replay(Span { id, first, until: POSITION_MAX }, jumped)?;
        }
        feed(&mut loader)?;
        loader.check_source()?;
        loader.inherited.finish(new, self.now());
        Ok(loader.check)
    }
}

/// Keeps a panic in a source's reader from leaving the filter "being rebuilt" for ever.
struct FailOnPanic<'a> {
    runs: &'a Runs,
    run: &'a Arc<Run>,
}

impl Drop for FailOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.runs.finish(self.run, Some("an internal error".into()));
        }
    }
}
