//! What a replica does for a call that changes the catalog, and for a rebuild's replay. All block.
//!
//! A change is checked against the newest catalog and sent. If another record gets in before it,
//! it does nothing anywhere, and is checked and sent again.

use std::time::Duration;

use super::Replica;
use super::message::{Message, Sealed};
use crate::filter::{self, Filter, Millis, Spec, millis, wait_for_readers};
use crate::limits::{CLOCK_SKEW_MAX, KAFKA_WRITE_TIME_MAX, REPLICAS_MAX};
use crate::store::local::kept_log::{ReplayError, Span};
use crate::store::log::Position;
use crate::store::record::{FilterId, Insert, Record, Version};
use crate::store::{Changes, Entry, Error, Store};

const ATTEMPTS: usize = 8;
/// How far out of order the records' times can be.
const DISORDER: Duration = CLOCK_SKEW_MAX.saturating_add(KAFKA_WRITE_TIME_MAX);
/// Reading this many records takes about as long as a seek.
const RECORDS_PER_SEEK: u64 = 10_000;
/// Enough records for every live replica to have written one of them.
const RECORDS_PER_PROBE: u64 = REPLICAS_MAX as u64;

impl Replica {
    fn change<T>(&self, mut attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        self.catch_up()?;
        let mut results = std::iter::repeat_with(&mut attempt).take(ATTEMPTS);
        results
            .find(|result| !matches!(result, Err(Error::Overtaken)))
            .unwrap_or(Err(Error::Overtaken))
    }

    /// Returns whatever has the name afterwards, and whether this call made it.
    pub(in crate::store) fn create(
        &self,
        store: &Store,
        name: &str,
        spec: &Spec,
        is_built: bool,
    ) -> Result<(Entry, bool), Error> {
        self.change(|| {
            if let Ok(entry) = store.catalog.entry(name) {
                return Ok((entry, false));
            }
            store.check_filter_count()?;
            store.free_dropped();
            // This settles the seed, and shows that the filter fits, here at least.
            let reserve = || Filter::without_segments(spec, &store.budget, store.now());
            let spec = match reserve() {
                // Not for one that could never fit, or a client could keep snapshots from ending.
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
            self.commit(&Message::Create {
                name: name.into(),
                id: Version::fresh().id,
                spec,
                is_built,
            })?;
            Ok((store.catalog.entry(name)?, true))
        })
    }

    pub(in crate::store) fn update(
        &self,
        store: &Store,
        name: &str,
        changes: Changes,
    ) -> Result<Entry, Error> {
        self.change(|| {
            let control = store.control.lock();
            let named = store.catalog.writable(name)?;
            let (replaces, spec) = (named.version(), changes.applied_to(&named.filter.spec()));
            if spec != named.filter.spec() {
                let spec = named.filter.prepare_update(&spec)?.spec().clone();
                drop(control);
                self.commit(&Message::Change(Record::Update { replaces, spec }))?;
            }
            Ok(Entry::Ready(named))
        })
    }

    pub(in crate::store) fn clear(&self, store: &Store, name: &str) -> Result<Entry, Error> {
        self.send_for(store, name, |replaces| Message::Change(Record::Clear { replaces }))?;
        store.catalog.entry(name)
    }

    pub(in crate::store) fn drop_filter(&self, store: &Store, name: &str) -> Result<(), Error> {
        self.send_for(store, name, |replaces| Message::Change(Record::Drop { replaces }))
    }

    /// Ends the filter's rebuilds on all replicas. Returns whether this one had one.
    pub(in crate::store) fn cancel_rebuild(
        &self,
        store: &Store,
        name: &str,
    ) -> Result<bool, Error> {
        let was_running = store.rebuilds.is_running(name);
        self.send_for(store, name, |Version { id, .. }| Message::CancelRebuild { id })?;
        Ok(was_running)
    }

    fn send_for(
        &self,
        store: &Store,
        name: &str,
        message: fn(Version) -> Message,
    ) -> Result<(), Error> {
        self.change(|| {
            let version = store.catalog.entry(name)?.version();
            self.commit(&message(version)).map(drop)
        })
    }

    /// Visits every logged insert of a filter in a span.
    pub(in crate::store) fn replay(
        &self,
        id: FilterId,
        Span { since, first }: Span,
        mut check_live: impl FnMut() -> Result<(), Error>,
        mut visit: impl FnMut(Insert) -> Result<(), Error>,
    ) -> Result<(), ReplayError> {
        let end = self.catch_up()?;
        let mut reader = self.broker.reader(self.options.partition.index).map_err(Error::from)?;
        let (mut early, mut late) = (reader.extent().map_err(Error::from)?.start, end);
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
            return Err(ReplayError::ReachesBackTo(time_at(early)?));
        }
        // Not by the broker's index of times, which is the broker's to stamp and not all keep.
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
        failure.map_err(Error::from)?.map_or(Ok(()), |error| Err(error.into()))
    }
}
