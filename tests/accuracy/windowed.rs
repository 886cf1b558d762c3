//! Filters that rotate, in both layouts, measured at the worst moment of three windows of traffic.

use bloomgate::filter::Layout;

use crate::TARGETS;
use crate::measure::Measurement;
use crate::traffic::{Run, Traffic, Volume};

/// Measuring is too slow to do in every period, so a rehearsal finds the one with the highest
/// estimate, and the same traffic is played again up to it.
fn measure_at_worst(traffic: Traffic, target: f64) -> Measurement {
    let mut rehearsal = Run::new(traffic, target);
    let estimates = (0..3 * traffic.generations).map(|period| {
        rehearsal.play(period);
        (period, rehearsal.estimate())
    });
    let (worst, _) = estimates.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap();

    let mut run = Run::new(traffic, target);
    (0..=worst).for_each(|period| run.play(period));
    run.measure()
}

fn assert_rate_holds(mut traffic: Traffic) {
    // A long chain is slow to fill, and a smaller capacity gives one just as long.
    if traffic.layout == Layout::Slots && matches!(traffic.volume, Volume::Overload) {
        traffic.capacity /= 10;
    }
    for target in TARGETS {
        let measurement = measure_at_worst(traffic, target);
        measurement.assert_within_target();
        let needs_growth = matches!(traffic.volume, Volume::Batch | Volume::Overload);
        assert_eq!(measurement.stats.growths > 0, needs_growth, "{measurement}");
    }
}

/// One test per case, so that they run in parallel.
macro_rules! the_rate_holds {
    ($($module:ident: $layout:ident, $generations:literal;)*) => {
        $(mod $module {
            use super::*;
            the_rate_holds! {
                @in Traffic::new(Layout::$layout, $generations, Volume::Even);
                under_even_traffic: Even;
                under_even_traffic_without_growth: Even, no_grow;
                under_even_traffic_out_of_order: Even, out_of_order;
                under_bursts: Bursty;
                under_bursts_without_growth: Bursty, no_grow;
                under_one_batch_per_retention: Batch;
                under_overload: Overload;
                under_overload_out_of_order: Overload, out_of_order;
            }
        })*
    };
    (@in $even:expr; $($name:ident: $volume:ident $(, $flag:ident)*;)*) => {
        $(#[test] fn $name() {
            assert_rate_holds(Traffic { volume: Volume::$volume, $($flag: true,)* ..$even });
        })*
    };
}

the_rate_holds! {
    the_rate_holds_with_5_generations: Bloom, 5;
    the_rate_holds_with_25_generations: Bloom, 25;
    the_rate_holds_with_5_generations_in_slots: Slots, 5;
    the_rate_holds_with_25_generations_in_slots: Slots, 25;
}

#[test]
fn a_window_that_may_not_grow_reports_its_true_rate() {
    for layout in [Layout::Bloom, Layout::Slots] {
        for volume in [Volume::Batch, Volume::Overload] {
            let traffic = Traffic { no_grow: true, ..Traffic::new(layout, 5, volume) };
            let measurement = measure_at_worst(traffic, 0.01);
            assert_eq!(measurement.stats.growths, 0, "{measurement}");
            measurement.assert_estimate_is_close();
        }
    }
}
