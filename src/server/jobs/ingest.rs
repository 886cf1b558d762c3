//! An ingest that the config file declares.

use std::sync::Arc;
use std::time::Duration;

use tracing::{error, info};

use crate::model::{Rows, RowsInserted};
use crate::service::{self, ErrorKind};
use crate::source::{Ingest, Refusal};
use crate::store::Store;

/// After a failure that may be mended outside the server, such as a topic that is not there yet.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Runs an ingest until it is stopped, or until going on would lose keys.
pub(super) async fn keep_running(ingest: Ingest, store: Arc<Store>) {
    let Ingest { filter, topic, progress, stop, .. } = &ingest;
    info!(filter, topic = topic.name, group = topic.group, "the ingest starts");
    loop {
        let (store, name) = (Arc::clone(&store), filter.clone());
        let result = ingest.clone().run(async move |rows| insert(&store, &name, rows).await).await;
        let Err(failure) = result else { return info!(filter, "the ingest has ended") };
        *progress.last_failure.lock() = Some(failure.to_string());
        error!(filter, problem = %failure, "the ingest has stopped");
        if failure.would_lose_keys()
            || stop.run_until_cancelled(tokio::time::sleep(RETRY_AFTER)).await.is_none()
        {
            return;
        }
    }
}

async fn insert(store: &Store, filter: &str, rows: Rows) -> Result<RowsInserted, Refusal> {
    let error = match store.insert_rows(filter, store.partition().own_rows(&rows)).await {
        Ok(done) => return Ok(done),
        Err(error) => service::Error::from(error),
    };
    let refusal = match error.kind {
        ErrorKind::NotFound | ErrorKind::FailedPrecondition => Refusal::ForGood,
        ErrorKind::Invalid => Refusal::Invalid,
        _ => Refusal::ForNow,
    };
    Err(refusal(error.message))
}
