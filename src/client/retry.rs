//! Deadlines, and sending again the requests that are safe to repeat.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use prost::Message;
use tonic::client::Grpc;
use tonic::codec::{EncodeBuf, Encoder};
use tonic::codegen::http::uri::PathAndQuery;
use tonic::{Request, Response, Status};

use super::failover::{Unanswered, first_success};
use super::routes::Route;
use super::{Client, Error, ErrorKind, Transport};
use crate::io::backoff::Backoff;
use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::{Decoder, GetTopologyResponse, Received};

const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(10), longest: Duration::from_secs(1) };

impl Client {
    /// A unary call that does no harm if it arrives twice.
    pub(super) async fn call_repeatable<Reply: Received + Sync>(
        &self,
        path: &'static str,
        partition: Option<u32>,
        request: impl Message,
    ) -> Result<Reply, Error> {
        let request = Bytes::from({ request }.encode_to_vec());
        let send = |route: Arc<Route>| {
            let request = request.clone();
            async move { route.call(path, request).await }
        };
        self.repeat(partition, send).await
    }

    /// A server for a call that is sent only once. If there is a choice, it is one that has just
    /// answered, since the call itself cannot move on from a frozen server.
    pub(super) async fn admin(&self) -> Result<AdminServiceClient<Transport>, Error> {
        const GET_TOPOLOGY: &str = "/bloomgate.v1.AdminService/GetTopology";
        let mut route = self.routes.pick(None);
        if self.retries > 0 && self.routes.pick_besides(None, &[Arc::clone(&route)]).is_some() {
            let probe = |route: Arc<Route>| async move {
                route.call::<GetTopologyResponse>(GET_TOPOLOGY, Bytes::new()).await.map(|_| route)
            };
            route = self.repeat(None, probe).await?;
        }
        Ok(AdminServiceClient::new(route.transport.clone()))
    }

    /// Sends to one server after another, until one answers or the retries or the time run out.
    async fn repeat<Reply, Sent: Future<Output = Result<Reply, Error>>>(
        &self,
        partition: Option<u32>,
        send: impl Fn(Arc<Route>) -> Sent,
    ) -> Result<Reply, Error> {
        let (mut tried, mut attempts, mut last_failure) = (Vec::new(), 0..=self.retries, None);
        let next = || {
            let (retry, untried) =
                (attempts.next()?.checked_sub(1), self.routes.pick_besides(partition, &tried));
            let pause = retry.and_then(|retry| pause_before(retry, untried.is_some()));
            let route = untried.unwrap_or_else(|| {
                tried.clear();
                self.routes.pick(partition)
            });
            tried.push(Arc::clone(&route));
            let has_other = self.routes.pick_besides(partition, &tried).is_some();
            let liveness = has_other.then(|| route.link.liveness.clone());
            let silent = async move {
                match liveness {
                    Some(liveness) => liveness.until_silent().await,
                    None => std::future::pending().await,
                }
            };
            Some((self.attempt(pause, send(Arc::clone(&route)), route), silent))
        };
        match tokio::time::timeout(self.timeout, first_success(next, &mut last_failure)).await {
            Ok(Some((result, route))) => {
                // The servers that failed are marked only if another has succeeded. If all fail,
                // the fault may be the filter's.
                let others = tried.iter().filter(|it| result.is_ok() && !Arc::ptr_eq(it, &route));
                others.for_each(|other| other.link.note_failure());
                result
            }
            Ok(None) => Err(last_failure.unwrap_or_else(|| Error::bad_reply("there is none"))),
            Err(_) => Err(Error::late(&self.address, self.timeout, last_failure)),
        }
    }

    /// One server's reply or refusal. The outer error is one that another try may get past.
    async fn attempt<Reply>(
        &self,
        pause: Option<Duration>,
        sent: impl Future<Output = Result<Reply, Error>>,
        route: Arc<Route>,
    ) -> Result<(Result<Reply, Error>, Arc<Route>), Error> {
        if let Some(pause) = pause {
            tokio::time::sleep(pause).await;
        }
        match sent.await {
            Err(error) if error.kind() == ErrorKind::Unavailable && self.retries > 0 => Err(error),
            Err(error)
                if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Unreachable) =>
            {
                route.link.note_failure();
                Err(error)
            }
            // Shed load is not sent again: that would add to it.
            result => Ok((result, route)),
        }
    }
}

/// The first retry goes to another server at once, or a caller with a budget of a few milliseconds
/// would never reach it.
fn pause_before(retry: u32, has_other: bool) -> Option<Duration> {
    (retry > 0 || !has_other).then(|| BACKOFF.jittered_pause(retry))
}

impl Route {
    /// A unary call with an encoded request, and with no deadline.
    pub(super) async fn call<Reply: Received + Sync>(
        &self,
        path: &'static str,
        request: Bytes,
    ) -> Result<Reply, Error> {
        let (request, path) = (Request::new(request), PathAndQuery::from_static(path));
        // If the caller drops the call unanswered, the server was too slow, which counts as a
        // failure.
        let mut unanswered = Unanswered(Some(|| self.link.note_failure()));
        let mut grpc = self.ready().await?;
        let reply =
            self.link.liveness.watch(grpc.unary(request, path, Preencoded(PhantomData))).await;
        unanswered.0 = None;
        reply
            .map(Response::into_inner)
            .map_err(|status| Error::from_status(&self.link.address, &status))
    }

    pub(super) async fn ready(&self) -> Result<Grpc<Transport>, Error> {
        let mut grpc = Grpc::new(self.transport.clone());
        grpc.ready().await.map_err(|cause| Error::unreachable(&self.link.address, &cause))?;
        Ok(grpc)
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
