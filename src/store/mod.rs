//! The catalog of named filters, and the one ordered log of all changes to them.
//!
//! An insert sets its bits first and is logged second, so a logged insert is always applied, even
//! if its call is cancelled. Every other change is checked, logged and then applied, under one
//! lock, by a function that blocks and so cannot be cancelled. Lookups touch neither lock nor log.

#![forbid(unsafe_code)]

mod catalog;
mod checkpoint;
mod control;
mod disk;
mod error;
mod folder;
#[cfg(fuzzing)]
pub mod fuzz;
mod insert;
mod lock;
mod log;
mod manifest;
mod memory_limit;
mod options;
mod record;
mod recovery;
mod snapshot;
#[cfg(test)]
mod tests;
mod transfer;
mod wal;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use recovery::{FilterCheck, Verification};

pub(crate) use catalog::{Entry, NamedFilter, check_name};
pub(crate) use checkpoint::{Checkpoint, CheckpointCounts};
pub(crate) use control::Changes;
pub(crate) use error::Error;
pub(crate) use insert::{Acknowledged, Batch, Pending};
pub(crate) use lock::FolderLock;
pub(crate) use log::Token;
pub(crate) use memory_limit::default_memory_budget;
pub(crate) use options::DiskOptions;
pub(crate) use recovery::verify;

use crate::Clock;
use crate::filter::{MemoryBudget, Millis, Now};
use crate::limits::LOG_QUEUE_BYTES_MAX;
use catalog::Catalog;
use checkpoint::Storage;
use log::{Log, MemoryLog};
use record::Record;

/// Smaller steps of the wall clock are not worth a record or a checkpoint.
const JUMP_MIN: Millis = 1000;

pub(crate) struct Store {
    catalog: Catalog,
    log: Arc<dyn Log>,
    /// `None` in a store that keeps nothing.
    storage: Option<Storage>,
    /// One permit per byte of inserts that wait for the log.
    queue: Arc<Semaphore>,
    /// Held from the check of a control change until it is applied.
    control: Mutex<()>,
    /// Filters that have left the catalog, kept so that no reader is the one to free them.
    dropped: Mutex<Vec<Arc<NamedFilter>>>,
    budget: MemoryBudget,
    clock: Clock,
    /// How far the wall clock had jumped when the log was last told.
    logged_jump: Mutex<Millis>,
}

impl Store {
    /// A store that keeps nothing when it is dropped.
    pub(crate) fn in_memory(budget: MemoryBudget) -> Self {
        Self::new(Arc::new(MemoryLog::new()), budget, Clock::new())
    }

    fn new(log: Arc<dyn Log>, budget: MemoryBudget, clock: Clock) -> Self {
        Self {
            catalog: Catalog::default(),
            log,
            storage: None,
            queue: Arc::new(Semaphore::new(LOG_QUEUE_BYTES_MAX)),
            control: Mutex::default(),
            dropped: Mutex::default(),
            budget,
            logged_jump: Mutex::new(0),
            clock,
        }
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) fn budget(&self) -> &MemoryBudget {
        &self.budget
    }

    pub(crate) fn now(&self) -> Now {
        self.clock.now()
    }

    /// Succeeds if this store has applied the insert that was acknowledged with `token`.
    pub(crate) fn check_token(&self, token: Token) -> Result<(), Error> {
        let reached = token.log == self.log.id() && token.position <= self.log.position();
        if reached { Ok(()) } else { Err(Error::TokenNotReached) }
    }

    /// Rotates every filter and frees what has been let go. Blocks.
    pub(crate) fn maintain(&self) {
        self.log_jump();
        self.free_dropped();
        for name in self.catalog.names() {
            // One at a time, so that a drop does not wait for the whole round.
            if let Ok(named) = self.catalog.get(&name) {
                named.filter.maintain(self.now());
            }
        }
    }

    /// Keeps a crash from expiring keys early, until a checkpoint has put the jump in the snapshots.
    fn log_jump(&self) {
        let (mut logged, jump) = (self.logged_jump.lock(), self.now().jump());
        let forward = jump - *logged;
        if forward <= -JUMP_MIN
            || (forward >= JUMP_MIN
                && self.log.append(Record::Jump { forward }, None).block().is_ok())
        {
            *logged = jump;
        }
    }

    /// Returns whether all dropped filters are freed.
    fn free_dropped(&self) -> bool {
        let mut dropped = self.dropped.lock();
        dropped.retain(|named| Arc::strong_count(named) > 1);
        dropped.is_empty()
    }

    /// The counters of the log and of checkpoints, in a store that has those.
    pub(crate) fn disk_counts(&self) -> Option<(&wal::State, &CheckpointCounts)> {
        self.storage.as_ref().map(|storage| (storage.wal.state(), &storage.counts))
    }

    /// Refuses further changes, syncs the log, takes a last checkpoint so that the next start is
    /// quick, and lets go of the folder. It fails only if acknowledged changes are not durable. Blocks.
    pub(crate) fn close(&self) -> Result<(), Error> {
        self.queue.close();
        let Some(storage) = &self.storage else {
            self.log.close();
            return Ok(());
        };
        let mut last = storage.last.lock();
        let mut synced = Ok(());
        if self.log.position() > last.position || self.has_jumped(&last) {
            let failed = self.run_checkpoint(storage, &mut last).is_err();
            if failed && storage.options.sync_interval.is_some() {
                synced = storage.wal.sync().map(drop);
            }
        }
        let _control = self.control.lock();
        self.log.close();
        storage.lock.lock().take();
        synced
    }
}
