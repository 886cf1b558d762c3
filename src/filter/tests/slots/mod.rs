//! What is particular to the `slots` layout. The other tests of windows run on both layouts.

mod files;
mod growth;
mod merges;
mod races;
mod sizes;
mod tags;

use super::*;
use crate::bloom::slots::Tag;

/// Five generations and eight tags, with no false positives. It has room for 1.25 times `capacity`.
fn strict(capacity: u64) -> Spec {
    windowed_in(Layout::Slots, capacity)
}

/// So many hourly generations at 1%.
fn hourly(generations: u64, capacity: u64) -> Spec {
    let spec = plain(capacity).with_layout(Layout::Slots);
    spec.with_retention(hours(generations - 1)).with_rotate_every(hours(1))
}

fn hour(hour: u64) -> Now {
    at(hour as Millis * HOUR)
}

/// Plays hours in turn, with `keys` new keys in each.
fn play(filter: &Filter, hours: Range<u64>, keys: u64) {
    for nth in hours {
        filter.maintain(hour(nth));
        insert(filter, nth * keys..(nth + 1) * keys, hour(nth));
    }
}

fn live_tags(filter: &Filter) -> Vec<Tag> {
    filter.live.get().chains[0].tags.live().iter().map(|live| live.tag).collect()
}

fn growth_tables(filter: &Filter) -> usize {
    filter.live.get().chains[0].tables.iter().filter(|it| it.grown_for.is_some()).count()
}

/// A filter at hour 5 with ten keys from each hour before. The tag of hour 0 awaits its sweep.
fn with_an_unswept_tag(capacity: u64) -> Filter {
    let filter = create(&strict(capacity));
    play(&filter, 0..5, 10);
    filter.expire(&mut filter.writer.lock(), hour(5));
    assert!(filter.awaits_sweep());
    filter
}
