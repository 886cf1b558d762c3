//! The threads on which inserts wait for a filter's lock and for new segments.

use std::io;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

use crate::limits::ROOM_MAKERS_MAX;
use crate::store::Error;

/// A runtime that serves only as a pool of blocking threads, which end when they are idle.
///
/// A semaphore in front of the server's own pool would not bound the threads: Tokio starts another
/// whenever the last one has delivered its result but is not yet idle.
static POOL: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(ROOM_MAKERS_MAX).thread_name("bloomgate-room").build()
});

/// Runs `work` on one of the threads. It runs to its end even if the caller is cancelled.
pub(super) async fn run<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    let pool = POOL.as_ref().map_err(|_| Error::Closed)?;
    pool.spawn_blocking(work).await.map_err(|_| Error::Closed)
}
