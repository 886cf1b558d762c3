//! Limits the share of a core that scrapes and status pages can take.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use crate::limits::WATCHERS_WAITING_MAX;

/// On an overloaded machine a job takes long by the clock. The rest after it is capped, so that the
/// next scrape still comes within its time-out.
const REST_LONGEST: Duration = Duration::from_secs(2);

/// Runs blocking jobs on a state `S` one at a time, with a rest after each.
pub(super) struct Throttle<S> {
    places: Semaphore,
    /// When the next job may start. A job holds this to its end, even if its caller has gone.
    turn: Arc<Mutex<(Instant, S)>>,
    /// The rest, as a multiple of the job before it.
    rest: u32,
}

impl<S: Default + Send + 'static> Throttle<S> {
    pub(super) fn new(rest: u32) -> Self {
        let turn = Arc::new(Mutex::new((Instant::now(), S::default())));
        Self { places: Semaphore::new(WATCHERS_WAITING_MAX), turn, rest }
    }

    /// `None` if too many are waiting, or the job panicked.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut S) -> T + Send + 'static,
    ) -> Option<T> {
        let _place = self.places.try_acquire().ok()?;
        let (mut turn, rest) = (Arc::clone(&self.turn).lock_owned().await, self.rest);
        sleep_until(turn.0).await;
        let timed = move || {
            let (started, output) = (Instant::now(), job(&mut turn.1));
            turn.0 = Instant::now() + (started.elapsed() * rest).min(REST_LONGEST);
            output
        };
        spawn_blocking(timed).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn callers_past_the_limit_are_refused_and_the_rest_are_served() {
        let throttle = Throttle::<usize>::new(0);
        let held = throttle.turn.lock().await;
        let call = || Box::pin(throttle.run(|count| *count += 1));
        let mut waiting: Vec<_> = (0..WATCHERS_WAITING_MAX).map(|_| call()).collect();
        assert!(waiting.iter_mut().all(|call| call.now_or_never().is_none()));
        assert_eq!(call().now_or_never(), Some(None));
        drop(held);
        for call in waiting {
            call.await.unwrap();
        }
        assert_eq!(throttle.run(|count| *count).await, Some(WATCHERS_WAITING_MAX));
    }

    #[tokio::test]
    async fn a_job_is_followed_by_a_rest() {
        let (throttle, work) = (Throttle::<()>::new(4), Duration::from_millis(10));
        let job = move |(): &mut ()| {
            let started = Instant::now();
            while started.elapsed() < work {}
            started
        };
        let (first, second) = (throttle.run(job).await.unwrap(), throttle.run(job).await.unwrap());
        assert!(second - first >= 5 * work);
    }
}
