//! The `slots` layout at its extremes of size and load, with 25 generations.

use std::time::Duration;

use bloomgate::filter::{Filter, Layout, MemoryBudget, Now, Spec};

use crate::keys::Keys;
use crate::measure::Measurement;
use crate::traffic::{Run, Traffic, Volume};
use crate::{TARGETS, start};

const GENERATIONS: u32 = 25;

fn traffic(capacity: u64, volume: Volume) -> Traffic {
    Traffic { capacity, ..Traffic::new(Layout::Slots, GENERATIONS, volume) }
}

/// Measures after one and a half windows, when half of the first keys have been swept and replaced.
fn measure(traffic: Traffic, target: f64) -> Measurement {
    let mut run = Run::new(traffic, target);
    (0..GENERATIONS * 3 / 2).for_each(|period| run.play(period));
    let measurement = run.measure();
    measurement.assert_within_target();
    measurement
}

fn assert_size_and_rate_at_one_percent(capacity: u64) {
    let even = traffic(capacity, Volume::Even);
    for traffic in [even, traffic(capacity, Volume::Bursty), Traffic { out_of_order: true, ..even }]
    {
        let measurement = measure(traffic, 0.01);
        assert_eq!(measurement.stats.growths, 0, "{measurement}");
        // Late events leave early, so with them the window is never full.
        assert!(
            traffic.out_of_order || measurement.reserved_bits_per_key() <= 23.0,
            "{measurement}"
        );
    }
}

#[test]
fn one_percent_reserves_at_most_23_bits_per_live_key() {
    assert_size_and_rate_at_one_percent(1_200_000);
}

#[test]
fn the_rate_holds_at_100_times_capacity() {
    for target in TARGETS {
        measure(traffic(2400, Volume::Flood), target);
    }
}

/// A few lines fill unevenly, so one seed says little. A filter that cannot grow shows it most.
#[test]
fn small_filters_are_within_target_whatever_their_seed() {
    let period = Duration::from_secs(3600);
    for (target, capacity) in [(0.01, 96), (0.01, 960), (0.0001, 96), (0.0001, 960)] {
        let share_of_target = |seed| {
            let spec = Spec::new(capacity)
                .with_false_positive_rate(target)
                .with_retention(period * (GENERATIONS - 1))
                .with_rotate_every(period)
                .with_layout(Layout::Slots)
                .with_no_grow(true)
                .with_seed(seed);
            let filter = Filter::new(&spec, &MemoryBudget::unlimited(), Now::at(start())).unwrap();
            let keys = capacity / u64::from(GENERATIONS - 1);
            let shares = (0..3 * GENERATIONS).map(|nth| {
                let (now, first) = (Now::at(start() + period * nth), u64::from(nth) * keys);
                filter.maintain(now);
                Keys::Sequential.insert(&filter, first..first + keys, None, now);
                filter.stats(now).estimated_false_positive_rate / target
            });
            shares.fold(0.0, f64::max)
        };
        let shares: Vec<_> = (0..200).map(share_of_target).collect();
        let mean = shares.iter().sum::<f64>() / shares.len() as f64;
        let over = shares.iter().filter(|&&share| share > 1.0).count();
        let worst = shares.into_iter().fold(0.0, f64::max);
        let row = format!(
            "slots, capacity {capacity}, no_grow | target {}% | mean {mean:.2} and worst {worst:.2} \
             times the target",
            target * 100.0,
        );
        println!("\n{row}");
        assert_eq!(over, 0, "{row}");
    }
}

/// A table whose lines and fingerprints share hash bits passes every smaller test.
#[test]
#[ignore = "slow: run by .ci/full/accuracy"]
fn one_percent_holds_with_100_million_keys() {
    assert_size_and_rate_at_one_percent(100_000_000);
}

#[test]
#[ignore = "slow: run by .ci/full/accuracy"]
fn the_other_targets_hold_with_100_million_keys() {
    for target in TARGETS.into_iter().filter(|&target| target != 0.01) {
        let measurement = measure(traffic(100_000_000, Volume::Even), target);
        assert_eq!(measurement.stats.growths, 0, "{measurement}");
    }
}
