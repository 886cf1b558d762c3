//! Layers through a merge or a rebuild. The result starts with the filter's own, and gets every
//! later amendment too.

use std::sync::Arc;

use super::layer::later_expiry;
use super::{HalfLoaded, Layer, RedisData};
use crate::bloom::MergeOp;
use crate::filter::{Error, Filter, Live};
use crate::limits::SCOPE_LAYERS_MAX;

impl Live {
    fn why_unmergeable(&self, op: MergeOp) -> Option<&'static str> {
        let RedisData { attributes, layers, .. } = &**self.redis.as_ref()?;
        if attributes.is_loading || layers.totals.blocking > 0 {
            return Some(HalfLoaded::REASON);
        }
        (op == MergeOp::Intersection && !layers.is_empty()).then_some(
            "it has layers from Redis, which cannot be intersected; first rebuild it with \
             --drop-layers",
        )
    }
}

impl Filter {
    /// Gives `new`, the result of merging `sources` into this filter, their layers too.
    pub(in crate::filter) fn merge_layers(
        &self,
        new: &Self,
        op: MergeOp,
        sources: &[Arc<Live>],
    ) -> Result<(), Error> {
        // With this lock, an amendment has reached both filters or neither.
        let (_writer, mut new_writer) = (self.writer.lock(), new.writer.lock());
        let own = self.live.get();
        let indexed = sources.iter().enumerate().map(|(index, source)| (Some(index), source));
        for (source_index, live) in indexed.chain([(None, &own)]) {
            if let Some(problem) = live.why_unmergeable(op) {
                return Err(Error::Unmergeable { source_index, problem: problem.into() });
            }
        }

        let incoming = sources.iter().filter_map(|source| source.layers()).flat_map(|it| it.iter());
        let most = new.edit_redis_data(&mut new_writer, |data| {
            let counts = incoming.filter(|(_, layer)| layer.is_whole()).map(|(scope, layer)| {
                data.layers.edit(scope, |layers| {
                    // The filter's own stay as they are, since amendments under way name them.
                    let suffices = |own: &Layer| {
                        later_expiry(own.expires_at, layer.expires_at) == own.expires_at
                            && own.covers(layer)
                    };
                    if !layers.iter().any(suffices) {
                        layers.push(layer.clone());
                    }
                    layers.len()
                })
            });
            counts.max().unwrap_or(0)
        });
        if most > SCOPE_LAYERS_MAX {
            let problem = format!("a scope would have over {SCOPE_LAYERS_MAX} layers, the limit");
            return Err(Error::Unmergeable { source_index: None, problem });
        }
        let added = new.live.read(Live::layer_bytes).saturating_sub(own.layer_bytes());
        own.reservation.check_room(added)
    }

    /// Drops the layers that were whole in `old`. The load of any other may be acknowledged since.
    pub(crate) fn drop_layers_in(&self, old: &RedisData) {
        self.edit_redis_data(&mut self.writer.lock(), |data| {
            for (scope, gone) in old.layers.iter().filter(|(_, layer)| layer.is_whole()) {
                data.layers.edit(scope, |layers| layers.retain(|layer| layer.id != gone.id));
            }
        });
    }
}
