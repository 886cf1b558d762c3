//! Getting one batch acknowledged, however long that takes.

use std::time::Duration;

use jiff::Timestamp;
use tracing::{info, warn};

use super::Failure;
use crate::io::backoff::Backoff;
use crate::model::{Rows, RowsInserted};

/// Between tries of an insert, and between tries to join the consumer group.
pub(super) const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(100), longest: Duration::from_secs(5) };
/// A server refuses event times that are ahead of its clock. After each such refusal, its clock is
/// assumed to be the next of these behind ours, in milliseconds.
const CLOCK_LAGS: [i64; 3] = [0, 3_600_000, i64::MAX];

/// Why an insert failed, in the server's words.
#[derive(Debug)]
pub(crate) enum Refusal {
    /// The server is away, full or busy.
    ForNow(String),
    /// The rows are not valid. Their ids have been checked, so the cause can only be a time.
    Invalid(String),
    /// Trying again cannot help.
    ForGood(String),
}

/// Inserts the rows, retrying until they are acknowledged.
pub(super) async fn deliver(
    filter: &str,
    mut rows: Rows,
    insert: &impl AsyncFn(Rows) -> Result<RowsInserted, Refusal>,
) -> Result<RowsInserted, Failure> {
    let (mut retries, mut lags) = (0, CLOCK_LAGS.into_iter());
    loop {
        match insert(rows.clone()).await {
            Ok(done) => {
                if retries > 0 {
                    info!(filter, "the ingest's inserts succeed again");
                }
                return Ok(done);
            }
            Err(Refusal::ForNow(problem)) => {
                warn!(filter, problem, "the ingest cannot insert, and will try again");
                tokio::time::sleep(BACKOFF.pause(retries)).await;
                retries = retries.saturating_add(1);
            }
            Err(Refusal::Invalid(problem)) => {
                let Some(lag) = lags.next() else { return Err(Failure::Refused(problem)) };
                warn!(filter, problem, "the server's clock is behind; newer events get its time");
                rows = undated_after(&rows, Timestamp::now().as_millisecond().saturating_sub(lag));
            }
            Err(Refusal::ForGood(problem)) => return Err(Failure::Refused(problem)),
        }
    }
}

/// Removes the times after `latest`, so that the server gives those rows its present time. The
/// events have already happened, so that cannot make them expire early.
fn undated_after(rows: &Rows, latest: i64) -> Rows {
    let mut mended = Rows::default();
    for (scope, item, time) in rows.iter() {
        mended.push_millis(scope, item, time.filter(|&time| time <= latest));
    }
    mended
}
