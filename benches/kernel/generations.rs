//! Lookups and inserts in a filter with a window, in both layouts, against one without.

use std::time::Duration;

use bloomgate::filter::{Filter, Layout, Spec};

use crate::contest::{race_lookups, timed};
use crate::filters::{hour, server_filter, start_of_hour};
use crate::keys::{PIECE_KEYS, pieces, with_text};
use crate::lookups::batched;
use crate::{BATCH_KEYS, Scale, table};

const CASES: [(Layout, u64); 6] = [
    (Layout::Bloom, 1),
    (Layout::Bloom, 5),
    (Layout::Bloom, 25),
    (Layout::Slots, 5),
    (Layout::Slots, 25),
    (Layout::Slots, 721),
];
const HOUR: Duration = Duration::from_secs(3600);
/// A long window is swept only this often, and several generations are then filled at once.
const SWEEPS_PER_WINDOW: u64 = 25;

/// A filter with `size` live keys, spread evenly over its generations.
pub(crate) struct Full {
    pub(crate) filter: Filter,
    /// The mean over its last generations, in batches as a server gets them.
    insert_nanos: f64,
    last_sweep: Duration,
}

pub(crate) fn full(size: u64, layout: Layout, generations: u64) -> Full {
    let keys_each = size / generations;
    // The generation that is being written to comes on top of the capacity.
    let spec = match generations - 1 {
        0 => Spec::new(size),
        hours => {
            Spec::new(keys_each * hours).with_retention(HOUR * hours as u32).with_rotate_every(HOUR)
        }
    };
    let filter = server_filter(spec.with_layout(layout));
    // Slots spill more once keys come and go, so they get three windows of traffic.
    let hours = 0..generations * if layout == Layout::Slots { 3 } else { 1 };
    let (mut insert_nanos, mut last_sweep) = (0.0, Duration::ZERO);
    let step = generations.div_ceil(SWEEPS_PER_WINDOW);
    for hours in pieces(hours, step) {
        let (now, mut time) = (hour(hours.end - 1), Duration::ZERO);
        last_sweep = timed(|| filter.maintain(now)).0;
        for nth in hours.clone() {
            let insert = |batch: &[&[u8]]| {
                drop(filter.insert_batch("", batch, Some(start_of_hour(nth)), now).unwrap())
            };
            for numbers in pieces(nth * keys_each..(nth + 1) * keys_each, PIECE_KEYS) {
                time +=
                    with_text(numbers, |keys| timed(|| keys.chunks(BATCH_KEYS).for_each(insert)).0);
            }
        }
        insert_nanos = time.as_nanos() as f64 / (hours.count() as u64 * keys_each) as f64;
    }
    Full { filter, insert_nanos, last_sweep }
}

pub(crate) fn run(scale: Scale) {
    for size in scale.keys {
        let filled = CASES.map(|(layout, generations)| full(size, layout, generations));
        let outcomes =
            race_lookups(scale.rounds, &mut filled.each_ref().map(|it| batched(&it.filter)));
        table::start(
            &format!("Windows of {}:", table::keys(size)),
            &[
                "Layout",
                "Generations",
                "Lookup, ns per key",
                "Against no window",
                "Insert, ns per key",
                "Sweep, ms",
                "False positives",
                "Reserved bits per key",
            ],
        );
        for (((layout, generations), full), outcome) in CASES.iter().zip(&filled).zip(&outcomes) {
            let stats = full.filter.stats(hour(0));
            assert_eq!(stats.growths, 0, "{layout} with {generations} generations grew");
            table::row(&[
                &layout.to_string(),
                &generations.to_string(),
                &table::figure(outcome.nanos_per_key),
                &table::ratio(outcome.nanos_per_key / outcomes[0].nanos_per_key),
                &table::figure(full.insert_nanos),
                &table::figure(full.last_sweep.as_secs_f64() * 1e3),
                &table::percent(outcome.false_positive_rate),
                &table::bits_per_key(stats.reserved_bytes, size),
            ]);
        }
    }
}
