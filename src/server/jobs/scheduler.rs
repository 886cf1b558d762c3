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
    let snapshots = repeat(store, ROUND_INTERVAL, Store::checkpoint_if_due);
    let rotations = repeat(store, ROUND_INTERVAL, Store::maintain);
    let sampler = Arc::new(Mutex::new(Sampler::default()));
    let (sampled, checked) = (Arc::clone(app), Arc::clone(app));
    let samples =
        repeat(store, ROUND_INTERVAL, move |store| sampler.lock().round(store, &sampled.monitor));
    let checks = repeat(store, CHECK_INTERVAL, move |_| checked.monitor.check(&checked));
    // A round under way finishes on its own thread, and closing the store waits for it.
    app.stopping
        .run_until_cancelled(async {
            tokio::join!(snapshots, rotations, samples, checks, watch_clock(store))
        })
        .await;
}

async fn repeat(
    store: &Arc<Store>,
    interval: Duration,
    round: impl Fn(&Store) + Clone + Send + 'static,
) {
    loop {
        sleep(interval).await;
        let (round, store) = (round.clone(), Arc::clone(store));
        if let Err(error) = spawn_blocking(move || round(&store)).await {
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
