//! How the error budget, the filter's target rate, is shared out among segments. Pure arithmetic:
//! live filters and [`Plan::project`] both follow it.
//!
//! Base segments, all of one size, hold the keys within capacity. A segment's rate is convex in
//! its keys, so one that is a fraction f full costs at most f of its rate. The base budget can
//! therefore be spent key by key, in whichever generations the traffic falls.
//!
//! Growth segments hold the keys past capacity. Each takes a fixed share of the budget that is
//! left, so their sum never reaches it, and gives the share back when it expires.

use super::budget::Tier;
use super::plan::{BASE_SHARE, Plan, Sizing, either};
use super::window::{Generation, Millis, Window};
use crate::limits::{CAPACITY_MAX, SEGMENTS_MAX};

const GROWTH_KEYS_MIN: u64 = 1024;

/// What one live segment takes of the error budget.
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
    // The rate gives the lower limit only where segments of an earlier spec are still live.
    let budget = plan.base_budget().min(plan.budget() - growth_rate);
    let by_rate = ((budget - base_rate) / sizing.cost_per_key()).round() as u64;
    by_rate.min(plan.provided_keys().saturating_sub(base_keys))
}

/// Whether a generation that cannot grow may open one more base segment. The memory is reserved
/// anyway, and another segment raises the rate far less than overfilling does. But enough must stay
/// reserved for the first segment of each generation to come.
pub(super) fn reserve_has_segment(plan: &Plan, claims: &[Claim], end: Millis) -> bool {
    let base = claims.iter().filter(|claim| claim.sizing.tier == Tier::Base);
    let ends = || base.clone().map(|claim| claim.end).chain([end]);
    let (generations, newest) = (Millis::from(plan.generations()), ends().max().unwrap_or(end));
    plan.window().is_some_and(|window| {
        (0..generations).all(|rotations| {
            let expired = newest - (generations - rotations) * window.period;
            ends().filter(|&end| end > expired).count() as Millis + rotations < 2 * generations
        })
    })
}

/// The growth segments that the generation ending at `end` could open next, best first. The later
/// ones are smaller, for when memory is short. `expansion` is the factor that a Redis key asks for.
pub(super) fn next_segments(
    plan: &Plan,
    claims: &[Claim],
    end: Millis,
    expansion: Option<u32>,
) -> impl Iterator<Item = Sizing> {
    let growth = || claims.iter().filter(|claim| claim.sizing.tier == Tier::Growth);
    let grown_by =
        |end| growth().filter(|claim| claim.end == end).map(|claim| claim.keys).sum::<u64>();

    // Each segment is 1.5 times the one before. A generation's first starts from what the
    // previous generation needed, so that steady overload costs two segments each and not ten.
    let least = plan.base.capacity.max(GROWTH_KEYS_MIN);
    let capacity = match (grown_by(end), plan.window()) {
        (0, Some(window)) => least.max(grown_by(end - window.period) / 10 * 11),
        (grown, _) => least + grown / 2,
    };
    let last = claims.last().map_or(plan.base.capacity, |claim| claim.sizing.capacity);
    let expanded = |factor: u32| last.saturating_mul(factor.into()).clamp(least, CAPACITY_MAX);
    let capacity = expansion.filter(|_| plan.window().is_none()).map_or(capacity, expanded);

    // Without a window each segment gets 0.8 times the rate of the one before. With a window, the
    // generations grow side by side, so each takes a smaller share.
    let share = 1.0 / f64::from(4 + plan.generations());
    let (_, base_rate, growth_rate) = claimed(claims);
    let mut left = plan.budget() - plan.base_budget().max(base_rate) - growth_rate;
    if left <= 0.0 {
        // A union has already taken the filter past its target, so add only a little to the rate.
        left = plan.budget() * (1.0 - BASE_SHARE) * (1.0 - share).powi(claims.len() as i32);
    }

    let halved = move |capacity: &u64| {
        Some(capacity / 2).filter(|&half| half >= GROWTH_KEYS_MIN.max(least / 16))
    };
    std::iter::successors(Some(capacity), halved)
        .filter_map(move |capacity| Sizing::new(Tier::Growth, capacity, left * share).ok())
}

/// A filter's expected state under a given load.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Projection {
    /// The false-positive rate of the whole filter.
    pub false_positive_rate: f64,
    /// The memory that its bits take.
    pub memory_bytes: u64,
    /// Its live segments, each of which costs a lookup one cache miss. For slots it is the
    /// tables, of which most lookups within capacity read only the first.
    pub segments: usize,
}

impl Plan {
    /// The filter under even traffic of `multiple` times its capacity, with memory to spare.
    /// With a window, that is its state just before a rotation, once the load has settled.
    pub fn project(&self, multiple: u32) -> Projection {
        if let Some(slots) = self.slots {
            let (tables, false_positive_rate) = slots.project(multiple, !self.spec().no_grow);
            let memory_bytes = tables.iter().map(|table| table.shape.bytes()).sum();
            return Projection { false_positive_rate, memory_bytes, segments: tables.len() };
        }
        let mut claims = Vec::new();
        match self.window() {
            None => {
                let keys = self.spec().capacity.saturating_mul(multiple.into());
                self.simulate(&mut claims, Generation::ENDLESS.end, keys);
            }
            Some(Window { period, .. }) => {
                let generations = Millis::from(self.generations());
                let keys = self.base.capacity.saturating_mul(multiple.into());
                for nth in 1..=4 * generations {
                    claims.retain(|claim: &Claim| claim.end > (nth - generations) * period);
                    self.simulate(&mut claims, nth * period, keys);
                }
            }
        }
        let rates = claims.iter().map(|claim| claim.sizing.shape.false_positive_rate(claim.keys));
        Projection {
            false_positive_rate: rates.fold(0.0, either),
            memory_bytes: claims.iter().map(|claim| claim.sizing.shape.bytes()).sum(),
            segments: claims.len(),
        }
    }

    /// Adds the segments that a new generation would open for `keys` keys.
    fn simulate(&self, claims: &mut Vec<Claim>, end: Millis, mut keys: u64) {
        while keys > 0 {
            let base_room = base_room(self, claims, &self.base).min(self.base.capacity);
            let may_grow = !self.spec().no_grow && claims.len() < SEGMENTS_MAX;
            let growth = next_segments(self, claims, end, None).next().filter(|_| may_grow);
            let (sizing, room) = match growth {
                _ if base_room > 0 => (self.base, base_room),
                Some(sizing) => (sizing, sizing.capacity),
                None if reserve_has_segment(self, claims, end) => (self.base, self.base.capacity),
                None => break,
            };
            claims.push(Claim { end, sizing, keys: keys.min(room) });
            keys -= keys.min(room);
        }
        if keys > 0 && claims.last().is_none_or(|claim| claim.end != end) {
            claims.push(Claim { end, sizing: self.base, keys: 0 });
        }
        // What is left overfills the generation's segments evenly.
        let own = claims.iter().filter(|claim| claim.end == end);
        let capacity: u64 = own.map(|claim| claim.sizing.capacity).sum();
        for claim in claims.iter_mut().filter(|claim| claim.end == end) {
            claim.keys += (keys as f64 * claim.sizing.capacity as f64 / capacity as f64) as u64;
        }
    }
}
