//! Lookups in a filter with a window, which cost a cache line per generation.

use std::hint::black_box;
use std::time::Duration;

use bloomgate::filter::{Filter, Spec};

use crate::contest::{Lookup, race_lookups};
use crate::filters::{Contender, hash, hashed, hour, server_filter};
use crate::keys::{PIECE_KEYS, pieces, with_text};
use crate::lookups::batched;
use crate::{BATCH_KEYS, Scale, limit, table};

const GENERATIONS: [u64; 3] = [1, 5, 25];
const HOUR: Duration = Duration::from_secs(3600);

/// A filter with `size` keys spread evenly over its generations, each of which they fill.
pub(crate) fn full(size: u64, generations: u64) -> Filter {
    let keys_each = size / generations;
    // The generation that is being written to comes on top of the capacity.
    let filter = server_filter(match generations - 1 {
        0 => Spec::new(size),
        hours => {
            Spec::new(keys_each * hours).with_retention(HOUR * hours as u32).with_rotate_every(HOUR)
        }
    });
    for nth in 0..generations {
        for numbers in pieces(nth * keys_each..(nth + 1) * keys_each, PIECE_KEYS) {
            with_text(numbers, |keys| filter.insert_batch("", keys, None, hour(nth)).unwrap());
        }
    }
    assert_eq!(filter.stats(hour(generations - 1)).segment_count as u64, generations);
    filter
}

pub(crate) fn run(scale: Scale) {
    table::start(
        "Lookups by generations, in ns per key:",
        &[
            "Filter",
            "Generations",
            "Lookup",
            "Hashing",
            "Generations x the limit",
            "Lookup less hashing, against that",
            "False positives",
            "Bits per key",
        ],
    );
    for size in scale.keys {
        for generations in GENERATIONS {
            measure(size, generations, scale.rounds);
        }
    }
}

fn measure(size: u64, generations: u64, rounds: u64) {
    let filter = full(size, generations);
    let memory = limit::memory(filter.bytes());
    let mut cases: [Lookup; 3] = [
        batched(&filter),
        Box::new(|keys| {
            for batch in keys.text.chunks(BATCH_KEYS) {
                hashed(batch, |key| hash(key), |hashes| _ = black_box(hashes));
            }
            0
        }),
        Box::new(|keys| limit::read_lines(&memory, keys.random)),
    ];
    let outcomes = race_lookups(rounds, &mut cases);
    let [lookup, hashing, line] = [0, 1, 2].map(|case| outcomes[case].nanos_per_key);
    let limit = generations as f64 * line;
    table::row(&[
        &table::keys(size),
        &generations.to_string(),
        &table::figure(lookup),
        &table::figure(hashing),
        &table::figure(limit),
        &table::ratio((lookup - hashing) / limit),
        &table::percent(outcomes[0].false_positive_rate),
        &table::bits_per_key(filter.bytes(), size),
    ]);
}
