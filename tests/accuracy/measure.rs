//! Measuring a filter's rate, and judging the result.

use bloomgate::filter::{Filter, Now, Stats};

use crate::keys::Keys;

/// A thousand false positives give the rate to about 3%.
const FALSE_POSITIVES_MIN: u64 = 1000;
/// Lax targets reach a thousand early, and a closer look at them costs little.
const ROUND_KEYS: u64 = 500_000;
/// How far sampling may carry a count from its mean, in standard deviations.
const DEVIATIONS_MAX: f64 = 3.0;
const ESTIMATE_ERROR_MAX: f64 = 0.15;

pub(crate) struct Measurement {
    label: String,
    target: f64,
    absent_keys: u64,
    false_positives: u64,
    stored_keys: u64,
    pub(crate) stats: Stats,
}

impl Measurement {
    /// Looks up the keys from `first_absent` on until enough have matched, and prints a table row.
    pub(crate) fn take(
        label: &str,
        filter: &Filter,
        keys: Keys,
        stored_keys: u64,
        first_absent: u64,
        now: Now,
    ) -> Self {
        let target = filter.spec().false_positive_rate;
        let (mut absent_keys, mut false_positives) = (0, 0);
        while false_positives < FALSE_POSITIVES_MIN {
            let expected = absent_keys as f64 * target;
            assert!(expected < 20.0 * FALSE_POSITIVES_MIN as f64, "{label}: far under {target}");
            let from = first_absent + absent_keys;
            false_positives += keys.count_maybes(filter, from..from + ROUND_KEYS);
            absent_keys += ROUND_KEYS;
        }
        let (label, stats) = (label.to_owned(), filter.stats(now));
        let measurement = Self { label, target, absent_keys, false_positives, stored_keys, stats };
        println!("\n{measurement}");
        measurement
    }

    pub(crate) fn rate(&self) -> f64 {
        self.false_positives as f64 / self.absent_keys as f64
    }

    pub(crate) fn bits_per_key(&self) -> f64 {
        (self.stats.memory_bytes * 8) as f64 / self.stored_keys as f64
    }

    /// The rate is within its target, and the filter's own estimate is close to it.
    pub(crate) fn assert_within_target(&self) {
        let allowed = self.absent_keys as f64 * self.target;
        let margin = DEVIATIONS_MAX * (allowed * (1.0 - self.target)).sqrt();
        assert!(self.false_positives as f64 <= allowed + margin, "over target: {self}");
        self.assert_estimate_is_close();
    }

    pub(crate) fn assert_estimate_is_close(&self) {
        let error = self.stats.estimated_false_positive_rate / self.rate() - 1.0;
        assert!(error.abs() <= ESTIMATE_ERROR_MAX, "the estimate is off: {self}");
    }

    /// The rate is no higher than `other`'s, but for the sampling error of both.
    pub(crate) fn assert_no_worse_than(&self, other: &Self) {
        let variance = |of: &Self| of.rate() / of.absent_keys as f64;
        let margin = DEVIATIONS_MAX * (variance(self) + variance(other)).sqrt();
        assert!(self.rate() <= other.rate() + margin, "{self}\nis worse than\n{other}");
    }
}

impl std::fmt::Display for Measurement {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "{} | target {}% | measured {:.5}% ({} of {}) | estimated {:.5}% | {:.2} bits per key \
             | {} segments",
            self.label,
            self.target * 100.0,
            self.rate() * 100.0,
            self.false_positives,
            self.absent_keys,
            self.stats.estimated_false_positive_rate * 100.0,
            self.bits_per_key(),
            self.stats.segment_count,
        )
    }
}
