//! What a filter has for the sake of Redis: the attributes of its key, and imported layers.
//!
//! RedisBloom's bits cannot be moved into blocks. An imported key therefore stays a read-only layer
//! in its own layout, which is probed with an item's bytes. All changes are [`Amendment`]s, and
//! nothing here reads a clock: even an expiry takes effect at its place in the log.

mod amend;
mod attributes;
mod layer;
mod layers;
mod merge;

use std::sync::Arc;

pub(crate) use amend::Amendment;
pub(crate) use attributes::{Attributes, KeyInfo, has_come, storable};
pub(crate) use layer::NewLayer;

pub(super) use layer::{Bitmaps, Layer};
pub(super) use layers::Layers;

use super::id::{Hashers, Id};
use super::serials::Serials;
use super::{Filter, Live, Millis};
use crate::bloom::{Key, KeyHasher};

/// One version of a filter's attributes and layers.
#[derive(Clone, Default)]
pub(crate) struct RedisData {
    pub(super) attributes: Attributes,
    pub(super) layers: Layers,
    pub(super) serials: Serials,
}

/// A `BF.LOADCHUNK` has begun and not ended, so keys that ought to be there are not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", Self::REASON)]
pub(crate) struct HalfLoaded;

impl HalfLoaded {
    pub(crate) const REASON: &str =
        "BF.LOADCHUNK has loaded only part of the key; send the other chunks, or delete the key";
}

impl RedisData {
    fn is_empty(&self) -> bool {
        self.layers.is_empty() && self.serials.is_empty() && self.attributes.is_default()
    }

    /// What a clear leaves of it.
    pub(super) fn cleared(&self) -> Option<Arc<Self>> {
        let left = Self { attributes: self.attributes.cleared(), ..Self::default() };
        (!left.is_empty()).then(|| Arc::new(left))
    }

    /// Sets `present[i]` where a layer matches `items[i]`, or may do so: an item that does not tell
    /// its scope or its bytes answers "maybe", and so does one whose key is half loaded.
    #[inline(never)]
    pub(super) fn mark_present<K: Key>(
        &self,
        hasher: KeyHasher,
        scope: &impl Key,
        items: &[K],
        present: &mut [bool],
    ) -> Result<(), HalfLoaded> {
        if self.attributes.is_loading {
            present.fill(true);
            return Err(HalfLoaded);
        }
        if self.layers.is_empty() {
            return Ok(());
        }
        let (hashers, mut last, mut result) = (Hashers::new(hasher, scope), None, Ok(()));
        for (item, maybe) in items.iter().zip(present) {
            let Some(scope) = hashers.scope_of(item) else {
                *maybe = true;
                continue;
            };
            let known = last.filter(|&(last, _)| last == scope);
            let (_, layers) = *last.insert(known.unwrap_or_else(|| (scope, self.layers.of(scope))));
            if layers.iter().any(|layer| layer.blocks_lookups) {
                (*maybe, result) = (true, Err(HalfLoaded));
            }
            *maybe = *maybe || layers.iter().any(|layer| layer.contains(item));
        }
        result
    }
}

impl Live {
    /// `None` if it has none.
    pub(super) fn layers(&self) -> Option<&Layers> {
        self.redis.as_ref().map(|it| &it.layers).filter(|layers| !layers.is_empty())
    }

    /// What the layers count for in the memory budget.
    pub(super) fn layer_bytes(&self) -> u64 {
        self.layers().map_or(0, |layers| layers.totals.bytes)
    }
}

impl Filter {
    /// Its attributes and layers as they are now.
    pub(crate) fn redis_data(&self) -> Option<Arc<RedisData>> {
        self.live.read(|live| live.redis.clone())
    }

    pub(crate) fn has_layers(&self) -> bool {
        self.live.read(|live| live.layers().is_some())
    }

    pub(crate) fn has_layers_in(&self, scope: &[u8]) -> bool {
        self.has_layers() && self.with_layers_of(self.scope_id(scope), |it| !it.is_empty())
    }

    /// What the layers alone say of each item, and whether that can be relied on. `None` stands for
    /// "absent" throughout.
    pub(crate) fn look_up_layers<K: Key>(
        &self,
        scope: impl Key,
        items: &[K],
    ) -> Option<(Vec<bool>, Result<(), HalfLoaded>)> {
        self.live.read(|live| {
            let redis = live.redis.as_ref()?;
            if redis.layers.is_empty() && !redis.attributes.is_loading {
                return None;
            }
            let mut present = vec![false; items.len()];
            let result = redis.mark_present(self.hasher, &scope, items, &mut present);
            if let Some(removals) = &live.removals {
                removals.hide(Hashers::new(self.hasher, &scope), items, &mut present);
            }
            Some((present, result))
        })
    }

    /// When the filter or one of its layers is next due to go.
    pub(crate) fn next_expiry(&self) -> Option<Millis> {
        self.live.read(|live| {
            let RedisData { attributes, layers, .. } = &**live.redis.as_ref()?;
            attributes.expires_at.into_iter().chain(layers.next_expiry().map(|it| it.0)).min()
        })
    }

    /// The empty scope has the layers of the keys that have none.
    pub(crate) fn scope_id(&self, scope: &[u8]) -> Id {
        Hashers::new(self.hasher, &scope).scope()
    }

    fn with_layers_of<R>(&self, scope: Id, read: impl FnOnce(&[Layer]) -> R) -> R {
        self.live.read(|live| read(live.layers().map_or(&[], |layers| layers.of(scope))))
    }
}
