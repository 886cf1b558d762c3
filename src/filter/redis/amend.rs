//! Changes to attributes and layers: planning them, and applying them.
//!
//! A shared log may put another change between a plan and its place. So each amendment names what it
//! expects to find, and does nothing otherwise. That would not stop a record that is delivered twice,
//! since what it expects may have come back: such a log's records are numbered too.

use std::sync::Arc;

use bytes::Bytes;

use super::attributes::has_come;
use super::layers::add_layer;
use super::{Attributes, Bitmaps, Layer, NewLayer, RedisData};
use crate::filter::writer::Writer;
use crate::filter::{Error, Filter, Id, Millis, Now, Serial};
use crate::limits::{LAYER_GAPS_MAX, SCOPE_LAYERS_MAX};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Amendment {
    /// Comes first in a record of a shared log. If the filter has had it, the record does nothing.
    Numbered(Serial),

    /// Moves the expiry of the filter, or of one layer, which is known by its scope and its id.
    MoveExpiry {
        layer: Option<(Id, u64)>,
        from: Option<Millis>,
        to: Option<Millis>,
    },
    /// Drops the layers whose expiry is not after this time, and marks the filter if its own is not.
    Expire(Millis),
    /// It takes the place of an unfinished layer of the same kind.
    OpenLayer(Id, NewLayer),
    FillLayer {
        scope: Id,
        id: u64,
        offset: u64,
        bytes: Bytes,
    },
}

/// The memory of the layers that some amendments open, with a place for each amendment.
pub(crate) struct Allocated(Vec<Option<Arc<Bitmaps>>>);

impl Amendment {
    /// Roughly its size, in memory and in a record.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::OpenLayer(_, new) => new.chain.header().len(),
                Self::FillLayer { bytes, .. } => bytes.len(),
                _ => 0,
            }
    }
}

impl RedisData {
    /// Returns whether it found what the amendment expects. `unscoped` is the id of the empty scope.
    fn apply(
        &mut self,
        amendment: &Amendment,
        bitmaps: Option<&Arc<Bitmaps>>,
        unscoped: Id,
    ) -> bool {
        let Self { attributes, layers, serials } = self;
        match *amendment {
            Amendment::Numbered(serial) => return serials.note(serial),

            Amendment::MoveExpiry { layer: None, from, to } => {
                if attributes.has_expired || attributes.expires_at != from {
                    return false;
                }
                attributes.expires_at = to;
            }
            Amendment::MoveExpiry { layer: Some((scope, id)), from, to } => {
                return layers.edit(scope, |layers| {
                    let found = layers.iter_mut().find(|it| (it.id, it.expires_at) == (id, from));
                    found.map(|layer| layer.expires_at = to).is_some()
                });
            }
            Amendment::Expire(time) => {
                let is_due = |expiry: Option<Millis>| expiry.is_some_and(|expiry| expiry <= time);
                attributes.has_expired |= is_due(attributes.expires_at);
                while let Some((_, scope)) = layers.next_expiry().filter(|it| it.0 <= time) {
                    layers.edit(scope, |layers| layers.retain(|it| !is_due(it.expires_at)));
                }
            }
            Amendment::OpenLayer(scope, ref new) => {
                let Some(bitmaps) = bitmaps else { return true };
                let all = std::iter::once(0..new.chain.bytes()).collect();
                layers.edit(scope, |layers| {
                    layers.retain(|it| it.is_whole() || it.blocks_lookups != new.blocks_lookups);
                    layers.push(Layer::new(new, Arc::clone(bitmaps), all));
                });
            }
            Amendment::FillLayer { scope, id, offset, ref bytes } => {
                return layers.edit(scope, |layers| {
                    let Some(place) = layers.iter().position(|it| it.id == id) else {
                        return false;
                    };
                    if !layers[place].is_whole() {
                        let mut layer = layers.remove(place);
                        let ends_load = layer.blocks_lookups && scope == unscoped;
                        layer.fill(offset, bytes);
                        attributes.is_loading &= !(ends_load && layer.is_whole());
                        add_layer(layers, layer);
                    }
                    true
                });
            }
        }
        true
    }
}

impl Filter {
    /// The layer that an amendment opens, unless an earlier copy of it has.
    fn opens<'a>(&self, amendment: &'a Amendment) -> Option<&'a NewLayer> {
        let Amendment::OpenLayer(scope, new) = amendment else { return None };
        self.with_layers_of(*scope, |layers| layers.iter().all(|it| it.id != new.id)).then_some(new)
    }

    /// Whether these are a second copy of a record, or a record that its sender has given up on.
    fn has_had(&self, amendments: &[Amendment]) -> bool {
        let Some(&Amendment::Numbered(serial)) = amendments.first() else { return false };
        self.redis_data().is_some_and(|data| data.serials.has_had(serial))
    }

    /// Fails if the memory budget has no room for the layers that these open.
    pub(crate) fn check_room_for_layers(&self, amendments: &[Amendment]) -> Result<(), Error> {
        let opened = amendments.iter().filter_map(|amendment| self.opens(amendment));
        let needed = opened.map(|new| Bitmaps::charge_for(&new.chain)).fold(0, u64::saturating_add);
        self.live.read(|live| live.reservation.check_room(needed))
    }

    /// Does all of [`Filter::amend`] that can fail.
    pub(crate) fn allocate_for(&self, amendments: &[Amendment]) -> Result<Allocated, Error> {
        if self.has_had(amendments) {
            return Ok(Allocated(Vec::new()));
        }
        self.check_room_for_layers(amendments)?;
        let allocate = |new: &NewLayer| Bitmaps::zeroed(new.chain.clone()).map(Arc::new);
        let each = amendments.iter().map(|it| self.opens(it).map(allocate).transpose());
        each.collect::<Result<_, _>>().map(Allocated)
    }

    /// Applies amendments at one moment, to this filter and to the one that is being built to
    /// replace it. Returns whether each found what it expects.
    pub(crate) fn amend(&self, amendments: &[Amendment], Allocated(bitmaps): Allocated) -> bool {
        let unscoped = self.scope_id(b"");
        let apply = |data: &mut RedisData| {
            let each = amendments.iter().zip(&bitmaps);
            each.filter(|(it, bitmaps)| !data.apply(it, bitmaps.as_ref(), unscoped)).count() == 0
        };
        !self.has_had(amendments) && self.edit_redis_data_of_both(&mut self.writer.lock(), apply)
    }

    /// Takes the expiry off a filter that is not shared yet, and off the layers that were to last as
    /// long as it.
    pub(crate) fn lift_expiry(&self) {
        let (unscoped, mut writer) = (self.scope_id(b""), self.writer.lock());
        self.edit_redis_data(&mut writer, |RedisData { attributes, layers, .. }| {
            let own = attributes.expires_at.take();
            attributes.has_expired = false;
            layers.edit(unscoped, |layers| {
                layers
                    .iter_mut()
                    .filter(|it| it.expires_at >= own)
                    .for_each(|it| it.expires_at = None);
            });
        });
    }

    /// For a filter that is not shared yet, or one whose log has this change in another form.
    pub(crate) fn edit_attributes(&self, edit: impl Fn(&mut Attributes)) {
        self.edit_redis_data_of_both(&mut self.writer.lock(), |data| edit(&mut data.attributes));
    }

    /// Drops the layers of forgotten scopes, in the successor too.
    pub(in crate::filter) fn drop_layers_of(&self, writer: &mut Writer, scopes: &[Id]) {
        self.edit_redis_data_of_both(writer, |data| {
            scopes.iter().for_each(|&scope| data.layers.edit(scope, Vec::clear));
        });
    }

    fn edit_redis_data_of_both<R>(
        &self,
        writer: &mut Writer,
        edit: impl Fn(&mut RedisData) -> R,
    ) -> R {
        let result = self.edit_redis_data(writer, &edit);
        if let Some(successor) = self.live.read(|live| live.successor.clone()) {
            successor.edit_redis_data(&mut successor.writer.lock(), &edit);
        }
        self.charge_entries(writer);
        result
    }

    /// Publishes an edited copy.
    pub(super) fn edit_redis_data<R>(
        &self,
        writer: &mut Writer,
        edit: impl FnOnce(&mut RedisData) -> R,
    ) -> R {
        let mut data = self.redis_data().as_deref().cloned().unwrap_or_default();
        let result = edit(&mut data);
        let new = (!data.is_empty()).then(|| Arc::new(data));
        if new.is_some() || self.redis_data().is_some() {
            writer.retire_version(self.edit(|live| std::mem::replace(&mut live.redis, new)));
        }
        result
    }

    /// The amendments that give a scope's layers a new expiry, and without a scope the filter too.
    /// `None` if `wants`, which is given the present expiry, refuses.
    pub(crate) fn plan_expiry(
        &self,
        scope: &[u8],
        to: Option<Millis>,
        wants: impl FnOnce(Option<Millis>) -> bool,
        now: Now,
    ) -> Option<Vec<Amendment>> {
        let (id, own) = (self.scope_id(scope), scope.is_empty().then(|| self.attributes()));
        let mut layers = self.with_layers_of(id, <[Layer]>::to_vec);
        layers.retain(|layer| !has_come(layer.expires_at, now));
        let own = own.map(|attributes| attributes.expires_at);
        if (own.is_none() && layers.is_empty())
            || !wants(own.flatten().or(Layer::last_expiry(&layers)))
        {
            return None;
        }
        let of_layers = layers.iter().map(|layer| (Some((id, layer.id)), layer.expires_at));
        let all = own.map(|from| (None, from)).into_iter().chain(of_layers);
        let changed = all.filter(|&(_, from)| from != to);
        Some(changed.map(|(layer, from)| Amendment::MoveExpiry { layer, from, to }).collect())
    }

    /// Fails if a scope cannot take this layer after the amendments that are `planned` before it.
    pub(crate) fn check_new_layer(
        &self,
        scope: Id,
        new: &NewLayer,
        planned: &[Amendment],
    ) -> Result<(), Error> {
        let opened = planned.iter().filter_map(|amendment| match amendment {
            Amendment::OpenLayer(other, layer) if *other == scope => Some(layer.id),
            _ => None,
        });
        let (count, is_alike) = self.with_layers_of(scope, |layers| {
            let namesake = layers.iter().find(|it| it.id == new.id);
            (layers.len(), namesake.map(|it| it.bitmaps.chain == new.chain))
        });
        // Its bytes would be taken for a second copy of the other's, and be lost.
        if is_alike == Some(false) || opened.clone().any(|id| id == new.id) {
            return Err(Error::invalid("the layer", "has the id of another layer of its scope"));
        }
        if is_alike.is_some() || count + opened.count() < SCOPE_LAYERS_MAX {
            return Ok(());
        }
        let problem = format!(
            "would be one more than {SCOPE_LAYERS_MAX} for its scope, which is the limit: forget \
             the scope, or rebuild with --drop-layers"
        );
        Err(Error::invalid("the layer", problem))
    }

    /// The id and the length of the layer that some bytes are for. Without an `id`, that is the one
    /// which blocks lookups.
    pub(crate) fn layer_to_fill(&self, scope: Id, id: Option<u64>) -> Result<(u64, u64), Error> {
        self.with_layers_of(scope, |layers| {
            let is_meant = |it: &&Layer| id.map_or(it.blocks_lookups, |id| id == it.id);
            let problem = match layers.iter().find(is_meant) {
                Some(layer) if layer.missing.len() < LAYER_GAPS_MAX => {
                    return Ok((layer.id, layer.bitmaps.chain.bytes()));
                }
                Some(_) => format!("would leave over {LAYER_GAPS_MAX} gaps; send them in order"),
                None => {
                    "is for no layer that is being loaded: that one is whole, or was forgotten \
                         or begun again meanwhile"
                        .into()
                }
            };
            Err(Error::invalid("the chunk", problem))
        })
    }
}
