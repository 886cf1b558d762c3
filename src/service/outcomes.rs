//! What callers' exact checks made of the answers.

use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tonic::Status;
use tracing::error;

use crate::limits::FALSE_ABSENT_LINES_MAX;
use crate::proto::{ReportOutcomesRequest, ReportOutcomesResponse};
use crate::server::App;

const LOG_PERIOD: Duration = Duration::from_secs(60);

pub(crate) fn report_outcomes(
    app: &App,
    report: &ReportOutcomesRequest,
) -> Result<ReportOutcomesResponse, Status> {
    let (named, now) = (app.store()?.catalog().writable(&report.filter)?, Instant::now());
    named.report(report.true_absents.into(), report.false_maybes.into(), now);
    if report.false_absents > 0 {
        let (filter, count) = (report.filter.as_str(), u64::from(report.false_absents));
        let total = named.report_false_absents(count, SystemTime::now());
        if app.metrics.false_absents.note(filter, count, now) {
            error!(filter, count, total, "a caller reports a false \"absent\"");
        }
    }
    Ok(ReportOutcomesResponse {})
}

/// The whole server's false "absent"s, which neither a drop nor the cap on series can hide.
#[derive(Default)]
pub(crate) struct FalseAbsents(Mutex<Reports>);

#[derive(Default)]
struct Reports {
    count: u64,
    last: Option<SystemTime>,
    /// The filters that were named in the log within `LOG_PERIOD`, and when.
    logged: Vec<(String, Instant)>,
}

impl FalseAbsents {
    /// Counts a report, and returns whether to log it.
    fn note(&self, filter: &str, count: u64, now: Instant) -> bool {
        let mut reports = self.0.lock();
        reports.count = reports.count.saturating_add(count);
        reports.last = Some(SystemTime::now());
        reports.logged.retain(|&(_, logged)| now - logged < LOG_PERIOD);
        let is_due = reports.logged.len() < FALSE_ABSENT_LINES_MAX
            && reports.logged.iter().all(|(name, _)| name != filter);
        reports.logged.extend(is_due.then(|| (filter.into(), now)));
        is_due
    }

    /// How many there have been, and when the last was reported.
    pub(crate) fn get(&self) -> (u64, Option<SystemTime>) {
        let reports = self.0.lock();
        (reports.count, reports.last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_reports_are_counted_and_a_few_a_minute_are_logged() {
        let (reports, now) = (FalseAbsents::default(), Instant::now());
        assert_eq!(["a", "a", "b"].map(|name| reports.note(name, 1, now)), [true, false, true]);
        let logged = (0..100).filter(|name| reports.note(&name.to_string(), 1, now)).count();
        assert_eq!(logged, FALSE_ABSENT_LINES_MAX - 2);
        assert!(reports.note("a", 5, now + LOG_PERIOD));
        assert_eq!(reports.get().0, 108);
    }
}
