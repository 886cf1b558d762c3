//! A chain's statistics. Each generation's share of the tables is shown as if it were a segment.

use super::{Chain, ChainTable};
use crate::filter::window::{Generation, Window};
use crate::filter::{Now, SegmentStats};

impl Chain {
    /// The chance that an absent key answers "maybe", and the share of the slots that are in use.
    pub(in crate::filter) fn rate_and_fill(&self) -> (f64, f64) {
        let rate = self.tables.iter().rfold(0.0, |later, it| {
            let (matching, marked) = it.table().rates();
            matching
                + (1.0 - matching) * marked * if it.overfilled_for.is_some() { 1.0 } else { later }
        });
        (rate, fill(self.tables.iter()))
    }

    /// The live generations, each with its keys in the base tables and, if it has any there, in the
    /// growth tables. They share the tables' capacity and memory evenly, and `rate` by their keys.
    pub(in crate::filter) fn generations(
        &self,
        rate: f64,
        window: Window,
        now: Now,
    ) -> Vec<(Generation, SegmentStats)> {
        let all_keys = self.tables.iter().map(|it| it.table().keys()).sum::<u64>().max(1);
        let mut rows = Vec::new();
        for growth in [false, true] {
            let tables = self.tables.iter().filter(|it| it.grown_for.is_some() == growth);
            let keys_of = |tag| tables.clone().map(|it| it.table().keys_of(tag)).sum::<u64>();
            let mut held: Vec<_> =
                self.tags.live().iter().map(|live| (live.generation, keys_of(live.tag))).collect();
            held.retain(|&(_, keys)| !growth || keys > 0);
            let shapes = tables.clone().map(|it| it.table().shape);
            let (bytes, count) =
                (shapes.clone().map(|shape| shape.bytes()).sum::<u64>(), held.len() as u64);
            // A base table's capacity includes the keys that it spills into the next.
            let capacity = match growth {
                false => self.tables[0].table().shape.capacity() / u64::from(window.generations()),
                true => shapes.map(|shape| shape.capacity()).sum::<u64>() / count.max(1),
            };
            let fill = fill(tables.clone());
            rows.extend((0..).zip(held).map(|(nth, (generation, keys))| {
                let stats = SegmentStats {
                    growth,
                    capacity: capacity.max(1),
                    shards: 1,
                    blocks_per_key: 1,
                    memory_bytes: (bytes + nth) / count,
                    fill,
                    estimated_keys: keys,
                    estimated_false_positive_rate: rate * keys as f64 / all_keys as f64,
                    ..SegmentStats::of(generation, Some(window), now)
                };
                (generation, stats)
            }));
        }
        rows
    }
}

fn fill<'a>(tables: impl Iterator<Item = &'a ChainTable>) -> f64 {
    let add = |(keys, slots), it: &ChainTable| {
        (keys + it.table().keys(), slots + it.table().shape.slots())
    };
    let (keys, slots) = tables.fold((0, 0), add);
    (keys as f64 / slots.max(1) as f64).min(1.0)
}
