//! Batches that are encoded already, so that `bench` and `dedup` allocate nothing for each key.

use bytes::Bytes;
use http::uri::PathAndQuery;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Status, Streaming};

use super::unary::{self, BytesCodec, Unary};
use super::{Client, Error, NewItems};
use crate::model::partition_of;
use crate::proto::{
    Call, ContainsAnyRequest, ContainsRequest, ContainsStreamResponse, EncodedBatch,
    InsertNewRequest, InsertNewResponse, InsertRequest,
};

pub(crate) struct Replies {
    client: Client,
    stream: Streaming<Bytes>,
}

pub(super) fn unary_path(call: Call) -> &'static str {
    match call {
        Call::Contains => ContainsRequest::PATH,
        Call::ContainsAny => ContainsAnyRequest::PATH,
        Call::Insert => InsertRequest::PATH,
    }
}

impl Client {
    pub(crate) async fn send_encoded(
        &self,
        call: Call,
        keys: EncodedBatch,
    ) -> Result<Vec<bool>, Error> {
        let transport = self.routes.pick(None).transport.clone();
        let reply = unary::send(transport, unary_path(call), keys.0.into()).await;
        self.answers(reply.map_err(|status| self.error(status))?)
    }

    /// [`Client::insert_new`] as exactly one request, which has `count` items within `scope`.
    pub(crate) async fn insert_new_encoded(
        &self,
        scope: &str,
        request: Bytes,
        count: usize,
    ) -> Result<NewItems, Error> {
        // Items without a scope are of many partitions, and any server forwards them.
        let partition = (!scope.is_empty())
            .then(|| partition_of(scope.as_bytes(), b"", self.routes.partitions()));
        let reply = self.send_once_at(partition, InsertNewRequest::PATH, request).await?;
        let InsertNewResponse { is_new, skipped_expired, skipped_removed, token } =
            self.decode(reply)?;
        if is_new.len() != count {
            return Err(Error::bad_reply(format!("{} answers to {count} items", is_new.len())));
        }
        let (skipped_expired, skipped_removed) = (skipped_expired.into(), skipped_removed.into());
        Ok(NewItems { is_new, skipped_expired, skipped_removed, token })
    }

    pub(crate) async fn stream_encoded(
        &self,
        call: Call,
        batches: impl Stream<Item = EncodedBatch> + Send + 'static,
    ) -> Result<Replies, Error> {
        let path = PathAndQuery::from_static(match call {
            Call::Contains => "/bloomgate.v1.FilterService/ContainsStream",
            Call::ContainsAny => "/bloomgate.v1.FilterService/ContainsAnyStream",
            Call::Insert => "/bloomgate.v1.FilterService/InsertStream",
        });
        let grpc = unary::ready(self.routes.pick(None).transport.clone()).await;
        let request = Request::new(batches.map(|batch| batch.0.into()));
        let replies = grpc.map_err(|it| self.error(it))?.streaming(request, path, BytesCodec).await;
        Ok(Replies { client: self.clone(), stream: self.reply(replies)? })
    }

    /// All the replies have their answers as field 1, and those of the streams an error as field 15.
    fn answers(&self, reply: Bytes) -> Result<Vec<bool>, Error> {
        let ContainsStreamResponse { maybe_present, error } = self.decode(reply)?;
        match error {
            None => Ok(maybe_present),
            Some(error) => Err(self.error(Status::new(error.code.into(), error.message))),
        }
    }
}

impl Replies {
    pub(crate) async fn next(&mut self) -> Result<Vec<bool>, Error> {
        let reply = self.stream.message().await.map_err(|status| self.client.error(status))?;
        self.client.answers(reply.ok_or_else(|| Error::bad_reply("the stream has ended"))?)
    }
}
