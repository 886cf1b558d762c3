//! The calls that a replica makes in a way of its own: create, cancel and replay. All block.

use std::time::Duration;

use super::Replica;
use super::message::{Message, Sealed};
use crate::filter::{self, Filter, Millis, Spec, millis, wait_for_readers};
use crate::limits::{CLOCK_SKEW_MAX, KAFKA_WRITE_TIME_MAX, REPLICAS_MAX};
use crate::store::log::{ReplayError, Span};
use crate::store::record::{Insert, Position, Record, Version};
use crate::store::{Entry, Error, Store};

/// How far out of order the records' times can be.
const DISORDER: Duration = CLOCK_SKEW_MAX.saturating_add(KAFKA_WRITE_TIME_MAX);
/// Reading this many records takes about as long as a seek.
const RECORDS_PER_SEEK: u64 = 10_000;
/// Enough records for every live replica to have written one of them.
const RECORDS_PER_PROBE: u64 = REPLICAS_MAX as u64;

impl Replica {
    /// Has every replica create a filter, unless another record takes the name first.
    pub(in crate::store) fn create(
        &self,
        store: &Store,
        name: &str,
        spec: &Spec,
        is_built: bool,
    ) -> Result<Entry, Error> {
        store.free_dropped();
        // This settles the seed, and shows that the filter fits, here at least.
        let reserve = || Filter::without_segments(spec, &store.budget, store.now());
        let spec = match reserve() {
            // A snapshot under way gives up its memory, but not to a filter that could never fit:
            // a client that kept asking for one would keep every snapshot from ending.
            Err(filter::Error::OverBudget { needed, .. })
                if needed <= store.unreserved_bytes(|_| true) =>
            {
                self.snapshot_memory.release();
                wait_for_readers(|| store.free_dropped());
                reserve()
            }
            reserved => reserved,
        }?
        .spec();
        let id = Version::fresh().id;
        self.commit(&Message::Create { name: name.into(), id, spec, is_built })?;
        store.catalog.entry(name)
    }

    /// Ends the filter's rebuilds on all replicas. Returns whether this one had one.
    pub(in crate::store) fn cancel_rebuild(
        &self,
        store: &Store,
        name: &str,
    ) -> Result<bool, Error> {
        let was_running = store.rebuilds.is_running(name);
        self.catch_up()?;
        let id = store.catalog.entry(name)?.version().id;
        self.commit(&Message::CancelRebuild { id })?;
        Ok(was_running)
    }

    /// Visits every logged insert of a filter in a span.
    pub(in crate::store) fn replay(
        &self,
        Span { id, since, first }: Span,
        mut check_live: impl FnMut() -> Result<(), Error>,
        mut visit: impl FnMut(Insert) -> Result<(), Error>,
    ) -> Result<(), ReplayError> {
        let end = self.catch_up()?;
        let mut reader = self.broker.reader(self.options.partition.index)?;
        let (mut early, mut late) = (reader.extent()?.start, end);
        // The latest of several records, since some may be from a replica whose clock was behind.
        let mut time_at = |position: Position| {
            let mut time = None;
            reader.scan(position..end.min(position + RECORDS_PER_PROBE), |record| {
                time = time.max(Some(record.stamp.time));
                None::<()>
            })?;
            Ok::<_, Error>(time.unwrap_or(Millis::MAX).saturating_add(millis(DISORDER)))
        };
        if early > 0 && time_at(early)? >= first {
            return Err(ReplayError::ReachesBackTo(time_at(early)?, "the topic's retention.ms"));
        }
        // A binary search. The broker's own index may hold its times and not ours, or be missing.
        while late.saturating_sub(early) > RECORDS_PER_SEEK {
            check_live()?;
            let middle = early.midpoint(late);
            *if time_at(middle)? < since { &mut early } else { &mut late } = middle;
        }
        let failure = reader.scan(early..end, |Sealed { message, .. }| match message {
            Message::Change(Record::Insert(insert))
                if insert.id == id && insert.arrival >= since =>
            {
                check_live().and_then(|()| visit(insert)).err()
            }
            _ => check_live().err(),
        });
        failure?.map_or(Ok(()), |error| Err(error.into()))
    }
}
