//! Batches that are encoded already, so that `bloomgate bench` spends its time on the server.

use http::uri::PathAndQuery;
use tokio_stream::Stream;
use tonic::{Request, Status, Streaming};

use super::keys::{CONTAINS, INSERT};
use super::{Client, Error};
use crate::proto::{Call, Codec, ContainsStreamResponse, EncodedBatch};

/// All four replies have their answers as field 1, and those of the streams an error as field 15.
type Reply = ContainsStreamResponse;

pub(crate) struct Replies {
    client: Client,
    stream: Streaming<Reply>,
}

impl Client {
    pub(crate) async fn send_encoded(
        &self,
        call: Call,
        keys: EncodedBatch,
    ) -> Result<Vec<bool>, Error> {
        let path = PathAndQuery::from_static(match call {
            Call::Contains => CONTAINS,
            Call::Insert => INSERT,
        });
        let reply = self
            .routes
            .pick(None)
            .ready()
            .await?
            .unary(Request::new(keys), path, Codec::default())
            .await;
        self.answers(self.reply(reply)?)
    }

    pub(crate) async fn stream_encoded(
        &self,
        call: Call,
        batches: impl Stream<Item = EncodedBatch> + Send + 'static,
    ) -> Result<Replies, Error> {
        let path = PathAndQuery::from_static(match call {
            Call::Contains => "/bloomgate.v1.FilterService/ContainsStream",
            Call::Insert => "/bloomgate.v1.FilterService/InsertStream",
        });
        let replies = self
            .routes
            .pick(None)
            .ready()
            .await?
            .streaming(Request::new(batches), path, Codec::default())
            .await;
        Ok(Replies { client: self.clone(), stream: self.reply(replies)? })
    }

    fn answers(&self, reply: Reply) -> Result<Vec<bool>, Error> {
        match reply.error {
            None => Ok(reply.maybe_present),
            Some(error) => Err(Error::from_status(
                &self.address,
                &Status::new(error.code.into(), error.message),
            )),
        }
    }
}

impl Replies {
    pub(crate) async fn next(&mut self) -> Result<Vec<bool>, Error> {
        let reply = self.stream.message().await;
        let reply = reply.map_err(|status| Error::from_status(&self.client.address, &status))?;
        self.client.answers(reply.ok_or_else(|| Error::bad_reply("the stream has ended"))?)
    }
}
