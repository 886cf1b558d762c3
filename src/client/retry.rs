//! Deadlines, and sending again the requests that are safe to repeat.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::failover::{Unanswered, first_success};
use super::routes::Route;
use super::unary::{self, Unary};
use super::{Client, Error, ErrorKind, Transport};
use crate::io::backoff::Backoff;
use crate::proto::GetTopologyRequest;

const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(10), longest: Duration::from_secs(1) };

impl Client {
    /// A unary call that does no harm if it arrives twice.
    pub(super) async fn call_repeatable<R: Unary>(
        &self,
        partition: Option<u32>,
        request: R,
    ) -> Result<R::Reply, Error> {
        self.decode(self.repeat(partition, R::PATH, request.into_bytes()).await?.0)
    }

    /// A unary call that is sent only once, and has no deadline.
    pub(super) async fn call_once<R: Unary>(&self, request: R) -> Result<R::Reply, Error> {
        let reply = unary::send(self.choose_server().await?, R::PATH, request.into_bytes()).await;
        self.decode(reply.map_err(|status| self.error(status))?)
    }

    /// A unary call that is sent only once, with a deadline, to a server that holds its keys.
    pub(super) async fn call_once_at<R: Unary>(
        &self,
        partition: u32,
        request: R,
    ) -> Result<R::Reply, Error> {
        self.decode(self.send_once_at(Some(partition), R::PATH, request.into_bytes()).await?)
    }

    /// The same for a request that is encoded already. Without a partition, any server gets it.
    pub(super) async fn send_once_at(
        &self,
        partition: Option<u32>,
        path: &'static str,
        request: Bytes,
    ) -> Result<Bytes, Error> {
        let route = self.routes.pick(partition);
        let reply = tokio::time::timeout(self.timeout, route.call(path, request)).await;
        let reply = reply.map_err(|_| Error::late(&self.address, self.timeout, None))?;
        // So that the caller's next call goes to another server.
        if reply
            .as_ref()
            .is_err_and(|it| matches!(it.kind(), ErrorKind::Unavailable | ErrorKind::Unreachable))
        {
            route.link.note_failure();
        }
        reply
    }

    /// A server for a call that is sent only once. If there is a choice, it is one that has just
    /// answered, since the call itself cannot move on from a frozen server.
    pub(super) async fn choose_server(&self) -> Result<Transport, Error> {
        let mut route = self.routes.pick(None);
        if self.retries > 0 && self.routes.pick_besides(None, &[Arc::clone(&route)]).is_some() {
            (_, route) = self.repeat(None, GetTopologyRequest::PATH, Bytes::new()).await?;
        }
        Ok(route.transport.clone())
    }

    /// Sends to one server after another, until one answers or the retries or the time run out.
    /// Returns the reply, and the server that gave it.
    pub(super) async fn repeat(
        &self,
        partition: Option<u32>,
        path: &'static str,
        request: Bytes,
    ) -> Result<(Bytes, Arc<Route>), Error> {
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
            Some((self.attempt(pause, route, path, request.clone()), silent))
        };
        match tokio::time::timeout(self.timeout, first_success(next, &mut last_failure)).await {
            Ok(Some((result, route))) => {
                // The servers that failed are marked only if another has succeeded. If all fail,
                // the fault may be the filter's.
                let others = tried.iter().filter(|it| result.is_ok() && !Arc::ptr_eq(it, &route));
                others.for_each(|other| other.link.note_failure());
                Ok((result?, route))
            }
            Ok(None) => Err(last_failure.unwrap_or_else(|| Error::bad_reply("there is none"))),
            Err(_) => Err(Error::late(&self.address, self.timeout, last_failure)),
        }
    }

    /// One server's reply or refusal. The outer error is one that another try may get past.
    async fn attempt(
        &self,
        pause: Option<Duration>,
        route: Arc<Route>,
        path: &'static str,
        request: Bytes,
    ) -> Result<(Result<Bytes, Error>, Arc<Route>), Error> {
        if let Some(pause) = pause {
            tokio::time::sleep(pause).await;
        }
        match route.call(path, request).await {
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
    /// A unary call that notes what it learns of the server's health. It has no deadline.
    pub(super) async fn call(&self, path: &'static str, request: Bytes) -> Result<Bytes, Error> {
        // If the caller drops the call unanswered, the server was too slow, which counts as a
        // failure.
        let mut unanswered = Unanswered(Some(|| self.link.note_failure()));
        let reply =
            self.link.liveness.watch(unary::send(self.transport.clone(), path, request)).await;
        unanswered.0 = None;
        reply.map_err(|status| Error::from_status(&self.link.address, &status))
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
