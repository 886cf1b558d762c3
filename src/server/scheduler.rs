//! Work that happens on time and not on request.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tracing::{error, warn};

use super::App;
use crate::store::Store;

/// A quarter of the shortest rotation period, and so the most that a key lingers for want of a round.
const ROUND_INTERVAL: Duration = Duration::from_millis(250);
/// Smaller steps of the wall clock are routine.
const JUMP_MILLIS_MIN: i64 = 1000;

/// Rotates every filter, with traffic or without, until the server is stopping.
pub(super) async fn run(app: &Arc<App>, store: &Arc<Store>) {
    let mut reported_jump = 0;
    while app.stopping.run_until_cancelled(tokio::time::sleep(ROUND_INTERVAL)).await.is_some() {
        let jump = store.now().jump();
        if (jump - reported_jump).abs() >= JUMP_MILLIS_MIN {
            let seconds = (jump - reported_jump) / 1000;
            warn!(
                seconds,
                "the wall clock jumped; keys are kept by whichever clock keeps them longer"
            );
            reported_jump = jump;
        }

        let (app, store) = (Arc::clone(app), Arc::clone(store));
        let round = spawn_blocking(move || {
            store.maintain();
            // Histogram samples pile up until this or a scrape folds them into buckets.
            app.metrics.handle.run_upkeep();
        });
        if let Err(error) = round.await {
            error!(%error, "a round of rotations failed");
        }
    }
}
