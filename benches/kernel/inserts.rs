//! Filling a large filter from empty to its capacity, with one thread and with two.
//!
//! An insert gets cheaper as bits fill up, so the figure is the mean over the whole fill.

use std::thread;
use std::time::Duration;

use bloomgate::bloom::BloomFilter;
use bloomgate::filter::Spec;
use fastbloom::AtomicBloomFilter;

use crate::contest::{in_batches, timed, turns};
use crate::filters::{Contender, Sbbf, Shared, server_filter};
use crate::fingerprints::{Cuckoo, Quotient};
use crate::keys::{ABSENT, with_text};
use crate::{BATCH_KEYS, Scale, table};

/// At full scale a turn takes 10 ms or more, which dwarfs starting a thread.
const ROUNDS: u64 = 100;
const CHECKED_KEYS: u64 = 1_000_000;

enum Writers {
    Owner(Box<dyn Contender>),
    Threads(usize, Box<dyn Shared>),
}

impl Writers {
    fn insert(&mut self, keys: &[&[u8]]) {
        match self {
            Self::Owner(filter) => keys.chunks(BATCH_KEYS).for_each(|batch| filter.add(batch)),
            Self::Threads(threads, filter) => {
                let insert = |share: &[&[u8]]| {
                    share.chunks(BATCH_KEYS).for_each(|batch| filter.add_shared(batch))
                };
                let (own, others) = keys.split_at(keys.len() / *threads);
                thread::scope(|scope| {
                    for share in others.chunks(own.len()) {
                        scope.spawn(|| insert(share));
                    }
                    insert(own);
                });
            }
        }
    }

    fn filter(&self) -> &dyn Contender {
        match self {
            Self::Owner(filter) => &**filter,
            Self::Threads(_, filter) => &**filter,
        }
    }
}

/// The first is the baseline, and a case with two threads follows its case with one.
fn cases(size: u64) -> Vec<(&'static str, Writers)> {
    let shared: [(_, &dyn Fn() -> Box<dyn Shared>); 5] = [
        ("fastbloom, atomic", &|| Box::new(AtomicBloomFilter::empty(size))),
        ("atomic-cuckoo-filter", &|| Box::new(Cuckoo::empty(size))),
        ("bloomgate `BloomFilter`", &|| Box::new(BloomFilter::empty(size))),
        ("bloomgate `Filter`, one shard", &|| {
            Box::new(server_filter(Spec::new(size).with_shards(1)))
        }),
        ("bloomgate `Filter`, default shards", &|| Box::new(server_filter(Spec::new(size)))),
    ];
    let owned: [(_, Box<dyn Contender>); 3] = [
        ("bloomgate `BloomFilter`, not atomic", Box::new(BloomFilter::empty(size))),
        ("sbbf-rs, not atomic", Box::new(Sbbf::empty(size))),
        ("qfilter, not atomic", Box::new(Quotient::empty(size))),
    ];
    let shared = shared
        .into_iter()
        .flat_map(|(name, new)| [1, 2].map(|threads| (name, Writers::Threads(threads, new()))));
    shared.chain(owned.map(|(name, filter)| (name, Writers::Owner(filter)))).collect()
}

pub(crate) fn run(scale: Scale) {
    let size = scale.keys[1];
    let mut cases = cases(size);
    let mut times = vec![Duration::ZERO; cases.len()];
    let turns: Vec<_> = turns(ROUNDS, cases.len()).collect();
    for (round, turns) in (0..).zip(turns.chunks(cases.len())) {
        with_text(size * round / ROUNDS..size * (round + 1) / ROUNDS, |keys| {
            for &(_, case) in turns {
                times[case] += timed(|| cases[case].1.insert(keys)).0;
            }
        });
    }

    table::start(
        &format!("Inserts of {}:", table::keys(size)),
        &[
            "Case",
            "Threads",
            "ns per key",
            "Speed against fastbloom, atomic",
            "Against one thread",
            "False positives",
            "Bits per key",
        ],
    );
    for (case, (name, writers)) in cases.iter().enumerate() {
        let threads = if let Writers::Threads(threads, _) = writers { *threads } else { 1 };
        let speed_against = |other: usize| table::ratio(times[other].div_duration_f64(times[case]));
        table::row(&[
            name,
            &threads.to_string(),
            &table::figure(times[case].as_nanos() as f64 / size as f64),
            &speed_against(threads - 1),
            &if threads == 1 { String::new() } else { speed_against(case - 1) },
            &table::percent(checked_rate(writers.filter(), size)),
            &table::bits_per_key(writers.filter().bytes(), size),
        ]);
    }
}

/// The false-positive rate of a full filter, which must not have lost its latest keys.
fn checked_rate(filter: &dyn Contender, size: u64) -> f64 {
    let count = size.min(CHECKED_KEYS);
    let maybes = |first: u64| {
        with_text(first..first + count, |keys| {
            in_batches(keys, BATCH_KEYS, |batch, answers| filter.look_up(batch, answers))
        })
    };
    assert_eq!(maybes(size - count) as u64, count, "a false \"absent\"");
    maybes(ABSENT) as f64 / count as f64
}
