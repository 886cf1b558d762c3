//! A filter's layers by scope. There may be millions, so every total is kept up as they change.

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};

use super::layer::{Bitmaps, Layer, later_expiry};
use crate::filter::plan::either;
use crate::filter::{Id, KeyScopes, Millis};

/// Persistent trees: a change copies one path, and lookups go on in the version that they hold.
#[derive(Clone, Default)]
pub(in crate::filter) struct Layers {
    by_scope: RedBlackTreeMapSync<Id, Box<[Layer]>>,
    /// Each scope's first expiry.
    expiries: RedBlackTreeSetSync<(Millis, Id)>,
    /// How many scopes have each rate, by its [`rate_class`].
    rates: RedBlackTreeMapSync<u32, u64>,
    pub(in crate::filter) totals: Totals,
}

#[derive(Clone, Copy, Default)]
pub(in crate::filter) struct Totals {
    /// The whole layers.
    pub(in crate::filter) layers: u64,
    /// In the memory budget.
    pub(in crate::filter) bytes: u64,
    /// In a file.
    pub(in crate::filter) stored_bytes: u64,
    /// The layers that keep their scope from answering.
    pub(in crate::filter) blocking: u64,
}

impl Totals {
    /// `step` adds or subtracts.
    fn count(&mut self, layers: &[Layer], step: fn(u64, u64) -> u64) {
        for layer in layers {
            self.layers = step(self.layers, layer.is_whole().into());
            self.bytes = step(self.bytes, Bitmaps::charge_for(&layer.bitmaps.chain));
            self.stored_bytes = step(self.stored_bytes, layer.stored_bytes());
            self.blocking = step(self.blocking, layer.blocks_lookups.into());
        }
    }
}

impl Layer {
    /// The length of its description in a file: its scope, its [`NewLayer`](super::NewLayer), and
    /// its missing stretches.
    pub(in crate::filter) fn description_bytes(&self) -> usize {
        12 + 21 + self.bitmaps.chain.header().len() + 16 * self.missing.len()
    }

    fn stored_bytes(&self) -> u64 {
        4 + self.description_bytes() as u64 + self.bitmaps.chain.bytes()
    }
}

/// A scope's rate as the bits of an `f32`, rounded up by under 1%. These sort as the rates do.
fn rate_class(layers: &[Layer]) -> Option<u32> {
    let rate = layers.iter().map(|layer| layer.rate).fold(0.0, either);
    (rate > 0.0).then(|| (rate as f32).to_bits() | 0xffff)
}

fn first_expiry(layers: &[Layer]) -> Option<Millis> {
    layers.iter().filter_map(|layer| layer.expires_at).min()
}

impl Layers {
    pub(in crate::filter) fn is_empty(&self) -> bool {
        self.by_scope.is_empty()
    }

    #[inline]
    pub(in crate::filter) fn of(&self, scope: Id) -> &[Layer] {
        self.by_scope.get(&scope).map_or(&[], |layers| layers)
    }

    /// `unscoped` is the id of the empty scope.
    pub(in crate::filter) fn key_scopes(&self, unscoped: Id) -> KeyScopes {
        match (self.by_scope.contains_key(&unscoped), self.by_scope.size()) {
            (_, 0) => KeyScopes::Empty,
            (false, _) => KeyScopes::Scoped,
            (true, 1) => KeyScopes::Unscoped,
            (true, _) => KeyScopes::Mixed,
        }
    }

    pub(in crate::filter) fn iter(&self) -> impl Iterator<Item = (Id, &Layer)> {
        self.by_scope.iter().flat_map(|(&scope, layers)| layers.iter().map(move |it| (scope, it)))
    }

    pub(super) fn next_expiry(&self) -> Option<(Millis, Id)> {
        self.expiries.first().copied()
    }

    /// The rate of the scope whose layers have the worst.
    pub(in crate::filter) fn worst_rate(&self) -> f64 {
        self.rates.last().map_or(0.0, |(&class, _)| f64::from(f32::from_bits(class)).min(1.0))
    }

    pub(in crate::filter) fn edit<R>(
        &mut self,
        scope: Id,
        edit: impl FnOnce(&mut Vec<Layer>) -> R,
    ) -> R {
        let mut layers = self.of(scope).to_vec();
        self.totals.count(&layers, u64::wrapping_sub);
        self.count_rate(&layers, u64::wrapping_sub);
        if let Some(time) = first_expiry(&layers) {
            self.expiries.remove_mut(&(time, scope));
        }

        let result = edit(&mut layers);

        self.totals.count(&layers, u64::wrapping_add);
        self.count_rate(&layers, u64::wrapping_add);
        if let Some(time) = first_expiry(&layers) {
            self.expiries.insert_mut((time, scope));
        }
        if layers.is_empty() {
            self.by_scope.remove_mut(&scope);
        } else {
            self.by_scope.insert_mut(scope, layers.into());
        }
        result
    }

    fn count_rate(&mut self, layers: &[Layer], step: fn(u64, u64) -> u64) {
        let Some(class) = rate_class(layers) else { return };
        match step(self.rates.get(&class).copied().unwrap_or(0), 1) {
            0 => drop(self.rates.remove_mut(&class)),
            scopes => self.rates.insert_mut(class, scopes),
        }
    }
}

/// Adds a layer to those of its scope. Of two layers, one goes only if the other has all its items,
/// and the one that stays then lasts as long as either would have.
pub(super) fn add_layer(layers: &mut Vec<Layer>, mut new: Layer) {
    layers.retain(|old| {
        if !new.covers(old) {
            if !old.covers(&new) {
                return true;
            }
            new = Layer { id: new.id, expires_at: new.expires_at, ..old.clone() };
        }
        new.expires_at = later_expiry(new.expires_at, old.expires_at);
        false
    });
    layers.push(new);
}
