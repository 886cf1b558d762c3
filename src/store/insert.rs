//! An insert's way through the store: hash, set the bits, log, acknowledge.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::log::{Commit, Token};
use super::record::{Insert, Record};
use super::{Error, NamedFilter, Store};
use crate::bloom::Key;
use crate::filter::{Inserted, Now, Progress, resolve_event_time};

impl Insert {
    /// The memory that it takes in the log's queue, roughly; more than it takes in the log.
    pub(super) fn queued_bytes(&self) -> usize {
        size_of_val(&self.hashes[..]) + 256
    }
}

/// A checked and hashed insert that has changed nothing yet.
pub(crate) struct Batch {
    named: Arc<NamedFilter>,
    record: Insert,
    now: Now,
}

/// An insert that is applied and queued in the log.
pub(crate) struct Pending {
    outcome: Inserted,
    log: u64,
    commit: Commit,
}

pub(crate) struct Acknowledged {
    pub(crate) outcome: Inserted,
    pub(crate) token: Token,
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
        let event_time = resolve_event_time(event_time, now)?;
        let named = self.catalog.get(name)?;
        let hasher = named.filter.hasher().scoped(scope);
        let hashes = items.iter().map(|item| item.hash_with(hasher)).collect();
        let record = Insert {
            id: named.id,
            scope_hash: hasher.seed(),
            arrival: now.wall,
            event_time,
            hashes,
        };
        Ok(Batch { named, record, now })
    }

    /// Sets a batch's bits and queues its record. It waits only for room in the log's queue or
    /// for an allocation. Cancelling it leaves the batch unlogged, and so unacknowledged.
    pub(crate) async fn insert(&self, mut batch: Batch) -> Result<Pending, Error> {
        self.log.probe().wait().await?;
        let bytes = batch.record.queued_bytes();
        let permit = Arc::clone(&self.queue)
            .acquire_many_owned(bytes as u32)
            .await
            .map_err(|_| Error::Closed)?;

        let Batch { named, record: Insert { hashes, event_time, .. }, now } = &batch;
        let outcome = named.filter.preview_insert(hashes, *event_time, *now);
        if let Progress::NeedsRoom(from) = named.filter.try_insert_hashes(hashes, *event_time, *now)
        {
            let finish = move || {
                let Batch { named, record, now } = &batch;
                named
                    .filter
                    .insert_hashes(&record.hashes[from..], record.event_time, *now)
                    .map(|()| batch)
            };
            batch = tokio::task::spawn_blocking(finish).await.map_err(|_| Error::Closed)??;
        }

        let Batch { named, mut record, now } = batch;
        // A wall clock that has gone back may be right again by the time of a replay.
        record.event_time += (-now.jump()).max(0);
        let accepted = record.hashes.len() - outcome.skipped_expired;
        named.traffic.inserted.fetch_add(accepted as u64, Relaxed);
        named.traffic.skipped_expired.fetch_add(outcome.skipped_expired as u64, Relaxed);
        // Keys that matched are logged too: the match may be a false positive, or rest on bits
        // whose own record never commits.
        let commit = match accepted {
            0 => Commit::Done(Ok(self.log.position())),
            _ => {
                named.mark_changed();
                self.log.append(Record::Insert(record), Some(permit))
            }
        };
        Ok(Pending { outcome, log: self.log.id(), commit })
    }
}

impl Pending {
    pub(crate) async fn acknowledged(self) -> Result<Acknowledged, Error> {
        let position = self.commit.wait().await?;
        Ok(Acknowledged { outcome: self.outcome, token: Token { log: self.log, position } })
    }
}
