//! What the size of a batch does to the time per key, and how the time of one batch is spread.

use std::hint::black_box;

use bloomgate::bloom::BloomFilter;
use bloomgate::filter::Layout;

use crate::contest::{Lookup, in_batches, quantile, race_lookups, timed, turns};
use crate::filters::{Contender, Sbbf};
use crate::keys::{ABSENT, PIECE_KEYS, pieces, with_text};
use crate::{BATCH_KEYS, Scale, generations, table};

const SIZES: [usize; 8] = [1, 2, 4, 10, 32, 120, 1000, 10_000];
const LATENCY_TURN_KEYS: u64 = 1000 * BATCH_KEYS as u64;

pub(crate) fn sizes(scale: Scale) {
    let filters = scale.keys.map(BloomFilter::full);
    let mut cases: Vec<Lookup> = Vec::new();
    for size in SIZES {
        for filter in &filters {
            cases.push(Box::new(move |keys| {
                in_batches(keys.text, size, |batch, out| filter.contains_batch("", batch, out))
            }));
        }
    }
    let outcomes = race_lookups(scale.rounds, &mut cases);

    let [small, large] = scale.keys.map(table::keys);
    table::start(
        "Lookups by batch size, in ns per key and speed against batches of one:",
        &["Keys in a batch", &small, &large],
    );
    for (size, pair) in SIZES.iter().zip(outcomes.chunks(filters.len())) {
        let [small, large] = [0, 1].map(|nth| {
            let (nanos, single) = (pair[nth].nanos_per_key, outcomes[nth].nanos_per_key);
            format!("{} ({})", table::figure(nanos), table::ratio(single / nanos))
        });
        table::row(&[&size.to_string(), &small, &large]);
    }
}

pub(crate) fn latency(scale: Scale) {
    let size = scale.keys[1];
    let windowed = generations::full(size, Layout::Slots, 25).filter;
    let cases: [(_, &dyn Contender); 3] = [
        ("bloomgate `BloomFilter`", &BloomFilter::full(size)),
        ("bloomgate `Filter`, 25 generations", &windowed),
        ("sbbf-rs", &Sbbf::full(size)),
    ];
    let mut micros = vec![Vec::new(); cases.len()];
    let mut answers = Vec::new();
    for (round, case) in turns(scale.rounds, cases.len()) {
        let first = ABSENT + round * LATENCY_TURN_KEYS;
        for numbers in pieces(first..first + LATENCY_TURN_KEYS, PIECE_KEYS) {
            with_text(numbers, |keys| {
                for batch in keys.chunks(BATCH_KEYS) {
                    let (time, ()) =
                        timed(|| cases[case].1.look_up(batch, black_box(&mut answers)));
                    micros[case].push(time.as_secs_f64() * 1e6);
                }
            });
        }
    }

    table::start(
        &format!("One lookup of {BATCH_KEYS} keys in {}, in µs:", table::keys(size)),
        &["Case", "p50", "p90", "p99", "p99.9"],
    );
    for ((name, _), micros) in cases.iter().zip(&mut micros) {
        let [p50, p90, p99, p999] =
            [0.5, 0.9, 0.99, 0.999].map(|fraction| table::figure(quantile(micros, fraction)));
        table::row(&[name, &p50, &p90, &p99, &p999]);
    }
}
