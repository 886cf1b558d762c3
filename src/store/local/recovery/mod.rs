//! Opening a data folder.
//!
//! A first pass reads the manifest and the log, and works out from the control records which
//! filters there are and what each is made of. A second loads those and replays their inserts, so
//! nothing is loaded that was later dropped or replaced.

mod expired;
mod log_scan;
mod plans;

mod verify;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tracing::{error, info, warn};

pub(crate) use verify::verify;
pub use verify::{FilterCheck, Verification};

use super::LocalBackend;
use super::checkpoint::LastCheckpoint;
use super::disk::SystemDisk;
use super::folder::{Folder, HEAD, log_path};
use super::kept_log::Mark;
use super::manifest::{Base, RecoveryPlan, Saved};
use super::space::Reserve;
use super::wal::format::{Stretch, stretches};
use super::wal::{Wal, read_records};
use crate::Clock;
use crate::filter::format::Malformed;
use crate::filter::{self, Filter, MemoryBudget, Now, ReadError, millis};
use crate::limits::{DISK_RESERVE_BYTES, LOG_GROUP_BYTES_MAX};
use crate::store::backend::Backend;
use crate::store::catalog::Catalog;
use crate::store::counts::CheckpointCounts;
use crate::store::record::{FilterId, Record};
use crate::store::{DiskOptions, Entry, Error, FolderLock, NamedFilter, Store};
pub(super) use expired::Review as ExpiredReview;
use log_scan::{Damage, LogScan};

impl Store {
    /// Opens a data folder, which may be empty. Blocks.
    pub(crate) fn open(
        lock: FolderLock,
        options: DiskOptions,
        budget: MemoryBudget,
    ) -> Result<Self, Error> {
        let folder = Folder { disk: Arc::new(SystemDisk), root: lock.root.clone() };
        // After a failed write, the log writes its unsynced records again before any other.
        let unsynced = options.sync_interval.map_or(0, |_| 2 * LOG_GROUP_BYTES_MAX);
        let reserve_bytes = (DISK_RESERVE_BYTES + unsynced) as u64;
        let options = DiskOptions { reserve_bytes, ..options };
        Self::recover(folder, Some(lock), options, budget, Clock::new())
    }

    pub(in crate::store) fn recover(
        folder: Folder,
        lock: Option<FolderLock>,
        options: DiskOptions,
        budget: MemoryBudget,
        clock: Clock,
    ) -> Result<Self, Error> {
        let (started, now) = (Instant::now(), clock.now());
        folder.prepare()?;
        let mut scan = LogScan::of(&folder)?;
        let then = now.before_jump(scan.jumped_forward());
        let mut filters = Vec::new();
        for plan in plans::resolve(&folder, &scan) {
            let filter = load(&folder, &mut scan, &plan, &budget, then)?;
            let changed =
                then != now && plan.spec.as_ref().is_some_and(|spec| spec.retention.is_some());
            filters.push(Recovered { plan, filter, changed });
        }
        replay_inserts(&folder, &scan, &mut filters, then)?;
        let stopped = scan.last_written.map_or(now.wall, |(_, time)| time);
        let review = expired::set_aside(&folder, &filters, stopped, now);
        let has_set_aside = review.has_set_aside;
        remove_leftovers(&folder, &scan, &filters);
        let mended =
            filters.iter().any(|recovered| recovered.filter.is_ok() && recovered.plan.is_held());

        let unpreserved = preserve(&folder, &scan.damage);
        let (catalog, mut held_plans) = (Catalog::default(), HashMap::new());
        for recovered in filters {
            let name = Arc::clone(&recovered.plan.name);
            catalog.replace(&name, Some(recovered.into_entry(&scan, &mut held_plans, now)));
        }
        if scan.torn_bytes > 0 {
            warn!(bytes = scan.torn_bytes, "cut a torn, unsynced tail off the log");
        }
        // After the loss of the log's end nothing is written until something changes, so that
        // putting the file back still mends it.
        let position = if scan.end_lost { scan.tail.end() } else { scan.manifest.checkpoint };
        let jumps = scan.manifest.jumps.and(scan.jumped_forward(), now);
        let (named_until, unsynced) = (scan.tail.end(), !scan.tail.unsynced.is_empty());
        let reserve = Reserve::new(&folder, options.reserve_bytes);
        let wal = Wal::start(folder.clone(), scan.log, scan.tail, &options, &reserve)?;

        if unsynced {
            // On a full disk lookups must still start. The next change tries again.
            let _ = wal.sync();
        }
        let filters = catalog.len();
        info!(data_dir = ?folder.root, filters, millis = millis(started.elapsed()), "recovered");
        let local = LocalBackend {
            folder,
            wal,
            reserve,
            log_retention: millis(options.log_retention).into(),
            options,
            resumed: Mark::at(named_until, now),
            earlier_jumps: jumps,
            logged_jump: Mutex::new(0),
            last: Mutex::new(LastCheckpoint {
                position,
                named_until,
                attempted: started,
                failed: false,
                trimmed: None,
                jump: now.jump(),
                jumps,
                mark: Mark::at(scan.manifest.checkpoint, now),
            }),
            stale_bytes: 0.into(),
            has_expired_keys: false.into(),
            expired: Mutex::new(review),
            set_aside_until: Mutex::default(),
            held_plans,
            unpreserved,
            counts: CheckpointCounts { position: position.into(), ..Default::default() },
            lock: Mutex::new(lock),
        };
        let store =
            Self { catalog, ..Self::new(Backend::Local(Box::new(local)), budget, clock.into()) };
        // A mended filter's records lie on both sides of a hole in the log, which no plan can
        // describe if it is damaged again. And without a checkpoint the next start would set the
        // same keys aside.
        if mended || has_set_aside {
            // A failure is logged, and the next checkpoint will do as well.
            let _ = store.checkpoint();
        }
        if let Some(local) = store.local() {
            store.review_expired(local)?;
        }
        Ok(store)
    }
}

/// A filter that recovery has loaded, or the reason why it could not.
struct Recovered {
    plan: RecoveryPlan,
    filter: Result<Filter, String>,
    /// Whether it differs from its snapshot.
    changed: bool,
}

impl Recovered {
    /// The plan of a filter that is unavailable is added to `held_plans`.
    fn into_entry(
        self,
        scan: &LogScan,
        held_plans: &mut HashMap<Arc<str>, RecoveryPlan>,
        now: Now,
    ) -> Entry {
        let Self { mut plan, filter, changed } = self;
        match filter {
            Ok(filter) => {
                // If this fails, the first insert tries again and reports it.
                let _ = filter.warm_up(now);
                let is_cleared = plan.base == Base::Empty;
                let saved = if is_cleared { Saved::cleared(plan.saved.epoch) } else { plan.saved };
                let named = NamedFilter::new(plan.version, filter, saved);
                if changed || is_cleared {
                    named.snapshot.mark_changed();
                }
                named.snapshot.limit_first_arrival(&named.filter, now);
                Entry::Ready(named)
            }
            Err(reason) => {
                error!(filter = &*plan.name, reason, "a filter is unavailable");
                scan.hold_records(&mut plan);
                let entry = Entry::unavailable(plan.version, plan.spec.clone(), reason);
                held_plans.insert(Arc::clone(&plan.name), plan);
                entry
            }
        }
    }
}

/// The outer error stops the whole recovery, and the inner one this filter.
fn load(
    folder: &Folder,
    scan: &mut LogScan,
    plan: &RecoveryPlan,
    budget: &MemoryBudget,
    now: Now,
) -> Result<Result<Filter, String>, Error> {
    if let Some(why_lost) = scan.why_lost(plan) {
        return Ok(Err(why_lost));
    }
    let name = plan.snapshot();
    let loaded = match (&plan.spec, plan.base) {
        (Some(spec), Base::Empty) => {
            Filter::without_segments(spec, budget, now).map_err(ReadError::from)
        }
        (Some(spec), _) => folder.open_snapshot(&name, Some(scan.log)).and_then(|file| {
            scan.note_written(name.position, file.header.written_at);
            file.load(spec, budget, now)
        }),
        (None, _) => Err(Malformed("the filter's spec is not known").into()),
    };
    match loaded {
        Ok(filter) => Ok(Ok(filter)),
        Err(ReadError::Filter(error)) => Ok(Err(out_of_memory(&error))),
        Err(error) => scan.note_bad_snapshot(folder, &name, &error).map(Err),
    }
}

/// Applies the logged inserts and removals at one fixed `now`. Keys that have expired by then are
/// passed over.
fn replay_inserts(
    folder: &Folder,
    scan: &LogScan,
    filters: &mut [Recovered],
    now: Now,
) -> Result<(), Error> {
    let mut by_id: HashMap<FilterId, _> =
        filters.iter_mut().map(|recovered| (recovered.plan.version.id, recovered)).collect();
    let checkpoint = scan.manifest.checkpoint;
    let known_gaps: HashSet<_> = scan.gaps.iter().map(|gap| gap.range.start).collect();
    for file in &scan.files {
        if !by_id.values().any(|it| it.filter.is_ok() && it.plan.needs(file, checkpoint)) {
            continue;
        }
        let path = log_path(file.start);
        // The first pass judged which filters are whole. A disk that now says otherwise cannot be trusted.
        let changed = || Error::Disk {
            full: false,
            message: format!("{} changed while it was being read", folder.path(&path).display()),
        };
        let bytes = match read_records(folder, &path, scan.log, file.start, Some(file.end))? {
            Ok((bytes, _)) if bytes.len() as u64 == file.end - file.start => bytes,
            _ => return Err(changed()),
        };
        for Stretch { range, record, .. } in stretches(&bytes, scan.log, file.start) {
            let record = match record {
                Ok(record) => record,
                Err(_) if known_gaps.contains(&range.start) => continue,
                Err(_) => return Err(changed()),
            };
            let owner = record.changes_keys_of().and_then(|id| by_id.get_mut(&id));
            if let Some(recovered) = owner.filter(|it| it.plan.needs(&range, checkpoint))
                && let Ok(filter) = &recovered.filter
            {
                recovered.changed = true;
                if let Record::Insert(insert) = &record {
                    filter.note_replayed(insert.keys.time, now);
                }
                if let Err(error) = record.apply_to(filter, now) {
                    recovered.filter = Err(out_of_memory(&error));
                }
            }
        }
    }
    Ok(())
}

fn out_of_memory(error: &filter::Error) -> String {
    format!(
        "it does not fit in memory: {error}. Nothing is lost: restart the server with a larger \
         --max-memory, or after dropping other filters"
    )
}

/// Removes the snapshots of checkpoints that a crash cut short, which could leave no room for the next.
fn remove_leftovers(folder: &Folder, scan: &LogScan, filters: &[Recovered]) {
    if !scan.damage.is_empty() || filters.iter().any(|recovered| recovered.filter.is_err()) {
        return;
    }
    let plans: HashMap<_, _> =
        filters.iter().map(|Recovered { plan, .. }| (plan.version.id, plan)).collect();
    for name in &scan.snapshots {
        // Any later snapshot of a known epoch is a checkpoint's: a record would bring a new epoch.
        let plan = plans.get(&name.version.id);
        if plan.is_some_and(|plan| {
            name.version.epoch <= plan.version.epoch && name.position > plan.saved.position
        }) {
            // The next checkpoint tries again.
            let _ = folder.remove(&name.path());
        }
    }
}

/// Puts damaged files out of the reach of checkpoints, and returns those for which that failed.
fn preserve(folder: &Folder, damage: &[Damage]) -> Vec<String> {
    let mut unpreserved = Vec::new();
    for Damage { path, problem } in damage {
        error!(problem, "found damage");
        // The head is rewritten in place, which would change its link under `damaged/` too.
        let kept = folder
            .preserve(path)
            .and_then(|()| if path == HEAD { folder.remove(HEAD) } else { Ok(()) });
        if let Err(error) = kept {
            warn!(%error, "a damaged file stays where it is");
            unpreserved.push(path.clone());
        }
    }
    unpreserved
}
