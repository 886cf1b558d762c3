//! Keys that a start has expired, kept aside in case its clock is wrong.
//!
//! A clock that is ahead looks just like a long stop. So the files that hold such keys get second
//! names in a folder under `expired/`, which can be read like the data folder as it was. If the
//! clock is then set back, those of their keys that are in the window again join the live filters.

use std::mem::take;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::log_scan::LogScan;
use super::{Recovered, load, plans, replay_inserts};
use crate::filter::{self, MILLIS_MAX, MemoryBudget, Millis, Now, show_duration};
use crate::store::apply::NewBits;
use crate::store::local::LocalBackend;
use crate::store::local::folder::{
    Folder, LOG, MANIFEST, RESERVE, SNAPSHOTS, SnapshotName, log_path,
};
use crate::store::local::manifest::RecoveryPlan;
use crate::store::record::FilterId;
use crate::store::{Error, JUMP_MIN, Stop, Store};

const EXPIRED: &str = "expired";
const WHOLE: &str = "-whole";
/// The wait after a failure to bring keys back. Each try reads all of the folder's log.
const RETRY_EVERY: Duration = Duration::from_secs(60);

/// What a store remembers between two reviews of `expired/`.
#[derive(Default)]
pub(in crate::store) struct Review {
    /// Whether this start has made a folder there.
    pub(super) has_set_aside: bool,
    /// The wall clock at the last review, or before the first, when the data folder was last written.
    clock_reached: Millis,
    retry_at: Option<Instant>,
    /// Set if the files could not be set aside: until when checkpoints must spare them, and why.
    unkept: Option<(Instant, String)>,
}

/// What a folder still holds after its keys were brought back, least first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Remainder {
    Nothing,
    PartOfWindow,
    WholeWindow,
    OfUnavailableFilter,
}

/// One start's folder under `expired/`. These fields are kept in its name.
#[derive(Clone, Copy)]
struct SetAside {
    /// When it was made, by the clock that may be wrong.
    made: Millis,
    kept_for: Millis,
    /// Some filter was left with no keys at all.
    is_whole_window: bool,
}

impl SetAside {
    fn path(self) -> String {
        let whole = if self.is_whole_window { WHOLE } else { "" };
        format!("{EXPIRED}/{}-{}{whole}", self.made, self.kept_for)
    }

    fn parse(name: &str) -> Option<Self> {
        let (made, kept_for) = name.strip_suffix(WHOLE).unwrap_or(name).split_once('-')?;
        let time = |text: &str| text.parse().ok().filter(|time| (0..=MILLIS_MAX).contains(time));
        let is_whole_window = name.ends_with(WHOLE);
        let aside = Self { made: time(made)?, kept_for: time(kept_for)?, is_whole_window };
        (aside.path() == format!("{EXPIRED}/{name}")).then_some(aside)
    }

    fn folder(self, data: &Folder) -> Folder {
        Folder { disk: Arc::clone(&data.disk), root: data.path(&self.path()) }
    }

    /// Links the files into this folder. A snapshot here says that all its filter's files are here,
    /// so snapshots are linked last and removed first.
    fn link(self, data: &Folder, snapshots: &[SnapshotName]) -> Result<(), Error> {
        let folder = self.folder(data);
        for path in [EXPIRED, &self.path()] {
            data.attempt("create", path, |path| data.disk.create_folder(path))?;
        }
        folder.prepare()?;
        let link = |path: &str| {
            data.attempt("keep", path, |from| data.disk.link(from, &folder.path(path)))
        };
        data.log_files()?.into_iter().try_for_each(|start| link(&log_path(start)))?;
        if data.open(MANIFEST)?.is_some() {
            link(MANIFEST)?;
        }
        folder.sync(LOG).and(folder.sync("")).and(data.sync(""))?;
        snapshots.iter().try_for_each(|name| link(&name.path()))?;
        folder.sync(SNAPSHOTS)
    }

    /// A crash may undo this, and the keys are then merged once more.
    fn renamed(self, data: &Folder, made: Millis, is_whole_window: bool) -> Result<Self, Error> {
        let new = Self { made, is_whole_window, ..self };
        let to = data.path(&new.path());
        data.attempt("rename", &self.path(), |from| data.disk.rename(from, &to)).map(|()| new)
    }

    fn whole_window_expired(self, data: &Folder, filter: &str) -> String {
        format!(
            "a start has expired the whole window of a filter such as {filter}. If the server was \
             not down for that long, its clock is wrong and it answers \"absent\" for keys that it \
             should have. Correct the clock within {} of that start, and they come back from {}",
            whole_seconds(self.kept_for),
            data.path(&self.path()).display(),
        )
    }

    fn remove(self, data: &Folder) -> Result<(), Error> {
        let folder = self.folder(data);
        let snapshots = folder.snapshots()?;
        snapshots.iter().try_for_each(|name| folder.remove(&name.path()))?;
        if !snapshots.is_empty() {
            folder.sync(SNAPSHOTS)?;
        }
        data.attempt("remove", &self.path(), |path| data.disk.remove_folder(path))
    }
}

fn all(data: &Folder) -> Result<Vec<SetAside>, Error> {
    Ok(data.list(EXPIRED)?.iter().filter_map(|name| SetAside::parse(name)).collect())
}

/// Keeps the files of filters that have lost keys in what seems a long stop since `stopped`.
pub(super) fn set_aside(data: &Folder, filters: &[Recovered], stopped: Millis, now: Now) -> Review {
    let mut review = Review { clock_reached: stopped, ..Review::default() };
    let losses = filters.iter().filter_map(|Recovered { plan, filter, .. }| {
        Some((plan.snapshot(), filter.as_ref().ok()?.loss_since(stopped, now)?))
    });
    let (snapshots, losses): (Vec<_>, Vec<_>) = losses.unzip();
    let Some(kept_for) = losses.iter().map(|loss| loss.kept_for).max() else { return review };
    let is_whole_window = losses.iter().any(|loss| loss.is_total);
    let stop = whole_seconds(now.wall - stopped);
    warn!(filters = snapshots.len(), "keys have expired during what seems a stop of {stop}");

    let aside = SetAside { made: now.wall, kept_for, is_whole_window };
    let link = || {
        let linked = aside.link(data, &snapshots);
        if linked.is_err() {
            let _ = aside.remove(data);
        }
        linked
    };
    let linked = data.with_room(link).or_else(|error| match error {
        Error::Disk { full: true, .. } => data.remove(RESERVE).and_then(|()| link()),
        error => Err(error),
    });
    review.has_set_aside = linked.is_ok();
    review.unkept = linked.err().map(|error| {
        let reason = format!(
            "keys have expired during what seems a stop of {stop}, and their files cannot be kept: \
             {error}. If the clock is wrong, stop the server now, correct the clock and start it again"
        );
        (Instant::now() + Duration::from_millis(kept_for.unsigned_abs()), reason)
    });
    review
}

fn whole_seconds(span: Millis) -> String {
    show_duration(Duration::from_secs(span.max(0).unsigned_abs().div_ceil(1000)))
}

impl Store {
    /// Brings back what was set aside if the clock has gone back since, and removes what has been
    /// kept for long enough. Blocks.
    pub(in crate::store::local) fn review_expired(
        &self,
        local: &LocalBackend,
    ) -> Result<(), Error> {
        let (data, now, mut review) = (&local.folder, self.now(), local.expired.lock());
        if review.retry_at.is_some_and(|time| Instant::now() < time) {
            return Ok(());
        }
        review.retry_at = Some(Instant::now() + RETRY_EVERY);
        review.unkept.take_if(|(until, _)| *until <= Instant::now());
        let mut doubt = review.unkept.as_ref().map(|(_, reason)| reason.clone());
        let (has_gone_back, mut is_done) = (now.wall + JUMP_MIN < review.clock_reached, true);
        for (nth, mut aside) in (0..).zip(all(data)?) {
            if has_gone_back || now.wall < aside.made {
                let rest = match self.bring_back(&aside.folder(data)) {
                    Ok(rest) => rest,
                    Err(cause) => {
                        let message = format!(
                            "the clock has been set back, and the keys that it expired cannot be \
                             loaded again: {cause}. Mend that, or give them up by removing {}",
                            data.path(&aside.path()).display()
                        );
                        self.doubt_clock(message.clone());
                        return Err(Error::Disk { full: false, message });
                    }
                };
                match rest {
                    Remainder::Nothing => aside.remove(data)?,
                    Remainder::OfUnavailableFilter => is_done = false,
                    // The clock may still be wrong. Each folder needs a name of its own.
                    Remainder::PartOfWindow | Remainder::WholeWindow => {
                        let made = aside.made.min(now.wall - nth);
                        aside = aside.renamed(data, made, rest == Remainder::WholeWindow)?;
                    }
                }
                if matches!(rest, Remainder::Nothing | Remainder::OfUnavailableFilter) {
                    continue;
                }
            }
            let is_over = aside.made + aside.kept_for <= now.earliest();
            match aside.folder(data).snapshots()?.first().filter(|_| !is_over) {
                Some(first) if aside.is_whole_window => {
                    doubt = Some(aside.whole_window_expired(data, &first.filter));
                }
                Some(_) => {}
                None => aside.remove(data)?,
            }
        }
        let until = all(data)?.into_iter().map(|aside| aside.made + aside.kept_for).max();
        *local.set_aside_until.lock() = until;
        if is_done {
            (review.clock_reached, review.retry_at) = (now.wall, None);
        }
        match doubt {
            Some(reason) => self.doubt_clock(reason),
            None => *self.clock_doubt.lock() = None,
        }
        Ok(())
    }

    /// Each filter that is set aside is loaded, and merged into the live one.
    fn bring_back(&self, folder: &Folder) -> Result<Remainder, Error> {
        let mut scan = LogScan::of(folder)?;
        let (mut rest, mut batch, mut batch_bytes) = (Remainder::Nothing, Vec::new(), 0);
        for mut plan in plans::resolve(folder, &scan) {
            let Ok(entry) = self.catalog.entry(&plan.name) else { continue };
            if entry.version().id != plan.version.id || !scan.snapshots.contains(&plan.snapshot()) {
                continue;
            }
            let Some(live) = entry.filter() else {
                rest = Remainder::OfUnavailableFilter;
                continue;
            };
            // A rebuild that changed the period has replaced these keys.
            if plan.spec.as_ref().and_then(|spec| spec.rotate_every) != live.spec().rotate_every {
                continue;
            }
            // A window reserves twice the memory that its keys take.
            let (needed, limit) = (live.reserved_bytes() / 2, self.budget.limit_bytes());
            let free = || limit.saturating_sub(self.budget.used_bytes());
            if batch_bytes + needed > free() {
                rest = rest.max(self.merge_back(folder, &mut scan, take(&mut batch))?);
                batch_bytes = 0;
            }
            if needed > free() {
                return Err(filter::Error::OverBudget { needed, free: free(), limit }.into());
            }
            plan.spec = entry.spec();
            batch.push(plan);
            batch_bytes += needed;
        }
        Ok(rest.max(self.merge_back(folder, &mut scan, batch)?))
    }

    /// The caller has seen that these filters fit in the budget together.
    fn merge_back(
        &self,
        folder: &Folder,
        scan: &mut LogScan,
        plans: Vec<RecoveryPlan>,
    ) -> Result<Remainder, Error> {
        let then = self.now().before_jump(scan.jumped_forward());
        let mut filters = Vec::new();
        for plan in plans {
            // The real budget would also reserve memory for rotations, which these copies never do.
            let filter = load(folder, scan, &plan, &MemoryBudget::unlimited(), then)?;
            filters.push(Recovered { plan, filter, changed: false });
        }
        replay_inserts(folder, scan, &mut filters, then)?;

        let mut rest = Remainder::Nothing;
        for Recovered { plan, filter, .. } in filters {
            let name = &*plan.name;
            let old = filter.map_err(|reason| Error::Unavailable { name: name.into(), reason })?;
            let _control = self.control.lock();
            // A clear, a restore or a drop since the loading has removed this snapshot.
            if folder.open(&plan.snapshot().path())?.is_none() {
                continue;
            }
            let named = self.catalog.writable(name)?;
            if named.id() == plan.version.id {
                self.stop_rebuild(name, Stop::Updated);
                let union = named.filter.prepare_union_with_past(&old, self.now())?;
                self.install(name, named.version().next(), NewBits::Beside(&named, union))?;
                info!(filter = name, "the clock has been set back, so expired keys have come back");
            }
            match scan.last_written.and_then(|(_, stopped)| old.loss_since(stopped, self.now())) {
                Some(loss) if loss.is_total => rest = Remainder::WholeWindow,
                Some(_) => rest = rest.max(Remainder::PartOfWindow),
                None => folder.remove(&plan.snapshot().path())?,
            }
        }
        Ok(rest)
    }
}

impl LocalBackend {
    /// Whether a checkpoint would remove the only copy of keys that the start has expired.
    pub(in crate::store) fn holds_expired_keys(&self) -> bool {
        self.expired.lock().unkept.is_some()
    }

    /// Keeps a filter that is being emptied from getting its old keys back. The caller holds the
    /// control lock.
    pub(in crate::store) fn forget_expired(&self, id: FilterId) {
        let forget = |aside: SetAside| {
            let folder = aside.folder(&self.folder);
            let mut own = folder.snapshots()?.into_iter().filter(|name| name.version.id == id);
            own.try_for_each(|name| folder.remove(&name.path()).and(folder.sync(SNAPSHOTS)))
        };
        if let Err(error) = all(&self.folder).and_then(|all| all.into_iter().try_for_each(forget)) {
            warn!(%error, "a filter's expired keys stay on disk for now");
        }
    }
}
