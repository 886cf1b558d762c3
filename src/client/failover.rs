//! Moving a call from one server to the next. The client and a server that forwards both do it.
//!
//! A frozen server keeps its sockets open, so a call to it looks like a slow call. A health check
//! tells the two apart: a server that is only working on a long call answers it at once.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use super::{Headers, Transport, unary};

/// An empty request to it asks about the server as a whole.
pub(crate) const HEALTH_CHECK: &str = "/grpc.health.v1.Health/Check";
/// How long a call waits before its server is checked, and the least time between two checks.
const CHECK_INTERVAL: Duration = Duration::from_millis(150);
/// A server that leaves a health check unanswered for this long is silent. With three intervals
/// added it is under a second, which is the longest that a call waits before it moves on.
pub(super) const SILENCE_MAX: Duration = Duration::from_millis(500);
/// How long a server that has failed a call is tried after the others.
pub(crate) const FAILURE_REMEMBERED_FOR: Duration = Duration::from_secs(2);

/// The connection to one server, and what is known of that server's health.
#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) address: Arc<str>,
    pub(crate) channel: Channel,
    pub(crate) liveness: Liveness,
    pub(crate) made: Instant,
    /// The last failure, in microseconds after `made`, or zero. It is only a hint: `Relaxed`.
    failed_at: AtomicU64,
}

impl Link {
    pub(crate) fn new(address: &str, channel: Channel) -> Self {
        let liveness = Liveness::new(channel.clone());
        Self {
            address: address.into(),
            channel,
            liveness,
            made: Instant::now(),
            failed_at: 0.into(),
        }
    }

    pub(crate) fn transport(&self, headers: Headers) -> Transport {
        InterceptedService::new(self.channel.clone(), headers)
    }

    pub(crate) fn note_failure(&self) {
        self.failed_at.store((self.made.elapsed().as_micros() as u64).max(1), Relaxed);
    }

    /// When the server last failed a call, if that was within [`FAILURE_REMEMBERED_FOR`].
    pub(crate) fn recent_failure(&self) -> Option<Instant> {
        let micros = Some(self.failed_at.load(Relaxed)).filter(|&micros| micros > 0)?;
        let time = self.made + Duration::from_micros(micros);
        (time.elapsed() < FAILURE_REMEMBERED_FOR).then_some(time)
    }
}

/// Runs attempts until one succeeds. Returns `None` when all have failed.
///
/// `next` gives each attempt with a future that says when to stop counting on it. Another attempt
/// starts then, or after a failure. The earlier one goes on and may still win, so a wrong guess
/// cuts nothing off. Two servers may therefore both get the call: it must be safe to repeat.
pub(crate) async fn first_success<T, E, Attempt, Overdue>(
    mut next: impl FnMut() -> Option<(Attempt, Overdue)>,
    last_failure: &mut Option<E>,
) -> Option<T>
where
    Attempt: Future<Output = Result<T, E>>,
    Overdue: Future<Output = ()>,
{
    let mut running = FuturesUnordered::new();
    loop {
        let ended = match next() {
            Some((attempt, overdue)) => {
                running.push(attempt);
                tokio::select! {
                    biased;
                    ended = running.next() => ended,
                    () = overdue => continue,
                }
            }
            None => running.next().await,
        };
        match ended? {
            Ok(value) => return Some(value),
            Err(failure) => *last_failure = Some(failure),
        }
    }
}

/// Runs its function if it is dropped with it. Whoever gets an answer takes the function out.
pub(super) struct Unanswered<F: FnOnce()>(pub(super) Option<F>);

impl<F: FnOnce()> Drop for Unanswered<F> {
    fn drop(&mut self) {
        if let Some(action) = self.0.take() {
            action();
        }
    }
}

/// Whether one server answers at all. Clones share what is known, and one health check at a time.
#[derive(Clone, Debug)]
pub(crate) struct Liveness(Arc<State>);

/// The flags guard no other memory: `Relaxed`.
#[derive(Debug)]
struct State {
    channel: Channel,
    is_checking: AtomicBool,
    /// Set by a check that takes too long, and cleared only by an answer.
    is_silent: AtomicBool,
}

impl Liveness {
    fn new(channel: Channel) -> Self {
        Self(Arc::new(State { channel, is_checking: false.into(), is_silent: false.into() }))
    }

    /// Whether the server was silent when last checked. If so, it is checked again.
    pub(crate) fn is_silent(&self) -> bool {
        let is_silent = self.0.is_silent.load(Relaxed);
        if is_silent {
            self.start_check();
        }
        is_silent
    }

    /// Keeps checking the server, and returns once it is silent.
    pub(crate) async fn until_silent(self) {
        loop {
            sleep(CHECK_INTERVAL).await;
            self.start_check();
            if self.0.is_silent.load(Relaxed) {
                return;
            }
        }
    }

    /// Runs a call, and checks the server if the call is dropped unanswered. Otherwise callers
    /// whose deadlines are shorter than [`CHECK_INTERVAL`] would never find it silent.
    pub(crate) async fn watch<T>(&self, call: impl Future<Output = T>) -> T {
        let mut unanswered = Unanswered(Some(|| self.start_check()));
        let output = call.await;
        unanswered.0 = None;
        output
    }

    /// The check has a task of its own, since it may outlast the call that asked for it.
    fn start_check(&self) {
        if let Ok(runtime) = Handle::try_current()
            && !self.0.is_checking.swap(true, Relaxed)
        {
            runtime.spawn(Arc::clone(&self.0).check());
        }
    }
}

impl State {
    /// It ends at the latest when the channel's pings close the connection.
    async fn check(self: Arc<Self>) {
        let mut answer = std::pin::pin!(answers_health_check(self.channel.clone()));
        let has_answered = match timeout(SILENCE_MAX, &mut answer).await {
            Ok(has_answered) => has_answered,
            Err(_) => {
                self.is_silent.store(true, Relaxed);
                answer.await
            }
        };
        self.is_silent.fetch_and(!has_answered, Relaxed);
        sleep(CHECK_INTERVAL).await;
        self.is_checking.store(false, Relaxed);
    }
}

/// Any status from the server counts. The call needs no token.
async fn answers_health_check(channel: Channel) -> bool {
    let transport = InterceptedService::new(channel, Headers::new(None, None));
    let reply = unary::send(transport, HEALTH_CHECK, Bytes::new()).await;
    !reply.is_err_and(|status| is_of_transport(&status))
}

/// Whether a status was made on this side, for a connection that failed. Only those have a source.
pub(crate) fn is_of_transport(status: &Status) -> bool {
    std::error::Error::source(status).is_some()
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures_util::FutureExt;
    use futures_util::future::BoxFuture;
    use tokio::sync::oneshot;

    use super::*;

    type Attempt = BoxFuture<'static, Result<u8, u8>>;

    /// Each attempt comes with whether it is overdue at once.
    fn run(attempts: Vec<(Attempt, bool)>) -> (Option<Option<u8>>, Option<u8>) {
        let (mut attempts, mut last_failure) = (attempts.into_iter(), None);
        let next = || {
            let (attempt, is_overdue) = attempts.next()?;
            Some((attempt, if is_overdue { ready(()).boxed() } else { pending().boxed() }))
        };
        (first_success(next, &mut last_failure).now_or_never(), last_failure)
    }

    #[test]
    fn the_next_attempt_starts_only_after_a_failure_or_an_overdue_one() {
        let ends = |result| (ready(result).boxed(), false);
        assert_eq!(run(vec![ends(Err(1)), ends(Ok(2))]), (Some(Some(2)), Some(1)));
        assert_eq!(run(vec![ends(Err(1)), ends(Err(2))]), (Some(None), Some(2)));
        assert_eq!(run(vec![(pending().boxed(), true), ends(Ok(2))]), (Some(Some(2)), None));
        assert_eq!(run(vec![(pending().boxed(), false), ends(Ok(2))]), (None, None));
    }

    #[test]
    fn an_overdue_attempt_can_still_succeed() {
        let (answer, answered) = oneshot::channel();
        let slow = async { answered.await.unwrap() };
        let failing = async {
            answer.send(Ok(1)).unwrap();
            Err(2)
        };
        let attempts = vec![(slow.boxed(), true), (failing.boxed(), false)];
        assert_eq!(run(attempts), (Some(Some(1)), Some(2)));
    }
}
