//! Work that happens on time and not on request.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::{error, warn};

use crate::server::App;
use crate::server::http::Sampler;
use crate::store::Store;

/// A quarter of the shortest rotation period, and so the most that a key lingers for want of a round.
const ROUND_INTERVAL: Duration = Duration::from_millis(250);
/// The most by which the time that a problem began can be late.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Runs until the server is stopping. A long snapshot does not hold up rotations.
pub(crate) async fn run(app: &Arc<App>, store: &Arc<Store>) {
    let on_store = |round: fn(&Store)| {
        let store = Arc::clone(store);
        repeat(ROUND_INTERVAL, move || round(&store))
    };
    let (snapshots, rotations) = (on_store(Store::checkpoint_if_due), on_store(Store::maintain));
    let sampler = Mutex::new(Sampler::default());
    let (sampled, checked, held) = (Arc::clone(app), Arc::clone(app), Arc::clone(store));
    let samples = repeat(ROUND_INTERVAL, move || sampler.lock().round(&held, &sampled.monitor));
    let checks = repeat(CHECK_INTERVAL, move || checked.monitor.check(&checked));
    // A round under way finishes on its own thread, and closing the store waits for it.
    app.service
        .stopping
        .run_until_cancelled(async {
            tokio::join!(snapshots, rotations, samples, checks, watch_clock(store))
        })
        .await;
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
