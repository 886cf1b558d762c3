//! The other crates' filters of fingerprints. Both are given our hash, and round their size up to a
//! power of two.

use std::hash::Hasher;

use atomic_cuckoo_filter::{CuckooFilter, CuckooFilterBuilder};

use crate::RATE;
use crate::filters::{Contender, Shared, answer, hash, hashed};

pub(crate) type Cuckoo = CuckooFilter<Passthrough>;
pub(crate) type Quotient = qfilter::Filter;

/// The narrowest that the crate has which holds 1%. With 8 bits it gives over 2%.
const CUCKOO_FINGERPRINT_BITS: usize = 16;

/// The crate hashes a key, and then its fingerprint to find its second bucket. One multiplication
/// spreads the second, and does the first no harm.
#[derive(Default)]
pub(crate) struct Passthrough(u64);

impl Hasher for Passthrough {
    fn write(&mut self, _: &[u8]) {
        unreachable!("only numbers are hashed");
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }

    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}

impl Contender for Cuckoo {
    fn empty(capacity: u64) -> Self {
        let builder = CuckooFilterBuilder::default().capacity(capacity as usize);
        builder.fingerprint_size(CUCKOO_FINGERPRINT_BITS).build().unwrap()
    }

    fn bytes(&self) -> u64 {
        (self.capacity() * CUCKOO_FINGERPRINT_BITS / 8) as u64
    }

    fn add(&mut self, batch: &[&[u8]]) {
        self.add_shared(batch);
    }

    fn look_up(&self, batch: &[&[u8]], answers: &mut Vec<bool>) {
        hashed(
            batch,
            |key| hash(key),
            |hashes| answer(hashes, answers, |hash| self.contains(hash)),
        );
    }
}

impl Shared for Cuckoo {
    fn add_shared(&self, batch: &[&[u8]]) {
        hashed(
            batch,
            |key| hash(key),
            |hashes| hashes.iter().for_each(|hash| self.insert(hash).unwrap()),
        );
    }
}

impl Contender for Quotient {
    fn empty(capacity: u64) -> Self {
        Self::new(capacity, RATE).unwrap()
    }

    fn bytes(&self) -> u64 {
        self.memory_usage() as u64
    }

    fn add(&mut self, batch: &[&[u8]]) {
        let insert = |hashes: &[u64]| {
            for &hash in hashes {
                self.insert_fingerprint(false, hash).unwrap();
            }
        };
        hashed(batch, |key| hash(key), insert);
    }

    fn look_up(&self, batch: &[&[u8]], answers: &mut Vec<bool>) {
        hashed(
            batch,
            |key| hash(key),
            |hashes| answer(hashes, answers, |&hash| self.contains_fingerprint(hash)),
        );
    }
}
