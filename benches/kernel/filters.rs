//! Our filters and the other crates', behind one interface and all sized for the same rate.
//!
//! A crate that accepts hashes is given ours, which is faster than its default. It gets a whole
//! batch of them at once, so that its probes are close enough together for their misses to overlap.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bloomgate::bloom::{BloomFilter, KeyHasher, Shape};
use bloomgate::filter::{Filter, MemoryBudget, Now, Spec};

use crate::{BATCH_KEYS, RATE, SEED, keys};

pub(crate) type Sbbf = sbbf_rs_safe::Filter;

/// What the Parquet specification gives for 1% in a split-block filter.
const SBBF_BITS_PER_KEY: f64 = 10.5;

pub(crate) trait Contender {
    fn empty(capacity: u64) -> Self
    where
        Self: Sized;

    fn bytes(&self) -> u64;

    /// Takes a batch of at most `BATCH_KEYS`, as do the others.
    fn add(&mut self, batch: &[&[u8]]);

    fn look_up(&self, batch: &[&[u8]], answers: &mut Vec<bool>);

    fn full(capacity: u64) -> Self
    where
        Self: Sized,
    {
        let mut filter = Self::empty(capacity);
        keys::fill(capacity, |keys| keys.chunks(BATCH_KEYS).for_each(|batch| filter.add(batch)));
        filter
    }
}

/// A filter that several threads can insert into.
pub(crate) trait Shared: Contender + Sync {
    fn add_shared(&self, batch: &[&[u8]]);
}

#[inline(always)]
pub(crate) fn hash(key: &[u8]) -> u64 {
    KeyHasher::new(SEED).hash_bytes(key).into()
}

#[inline(always)]
pub(crate) fn hashed<T>(batch: &[T], hash: impl Fn(&T) -> u64, visit: impl FnOnce(&[u64])) {
    let mut hashes = [0; BATCH_KEYS];
    hashes.iter_mut().zip(batch).for_each(|(slot, key)| *slot = hash(key));
    visit(&hashes[..batch.len()]);
}

#[inline(always)]
pub(crate) fn answer<T>(batch: &[T], answers: &mut Vec<bool>, contains: impl Fn(&T) -> bool) {
    answers.clear();
    answers.extend(batch.iter().map(contains));
}

pub(crate) fn start_of_hour(hour: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_767_225_600 + hour * 3600)
}

pub(crate) fn hour(hour: u64) -> Now {
    Now::at(start_of_hour(hour))
}

pub(crate) fn server_filter(spec: Spec) -> Filter {
    let spec = spec.with_false_positive_rate(RATE).with_seed(SEED);
    Filter::new(&spec, &MemoryBudget::unlimited(), hour(0)).unwrap()
}

impl Contender for BloomFilter {
    fn empty(capacity: u64) -> Self {
        Self::new(Shape::for_capacity(capacity, RATE).unwrap(), SEED).unwrap()
    }

    fn bytes(&self) -> u64 {
        self.shape().bytes()
    }

    fn add(&mut self, batch: &[&[u8]]) {
        self.insert_batch_exclusive("", batch);
    }

    fn look_up(&self, batch: &[&[u8]], answers: &mut Vec<bool>) {
        self.contains_batch("", batch, answers);
    }
}

impl Shared for BloomFilter {
    fn add_shared(&self, batch: &[&[u8]]) {
        self.insert_batch("", batch);
    }
}

impl Contender for Filter {
    fn empty(capacity: u64) -> Self {
        server_filter(Spec::new(capacity))
    }

    fn bytes(&self) -> u64 {
        self.stats(hour(0)).memory_bytes
    }

    fn add(&mut self, batch: &[&[u8]]) {
        self.add_shared(batch);
    }

    fn look_up(&self, batch: &[&[u8]], answers: &mut Vec<bool>) {
        self.contains_batch("", batch, answers);
    }
}

impl Shared for Filter {
    fn add_shared(&self, batch: &[&[u8]]) {
        self.insert_batch("", batch, None, hour(0)).unwrap();
    }
}

/// The two methods of a crate that has `insert_hash` and `contains_hash`.
macro_rules! takes_hashes {
    () => {
        fn add(&mut self, batch: &[&[u8]]) {
            hashed(
                batch,
                |key| hash(key),
                |hashes| {
                    for &hash in hashes {
                        self.insert_hash(hash);
                    }
                },
            );
        }

        fn look_up(&self, batch: &[&[u8]], answers: &mut Vec<bool>) {
            let probe = |hashes: &[u64]| answer(hashes, answers, |&hash| self.contains_hash(hash));
            hashed(batch, |key| hash(key), probe);
        }
    };
}

impl Contender for Sbbf {
    fn empty(capacity: u64) -> Self {
        Self::new(1, (capacity as f64 * SBBF_BITS_PER_KEY) as usize)
    }

    fn bytes(&self) -> u64 {
        self.as_bytes().len() as u64
    }

    takes_hashes!();
}

impl Contender for fastbloom::AtomicBloomFilter {
    fn empty(capacity: u64) -> Self {
        Self::with_false_pos(RATE).expected_items(capacity as usize)
    }

    fn bytes(&self) -> u64 {
        self.num_bits() as u64 / 8
    }

    takes_hashes!();
}

impl Shared for fastbloom::AtomicBloomFilter {
    fn add_shared(&self, batch: &[&[u8]]) {
        let insert = |hashes: &[u64]| {
            for &hash in hashes {
                self.insert_hash(hash);
            }
        };
        hashed(batch, |key| hash(key), insert);
    }
}

/// It hashes keys itself, and does not tell its size.
pub(crate) struct Broom {
    filter: broomfilter::BlockedFilter,
    bytes: u64,
}

impl Contender for Broom {
    /// As large as ours: its own `from_fpr` takes the textbook size, too small for blocks.
    fn empty(capacity: u64) -> Self {
        let bytes = Shape::for_capacity(capacity, RATE).unwrap().bytes();
        let filter = broomfilter::BlockedFilter::new(bytes as usize * 8, capacity as usize);
        Self { filter: filter.unwrap(), bytes }
    }

    fn bytes(&self) -> u64 {
        self.bytes
    }

    fn add(&mut self, batch: &[&[u8]]) {
        batch.iter().for_each(|key| self.filter.insert(key));
    }

    fn look_up(&self, batch: &[&[u8]], answers: &mut Vec<bool>) {
        answer(batch, answers, |key| self.filter.contains(key));
    }
}
