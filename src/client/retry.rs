//! Deadlines, and sending again the requests that are safe to repeat.

use std::marker::PhantomData;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use prost::Message;
use tonic::client::Grpc;
use tonic::codec::{EncodeBuf, Encoder};
use tonic::codegen::http::uri::PathAndQuery;
use tonic::{Request, Response, Status};

use super::routes::Route;
use super::{Client, Error, ErrorKind, Transport};
use crate::filter::random_u64;
use crate::proto::{Decoder, Received};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

impl Client {
    /// A unary call that does no harm if it arrives twice.
    pub(super) async fn call_repeatable<Reply: Received + Sync>(
        &self,
        path: &'static str,
        partition: Option<u32>,
        request: impl Message,
    ) -> Result<Reply, Error> {
        let (request, mut last_failure) = (Bytes::from({ request }.encode_to_vec()), None);
        let attempts = async {
            let (mut retries, mut pause) = (self.retries, FIRST_PAUSE);
            // If all say so, it is the filter that is unavailable, and none of them is to blame.
            let mut unavailable = Vec::new();
            loop {
                let route =
                    self.routes.pick_besides(partition, &unavailable).unwrap_or_else(|| {
                        unavailable.clear();
                        self.routes.pick(partition)
                    });
                let error = match route.call(path, request.clone()).await {
                    Ok(reply) => {
                        unavailable.iter().for_each(|route| route.note_failure());
                        return Ok(reply);
                    }
                    Err(error) => error,
                };
                match error.kind() {
                    ErrorKind::Unavailable if self.retries > 0 => unavailable.push(route),
                    ErrorKind::Unavailable | ErrorKind::Unreachable => route.note_failure(),
                    // Shed load is not sent again: that would add to it.
                    _ => return Err(error),
                }
                if retries == 0 {
                    return Err(error);
                }
                last_failure = Some(error);
                // From half to all of the pause, so that clients do not return together.
                let hundredths = 50 + random_u64() % 51;
                tokio::time::sleep(pause * hundredths as u32 / 100).await;
                (retries, pause) = (retries - 1, LONGEST_PAUSE.min(2 * pause));
            }
        };
        let result = tokio::time::timeout(self.timeout, attempts).await;
        result.unwrap_or_else(|_| Err(Error::late(&self.address, self.timeout, last_failure)))
    }
}

impl Route {
    /// A unary call with an encoded request, and with no deadline.
    pub(super) async fn call<Reply: Received + Sync>(
        &self,
        path: &'static str,
        request: Bytes,
    ) -> Result<Reply, Error> {
        let (request, path) = (Request::new(request), PathAndQuery::from_static(path));
        // A caller who gives up has found the server too slow, as a silent one always is.
        let mut unanswered = Unanswered(Some(self));
        let reply = self.ready().await?.unary(request, path, Preencoded(PhantomData)).await;
        unanswered.0 = None;
        reply.map(Response::into_inner).map_err(|status| Error::from_status(&self.address, &status))
    }

    pub(super) async fn ready(&self) -> Result<Grpc<Transport>, Error> {
        let mut grpc = Grpc::new(self.transport.clone());
        grpc.ready().await.map_err(|cause| Error::unreachable(&self.address, &cause))?;
        Ok(grpc)
    }
}

struct Unanswered<'a>(Option<&'a Route>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.into_iter().for_each(Route::note_failure);
    }
}

/// A codec for requests that are kept as bytes, so that a retry needs no copy of each key.
struct Preencoded<Reply>(PhantomData<Reply>);

impl<Reply: Received> tonic::codec::Codec for Preencoded<Reply> {
    type Encode = Bytes;
    type Decode = Reply;
    type Encoder = Self;
    type Decoder = Decoder<Reply>;

    fn encoder(&mut self) -> Self {
        Self(PhantomData)
    }

    fn decoder(&mut self) -> Decoder<Reply> {
        Decoder(PhantomData)
    }
}

impl<Reply> Encoder for Preencoded<Reply> {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, request: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&request);
        Ok(())
    }
}
