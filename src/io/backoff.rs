//! How long to wait before trying something again.

use std::time::Duration;

use crate::filter::random_u64;

/// Pauses that double with each retry, from `first` up to `longest`.
pub(crate) struct Backoff {
    pub(crate) first: Duration,
    pub(crate) longest: Duration,
}

impl Backoff {
    /// The pause before a retry. Retries are counted from 0.
    pub(crate) fn pause(&self, retry: u32) -> Duration {
        self.first.saturating_mul(2_u32.saturating_pow(retry)).min(self.longest)
    }

    /// From half to all of the pause, at random, so that callers that failed together do not all
    /// retry together.
    pub(crate) fn jittered_pause(&self, retry: u32) -> Duration {
        self.pause(retry) * (50 + random_u64() % 51) as u32 / 100
    }
}
