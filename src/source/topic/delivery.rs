//! Getting one batch acknowledged, however long that takes.

use std::time::Duration;

use jiff::Timestamp;
use tracing::{info, warn};

use super::Failure;
use crate::model::rows::Rows;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How far behind ours the server's clock is taken to be, in milliseconds, at each refusal.
const CLOCK_LAGS: [i64; 3] = [0, 3_600_000, i64::MAX];

/// Why an insert failed, in the server's words.
#[derive(Debug)]
pub(crate) enum Refusal {
    /// The server is away, full or busy.
    ForNow(String),
    /// Something in the rows. They have been checked, so it can only be a time.
    Invalid(String),
    ForGood(String),
}

/// Pauses that double.
pub(super) struct Backoff(Duration);

impl Backoff {
    pub(super) fn new() -> Self {
        Self(FIRST_PAUSE)
    }

    pub(super) async fn pause(&mut self) {
        tokio::time::sleep(self.0).await;
        self.0 = LONGEST_PAUSE.min(2 * self.0);
    }
}

/// Returns how many of the rows had expired.
pub(super) async fn deliver(
    filter: &str,
    mut rows: Rows,
    insert: &impl AsyncFn(Rows) -> Result<u64, Refusal>,
) -> Result<u64, Failure> {
    let (mut backoff, mut lags, mut has_waited) = (Backoff::new(), CLOCK_LAGS.into_iter(), false);
    loop {
        match insert(rows.clone()).await {
            Ok(expired) => {
                if has_waited {
                    info!(filter, "the ingest's inserts succeed again");
                }
                return Ok(expired);
            }
            Err(Refusal::ForNow(problem)) => {
                warn!(filter, problem, "the ingest cannot insert, and will try again");
                has_waited = true;
                backoff.pause().await;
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

/// An event that has arrived has happened, so the server's present cannot expire it early.
fn undated_after(rows: &Rows, latest: i64) -> Rows {
    let mut mended = Rows::default();
    for (scope, item, time) in rows.iter() {
        mended.push_millis(scope, item, time.filter(|&time| time <= latest));
    }
    mended
}
