//! Traffic for a filter that rotates, and a filter that is played through it.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use bloomgate::filter::{Filter, Layout, MemoryBudget, Now, Spec};

use crate::keys::Keys;
use crate::measure::Measurement;
use crate::start;

const PERIOD: Duration = Duration::from_secs(3600);
const BATCHES_PER_PERIOD: u32 = 20;
const CAPACITY: u64 = 120_000;
const KEYS: Keys = Keys::Random;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Volume {
    /// The capacity, spread evenly over each retention.
    Even,
    /// The whole capacity in one generation of each window, and a trickle that opens the others.
    Bursty,
    /// The whole capacity once per retention, so that two bursts are live at once.
    Batch,
    /// Five times the capacity, without end.
    Overload,
    /// A hundred times the capacity, without end.
    Flood,
}

#[derive(Clone, Copy)]
pub(crate) struct Traffic {
    pub(crate) layout: Layout,
    pub(crate) capacity: u64,
    pub(crate) generations: u32,
    pub(crate) volume: Volume,
    /// Events come up to a retention late, so that all generations fill side by side.
    pub(crate) out_of_order: bool,
    pub(crate) no_grow: bool,
}

impl Traffic {
    pub(crate) fn new(layout: Layout, generations: u32, volume: Volume) -> Self {
        Self {
            layout,
            capacity: CAPACITY,
            generations,
            volume,
            out_of_order: false,
            no_grow: false,
        }
    }

    fn retention(self) -> Duration {
        PERIOD * (self.generations - 1)
    }

    fn keys_per_batch(self, period: u32) -> u64 {
        let periods = self.generations - 1;
        let whole = self.capacity / u64::from(BATCHES_PER_PERIOD);
        match self.volume {
            Volume::Even => whole / u64::from(periods),
            Volume::Bursty if period.is_multiple_of(self.generations) => whole - u64::from(periods),
            Volume::Bursty => 1,
            Volume::Batch if period.is_multiple_of(periods) => whole,
            Volume::Batch => 0,
            Volume::Overload => 5 * whole / u64::from(periods),
            Volume::Flood => 100 * whole / u64::from(periods),
        }
    }

    fn label(self) -> String {
        let order = if self.out_of_order { ", out of order" } else { "" };
        let growth = if self.no_grow { ", no_grow" } else { "" };
        let Self { layout, capacity, generations, volume, .. } = self;
        format!(
            "{layout}, capacity {capacity}, {generations} generations, {volume:?}{order}{growth}"
        )
    }
}

/// A filter under traffic, and what it has been given.
pub(crate) struct Run {
    traffic: Traffic,
    filter: Filter,
    random: fastrand::Rng,
    now: SystemTime,
    /// Each batch's event time and keys, until its generation has left.
    batches: Vec<(SystemTime, Range<u64>)>,
    next_key: u64,
}

impl Run {
    pub(crate) fn new(traffic: Traffic, target: f64) -> Self {
        let spec = Spec::new(traffic.capacity)
            .with_layout(traffic.layout)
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
    pub(crate) fn play(&mut self, period: u32) {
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

    pub(crate) fn estimate(&self) -> f64 {
        self.filter.stats(Now::at(self.now)).estimated_false_positive_rate
    }

    pub(crate) fn measure(&self) -> Measurement {
        let mut stored = 0;
        for (_, keys) in &self.batches {
            KEYS.assert_present(&self.filter, keys.clone());
            stored += keys.end - keys.start;
        }
        let (label, now) = (self.traffic.label(), Now::at(self.now));
        Measurement::take(&label, &self.filter, KEYS, stored, self.next_key, now)
    }
}
