//! The server's counts of keys, and of what callers' exact checks made of the answers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tracing::error;

use super::{Caller, Error, Role, Service};
use crate::limits::FALSE_ABSENT_LINES_MAX;
use crate::model::Outcomes;

const LOG_PERIOD: Duration = Duration::from_secs(60);

/// Totals over all filters, dropped ones included.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) keys_checked: Counter,
    pub(crate) maybes: Counter,
    pub(crate) keys_inserted: Counter,
    pub(crate) false_absents: FalseAbsents,
    /// Calls made to other servers.
    pub(crate) forwarded: Counter,
}

/// `Relaxed`: it guards nothing.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn increment(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Service {
    pub(crate) fn report(
        &self,
        caller: &Caller,
        filter: &str,
        outcomes: Outcomes,
    ) -> Result<(), Error> {
        caller.may(Role::Read, filter)?;
        let (named, now) = (self.store()?.catalog().writable(filter)?, Instant::now());
        named.report(outcomes.true_absents.into(), outcomes.false_maybes.into(), now);
        if let count @ 1.. = u64::from(outcomes.false_absents) {
            let total = named.report_false_absents(count, SystemTime::now());
            if self.counters.false_absents.note(filter, count, now) {
                error!(filter, count, total, "a caller reports a false \"absent\"");
            }
        }
        Ok(())
    }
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
