//! Rebuilding a filter from rows that the caller reads.

use std::time::SystemTime;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::admin::described;
use super::rows::checked;
use super::{Client, Error, RebuildOptions, Rebuilt, Rows};
use crate::limits::TRANSFER_HEARTBEAT;
use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::rebuild_filter_request::Step;
use crate::proto::rebuild_filter_response::Event;
use crate::proto::{
    self, CancelRebuildRequest, RebuildBegin, RebuildCommit, RebuildFilterRequest,
    RebuildFilterResponse, time_from_wire,
};

/// Messages that the caller may be ahead of the network.
const MESSAGES_AHEAD: usize = 4;

/// A rebuild under way. Dropping it before [`Rebuild::commit`] leaves the filter as it was.
#[derive(Debug)]
pub struct Rebuild {
    client: Client,
    requests: mpsc::Sender<RebuildFilterRequest>,
    responses: Streaming<RebuildFilterResponse>,
    /// Counted before they are sent, so that after a failed or cancelled send no commit matches.
    rows: u64,
    last_insert: Option<SystemTime>,
}

impl Client {
    /// Begins to build new bits beside a filter's old ones. Every insert that starts after this
    /// returns is in both, so list and read the source only then.
    pub async fn begin_rebuild(
        &self,
        name: &str,
        options: &RebuildOptions,
    ) -> Result<Rebuild, Error> {
        let (requests, receiver) = mpsc::channel(MESSAGES_AHEAD);
        let _ = requests.send(request(Step::Begin(RebuildBegin::new(name, options)))).await;
        let responses = self.reply(
            AdminServiceClient::new(self.choose_server().await?)
                .rebuild_filter(ReceiverStream::new(receiver))
                .await,
        )?;
        let mut rebuild =
            Rebuild { client: self.clone(), requests, responses, rows: 0, last_insert: None };
        let Event::Begun(begun) = rebuild.next_event().await? else {
            return Err(Error::bad_reply("the rebuild is done before it has begun"));
        };
        rebuild.last_insert =
            time_from_wire("last_insert", begun.last_insert).map_err(Error::bad_reply)?;
        tokio::spawn(send_heartbeats(rebuild.requests.downgrade()));
        Ok(rebuild)
    }

    /// Ends a filter's rebuild, whoever began it. Returns whether there was one.
    pub async fn cancel_rebuild(&self, name: &str) -> Result<bool, Error> {
        let request = CancelRebuildRequest { name: name.into() };
        Ok(self.call_once(request).await?.cancelled)
    }
}

impl Rebuild {
    /// When the filter last took an insert before the rebuild began. If the source is older than
    /// that, it takes a [`RebuildOptions::source_lag`] to keep those keys.
    pub fn last_insert(&self) -> Option<SystemTime> {
        self.last_insert
    }

    /// Sends some of the source's rows. After an error, the rebuild cannot be committed.
    pub async fn send(&mut self, rows: Rows) -> Result<(), Error> {
        self.rows += rows.len() as u64;
        for part in checked(rows)? {
            self.send_step(Step::Rows(part.into())).await?;
        }
        Ok(())
    }

    /// Says that the source has ended. The server checks it, makes the new bits durable and swaps
    /// them in. If the connection breaks meanwhile, [`Client::info`] tells whether it did.
    pub async fn commit(mut self) -> Result<Rebuilt, Error> {
        self.send_step(Step::Commit(RebuildCommit { rows: self.rows, rows_elsewhere: 0 })).await?;
        let Event::Done(mut done) = self.next_event().await? else {
            return Err(Error::bad_reply("the rebuild has begun twice"));
        };
        let info = described(done.filter.take())?;
        Ok(done.with_info(info))
    }

    /// As dropping it, but it returns only when the server is ready for another rebuild.
    #[cfg(feature = "bindings")]
    pub(crate) async fn abandon(self) {
        let Self { requests, mut responses, .. } = self;
        drop(requests);
        let _ = responses.message().await;
    }

    /// Until the commit, all that the server can have to say is why the rebuild is over.
    pub(crate) async fn ended(&mut self) -> Error {
        self.next_event()
            .await
            .err()
            .unwrap_or_else(|| Error::bad_reply("it came before the commit"))
    }

    async fn send_step(&mut self, step: Step) -> Result<(), Error> {
        let requests = self.requests.clone();
        tokio::select! {
            biased;
            error = self.ended() => Err(error),
            Ok(()) = requests.send(request(step)) => Ok(()),
        }
    }

    async fn next_event(&mut self) -> Result<Event, Error> {
        let response =
            self.responses.message().await.map_err(|status| self.client.error(status))?;
        response.and_then(|it| it.event).ok_or_else(|| Error::bad_reply("the rebuild is over"))
    }
}

fn request(step: Step) -> RebuildFilterRequest {
    RebuildFilterRequest { step: Some(step) }
}

/// A source may be silent for far longer than the server waits for a client.
async fn send_heartbeats(requests: mpsc::WeakSender<RebuildFilterRequest>) {
    loop {
        tokio::time::sleep(TRANSFER_HEARTBEAT).await;
        let Some(requests) = requests.upgrade() else {
            return;
        };
        // If the queue is full, the server has messages enough to wait for.
        let _ = requests.try_send(request(Step::Rows(proto::Rows::default())));
    }
}
