//! Filters that rotate, measured at the worst moment of three windows of traffic.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use bloomgate::filter::{Filter, MemoryBudget, Now, Spec};

use crate::keys::Keys;
use crate::measure::Measurement;
use crate::{TARGETS, start};

const PERIOD: Duration = Duration::from_secs(3600);
const BATCHES_PER_PERIOD: u32 = 20;
const CAPACITY: u64 = 120_000;
const KEYS: Keys = Keys::Random;

#[derive(Clone, Copy, Debug)]
enum Volume {
    /// The capacity, spread evenly over each retention.
    Even,
    /// The whole capacity in one generation of each window, and a trickle that opens the others.
    Bursty,
    /// The whole capacity once per retention, so that two bursts are live at once.
    Batch,
    /// Five times the capacity, without end.
    Overload,
}

#[derive(Clone, Copy)]
struct Traffic {
    generations: u32,
    volume: Volume,
    /// Events come up to a retention late, so that all generations fill side by side.
    out_of_order: bool,
    no_grow: bool,
}

impl Traffic {
    fn new(generations: u32, volume: Volume) -> Self {
        Self { generations, volume, out_of_order: false, no_grow: false }
    }

    fn retention(self) -> Duration {
        PERIOD * (self.generations - 1)
    }

    fn keys_per_batch(self, period: u32) -> u64 {
        let periods = self.generations - 1;
        let whole = CAPACITY / u64::from(BATCHES_PER_PERIOD);
        match self.volume {
            Volume::Even => whole / u64::from(periods),
            Volume::Bursty if period.is_multiple_of(self.generations) => whole - u64::from(periods),
            Volume::Bursty => 1,
            Volume::Batch if period.is_multiple_of(periods) => whole,
            Volume::Batch => 0,
            Volume::Overload => 5 * whole / u64::from(periods),
        }
    }

    fn label(self) -> String {
        let order = if self.out_of_order { ", out of order" } else { "" };
        let growth = if self.no_grow { ", no_grow" } else { "" };
        format!("{} generations, {:?}{order}{growth}", self.generations, self.volume)
    }
}

/// A filter under traffic, and what it has been given.
struct Run {
    traffic: Traffic,
    filter: Filter,
    random: fastrand::Rng,
    now: SystemTime,
    /// Each batch's event time and keys, until its generation has left.
    batches: Vec<(SystemTime, Range<u64>)>,
    next_key: u64,
}

impl Run {
    fn new(traffic: Traffic, target: f64) -> Self {
        let spec = Spec::new(CAPACITY)
            .with_false_positive_rate(target)
            .with_retention(traffic.retention())
            .with_rotate_every(PERIOD)
            .with_no_grow(traffic.no_grow)
            .with_seed(1);
        let filter = Filter::new(&spec, &MemoryBudget::unlimited(), Now::at(start())).unwrap();
        let random = fastrand::Rng::with_seed(1);
        Self { traffic, filter, random, now: start(), batches: Vec::new(), next_key: 0 }
    }

    /// Plays one period, and stops just short of the rotation, when the filter is fullest.
    fn play(&mut self, period: u32) {
        let (retention, step) = (self.traffic.retention(), PERIOD / BATCHES_PER_PERIOD);
        for nth in 0..BATCHES_PER_PERIOD {
            self.now = start() + PERIOD * period + step * nth;
            self.filter.maintain(Now::at(self.now));

            // Evenly spread lateness would leave the window half empty, which is too easy.
            let lateness = if self.traffic.out_of_order { self.random.f64().powi(4) } else { 0.0 };
            let steps_max = (self.traffic.generations - 1) * BATCHES_PER_PERIOD;
            let time = self.now - step * (lateness * f64::from(steps_max)).round() as u32;
            let keys = self.next_key..self.next_key + self.traffic.keys_per_batch(period);
            KEYS.insert(&self.filter, keys.clone(), Some(time), Now::at(self.now));
            self.next_key = keys.end;
            self.batches.push((time, keys));

            // Every key is looked up at the last moment at which it is promised.
            for (_, keys) in self.batches.iter().filter(|(time, _)| *time + retention == self.now) {
                KEYS.assert_present(&self.filter, keys.clone());
            }
        }
        self.batches.retain(|(time, _)| *time + retention >= start() + PERIOD * period);
    }

    fn estimate(&self) -> f64 {
        self.filter.stats(Now::at(self.now)).estimated_false_positive_rate
    }

    fn measure(&self) -> Measurement {
        let mut stored = 0;
        for (_, keys) in &self.batches {
            KEYS.assert_present(&self.filter, keys.clone());
            stored += keys.end - keys.start;
        }
        let (label, now) = (self.traffic.label(), Now::at(self.now));
        Measurement::take(&label, &self.filter, KEYS, stored, self.next_key, now)
    }
}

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

fn assert_rate_holds(traffic: Traffic) {
    for target in TARGETS {
        let measurement = measure_at_worst(traffic, target);
        measurement.assert_within_target();
        let needs_growth = matches!(traffic.volume, Volume::Batch | Volume::Overload);
        assert_eq!(measurement.stats.growths > 0, needs_growth, "{measurement}");
    }
}

/// One test per case, so that they run in parallel.
macro_rules! the_rate_holds {
    ($($name:ident: $volume:ident $(, $flag:ident)*;)*) => {
        mod the_rate_holds_with_5_generations {
            use super::*;
            $(#[test] fn $name() {
                assert_rate_holds(Traffic { $($flag: true,)* ..Traffic::new(5, Volume::$volume) });
            })*
        }
        mod the_rate_holds_with_25_generations {
            use super::*;
            $(#[test] fn $name() {
                assert_rate_holds(Traffic { $($flag: true,)* ..Traffic::new(25, Volume::$volume) });
            })*
        }
    };
}

the_rate_holds! {
    under_even_traffic: Even;
    under_even_traffic_without_growth: Even, no_grow;
    under_even_traffic_out_of_order: Even, out_of_order;
    under_bursts: Bursty;
    under_bursts_without_growth: Bursty, no_grow;
    under_one_batch_per_retention: Batch;
    under_overload: Overload;
    under_overload_out_of_order: Overload, out_of_order;
}

#[test]
fn a_window_that_may_not_grow_reports_its_true_rate() {
    for volume in [Volume::Batch, Volume::Overload] {
        let traffic = Traffic { no_grow: true, ..Traffic::new(5, volume) };
        let measurement = measure_at_worst(traffic, 0.01);
        assert_eq!(measurement.stats.growths, 0, "{measurement}");
        measurement.assert_estimate_is_close();
    }
}
