//! An insert's way through the store. With a log of its own, a store sets the bits and then logs,
//! so a logged insert is always applied. With a shared log, the bits are set on reading it back.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::OwnedSemaphorePermit;

use crate::bloom::Key;
use crate::filter::{Group, Grouped, Inserted, Now, Progress, resolve_event_time, unix_millis};
use crate::limits::ALLOCATING_THREADS_MAX;
use crate::model::{InsertReply, Rows, RowsInserted};
use crate::store::log::{Commit, Token};
use crate::store::record::{Insert, Record};
use crate::store::{Error, NamedFilter, Store};

/// A checked and hashed insert that has changed nothing yet.
pub(crate) struct Batch {
    named: Arc<NamedFilter>,
    record: Insert,
    now: Now,
}

/// An insert whose record is queued in the log.
pub(crate) struct Pending {
    outcome: Inserted,
    /// The token, but for its position, which `commit` gives.
    token: Token,
    commit: Commit,
}

impl Store {
    pub(crate) fn prepare_insert<K: Key>(
        &self,
        name: &str,
        scope: &str,
        items: &[K],
        event_time: Option<SystemTime>,
    ) -> Result<Batch, Error> {
        let now = self.now();
        let event_time = resolve_event_time(event_time.map(unix_millis), now)?;
        let named = self.catalog.writable(name)?;
        let hasher = named.filter.hasher.scoped(scope);
        let hashes = hasher.hash_all(items);
        let (id, scope_hash) = (named.id, hasher.seed);
        let record = Insert { id, scope_hash, arrival: now.latest(), event_time, hashes };
        Ok(Batch { named, record, now })
    }

    /// Refuses the times that [`Store::insert_rows`] would.
    pub(crate) fn check_times(&self, rows: &Rows) -> Result<(), Error> {
        let now = self.now();
        Ok(rows.iter().try_for_each(|(_, _, time)| resolve_event_time(time, now).map(drop))?)
    }

    /// Inserts rows as one batch per generation, and waits until all are acknowledged.
    pub(crate) async fn insert_rows(&self, name: &str, rows: Rows) -> Result<RowsInserted, Error> {
        let now = self.now();
        let named = self.catalog.writable(name)?;
        let Grouped { groups, mut skipped_expired } =
            named.filter.group_rows(rows.iter(), usize::MAX, now)?;
        let count = rows.len() as u64;
        drop(rows);
        named.traffic.skipped_expired.fetch_add(skipped_expired, Relaxed);

        // All are queued before any is waited for, so that they commit together.
        let mut queued = Vec::with_capacity(groups.len());
        for Group { time: event_time, hashes, .. } in groups {
            let (id, scope_hash) = (named.id, named.filter.hasher.seed);
            let record = Insert { id, scope_hash, arrival: now.latest(), event_time, hashes };
            queued.push(self.insert(Batch { named: Arc::clone(&named), record, now }).await?);
        }
        drop(named);
        let mut position = self.log().position();
        for Pending { outcome, commit, .. } in queued {
            position = position.max(commit.wait().await?);
            skipped_expired += outcome.skipped_expired as u64;
        }
        let token = self.token_at(position).to_string();
        Ok(RowsInserted { inserted: count - skipped_expired, skipped_expired, token })
    }

    /// Sets a batch's bits and queues its record. It waits only for room in the log's queue or
    /// for an allocation. Cancelling it leaves the batch unlogged, and so unacknowledged.
    pub(crate) async fn insert(&self, batch: Batch) -> Result<Pending, Error> {
        self.log().probe().wait().await?;
        let room = Arc::clone(&self.queue).acquire_many_owned(batch.record.queued_bytes() as u32);
        let mut permit = room.await.map_err(|_| Error::Closed)?;

        let Batch { named, mut record, now } = batch;
        // Read before the lookup: the bits of a filter that is not built say nothing.
        let is_built = named.filter.history.is_built();
        let keys = Arc::new(Group::of_hashes(record.event_time, record.hashes.clone()));
        let (mut outcome, _) = named.filter.preview_insert(&mut Group::clone(&keys), now);
        if !is_built {
            outcome.maybe_present_before.fill(true);
        }
        // A replica sets the bits when the record comes back, in its turn.
        if self.shares_log() {
            return Ok(self.log_insert(&named, record, outcome, permit, now));
        }
        loop {
            let rebuilds_begun = *named.rebuilds_begun.read();
            if let Progress::NeedsRoom(from) = named.filter.try_insert_group(&keys, now) {
                // Waiting here keeps one filter's slow allocation from filling all the threads.
                let turn = Arc::clone(&named.allocating).lock_owned().await;
                let (named, keys) = (Arc::clone(&named), Arc::clone(&keys));
                // The closure owns the permit, so a cancelled insert counts until it is freed.
                let finish = move || {
                    let _turn = turn;
                    let inserted = named.filter.insert_group(&keys, from, now);
                    inserted.map(|()| (record, permit))
                };
                (record, permit) = run_on_pool(finish).await??;
            }
            #[cfg(test)]
            crate::store::tests::before_logging();
            // A rebuild that began meanwhile has neither these bits nor this record to replay.
            let gate = named.rebuilds_begun.read();
            if *gate == rebuilds_begun {
                return Ok(self.log_insert(&named, record, outcome, permit, now));
            }
        }
    }

    fn log_insert(
        &self,
        named: &NamedFilter,
        mut record: Insert,
        outcome: Inserted,
        permit: OwnedSemaphorePermit,
        now: Now,
    ) -> Pending {
        let (token, skipped_expired) = (self.token_at(0), outcome.skipped_expired);
        debug_assert_eq!(record.id, named.id);
        let accepted = record.hashes.len() - skipped_expired;
        named.traffic.inserted.fetch_add(accepted as u64, Relaxed);
        named.traffic.skipped_expired.fetch_add(skipped_expired as u64, Relaxed);
        if accepted == 0 {
            return Pending { outcome, token, commit: Commit::Done(Ok(self.log().position())) };
        }
        if !self.shares_log() {
            record.note_in(&named.filter);
            named.snapshot.mark_changed();
        }
        // A wall clock that was set back may be right again at a replay, which would age this
        // event.
        record.event_time += (-now.jump()).max(0);
        // Keys that matched are logged too: the match may be a false positive, or rest on bits
        // whose own record never commits.
        Pending { outcome, token, commit: self.log().append(Record::Insert(record), Some(permit)) }
    }
}

impl Pending {
    pub(crate) async fn acknowledged(self) -> Result<InsertReply, Error> {
        let token = Token { position: self.commit.wait().await?, ..self.token }.to_string();
        let Inserted { maybe_present_before, skipped_expired, .. } = self.outcome;
        Ok(InsertReply { maybe_present_before, skipped_expired: skipped_expired as u64, token })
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
