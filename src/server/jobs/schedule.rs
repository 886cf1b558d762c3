//! When a declared filter is rebuilt.

use std::time::{Duration, SystemTime};

use croner::Cron;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::io::backoff::Backoff;

const BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(600) };

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Schedule {
    /// Only the first build.
    #[default]
    Once,
    /// From the beginning of one run to that of the next.
    Every(Duration),
    Cron(Box<Cron>, TimeZone),
}

impl Schedule {
    /// When the next run is due, after one that `began` and `ended` at these times. Scheduled times
    /// that fell within that run are skipped.
    pub(crate) fn next(&self, began: SystemTime, ended: SystemTime) -> Option<SystemTime> {
        match self {
            Self::Once => None,
            Self::Every(interval) => {
                let taken = ended.duration_since(began).unwrap_or_default();
                let turns = taken.as_millis().checked_div(interval.as_millis())? + 1;
                began.checked_add(interval.checked_mul(turns.try_into().ok()?)?)
            }
            Self::Cron(cron, zone) => {
                // Whole seconds, as a pattern has.
                let second = Timestamp::try_from(ended.max(began)).ok()?.as_second();
                let after = Timestamp::from_second(second).ok()?.to_zoned_datetime(zone.clone());
                cron.find_next_occurrence(&after, false).ok()?.timestamp().try_into().ok()
            }
        }
    }
}

/// The wait after so many failures in a row.
pub(crate) fn backoff(failures: u32) -> Duration {
    BACKOFF.pause(failures.saturating_sub(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next(schedule: &Schedule, began: &str, ended: &str) -> String {
        let [began, ended] =
            [began, ended].map(|time| time.parse::<Timestamp>().unwrap().try_into().unwrap());
        Timestamp::try_from(schedule.next(began, ended).unwrap()).unwrap().to_string()
    }

    #[test]
    fn an_interval_counts_from_the_beginning_and_skips_the_turns_within_a_run() {
        let hourly = Schedule::Every(Duration::from_secs(3_600));
        let began = "2026-03-01T10:07:00Z";
        assert_eq!(next(&hourly, began, "2026-03-01T10:09:00Z"), "2026-03-01T11:07:00Z");
        assert_eq!(next(&hourly, began, "2026-03-01T12:30:00Z"), "2026-03-01T13:07:00Z");
    }

    #[test]
    fn a_nightly_run_happens_once_on_the_nights_that_the_clocks_change() {
        let zone = TimeZone::get("Europe/Berlin").unwrap();
        let nightly = Schedule::Cron(Box::new("30 2 * * *".parse().unwrap()), zone);
        let after = |time| next(&nightly, time, time);
        assert_eq!(after("2026-01-10T01:30:00.250Z"), "2026-01-11T01:30:00Z");
        assert_eq!(after("2026-07-10T12:00:00Z"), "2026-07-11T00:30:00Z");
        // 02:30 does not exist on 29 March, and exists twice on 25 October.
        assert_eq!(after("2026-03-28T12:00:00Z"), "2026-03-29T01:00:00Z");
        assert_eq!(after("2026-10-24T12:00:00Z"), "2026-10-25T00:30:00Z");
        assert_eq!(after("2026-10-25T00:30:01Z"), "2026-10-26T01:30:00Z");
    }

    #[test]
    fn the_backoff_doubles_up_to_its_limit() {
        let waits = [1, 2, 3, 10, 11, u32::MAX].map(|failures| backoff(failures).as_secs());
        assert_eq!(waits, [1, 2, 4, 512, 600, 600]);
    }
}
