//! The catalog of named filters, and the one ordered log of all changes to them.
//!
//! A store has one [`Backend`]: memory, a data folder ([`local`]) or Kafka ([`replica`]). Calls
//! come in through [`operations`] and [`rebuild`], `backend.rs` puts logging and applying in the
//! backend's order, and [`apply`] makes the change. Lookups touch neither a lock nor the log.

#![forbid(unsafe_code)]

mod amendments;
mod apply;
mod backend;
mod catalog;
mod counts;
mod error;
#[cfg(fuzzing)]
pub mod fuzz;
mod local;
mod log;
mod memory_limit;
mod operations;
mod outcome;
mod rebuild;
mod record;
mod replica;
#[cfg(test)]
mod tests;
mod upkeep;
mod yield_to_lookups;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use local::recovery::{FilterCheck, Verification};

pub(crate) use catalog::Entry;
pub(crate) use catalog::named_filter::{FalseAbsentReports, NamedFilter};
pub(crate) use counts::{DiskCounts, Problem, ProblemKind};
pub(crate) use error::{Error, Stop};
pub(crate) use record::{check_name, is_name_byte};

pub(crate) use local::DiskOptions;
pub(crate) use local::folder::FolderLock;
pub(crate) use local::recovery::verify;
pub(crate) use memory_limit::{MemoryPlan, system_memory_limit};

pub(crate) use operations::insert::{Batch, Pending};
pub(crate) use rebuild::{Declaration, Loader, Rebuilt};
pub(crate) use replica::snapshot_store::{SnapshotStore, open_snapshot_store};
pub(crate) use replica::{ReplicaOptions, check_not_one_partition};
pub(crate) use yield_to_lookups::{ROWS_PER_TURN, YieldToLookups};

use crate::Clock;
use crate::filter::{self, MemoryBudget, Millis, Now};
use crate::limits::LOG_QUEUE_BYTES_MAX;
use crate::model::Partition;
use backend::Backend;
use catalog::Catalog;
use log::{MemoryLog, Token};
use rebuild::Runs;
use record::Position;
use upkeep::Schedule;

/// Smaller steps of the wall clock are not worth a record or a checkpoint.
const JUMP_MIN: Millis = 1000;
/// The least log between two checkpoints, where no size is set.
const LOG_BYTES_MIN: u64 = 64 << 20;
/// How long after a failed checkpoint the next one is tried.
const RETRY_SECONDS: u64 = 5;

/// The log that calls for a single server's checkpoint, where no size is set. A limit in proportion
/// to the filters' size bounds both the writing and the replay.
pub(crate) fn default_snapshot_log_bytes(reserved_bytes: u64) -> u64 {
    LOG_BYTES_MIN.max(reserved_bytes / 4)
}

pub(crate) struct Store {
    catalog: Catalog,
    backend: Backend,
    /// Bounds the inserts that wait for the log, with one permit for each byte.
    queue: Arc<Semaphore>,
    /// The control lock. Every change but an insert is checked and applied under it.
    control: Mutex<()>,
    /// Filters that have left the catalog. Keeping them here spares a lookup the work of freeing
    /// one.
    dropped: Mutex<Vec<Arc<NamedFilter>>>,
    upkeep: Mutex<Schedule>,
    rebuilds: Runs,
    /// The names that the config file declares, each with whether it has a source.
    declared: Mutex<HashMap<String, bool>>,
    pub(crate) yield_to_lookups: Arc<YieldToLookups>,
    partition: Partition,
    budget: MemoryBudget,
    clock: Arc<Clock>,
    /// Why keys may have been expired by a clock that is wrong.
    clock_doubt: Mutex<Option<Problem>>,
}

impl Store {
    /// A store that keeps nothing when it is dropped.
    pub(crate) fn in_memory(budget: MemoryBudget) -> Self {
        Self::new(Backend::Memory(Arc::new(MemoryLog::new())), budget, Arc::default())
    }

    fn new(backend: Backend, budget: MemoryBudget, clock: Arc<Clock>) -> Self {
        Self {
            catalog: Catalog::default(),
            backend,
            queue: Arc::new(Semaphore::new(LOG_QUEUE_BYTES_MAX)),
            control: Mutex::default(),
            dropped: Mutex::default(),
            upkeep: Mutex::default(),
            rebuilds: Runs::default(),
            declared: Mutex::default(),
            yield_to_lookups: Arc::default(),
            partition: Partition::WHOLE,
            budget,
            clock_doubt: Mutex::default(),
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

    /// The part of every filter that this store holds.
    pub(crate) fn partition(&self) -> Partition {
        self.partition
    }

    /// Succeeds if this store has applied the inserts that were acknowledged with `tokens`, which
    /// have commas between them. Inserts in other partitions count as applied.
    pub(crate) fn check_tokens(&self, tokens: &str) -> Result<(), Error> {
        tokens.split(',').try_for_each(|token| {
            let reached = self.position_of(token)? <= self.log().position();
            if reached { Ok(()) } else { Err(Error::TokenNotReached) }
        })
    }

    fn position_of(&self, token: &str) -> Result<Position, Error> {
        let problem = "is not a token that an insert returned";
        let token =
            Token::parse(token).ok_or_else(|| filter::Error::invalid("after_token", problem))?;
        let own = self.token_at(0);
        if token.log != own.log || token.partition.is_some() != own.partition.is_some() {
            return Err(Error::TokenNotReached);
        }
        Ok(if token.partition == own.partition { token.position } else { 0 })
    }

    /// Tells this data folder, or this cluster, from every other.
    pub(crate) fn deployment(&self) -> u64 {
        self.log().id()
    }

    fn token_at(&self, position: Position) -> Token {
        let partition = (self.partition.count > 1).then_some(self.partition.index);
        Token { partition, log: self.log().id(), position }
    }

    /// Returns whether all dropped filters are freed.
    fn free_dropped(&self) -> bool {
        let mut dropped = self.dropped.lock();
        dropped.retain(|named| Arc::strong_count(named) > 1);
        dropped.is_empty()
    }
}
