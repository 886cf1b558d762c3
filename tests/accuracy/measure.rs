//! Measuring a filter's rate, and judging the result.

use bloomgate::filter::{Filter, Layout, Now, Stats};

use crate::keys::Keys;

/// A thousand false positives give the rate to about 3%.
const FALSE_POSITIVES_MIN: u64 = 1000;
/// Lax targets reach a thousand early, and a closer look at them costs little.
const ROUND_KEYS: u64 = 500_000;
/// Slots come in a few widths, so their rate may be too far under its target to give a thousand.
/// The search ends after this many keys, which would give 300 at the strictest target.
const SLOTS_ABSENT_KEYS_MAX: u64 = 3_000_000;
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
        let has_slots = filter.spec().layout == Some(Layout::Slots);
        let absent_keys_max = if has_slots { SLOTS_ABSENT_KEYS_MAX } else { u64::MAX };
        while false_positives < FALSE_POSITIVES_MIN && absent_keys < absent_keys_max {
            let is_far_under = absent_keys as f64 * target >= 20.0 * FALSE_POSITIVES_MIN as f64;
            assert!(has_slots || !is_far_under, "{label}: far under {target}");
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

    pub(crate) fn reserved_bits_per_key(&self) -> f64 {
        (self.stats.reserved_bytes * 8) as f64 / self.stored_keys as f64
    }

    /// The rate is within its target, and the filter's own estimate is close to it.
    pub(crate) fn assert_within_target(&self) {
        let allowed = self.absent_keys as f64 * self.target;
        let margin = DEVIATIONS_MAX * (allowed * (1.0 - self.target)).sqrt();
        assert!(self.false_positives as f64 <= allowed + margin, "over target: {self}");
        self.assert_estimate_is_close();
    }

    pub(crate) fn assert_estimate_is_close(&self) {
        let expected = self.stats.estimated_false_positive_rate * self.absent_keys as f64;
        let counted = self.false_positives as f64;
        // Sampling error is the wider margin only for a count of a few hundred or less.
        let margin = (ESTIMATE_ERROR_MAX * counted).max(DEVIATIONS_MAX * (expected.sqrt() + 1.0));
        assert!((expected - counted).abs() <= margin, "the estimate is off: {self}");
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
             | {:.2} reserved | {} segments",
            self.label,
            self.target * 100.0,
            self.rate() * 100.0,
            self.false_positives,
            self.absent_keys,
            self.stats.estimated_false_positive_rate * 100.0,
            self.bits_per_key(),
            self.reserved_bits_per_key(),
            self.stats.segment_count,
        )
    }
}
