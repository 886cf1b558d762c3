//! Filters that keep their keys for ever.

use bloomgate::filter::{Filter, MemoryBudget, Now, Spec};

use crate::keys::Keys;
use crate::measure::Measurement;
use crate::{TARGETS, start};

fn spec(capacity: u64, target: f64) -> Spec {
    Spec::new(capacity).with_false_positive_rate(target).with_seed(1)
}

/// Stores `count` keys, checks that none is lost, and measures the rate on the keys that follow.
fn fill_and_measure(label: &str, spec: &Spec, keys: Keys, count: u64) -> Measurement {
    let now = Now::at(start());
    let filter = Filter::new(spec, &MemoryBudget::unlimited(), now).unwrap();
    keys.insert(&filter, 0..count, None, now);
    keys.assert_present(&filter, 0..count);
    let label = if spec.no_grow { format!("{label}, no_grow") } else { label.to_owned() };
    Measurement::take(&label, &filter, keys, count, count, now)
}

fn at_capacity(label: &str, spec: &Spec, keys: Keys) -> Measurement {
    let measurement = fill_and_measure(label, spec, keys, spec.capacity);
    measurement.assert_within_target();
    assert_eq!(measurement.stats.segment_count, 1, "{measurement}");
    measurement
}

fn assert_size_and_rate_at_one_percent(label: &str, capacity: u64) {
    for (no_grow, bits_per_key_max) in [(false, 11.0), (true, 10.2)] {
        let spec = spec(capacity, 0.01).with_no_grow(no_grow);
        let measurement = at_capacity(label, &spec, Keys::Sequential);
        assert!(measurement.bits_per_key() <= bits_per_key_max, "{measurement}");
    }
}

#[test]
fn the_rate_holds_at_capacity() {
    for no_grow in [false, true] {
        for target in TARGETS {
            let spec = spec(1_000_000, target).with_no_grow(no_grow);
            at_capacity("at capacity", &spec, Keys::Random);
        }
    }
}

#[test]
fn the_rate_holds_at_100_times_capacity() {
    for target in TARGETS {
        let spec = spec(20_000, target);
        fill_and_measure("100 times capacity", &spec, Keys::Random, 100 * spec.capacity)
            .assert_within_target();
    }
}

#[test]
fn patterned_keys_do_as_well_as_random_ones() {
    for target in TARGETS {
        // Without growth there is no slack in the size to hide a weak hash.
        let spec = spec(1_000_000, target).with_no_grow(true);
        let random = at_capacity("Random", &spec, Keys::Random);
        // XXH3 has other code for 17 to 128 bytes than for over 240.
        for keys in
            [Keys::Sequential, Keys::Scoped, Keys::SharedPrefix(64), Keys::SharedPrefix(300)]
        {
            at_capacity(&format!("{keys:?}"), &spec, keys).assert_no_worse_than(&random);
        }
    }
}

#[test]
fn a_filter_that_may_not_grow_reports_its_true_rate() {
    for target in TARGETS {
        let spec = spec(500_000, target).with_no_grow(true);
        let measurement =
            fill_and_measure("twice capacity", &spec, Keys::Random, 2 * spec.capacity);
        assert!(measurement.rate() > 2.0 * target, "{measurement}");
        measurement.assert_estimate_is_close();
    }
}

/// A few blocks fill unevenly, so one seed says little. At these sizes the estimate is worked out
/// from the filter's own bits, and so shows its luck.
#[test]
fn small_filters_are_within_target_whatever_their_seed() {
    let now = Now::at(start());
    for (target, no_grow) in [(0.01, false), (0.01, true), (0.0001, false), (0.0001, true)] {
        for capacity in [100, 1000, 10_000] {
            let share_of_target = |seed| {
                let spec = spec(capacity, target).with_no_grow(no_grow).with_seed(seed);
                let filter = Filter::new(&spec, &MemoryBudget::unlimited(), now).unwrap();
                Keys::Sequential.insert(&filter, 0..capacity, None, now);
                filter.stats(now).estimated_false_positive_rate / target
            };
            let shares: Vec<_> = (0..200).map(share_of_target).collect();
            let mean = shares.iter().sum::<f64>() / shares.len() as f64;
            let worst = shares.into_iter().fold(0.0, f64::max);
            let row = format!(
                "capacity {capacity}, no_grow {no_grow} | target {}% | mean {mean:.2} and worst \
                 {worst:.2} times the target",
                target * 100.0,
            );
            println!("\n{row}");
            assert!(worst <= 1.0, "{row}");
        }
    }
}

#[test]
fn one_percent_takes_at_most_11_bits_per_key_and_10_2_without_growth() {
    assert_size_and_rate_at_one_percent("2 million keys", 2_000_000);
}

/// A filter that picks its block from too few hash bits passes every smaller test.
#[test]
#[ignore = "slow: run by .ci/full/accuracy"]
fn one_percent_holds_with_100_million_keys() {
    assert_size_and_rate_at_one_percent("100 million keys", 100_000_000);
}
