//! Durations in fixed atomic buckets. The exporter's own histogram queues every sample.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Upper bounds. A last bucket takes the rest.
pub(crate) const BOUNDS_MICROS: [u64; 18] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    500_000, 1_000_000, 2_500_000, 10_000_000,
];
const BUCKETS: usize = BOUNDS_MICROS.len() + 1;

/// `Relaxed`: a scrape may see a sample in its bucket before it is in the sum.
#[derive(Default)]
pub(crate) struct Histogram {
    buckets: [AtomicU64; BUCKETS],
    sum_nanos: AtomicU64,
}

impl Histogram {
    pub(crate) fn record(&self, duration: Duration) {
        let nanos = duration.as_nanos() as u64;
        let bucket = BOUNDS_MICROS.iter().take_while(|&&micros| micros * 1_000 < nanos).count();
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.sum_nanos.fetch_add(nanos, Relaxed);
    }

    /// The samples up to each bound, and then all of them.
    pub(crate) fn cumulative(&self) -> [u64; BUCKETS] {
        let mut total = 0;
        self.buckets.each_ref().map(|bucket| {
            total += bucket.load(Relaxed);
            total
        })
    }

    /// The samples over `micros`, which should be one of the bounds, and all samples.
    pub(crate) fn longer_than(&self, micros: u64) -> (u64, u64) {
        let counts = self.cumulative();
        let bucket = BOUNDS_MICROS.partition_point(|&bound| bound < micros);
        (counts[BUCKETS - 1] - counts[bucket], counts[BUCKETS - 1])
    }

    /// Appends the series in Prometheus's text format. `labels` must need no escaping.
    pub(crate) fn write(&self, name: &str, labels: &str, text: &mut String) {
        let counts = self.cumulative();
        let bounds = BOUNDS_MICROS.iter().map(|&micros| (micros as f64 / 1e6).to_string());
        for (bound, count) in bounds.chain(["+Inf".into()]).zip(counts) {
            *text += &format!("{name}_bucket{{{labels},le=\"{bound}\"}} {count}\n");
        }
        let (sum, count) = (self.sum_nanos.load(Relaxed) as f64 / 1e9, counts[BUCKETS - 1]);
        *text += &format!("{name}_sum{{{labels}}} {sum}\n{name}_count{{{labels}}} {count}\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound_and_all_before_it() {
        let (histogram, mut text) = (Histogram::default(), String::new());
        for nanos in [0, 10_000, 10_001, 11_000_000_000] {
            histogram.record(Duration::from_nanos(nanos));
        }
        histogram.write("t", "a=\"b\"", &mut text);
        for line in [
            r#"t_bucket{a="b",le="0.00001"} 2"#,
            r#"t_bucket{a="b",le="0.000025"} 3"#,
            r#"t_bucket{a="b",le="10"} 3"#,
            r#"t_bucket{a="b",le="+Inf"} 4"#,
            r#"t_sum{a="b"} 11.000020001"#,
            r#"t_count{a="b"} 4"#,
        ] {
            assert!(text.lines().any(|written| written == line), "{line} is not in:\n{text}");
        }
    }
}
