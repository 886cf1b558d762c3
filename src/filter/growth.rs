//! How the error budget is shared out among segments. Pure arithmetic: live filters and
//! [`Plan::project`] both follow it.
//!
//! Base segments, all of one size, hold the keys within capacity. A segment's rate is convex in
//! its keys, so one that is a fraction f full costs at most f of its rate. The base budget can
//! therefore be spent key by key, in whichever generations the traffic falls.
//!
//! Growth segments hold the keys past capacity. Each takes a fixed share of the budget that is
//! left, so their sum never reaches it, and gives the share back when it expires.

use super::Plan;
use super::budget::Tier;
use super::window::Millis;
use crate::bloom::{self, Shape};

/// The base segments' share of the target rate. It costs 0.8 bits per key at 1%.
pub(super) const BASE_SHARE: f64 = 0.7;
/// The same without growth. The rest is a margin, so that a full filter measures under its target.
pub(super) const NO_GROW_BASE_SHARE: f64 = 0.98;

const GROWTH_KEYS_MIN: u64 = 1024;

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

    fn cost_per_key(&self) -> f64 {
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

/// A live segment, as the budget sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub(super) end: Millis,
    pub(super) sizing: Sizing,
    /// Keys that it holds, and for a base segment also the room that it has been granted.
    pub(super) keys: u64,
}

/// The keys and the rate that base segments have claimed, and the rate that growth has.
fn claimed(claims: &[Claim]) -> (u64, f64, f64) {
    let (mut base_keys, mut base_rate, mut growth_rate) = (0, 0.0, 0.0);
    for Claim { sizing, keys, .. } in claims {
        if sizing.tier == Tier::Base {
            let keys = sizing.capacity.min(*keys);
            base_keys += keys;
            base_rate += keys as f64 * sizing.cost_per_key();
        } else {
            growth_rate += sizing.rate;
        }
    }
    (base_keys, base_rate, growth_rate)
}

/// How many more keys base segments like `sizing` may take.
pub(super) fn base_room(plan: &Plan, claims: &[Claim], sizing: &Sizing) -> u64 {
    let (base_keys, base_rate, growth_rate) = claimed(claims);
    // The rate binds before the count only where segments of an earlier spec are still live.
    let budget = plan.base_budget().min(plan.budget() - growth_rate);
    let by_rate = ((budget - base_rate) / sizing.cost_per_key()).round() as u64;
    by_rate.min(plan.provided_keys().saturating_sub(base_keys))
}

/// Whether a generation that cannot grow may open one more base segment. The memory is reserved
/// anyway, and keys spread over more segments spoil the rate far less. But each coming generation
/// must still find memory for its first.
pub(super) fn reserve_has_segment(plan: &Plan, claims: &[Claim], end: Millis) -> bool {
    let base = || {
        claims
            .iter()
            .filter(|claim| claim.sizing.tier == Tier::Base)
            .map(|claim| claim.end)
            .chain([end])
    };
    let (generations, newest) = (Millis::from(plan.generations()), base().max().unwrap_or(end));
    plan.window().is_some_and(|window| {
        (0..generations).all(|rotations| {
            let expired = newest - (generations - rotations) * window.period;
            base().filter(|&end| end > expired).count() as Millis + rotations < 2 * generations
        })
    })
}

/// The growth segments that the generation ending at `end` could open next, best first. The later
/// ones are smaller, for when memory is short.
pub(super) fn next_segments(
    plan: &Plan,
    claims: &[Claim],
    end: Millis,
) -> impl Iterator<Item = Sizing> {
    let growth = || claims.iter().filter(|claim| claim.sizing.tier == Tier::Growth);
    let grown_by =
        |end| growth().filter(|claim| claim.end == end).map(|claim| claim.keys).sum::<u64>();

    // Each segment is 1.5 times the one before. A generation's first starts from what the
    // previous generation needed, so that steady overload costs two segments each and not ten.
    let least = plan.base().capacity.max(GROWTH_KEYS_MIN);
    let capacity = match (grown_by(end), plan.window()) {
        (0, Some(window)) => least.max(grown_by(end - window.period) / 10 * 11),
        (grown, _) => least + grown / 2,
    };

    // Without a window each segment is 0.8 times as lax as the one before. With one, the
    // generations grow side by side and each takes less.
    let share = 1.0 / f64::from(4 + plan.generations());
    let (_, base_rate, growth_rate) = claimed(claims);
    let mut left = plan.budget() - plan.base_budget().max(base_rate) - growth_rate;
    if left <= 0.0 {
        // A union has already spent more than the target. Add little to that.
        left = plan.budget() * (1.0 - BASE_SHARE) * (1.0 - share).powi(claims.len() as i32);
    }

    let halved = move |capacity: &u64| {
        Some(capacity / 2).filter(|&half| half >= GROWTH_KEYS_MIN.max(least / 16))
    };
    std::iter::successors(Some(capacity), halved)
        .filter_map(move |capacity| Sizing::new(Tier::Growth, capacity, left * share).ok())
}
