//! What a spec will cost, worked out without allocating anything.

use super::budget::Tier;
use super::slot_plan::{SlotPlan, tag_bits_for};
use super::window::Window;
use super::{Error, Layout, Spec};
use crate::bloom::{self, Shape, default_shards};
use crate::limits::{BLOCKS_MAX, GENERATIONS_MAX};

/// The base segments' share of the target rate. It costs 0.8 bits per key at 1%.
pub(super) const BASE_SHARE: f64 = 0.7;
/// The same without growth. The rest is a margin, so that a full filter measures under its target.
const NO_GROW_BASE_SHARE: f64 = 0.98;
/// One block holds this many keys at 1%, so a smaller segment would save nothing.
const BASE_KEYS_MIN: u64 = 32;
/// The most keys that `no_grow` adds to a segment to allow for chance. From about 10,000 keys on,
/// chance matters less than the 2% of the rate that it leaves unused.
const NO_GROW_MARGIN_KEYS_MAX: u64 = 128;
/// Up to this many generations, the default layout is `bloom`.
const BLOOM_GENERATIONS_DEFAULT_MAX: u32 = 5;
/// A rebuild sizes its result for this share more than the filter holds.
pub(crate) const HEADROOM_DEFAULT: f64 = 0.2;

/// The chance that an absent key has the same 64-bit hash as one of `keys` others.
pub(super) fn collision_rate(keys: u64) -> f64 {
    keys as f64 / 2.0_f64.powi(64)
}

/// What a segment is built for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sizing {
    pub(super) tier: Tier,
    /// The keys that it takes before it counts as full.
    pub(super) capacity: u64,
    /// Its false-positive rate when full.
    pub(super) rate: f64,
    pub(super) shape: Shape,
}

impl Sizing {
    pub(super) fn new(tier: Tier, capacity: u64, rate: f64) -> Result<Self, bloom::Error> {
        let shape = Shape::for_capacity(with_uncounted(capacity, rate), rate)?;
        Ok(Self { tier, capacity, rate, shape })
    }

    pub(super) fn cost_per_key(&self) -> f64 {
        self.rate / self.capacity as f64
    }
}

/// The keys that a segment has been offered by the time it has counted `keys` and reached `rate`.
///
/// A key that matches by chance is not counted, though the model assumes that it was. Over the
/// filling of a segment, under a third of the final rate go that way.
pub(super) fn with_uncounted(keys: u64, rate: f64) -> u64 {
    (keys as f64 / (1.0 - rate / 3.0)).round() as u64
}

/// A checked [`Spec`], and the sizes that follow from it.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    spec: Spec,
    /// The keys that it is sized for: the spec's capacity, or more after a rebuild.
    pub(super) capacity: u64,
    /// A Bloom generation's share of those, and its size.
    pub(super) base: Sizing,
    /// Set for the `slots` layout, which opens no Bloom segments.
    pub(super) slots: Option<SlotPlan>,
}

impl Plan {
    /// Checks `spec` against the [limits](crate::limits) and sizes it.
    pub fn new(spec: &Spec) -> Result<Self, Error> {
        let bloom = Self::of_bloom(spec.checked()?)?;
        let plan = match (spec.layout, bloom.generations()) {
            (Some(Layout::Bloom), _) | (None, ..=BLOOM_GENERATIONS_DEFAULT_MAX) => bloom,
            // A filter that fits as Bloom generations must not be refused for a default.
            (None, ..=GENERATIONS_MAX) => match bloom.clone().into_slots(0) {
                Ok(slots) if slots.reserved_bytes() <= bloom.reserved_bytes() => slots,
                _ => bloom,
            },
            _ => bloom.into_slots(0)?,
        };
        Ok(plan)
    }

    /// `spec` is checked.
    fn of_bloom(spec: Spec) -> Result<Self, Error> {
        let window = Window::of(&spec);
        let generations = window.map_or(1, Window::generations);
        let capacity = window.map_or(spec.capacity, |window| {
            let keys = u128::from(spec.capacity) * window.period as u128;
            keys.div_ceil(window.retention as u128) as u64
        });
        let capacity = capacity.max(BASE_KEYS_MIN);

        let collisions = collision_rate(capacity * u64::from(generations));
        if collisions > spec.false_positive_rate / 10.0 {
            let problem = format!(
                "is {:e}, but with a capacity of {} keys share 64-bit hashes too often for that; it \
                 must be at least {:.1e}",
                spec.false_positive_rate,
                spec.capacity,
                collisions * 10.5,
            );
            return Err(Error::invalid("false_positive_rate", problem));
        }

        let share = if spec.no_grow { NO_GROW_BASE_SHARE } else { BASE_SHARE };
        let rate = (spec.false_positive_rate - collisions) * share / f64::from(generations);
        // A small segment's rate varies by chance. The share of the rate that is kept for growth
        // covers that, so a filter that cannot grow gets a larger segment instead.
        let margin =
            if spec.no_grow { (2 * capacity.isqrt()).min(NO_GROW_MARGIN_KEYS_MAX) } else { 0 };
        let base =
            Sizing::new(Tier::Base, capacity + margin, rate).map_err(|_| too_large(&spec))?;
        let (spec, base) = (spec.with_layout(Layout::Bloom), Sizing { capacity, ..base });
        Ok(Self { capacity: spec.capacity, spec, base, slots: None })
    }

    /// The same keys and rate in slots, whose tags have at least `tag_bits`.
    fn into_slots(self, tag_bits: u32) -> Result<Self, Error> {
        let tag_bits = tag_bits.max(tag_bits_for(self.generations()));
        // Slots do not divide the keys among generations, so they need no least number for each.
        let (period, retention) = self.window().map_or((0, 1), |it| (it.period, it.retention));
        let span = period as u128 * u128::from(self.generations());
        let keys = (u128::from(self.capacity) * span).div_ceil(retention as u128) as u64;
        let slots =
            SlotPlan::new(keys, tag_bits, self.budget()).map_err(|_| too_large(&self.spec))?;
        Ok(Self { spec: self.spec.with_layout(Layout::Slots), slots: Some(slots), ..self })
    }

    /// A plan for a filter whose tables have tags of this width, which a shorter retention does not
    /// narrow.
    pub(super) fn with_tag_bits(self, tag_bits: u32) -> Result<Self, Error> {
        if self.slots.is_some() && tag_bits > self.tag_bits() {
            self.into_slots(tag_bits)
        } else {
            Ok(self)
        }
    }

    /// Zero for the `bloom` layout.
    pub(super) fn tag_bits(&self) -> u32 {
        self.slots.map_or(0, |slots| slots.first.packing.tag_bits)
    }

    /// A plan for `keys`, if that is more than the spec's capacity and within the limits. The
    /// spec stays as it is, so that creating the filter again still matches it.
    pub(super) fn sized(spec: &Spec, keys: u64) -> Result<Self, Error> {
        let plan = Self::new(spec)?;
        let larger = (keys > spec.capacity)
            .then(|| Self::new(&Spec { capacity: keys, ..plan.spec.clone() }));
        Ok(match larger {
            Some(Ok(larger)) => Self { spec: plan.spec, ..larger },
            _ => plan,
        })
    }

    /// The spec, with its rotation period and its layout filled in.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The generations that are live at once; 1 without a window.
    pub fn generations(&self) -> u32 {
        self.window().map_or(1, Window::generations)
    }

    /// The shards of each base segment, on this machine.
    pub fn shards(&self) -> u32 {
        if self.slots.is_some() { 1 } else { self.shards_for(&self.base) }
    }

    /// The cache lines that a key sets bits in.
    pub fn blocks_per_key(&self) -> u32 {
        if self.slots.is_some() { 1 } else { self.base.shape.blocks_per_key() }
    }

    /// Bits of memory per stored key, at capacity under even traffic.
    pub fn bits_per_key(&self) -> f64 {
        (self.steady_bytes() * 8) as f64 / self.provided_keys() as f64
    }

    /// The memory allocated when the filter is created: one segment, or the first table of slots.
    pub fn initial_bytes(&self) -> u64 {
        self.slots.map_or(self.base.shape.bytes(), |slots| slots.first.bytes())
    }

    /// The memory at capacity under even traffic: one segment per generation, or all base tables.
    pub fn steady_bytes(&self) -> u64 {
        let bloom = self.base.shape.bytes() * u64::from(self.generations());
        self.slots.map_or(bloom, |slots| slots.reserved_bytes)
    }

    /// The most memory that the filter can need within capacity, which is what creating it sets
    /// aside in the budget.
    ///
    /// The burstiest traffic puts all keys in one of g generations and one key in each of the
    /// others, which takes 2g - 1 segments. One more is allocated ahead of a rotation. Slots are
    /// shared by all generations, and need nothing extra.
    pub fn reserved_bytes(&self) -> u64 {
        self.steady_bytes() * if self.window().is_some() && self.slots.is_none() { 2 } else { 1 }
    }

    /// The peak while a full filter is rebuilt: itself, and a second copy with 20% headroom.
    pub fn rebuild_peak_bytes(&self) -> u64 {
        let second_copy = self.reserved_bytes() as f64 * (1.0 + HEADROOM_DEFAULT);
        self.reserved_bytes() + second_copy.ceil() as u64
    }

    pub(super) fn window(&self) -> Option<Window> {
        Window::of(&self.spec)
    }

    /// The keys that base segments hold in all: the capacity, and one generation more.
    pub(super) fn provided_keys(&self) -> u64 {
        self.slots.map_or(self.base.capacity * u64::from(self.generations()), |slots| slots.keys)
    }

    /// The rate that all segments together may have.
    pub(super) fn budget(&self) -> f64 {
        self.spec.false_positive_rate - collision_rate(self.provided_keys())
    }

    /// The rate that base segments together may have.
    pub(super) fn base_budget(&self) -> f64 {
        self.base.rate * f64::from(self.generations())
    }

    pub(super) fn shards_for(&self, sizing: &Sizing) -> u32 {
        let shards = self.spec.shards.unwrap_or_else(|| default_shards(sizing.shape.bytes()));
        u64::from(shards).min(sizing.shape.blocks()) as u32
    }
}

fn too_large(spec: &Spec) -> Error {
    let problem = format!(
        "is {}, which at this rate takes more than the {} GiB that one segment may have",
        spec.capacity,
        (BLOCKS_MAX * 64) >> 30,
    );
    Error::invalid("capacity", problem)
}

/// The chance that at least one of two independent events happens.
pub(super) fn either(first: f64, second: f64) -> f64 {
    first + second - first * second
}
