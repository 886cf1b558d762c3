//! Timing cases in turns.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::SEED;
use crate::keys::{ABSENT, Keys, PIECE_KEYS, pieces, with_keys};

/// Long enough that refilling the caches after another case's turn hardly counts.
const SAMPLE_KEYS: u64 = 12 * PIECE_KEYS;

/// Looks up keys, and returns how many may be present.
pub(crate) type Lookup<'a> = Box<dyn FnMut(&Keys) -> usize + 'a>;

pub(crate) struct Outcome {
    /// The median over the rounds.
    pub(crate) nanos_per_key: f64,
    pub(crate) false_positive_rate: f64,
}

/// Every case's turn in every round, as `(round, case)`. Each round has a new order, so that no
/// case always finds the cache as one other left it.
pub(crate) fn turns(rounds: u64, cases: usize) -> impl Iterator<Item = (u64, usize)> {
    let mut random = fastrand::Rng::with_seed(SEED);
    (0..rounds).flat_map(move |round| {
        let mut order: Vec<_> = (0..cases).map(|case| (round, case)).collect();
        random.shuffle(&mut order);
        order
    })
}

pub(crate) fn timed<R>(work: impl FnOnce() -> R) -> (Duration, R) {
    let started = Instant::now();
    let result = black_box(work());
    (started.elapsed(), result)
}

/// The value that this fraction of the samples is below.
pub(crate) fn quantile(samples: &mut [f64], fraction: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * fraction).round() as usize]
}

/// Has every case look up the same absent keys, each key once.
pub(crate) fn race_lookups(rounds: u64, cases: &mut [Lookup]) -> Vec<Outcome> {
    let mut tallies = vec![(Vec::new(), 0); cases.len()];
    for (round, case) in turns(rounds, cases.len()) {
        // Each starts at another sample, or cases that share a filter would warm it for each other.
        let sample = (round + case as u64 * rounds / cases.len() as u64) % rounds;
        let first = ABSENT + sample * SAMPLE_KEYS;
        let (samples, maybes) = &mut tallies[case];
        let mut total = Duration::ZERO;
        for numbers in pieces(first..first + SAMPLE_KEYS, PIECE_KEYS) {
            let (time, found) = with_keys(numbers, |keys| timed(|| cases[case](black_box(keys))));
            total += time;
            *maybes += found;
        }
        samples.push(total.as_nanos() as f64 / SAMPLE_KEYS as f64);
    }
    let outcome = |(mut samples, maybes): (Vec<_>, usize)| Outcome {
        nanos_per_key: quantile(&mut samples, 0.5),
        false_positive_rate: maybes as f64 / (rounds * SAMPLE_KEYS) as f64,
    };
    tallies.into_iter().map(outcome).collect()
}

/// Passes `items` to `look_up` in batches, and counts the answers that say "maybe".
pub(crate) fn in_batches<T>(
    items: &[T],
    batch_keys: usize,
    mut look_up: impl FnMut(&[T], &mut Vec<bool>),
) -> usize {
    let mut answers = Vec::with_capacity(batch_keys);
    let count = |batch| {
        look_up(black_box(batch), &mut answers);
        // Narrow sums vectorize well, which keeps the counting out of the figures.
        answers.iter().map(|&maybe| u16::from(maybe)).sum::<u16>() as usize
    };
    items.chunks(batch_keys).map(count).sum()
}
