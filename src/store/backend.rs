//! The three backends, and the points at which they differ. No other shared file names one.
//!
//! They write in two orders. A store with a log of its own checks a change, logs it and applies it,
//! all under the control lock. A replica sends the change to Kafka, and one thread applies every
//! record as it comes back, so that all replicas apply the same records in the same order.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::MutexGuard;
use tokio::sync::OwnedSemaphorePermit;
use tracing::info;

use super::amendments::in_parts;
use super::apply::{Install, NewBits};
use super::local::{LocalBackend, Saved};
use super::log::{Commit, Log, ReplayError, Span};
use super::outcome::Outcome;
use super::record::{Insert, Position, Record, Rename, Version};
use super::replica::{Replica, SentInsert};
use super::{DiskCounts, Entry, Error, NamedFilter, Problem, ProblemKind, Stop, Store};
use crate::filter::{Amendment, Attributes, Filter, Millis, Now, Removal, Spec, millis};
use crate::model::{SnapshotReport, Update};

pub(super) enum Backend {
    /// Keeps nothing. Its log only gives out positions.
    Memory(Arc<dyn Log>),
    Local(Box<LocalBackend>),
    Replica(Arc<Replica>),
}

impl Store {
    pub(super) fn local(&self) -> Option<&LocalBackend> {
        if let Backend::Local(local) = &self.backend { Some(local) } else { None }
    }

    #[inline]
    pub(super) fn replica(&self) -> Option<&Replica> {
        if let Backend::Replica(replica) = &self.backend { Some(replica) } else { None }
    }

    pub(super) fn log(&self) -> &dyn Log {
        match &self.backend {
            Backend::Memory(log) => &**log,
            Backend::Local(local) => &local.wal,
            Backend::Replica(replica) => &replica.log,
        }
    }

    /// Whether other servers write to the log too, so that a change takes effect only when its
    /// record is read back.
    pub(super) fn shares_log(&self) -> bool {
        self.replica().is_some()
    }

    /// Whether changes outlast the process.
    pub(crate) fn keeps_log(&self) -> bool {
        !matches!(self.backend, Backend::Memory(_))
    }

    /// As [`Store::catch_up`], but it blocks.
    pub(super) fn catch_up_blocking(&self) -> Result<(), Error> {
        self.replica().map_or(Ok(()), |replica| replica.catch_up().map(drop))
    }
}

/// An insert's record on its way into the log.
pub(super) enum Queued {
    /// Its bits are set.
    Own(Commit),
    Shared(Box<SentInsert>),
}

impl Queued {
    /// The position after the record. In a shared log, that place may decide its outcome.
    pub(super) async fn wait(self) -> Result<(Position, Option<Outcome>), Error> {
        match self {
            Self::Own(commit) => Ok((commit.wait().await?, None)),
            Self::Shared(sent) => sent.applied().await,
        }
    }
}

impl Store {
    /// Queues an insert in the oldest form that its filter takes. With a log of its own, the caller
    /// has set the bits and still holds the filter's `order`.
    pub(super) fn queue_insert(
        &self,
        named: &NamedFilter,
        mut insert: Insert,
        is_exclusive: bool,
        permit: OwnedSemaphorePermit,
        now: Now,
    ) -> Queued {
        debug_assert!(insert.id == named.id() || self.shares_log());
        if !self.shares_log() {
            insert.note_in(&named.filter);
            named.snapshot.mark_changed();
        }
        // A wall clock that was set back may be right again at a replay, which would age this event.
        insert.keys.time += (-now.jump()).max(0);
        insert.keys.checks = Vec::new();
        if insert.scope_hash == named.filter.hasher.seed {
            insert.scope_hash = named.filter.scopes_of(&insert.keys).mark();
        }
        let held_back =
            (!named.filter.has_removals()).then(|| std::mem::take(&mut insert.keys.runs));
        match &self.backend {
            Backend::Replica(replica) => Queued::Shared(Box::new(SentInsert::send(
                replica,
                insert,
                held_back,
                is_exclusive,
                Some(permit),
            ))),
            _ => Queued::Own(self.log().append(Record::Insert(insert), Some(permit))),
        }
    }
}

pub(super) fn log_created(name: &str, entry: &Entry) {
    if let Some(filter) = entry.filter() {
        let (capacity, reserved_bytes) = (filter.spec().capacity, filter.reserved_bytes());
        info!(filter = name, capacity, reserved_bytes, "created");
    }
}

/// From a call to [`Store::apply`] or [`Store::install`]. These block until the change is applied.
impl Store {
    /// The control lock, for checking a change. A replica's record is checked again when it comes
    /// back, so it need not wait for the applying thread, which may hold the lock through an outage.
    pub(super) fn lock_unless_shared(&self) -> Option<MutexGuard<'_, ()>> {
        (!self.shares_log()).then(|| self.control.lock())
    }

    /// Has a record applied that was checked under `control`. Returns what has the name afterwards.
    pub(super) fn submit(
        &self,
        control: Option<MutexGuard<'_, ()>>,
        name: &str,
        record: Record,
        asked: Option<&Update>,
    ) -> Result<Option<Entry>, Error> {
        if let Some(replica) = self.replica() {
            drop(control);
            replica.log.append(record, None).block()?;
        } else {
            self.apply(name, &record, asked)?;
        }
        Ok(self.catalog.entry(name).ok())
    }

    /// Has a filter created under a name that was found free under `control`.
    pub(super) fn submit_create(
        &self,
        control: Option<MutexGuard<'_, ()>>,
        name: &str,
        spec: &Spec,
        is_built: bool,
        attributes: &Attributes,
    ) -> Result<Entry, Error> {
        if let Some(replica) = self.replica() {
            drop(control);
            return replica.create(self, name, spec, is_built, attributes);
        }
        let entry = self.install_new(name, Version::fresh(), spec, is_built, attributes)?;
        log_created(name, &entry);
        Ok(entry)
    }

    /// Has a restored filter installed in the place of whatever `replaces` finds at the last moment.
    pub(super) fn submit_restore(
        &self,
        name: &str,
        filter: Filter,
        replaces: impl FnOnce() -> Result<Option<Version>, Error>,
    ) -> Result<Entry, Error> {
        if let Some(replica) = self.replica() {
            replica.restore(self, name, filter, replaces)?;
            return self.catalog.entry(name);
        }
        let _control = self.control.lock();
        replaces()?;
        let entry = self.install(name, Version::fresh(), NewBits::Whole(Box::new(filter)))?;
        info!(filter = name, "restored");
        Ok(entry)
    }

    /// Has new bits installed after `replaces`. The caller holds the control lock, unless the log
    /// is shared.
    pub(super) fn submit_bits(
        &self,
        name: &str,
        replaces: Version,
        bits: NewBits<'_>,
    ) -> Result<Entry, Error> {
        match (self.replica(), bits) {
            (Some(replica), NewBits::Beside(named, replacement)) => {
                replica.replace(self, name, replaces, &replacement)?;
                Ok(Entry::Ready(Arc::clone(named)))
            }
            (Some(_), _) => unreachable!("a replica replaces only a filter that takes inserts"),
            (None, bits) => self.install(name, replaces.next(), bits),
        }
    }

    /// Has a removal logged and applied, which `plan` makes when its turn comes. Returns the
    /// position after it.
    pub(super) fn submit_removal(
        &self,
        name: &str,
        plan: impl FnOnce(&Filter) -> Result<Removal, Error>,
    ) -> Result<Position, Error> {
        if let Some(replica) = self.replica() {
            let version = self.catalog.version(name)?;
            return replica.remove(&*self.catalog.writable(name)?, version, plan);
        }
        let _control = self.control.lock();
        let named = self.catalog.writable(name)?;
        let removal = plan(&named.filter)?;
        let _alone = named.order.blocking_write();
        for record in Record::of_removal(named.version(), &removal) {
            self.log_ahead(&record)?;
            record.apply_to(&named.filter, self.now())?;
            named.snapshot.mark_changed();
        }
        Ok(self.log().position())
    }

    /// Has the amendments logged and applied that `plan` makes when its turn comes.
    pub(super) fn submit_amendments(
        &self,
        name: &str,
        plan: impl FnOnce(&Filter) -> Result<Vec<Amendment>, Error>,
    ) -> Result<(), Error> {
        let _control = self.lock_unless_shared();
        let (version, named) = (self.catalog.version(name)?, self.catalog.writable(name)?);
        if let Some(replica) = self.replica() {
            return replica.amend(&named, version, plan);
        }
        for amendments in in_parts(&named.filter, plan(&named.filter)?)? {
            let allocated = named.filter.allocate_for(&amendments)?;
            self.log_ahead(&Record::Amend(version, amendments.clone()))?;
            named.filter.amend(&amendments, allocated);
            named.snapshot.mark_changed();
            self.maintain_soon(name);
        }
        Ok(())
    }

    /// Why a filter would lose keys in a rename, if it would. The control lock must not be held.
    pub(super) fn why_name_must_stay(&self, name: &str) -> Option<&'static str> {
        if self.shares_log() && self.has_source(name) {
            return Some(
                "cannot be renamed: each replica builds it from the source that is declared for its name",
            );
        }
        let has_window = self.catalog.peek(name, |it| it.spec().retention.is_some())?;
        let may_get_keys_back = has_window
            && (self.may_bring_keys_back()
                || self.local().is_some_and(LocalBackend::holds_expired_keys));
        may_get_keys_back.then_some(
            "cannot be renamed while the keys that a start has expired may come back. If the clock is \
             right, delete the folders under expired/ in the data folder",
        )
    }

    /// Has a rename logged and applied that was checked under `control`.
    pub(super) fn submit_rename(
        &self,
        control: Option<MutexGuard<'_, ()>>,
        from: &str,
        named: &NamedFilter,
        mut rename: Rename,
    ) -> Result<(), Error> {
        if let Some(replica) = self.replica() {
            drop(control);
            return replica.commit_change(Record::Rename(rename));
        }
        // Inserts wait, since the snapshot must have all that were logged under the old id.
        let _alone = named.order.blocking_write();
        if let Some(local) = self.local() {
            rename.snapshot = local.write_renamed(self, &named.filter, &rename)?;
        }
        self.log_ahead(&Record::Rename(rename.clone()))?;
        self.apply_rename(from, &rename)
    }

    /// Ends a filter's rebuild and frees its memory. Returns whether this server had one.
    pub(crate) fn cancel_rebuild(&self, name: &str) -> Result<bool, Error> {
        if let Some(replica) = self.replica() {
            return replica.cancel_rebuild(self, name);
        }
        let _control = self.control.lock();
        self.catalog.entry(name)?;
        Ok(self.stop_rebuild(name, Stop::Cancelled))
    }

    /// Runs a clear or a drop, which must work on a full disk too.
    pub(super) fn freeing_space<T>(
        &self,
        change: impl Fn() -> Result<T, Error>,
    ) -> Result<T, Error> {
        match self.local() {
            Some(local) => local.freeing_space(self, change),
            None => change(),
        }
    }
}

/// The backend's part in [`Store::apply`] and [`Store::install`], under the control lock.
impl Store {
    /// Makes a record durable before it is applied, unless it has come from the log.
    pub(super) fn log_ahead(&self, record: &Record) -> Result<(), Error> {
        if !self.shares_log() {
            self.log().append(record.clone(), None).block()?;
        }
        Ok(())
    }

    /// The same for new bits. Returns the snapshot that holds each, in a data folder.
    pub(super) fn log_bits_ahead(
        &self,
        installs: &[Install<'_>],
    ) -> Result<Vec<Result<Saved, Error>>, Error> {
        let snapshot = match &self.backend {
            Backend::Memory(log) => log.position(),
            Backend::Local(local) => local.write_bits(self, installs)?,
            Backend::Replica(replica) => {
                // Only a scheduled rebuild comes this way. No record has it, so a snapshot must.
                let is_rebuild =
                    |install: &Install<'_>| matches!(install.bits, NewBits::Beside(..));
                replica.has_rebuilt.fetch_or(installs.iter().any(is_rebuild), Relaxed);
                return Ok(vec![Ok(Saved::default()); installs.len()]);
            }
        };
        // All are queued before any is waited for, so that they commit together.
        let append = |&Install { name, version, ref bits }: &Install<'_>| {
            let record = Record::Install {
                name: name.into(),
                version,
                spec: bits.filter().spec(),
                snapshot,
            };
            (self.log().append(record, None), Saved { epoch: version.epoch, position: snapshot })
        };
        let queued: Vec<(Commit, Saved)> = installs.iter().map(append).collect();
        Ok(queued.into_iter().map(|(commit, saved)| commit.block().map(|_| saved)).collect())
    }

    pub(super) fn note_cleared(&self, named: &NamedFilter) {
        if let Some(local) = self.local() {
            local.forget_expired(named.id());
            named.snapshot.note_saved(Saved::cleared(named.version().epoch));
        }
    }

    pub(super) fn note_removed(&self, named: &NamedFilter) {
        if let Some(local) = self.local() {
            local.stale_bytes.fetch_add(named.filter.memory_bytes(), Relaxed);
            local.forget_expired(named.id());
        }
    }
}

/// The log that rebuilds replay.
impl Store {
    /// Sets how long the log is kept for rebuilds to replay, from the next checkpoint on.
    pub(crate) fn set_log_retention(&self, retention: Duration) {
        if let Some(local) = self.local() {
            local.log_retention.store(millis(retention), Relaxed);
        }
    }

    /// The earliest time that an insert of `span` ago can have in the log, given the clock's jumps.
    pub(super) fn log_time_ago(&self, span: Millis, now: Now) -> Millis {
        self.local().map(|local| local.earlier_jumps).unwrap_or_default().ago(span, now)
    }

    /// Visits every record that a span covers, for as long as `check_live` succeeds. Blocks.
    pub(super) fn replay(
        &self,
        span: Span,
        check_live: impl FnMut() -> Result<(), Error>,
        visit: impl FnMut(Record, Position) -> Result<(), Error>,
    ) -> Result<(), ReplayError> {
        match &self.backend {
            Backend::Memory(_) => Err(ReplayError::NoLog),
            Backend::Local(local) => local.replay(span, check_live, visit),
            Backend::Replica(replica) => replica.replay(span, check_live, visit),
        }
    }
}

/// Checkpoints, upkeep and stopping.
impl Store {
    /// Takes a checkpoint now. Lookups and inserts go on. Blocks.
    pub(crate) fn checkpoint(&self) -> Result<SnapshotReport, Error> {
        match &self.backend {
            Backend::Memory(_) => Err(Error::InMemory),
            Backend::Local(local) => local.checkpoint(self),
            Backend::Replica(replica) => replica.snapshot(self),
        }
    }

    /// Takes a checkpoint if time, the size of the log, a full disk or a jump of the clock calls
    /// for one. Blocks.
    pub(crate) fn checkpoint_if_due(&self) {
        match &self.backend {
            Backend::Memory(_) => {}
            Backend::Local(local) => local.checkpoint_if_due(self),
            Backend::Replica(replica) => replica.snapshot_if_due(self),
        }
    }

    /// The time by which no file has keys that were last logged at `logged`, and are in memory until
    /// `held`. `None` if no snapshots are taken by the clock.
    pub(super) fn files_are_rid_of(&self, logged: Millis, held: Millis) -> Option<Millis> {
        match &self.backend {
            Backend::Memory(_) => Some(held),
            Backend::Local(local) => local.files_are_rid_of(logged, held),
            Backend::Replica(replica) => replica.snapshots_are_rid_of(held),
        }
    }

    pub(super) fn log_clock_jump(&self) {
        if let Some(local) = self.local() {
            local.log_jump(&self.clock);
        }
    }

    /// Whether keys that a start has expired may yet come back. They would need their salts, and
    /// the entries that hide those which were removed.
    pub(super) fn may_bring_keys_back(&self) -> bool {
        self.local().is_some_and(|local| local.set_aside_until.lock().is_some())
    }

    pub(super) fn note_expired_keys(&self, filter: &Filter) {
        if let Some(local) = self.local().filter(|_| filter.has_expired_keys()) {
            local.has_expired_keys.store(true, Relaxed);
        }
    }

    /// `None` in a store that takes no snapshots. It does not wait for a checkpoint under way.
    pub(crate) fn disk_counts(&self) -> Option<DiskCounts> {
        match &self.backend {
            Backend::Memory(_) => None,
            Backend::Local(local) => Some(local.disk_counts()),
            Backend::Replica(replica) => replica.disk_counts(),
        }
    }

    /// What is wrong now. This does not wait for a checkpoint under way.
    pub(crate) fn problems(&self) -> Vec<(ProblemKind, Problem)> {
        use ProblemKind::{LogFailing, SnapshotFailing, WindowExpiredAtStart};
        let (log, snapshots) = match &self.backend {
            Backend::Memory(_) => (None, None),
            Backend::Local(local) => (local.wal.problem(), local.counts.problem.lock().clone()),
            Backend::Replica(replica) => (None, replica.snapshot_counts.problem.lock().clone()),
        };
        let clock = self.clock_doubt.lock().clone();
        let all = [(LogFailing, log), (SnapshotFailing, snapshots), (WindowExpiredAtStart, clock)];
        all.into_iter().filter_map(|(kind, problem)| Some((kind, problem?))).collect()
    }

    /// Refuses further changes, and closes the log. It fails only if acknowledged changes are not
    /// durable. Blocks.
    pub(crate) fn close(&self) -> Result<(), Error> {
        self.queue.close();
        self.rebuilds.close();
        if let Some(local) = self.local() {
            return local.close(self);
        }
        self.log().close();
        Ok(())
    }
}
