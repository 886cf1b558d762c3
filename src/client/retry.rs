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
            // If all fail, it may be the filter that is unavailable, with none of them to blame.
            let (mut failed, mut retry) = (Vec::new(), 0);
            loop {
                let route = self.routes.pick_besides(partition, &failed).unwrap_or_else(|| {
                    failed.clear();
                    self.routes.pick(partition)
                });
                let error = match route.call(path, request.clone()).await {
                    Ok(reply) => {
                        failed.iter().for_each(|route| route.note_failure());
                        return Ok(reply);
                    }
                    Err(error) => error,
                };
                match error.kind() {
                    ErrorKind::Unavailable if self.retries > 0 => {}
                    ErrorKind::Unavailable | ErrorKind::Unreachable => route.note_failure(),
                    // Shed load is not sent again: that would add to it.
                    _ => return Err(error),
                }
                if retry == self.retries {
                    return Err(error);
                }
                last_failure = Some(error);
                failed.push(route);
                let has_other = self.routes.pick_besides(partition, &failed).is_some();
                if let Some(pause) = pause_before(retry, has_other) {
                    tokio::time::sleep(pause).await;
                }
                retry += 1;
            }
        };
        let result = tokio::time::timeout(self.timeout, attempts).await;
        result.unwrap_or_else(|_| Err(Error::late(&self.address, self.timeout, last_failure)))
    }
}

/// The first retry goes to another server at once, or a caller with a budget of a few milliseconds
/// would never reach it.
fn pause_before(retry: u32, has_other: bool) -> Option<Duration> {
    let pause = LONGEST_PAUSE.min(FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(retry)));
    // From half to all of it, so that clients do not return together.
    (retry > 0 || !has_other).then(|| pause * (50 + random_u64() % 51) as u32 / 100)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_second_and_only_the_first_move_has_none() {
        assert_eq!(pause_before(0, true), None);
        for (retry, has_other, most) in
            [(0, false, 10), (1, true, 20), (2, false, 40), (u32::MAX, true, 1000)]
        {
            let millis = pause_before(retry, has_other).unwrap().as_millis();
            assert!((most / 2..=most).contains(&millis), "{retry}: {millis}");
        }
    }
}
