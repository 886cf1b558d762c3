//! An insert's way through the store. With a log of its own, a store sets the bits and then logs,
//! so a logged insert is always applied. With a shared log, the bits are set on reading it back.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use tokio::runtime::{Builder, Runtime};

use crate::bloom::Key;
use crate::filter::{Grouped, Now, Progress, check_time, resolve_row_time, unix_millis};
use crate::limits::{ALLOCATING_THREADS_MAX, RECORD_ROWS_MAX};
use crate::model::{InsertReply, Rows, RowsInserted};
use crate::store::backend::Queued;
use crate::store::log::{Commit, Token};
use crate::store::outcome::Outcome;
use crate::store::record::{Insert, Position};
use crate::store::{Error, NamedFilter, Store};

/// A checked and hashed insert that has changed nothing yet.
pub(crate) struct Batch {
    named: Arc<NamedFilter>,
    record: Insert,
    is_exclusive: bool,
    /// What the layers say of each key. They need its bytes, and so are asked while those are there.
    in_layers: Vec<bool>,
    is_half_loaded: bool,
    now: Now,
}

/// An insert whose record is queued in the log.
pub(crate) struct Pending {
    outcome: Outcome,
    in_layers: Vec<bool>,
    /// The token, but for its position, which `queued` gives.
    token: Token,
    queued: Queued,
}

impl Batch {
    fn new(named: Arc<NamedFilter>, record: Insert, now: Now) -> Self {
        Self {
            named,
            record,
            is_exclusive: false,
            in_layers: Vec::new(),
            is_half_loaded: false,
            now,
        }
    }

    /// Has at most one of all such inserts, and of all copies in them, told that a key was not present.
    /// `None` if its filter cannot tell which keys it has.
    pub(crate) fn exclusive(self) -> Option<Self> {
        (!self.is_half_loaded).then_some(Self { is_exclusive: true, ..self })
    }
}

impl Store {
    pub(crate) fn prepare_insert<K: Key>(
        &self,
        name: &str,
        scope: impl Key,
        items: &[K],
        event_time: Option<SystemTime>,
    ) -> Result<Batch, Error> {
        let now = self.now();
        check_time("event_time", event_time, now)?;
        let named = self.catalog.writable(name)?;
        let keys = named.filter.group_batch(&scope, items, event_time.map(unix_millis), now)?;
        let scope_hash = named.filter.hasher.scoped(&scope).seed;
        let record = Insert { id: named.id(), scope_hash, arrival: now.latest(), keys };
        let (in_layers, loaded) =
            named.filter.look_up_layers(scope, items).unwrap_or((Vec::new(), Ok(())));
        Ok(Batch { in_layers, is_half_loaded: loaded.is_err(), ..Batch::new(named, record, now) })
    }

    /// Refuses the times that [`Store::insert_rows`] would.
    pub(crate) fn check_times(&self, rows: &Rows) -> Result<(), Error> {
        let now = self.now();
        Ok(rows.iter().try_for_each(|(_, _, time)| resolve_row_time(time, now).map(drop))?)
    }

    /// Inserts rows as one batch per generation, and waits until all are acknowledged.
    pub(crate) async fn insert_rows(&self, name: &str, rows: Rows) -> Result<RowsInserted, Error> {
        let now = self.now();
        let named = self.catalog.writable(name)?;
        let Grouped { groups, skipped_expired } =
            named.filter.group_rows(rows.iter(), RECORD_ROWS_MAX, now)?;
        let count = rows.len() as u64;
        drop(rows);
        named.traffic.skipped_expired.fetch_add(skipped_expired, Relaxed);

        // All are queued before any is waited for, so that they commit together.
        let mut queued = Vec::with_capacity(groups.len());
        for keys in groups {
            let (id, scope_hash) = (named.id(), named.filter.hasher.seed);
            let record = Insert { id, scope_hash, arrival: now.latest(), keys };
            let batch = Batch::new(Arc::clone(&named), record, now);
            queued.push(self.insert(batch).await?);
        }
        drop(named);
        let (mut position, mut done) =
            (self.log().position(), RowsInserted { skipped_expired, ..Default::default() });
        for pending in queued {
            let (end, outcome) = pending.committed().await?;
            position = position.max(end);
            done.skipped_expired += outcome.inserted.skipped_expired as u64;
            done.skipped_removed += outcome.inserted.skipped_removed as u64;
            done.revived += outcome.screened.revived;
        }
        let inserted = count - done.skipped_expired - done.skipped_removed;
        Ok(RowsInserted { inserted, token: self.token_at(position).to_string(), ..done })
    }

    /// Sets a batch's bits and queues its record. It waits only for room in the log's queue, for a
    /// removal or for an allocation. Cancelling it leaves the batch unlogged, and so unacknowledged.
    pub(crate) async fn insert(&self, batch: Batch) -> Result<Pending, Error> {
        self.log().probe().wait().await?;
        let room = Arc::clone(&self.queue).acquire_many_owned(batch.record.queued_bytes() as u32);
        let mut permit = room.await.map_err(|_| Error::Closed)?;

        let Batch { named, mut record, is_exclusive, in_layers, now, .. } = batch;
        // A replica sets the bits when the record comes back, in its turn.
        let is_applied_here = !self.shares_log();
        let mut order = match (is_applied_here, is_exclusive) {
            (true, false) => (Some(Arc::clone(&named.order).read_owned().await), None),
            (true, true) => (None, Some(Arc::clone(&named.order).write_owned().await)),
            (false, _) => (None, None),
        };
        if is_applied_here {
            // The filter may have been renamed meanwhile, and this insert then counts as made before.
            record.id = named.id();
        }
        let mut outcome = Outcome::preview(&named.filter, &mut record.keys, now);
        if is_exclusive {
            outcome.make_exclusive(&record.keys.hashes, is_applied_here);
        }
        if is_applied_here
            && let Progress::NeedsLock(from) = named.filter.try_insert_group(&record.keys, now)
        {
            // Waiting here keeps one filter's slow allocation from filling all the threads.
            let turn = Arc::clone(&named.allocating).lock_owned().await;
            let named = Arc::clone(&named);
            // The closure owns the permit and the lock, so a cancelled insert keeps both to its end.
            let finish = move || {
                let (_turn, inserted) = (turn, named.filter.insert_group(&record.keys, from, now));
                inserted.map(|()| (record, permit, order))
            };
            (record, permit, order) = run_on_pool(finish).await??;
        }
        #[cfg(test)]
        crate::store::tests::before_logging();

        let traffic = &named.traffic;
        traffic.inserted.fetch_add(record.keys.hashes.len() as u64, Relaxed);
        traffic.skipped_expired.fetch_add(outcome.inserted.skipped_expired as u64, Relaxed);
        traffic.skipped_removed.fetch_add(outcome.inserted.skipped_removed as u64, Relaxed);
        // Keys that matched are logged too: the match may be a false positive, or rest on bits
        // whose own record never commits.
        let queued = if record.keys.hashes.is_empty() {
            Queued::Own(Commit::Done(Ok(self.log().position())))
        } else {
            self.queue_insert(&named, record, is_exclusive, permit, now)
        };
        drop(order);
        Ok(Pending { outcome, in_layers, token: self.token_at(0), queued })
    }
}

impl Pending {
    async fn committed(mut self) -> Result<(Position, Outcome), Error> {
        let (position, applied) = self.queued.wait().await?;
        applied.into_iter().for_each(|applied| self.outcome.correct(applied));
        let before = self.outcome.inserted.maybe_present_before.iter_mut();
        before.zip(self.in_layers).for_each(|(present, in_layer)| *present |= in_layer);
        Ok((position, self.outcome))
    }

    pub(crate) async fn acknowledged(self) -> Result<InsertReply, Error> {
        let token = self.token;
        let (position, Outcome { inserted, .. }) = self.committed().await?;
        Ok(InsertReply {
            maybe_present_before: inserted.maybe_present_before,
            skipped_expired: inserted.skipped_expired as u64,
            skipped_removed: inserted.skipped_removed as u64,
            token: Token { position, ..token }.to_string(),
        })
    }
}

/// The threads on which inserts wait for a filter's lock and for new segments. They end when idle.
///
/// A semaphore in front of the server's own pool would not bound the threads: Tokio starts another
/// whenever the last one has delivered its result but is not yet idle.
static POOL: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(ALLOCATING_THREADS_MAX).thread_name("bloomgate-room").build()
});

/// Runs `work` on one of the threads. It runs to its end even if the caller is cancelled.
async fn run_on_pool<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    let pool = POOL.as_ref().map_err(|_| Error::Closed)?;
    pool.spawn_blocking(work).await.map_err(|_| Error::Closed)
}
