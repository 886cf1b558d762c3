//! Rebuilds from rows that a client streams. The server reads no path or URL for a caller.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio_stream::wrappers::ReceiverStream;

use super::admission::TransferSlot;
use super::describe::describe;
use super::{Caller, Error, ErrorKind, Messages, Role, Service, forward};
use crate::model::{RebuildEvent, RebuildStep, Rebuilt, RowCounts};
use crate::store::{self, Loader, Store};

impl Service {
    pub(crate) fn rebuild(
        self: &Arc<Self>,
        caller: Caller,
        steps: Messages<RebuildStep>,
    ) -> Result<Messages<RebuildEvent>, Error> {
        caller.require(Role::Admin)?;
        if self.forwarder(&caller).is_some() {
            return forward::rebuild::rebuild(self, caller, steps);
        }
        let (slot, store, (events, sent)) =
            (self.admit_transfer()?, self.store()?, mpsc::channel(1));
        let task =
            spawn_blocking(move || StreamedRebuild { slot, caller, steps, events }.run(&store));
        Ok(ReceiverStream::new(sent).map(Ok).chain(stream::once(async { task.await? })).boxed())
    }
}

struct StreamedRebuild {
    slot: TransferSlot,
    caller: Caller,
    steps: Messages<RebuildStep>,
    /// For all events but the last.
    events: mpsc::Sender<RebuildEvent>,
}

impl StreamedRebuild {
    fn run(mut self, store: &Store) -> Result<RebuildEvent, Error> {
        let Some(RebuildStep::Begin { name, options }) =
            self.slot.wait(self.steps.try_next())??
        else {
            return Err(ErrorKind::Invalid.with(RebuildStep::NO_BEGIN));
        };
        self.caller.may(Role::Admin, &name)?;

        let mut broken = None;
        let result = store.rebuild(&name, &options, None, |loader| {
            let _ = self.events.try_send(RebuildEvent::Begun { last_insert: loader.last_insert() });
            let fed = self.feed(loader);
            broken = fed.clone().err();
            fed.map_err(|error| store::Error::Source(error.message))
        });
        match (result, broken) {
            (
                Ok(store::Rebuilt {
                    entry,
                    inserted,
                    skipped_expired,
                    skipped_removed,
                    revived,
                    replayed,
                }),
                _,
            ) => {
                let info = describe(store, &name, &entry);
                let rebuilt =
                    Rebuilt { info, inserted, skipped_expired, skipped_removed, revived, replayed };
                Ok(RebuildEvent::Done(rebuilt.into()))
            }
            (Err(store::Error::Source(_)), Some(error)) => Err(error),
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Succeeds only at a commit: a stream that was cancelled can look like one that ended.
    fn feed(&mut self, loader: &mut Loader<'_>) -> Result<(), Error> {
        let stopped = loader.stopped();
        loop {
            let next = self.slot.wait(stopped.run_until_cancelled(self.steps.try_next()))?;
            let step = match next.ok_or(store::Error::Closed)? {
                Ok(Some(step)) => step,
                Err(error) if error.kind != ErrorKind::Aborted => return Err(error),
                Ok(None) | Err(_) => return Err(ErrorKind::Aborted.with(RebuildStep::NO_COMMIT)),
            };
            match step {
                RebuildStep::Rows(rows) => loader.load(&rows)?,
                RebuildStep::Check(counts) if counts.rows == loader.rows() => {
                    loader.set_rows_elsewhere(self.rows_elsewhere(counts));
                    loader.check_source()?;
                    let _ = self.slot.wait(self.events.send(RebuildEvent::Checked))?;
                }
                RebuildStep::Commit(counts) if counts.rows == loader.rows() => {
                    loader.set_rows_elsewhere(self.rows_elsewhere(counts));
                    return Ok(());
                }
                other => return Err(ErrorKind::Invalid.with(other.out_of_turn(loader.rows()))),
            }
        }
    }

    fn rows_elsewhere(&self, counts: RowCounts) -> u64 {
        if self.caller.is_forwarded { counts.rows_elsewhere } else { 0 }
    }
}
