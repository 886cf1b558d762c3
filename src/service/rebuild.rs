//! Rebuilds from rows that a client streams. The server reads no path or URL for a caller.

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Code, Status, Streaming};

use super::access::Caller;
use super::admission::TransferSlot;
use super::describe::describe;
use crate::proto::rebuild_filter_request::Step;
use crate::proto::rebuild_filter_response::Event;
use crate::proto::{
    RebuildBegun, RebuildChecked, RebuildCommit, RebuildDone, RebuildFilterRequest,
    RebuildFilterResponse,
};
use crate::server::App;
use crate::server::grpc::status::refusal;
use crate::store::{self, Loader, Rebuilt, Store};

pub(crate) fn rebuild(
    app: &App,
    caller: Caller,
    requests: Streaming<RebuildFilterRequest>,
) -> Result<BoxStream<RebuildFilterResponse>, Status> {
    let (mut rebuild, store) =
        (StreamedRebuild { slot: TransferSlot::new(app)?, caller, requests }, app.store()?);
    let (announce, announced) = mpsc::channel(1);
    let task = spawn_blocking(move || rebuild.run(&store, &announce));
    let end = async { task.await.map_err(|error| Status::internal(error.to_string()))? };
    let events = ReceiverStream::new(announced).map(Ok).chain(stream::once(end));
    Ok(Box::pin(events.map(|event| Ok(RebuildFilterResponse { event: Some(event?) }))))
}

struct StreamedRebuild {
    slot: TransferSlot,
    caller: Caller,
    requests: Streaming<RebuildFilterRequest>,
}

impl StreamedRebuild {
    fn run(&mut self, store: &Store, announce: &mpsc::Sender<Event>) -> Result<Event, Status> {
        let first = self.slot.wait(self.requests.message())??;
        let Some(Step::Begin(begin)) = first.and_then(|request| request.step) else {
            return Err(Status::invalid_argument("the first message must be `begin`"));
        };
        self.caller.may_use(&begin.name)?;
        let options = begin.options().map_err(refusal)?;

        let mut broken = None;
        let result = store.rebuild(&begin.name, &options, None, |loader| {
            let begun = RebuildBegun { last_insert: loader.last_insert().map(Into::into) };
            let _ = announce.try_send(Event::Begun(begun));
            self.feed(loader, announce)
                .map_err(|status| store::Error::Source(broken.insert(status).message().into()))
        });
        match (result, broken) {
            (Ok(Rebuilt { entry, inserted, skipped_expired, replayed }), _) => {
                let filter = Some(describe(store, &begin.name, &entry));
                Ok(Event::Done(RebuildDone { filter, inserted, skipped_expired, replayed }))
            }
            (Err(store::Error::Source(_)), Some(status)) => Err(status),
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Succeeds only at a commit: a stream that was cancelled can look like one that ended.
    fn feed(
        &mut self,
        loader: &mut Loader<'_>,
        announce: &mpsc::Sender<Event>,
    ) -> Result<(), Status> {
        let stopped = loader.stopped();
        loop {
            let next = self.slot.wait(stopped.run_until_cancelled(self.requests.message()))?;
            let request = match next.ok_or(store::Error::Closed)? {
                Ok(Some(request)) => request,
                Err(status) if status.code() != Code::Aborted => return Err(status),
                Ok(None) | Err(_) => {
                    return Err(Status::aborted("the client's stream ended without a commit"));
                }
            };
            match request.step {
                Some(Step::Rows(rows)) => loader.load(&rows.into_rows().map_err(refusal)?)?,
                Some(Step::Check(end)) if end.rows == loader.rows() => {
                    loader.set_rows_elsewhere(self.rows_elsewhere(end));
                    loader.check_source()?;
                    let _ = self.slot.wait(announce.send(Event::Checked(RebuildChecked {})))?;
                }
                Some(Step::Commit(end)) if end.rows == loader.rows() => {
                    loader.set_rows_elsewhere(self.rows_elsewhere(end));
                    return Ok(());
                }
                other => return Err(out_of_turn(other, loader.rows())),
            }
        }
    }

    fn rows_elsewhere(&self, end: RebuildCommit) -> u64 {
        if self.caller.is_forwarded { end.rows_elsewhere } else { 0 }
    }
}

/// Why a step cannot come after so many rows.
pub(crate) fn out_of_turn(step: Option<Step>, carried: u64) -> Status {
    Status::invalid_argument(match step {
        Some(Step::Commit(RebuildCommit { rows, .. })) => {
            format!("commit.rows is {rows}, but the stream has carried {carried}")
        }
        Some(Step::Check(RebuildCommit { rows, .. })) => {
            format!("check.rows is {rows}, but the stream has carried {carried}")
        }
        _ => "after `begin`, each message must be `rows`, `check` or `commit`".into(),
    })
}
