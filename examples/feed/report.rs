//! Counting the answers, and saying what they show.

use std::fmt;
use std::ops::Add;
use std::time::Duration;

use bloomgate::bloom::Kernel;
use bloomgate::filter::Stats;

use crate::views::Views;
use crate::{IN_FLIGHT, TARGET_RATE};

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    requests: u64,
    seen: u64,
    unseen: u64,
    false_negatives: u64,
    false_positives: u64,
}

impl Tally {
    /// Counts one request: for each candidate, what the filter said and what is true.
    pub(crate) fn record(&mut self, answers: impl Iterator<Item = (bool, bool)>) {
        self.requests += 1;
        for (maybe_seen, seen) in answers {
            self.seen += u64::from(seen);
            self.unseen += u64::from(!seen);
            self.false_negatives += u64::from(seen && !maybe_seen);
            self.false_positives += u64::from(!seen && maybe_seen);
        }
    }

    /// Over the unseen candidates only: seen ones cannot be false positives.
    fn false_positive_rate(self) -> Option<f64> {
        (self.unseen > 0).then(|| self.false_positives as f64 / self.unseen as f64)
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            seen: self.seen + other.seen,
            unseen: self.unseen + other.unseen,
            false_negatives: self.false_negatives + other.false_negatives,
            false_positives: self.false_positives + other.false_positives,
        }
    }
}

/// Whether the filter kept its promises.
pub(crate) fn verdict(screened: Tally, audited: Tally) -> Result<(), String> {
    let lost = (screened + audited).false_negatives;
    if lost > 0 {
        return Err(format!("{lost} lookups of seen items answered \"absent\""));
    }
    match screened.false_positive_rate() {
        Some(rate) if rate > TARGET_RATE => {
            Err(format!("the false-positive rate is {rate:.5}, over its target of {TARGET_RATE}"))
        }
        _ => Ok(()),
    }
}

pub(crate) struct Report<'a> {
    pub(crate) views: &'a Views,
    pub(crate) stats: Stats,
    /// The requests that were timed.
    pub(crate) screened: Tally,
    /// One lookup of every view.
    pub(crate) audited: Tally,
    pub(crate) elapsed: Duration,
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally { requests, seen, unseen, false_negatives, false_positives } = self.screened;
        let (views, candidates, all) = (self.views, seen + unseen, self.screened + self.audited);
        let saved = unseen - false_positives + false_negatives;
        let percent = |count: u64| 100.0 * count as f64 / candidates as f64;
        let per_second = |count: u64| count as f64 / self.elapsed.as_secs_f64();
        let mut row = |name: &str, value: String| writeln!(formatter, "{name:<21}{value}");

        let (users, items) = (views.users().len(), views.item_count());
        row("views", format!("{} by {users} users of {items} items", views.len()))?;
        let bytes = self.stats.memory_bytes;
        let bits = (bytes * 8) as f64 / views.len() as f64;
        row("filter", format!("{bytes} bytes, {bits:.1} bits per view"))?;
        let (each, share) = (candidates as f64 / requests as f64, percent(unseen));
        row("requests", format!("{requests} of {each:.0} candidates, {share:.1}% unseen"))?;
        row("false negatives", format!("{} of {} seen", all.false_negatives, all.seen))?;
        let rate = match self.screened.false_positive_rate() {
            Some(rate) => format!(
                "{:.3}% ({false_positives} of {unseen} unseen; target {}%)",
                rate * 100.0,
                TARGET_RATE * 100.0,
            ),
            None => "not measured: every user has seen every item".into(),
        };
        row("false-positive rate", rate)?;
        row("exact lookups saved", format!("{:.1}% ({saved} of {candidates})", percent(saved)))?;
        let (calls, keys) = (per_second(requests), per_second(candidates));
        row(
            "throughput",
            format!("{calls:.0} requests/s, {keys:.0} keys/s, {IN_FLIGHT} in flight"),
        )?;
        row("kernel", Kernel::active().name().into())
    }
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;

    use super::*;

    fn tally(false_negatives: usize, false_positives: usize) -> Tally {
        let mut tally = Tally::default();
        tally.record(repeat_n((true, true), 5000).chain(repeat_n((false, true), false_negatives)));
        tally.record(repeat_n((true, false), false_positives));
        tally.record(repeat_n((false, false), 1000 - false_positives));
        tally
    }

    #[test]
    fn one_false_negative_or_a_rate_over_target_fails_the_run() {
        assert_eq!(verdict(tally(0, 10), tally(0, 0)), Ok(()));
        assert!(verdict(tally(0, 11), tally(0, 0)).is_err());
        assert!(verdict(tally(1, 0), tally(0, 0)).is_err());
        assert!(verdict(tally(0, 0), tally(1, 0)).is_err());
    }
}
