//! Work that happens on time and not on request.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::{error, warn};

use crate::store::Store;

/// A quarter of the shortest rotation period. An expired key stays for at most this long.
pub(crate) const ROUND_INTERVAL: Duration = Duration::from_millis(250);

/// Runs until it is dropped. A long snapshot does not hold up rotations. A round under way
/// finishes on its own thread, and closing the store waits for it.
pub(crate) async fn run(store: &Arc<Store>) {
    let rounds = |round: fn(&Store)| {
        let store = Arc::clone(store);
        repeat(ROUND_INTERVAL, move || round(&store))
    };
    tokio::join!(
        rounds(Store::checkpoint_if_due),
        rounds(Store::maintain),
        rounds(Store::drop_expired),
        watch_clock(store)
    );
}

/// Runs `round` on a blocking thread again and again, with a pause before each, until dropped.
pub(crate) async fn repeat(pause: Duration, round: impl Fn() + Send + Sync + 'static) {
    let round = Arc::new(round);
    loop {
        sleep(pause).await;
        let round = Arc::clone(&round);
        if let Err(error) = spawn_blocking(move || round()).await {
            error!(%error, "a round of scheduled work failed");
        }
    }
}

async fn watch_clock(store: &Store) {
    let mut reported = 0;
    loop {
        sleep(ROUND_INTERVAL).await;
        let seconds = (store.now().jump() - reported) / 1000;
        if seconds != 0 {
            warn!(
                seconds,
                "the wall clock jumped; keys are kept by whichever clock keeps them longer"
            );
            reported = store.now().jump();
        }
    }
}
