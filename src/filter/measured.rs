//! False-positive rates that are measured by lookups. [`Stats`](super::Stats) has the estimated
//! one.

use std::ops::{Add, RangeInclusive};

/// The width of [`MeasuredRate::bounds`], in standard deviations. With two, one healthy filter in
/// forty would seem to be over a target that it just meets.
const DEVIATIONS: f64 = 3.0;

/// What a filter answered for keys that it does not hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MeasuredRate {
    /// The keys that were tried.
    pub keys: u64,
    /// Those of them that answered "maybe".
    pub false_positives: u64,
}

impl MeasuredRate {
    /// The share of false positives; `None` if no key was tried.
    pub fn rate(self) -> Option<f64> {
        (self.keys > 0).then(|| self.false_positives as f64 / self.keys as f64)
    }

    /// Where the true rate lies, with 99.7% confidence if the keys were independent. No false
    /// positive in a million keys shows only that the rate is under 7 in a million.
    pub fn bounds(self) -> RangeInclusive<f64> {
        // Byar's approximation to the limits of a Poisson mean, which holds for small counts too.
        let limit = |count: f64, deviations: f64| {
            let root = 1.0 - 1.0 / (9.0 * count) + deviations / (3.0 * count.sqrt());
            (count * root.max(0.0).powi(3) / self.keys as f64).min(1.0)
        };
        let count = self.false_positives as f64;
        let lower = if self.false_positives == 0 { 0.0 } else { limit(count, -DEVIATIONS) };
        lower..=limit(count + 1.0, DEVIATIONS)
    }
}

impl Add for MeasuredRate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            keys: self.keys.saturating_add(other.keys),
            false_positives: self.false_positives.saturating_add(other.false_positives),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds(false_positives: u64, keys: u64) -> (f64, f64) {
        MeasuredRate { keys, false_positives }.bounds().into_inner()
    }

    /// The chance of at most `count` events where `mean` are expected.
    fn poisson(count: u64, mean: f64) -> f64 {
        let terms = (0..=count).scan((-mean).exp(), |term, index| {
            Some(std::mem::replace(term, *term * mean / (index + 1) as f64))
        });
        terms.sum()
    }

    #[test]
    fn each_bound_is_wrong_at_most_once_in_700() {
        for count in [0, 1, 2, 3, 10, 100, 400] {
            let (lower, upper) = bounds(count, 1_000_000);
            assert!((0.001..0.0014).contains(&poisson(count, upper * 1e6)), "{count}: {upper}");
            assert!(count == 0 || 1.0 - poisson(count - 1, lower * 1e6) < 0.0014, "{count}");
        }
        assert!(bounds(400, 1_000_000).0 > 340e-6);
    }

    #[test]
    fn little_evidence_says_little() {
        assert_eq!((MeasuredRate::default().rate(), bounds(0, 0)), (None, (0.0, 1.0)));
        assert_eq!((bounds(1, 1_000).0, bounds(5, 5).1), (0.0, 1.0));
    }
}
