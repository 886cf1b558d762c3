//! Which filters can be intersected.
//!
//! A key that two filters hold may be in any segment or table of each, so going through them one by
//! one would lose it. Each filter must have a single one, and all of the same shape.

use std::sync::Arc;

use super::slots::Chain;
use super::{Entry, Error, Live};

/// What a filter is made of.
pub(super) struct Parts<'a> {
    pub(super) entries: &'a [Entry],
    pub(super) chains: &'a [Chain],
}

impl<'a> Parts<'a> {
    pub(super) fn of(live: &'a Live) -> Self {
        Self { entries: &live.entries, chains: &live.chains }
    }

    /// The shape of its one part, in words; `None` if it has no part.
    fn shape(&self) -> Result<Option<String>, String> {
        match (self.entries, self.chains) {
            ([], []) => Ok(None),
            ([Entry { segment, .. }], []) => {
                let shape = segment.sizing.shape;
                Ok(Some(format!("{} blocks, {} per key", shape.blocks(), shape.blocks_per_key())))
            }
            ([], [Chain { tables, .. }]) if tables.len() == 1 && tables[0].overfilled_for.is_none() => {
                let shape = tables[0].table().shape;
                let (slots, tag_bits) = (8 * shape.packing.slots_per_word, shape.packing.tag_bits);
                Ok(Some(format!("{} lines of {slots} slots, with tags of {tag_bits} bits", shape.lines)))
            }
            (entries, []) => Err(format!(
                "it has {} segments, having grown, rotated or been merged; an intersection needs filters \
                 of one segment, or it would lose keys",
                entries.len(),
            )),
            _ => Err("its slots have spilled into a second table, or it has been merged; an intersection \
                 needs filters of one table, which have up to about a third of their capacity, or it \
                 would lose keys"
                .into()),
        }
    }
}

pub(super) fn check_single_parts(
    destination: &Parts<'_>,
    sources: &[Arc<Live>],
) -> Result<(), Error> {
    let sources =
        sources.iter().enumerate().map(|(index, source)| (Some(index), Parts::of(source).shape()));
    let mut first = None;
    for (source_index, shape) in [(None, destination.shape())].into_iter().chain(sources) {
        let problem = match shape {
            Ok(None) => continue,
            Ok(Some(shape)) => match first.get_or_insert_with(|| shape.clone()) {
                expected if *expected == shape => continue,
                expected => format!(
                    "its shape is {shape}, and not {expected}; an intersection needs the same \
                     capacity, false_positive_rate, no_grow and layout throughout"
                ),
            },
            Err(problem) => problem,
        };
        return Err(Error::Unmergeable { source_index, problem });
    }
    Ok(())
}
