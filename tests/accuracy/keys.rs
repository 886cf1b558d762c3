//! Families of keys. Each maps distinct numbers to distinct keys, so no test keeps an exact set.

use std::ops::Range;
use std::time::SystemTime;

use bloomgate::bloom::{Key, KeyHash, KeyHasher};
use bloomgate::filter::{Filter, Now};

const BATCH_KEYS: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Keys {
    /// 16 bytes with no pattern.
    Random,
    /// The ids 0, 1, 2 and so on.
    Sequential,
    /// This many bytes, of which all but the last eight are the same in every key.
    SharedPrefix(usize),
    /// Sequential users, each with the same thousand sequential items.
    Scoped,
}

impl Keys {
    pub(crate) fn insert(
        self,
        filter: &Filter,
        numbers: Range<u64>,
        event_time: Option<SystemTime>,
        now: Now,
    ) {
        self.in_batches(numbers, |batch| {
            let inserted = filter.insert_batch("", batch, event_time, now).unwrap();
            assert_eq!(inserted.skipped_expired, 0);
        });
    }

    /// How many of these keys answer "maybe".
    pub(crate) fn count_maybes(self, filter: &Filter, numbers: Range<u64>) -> u64 {
        let (mut answers, mut maybes) = (Vec::new(), 0);
        self.in_batches(numbers, |batch| {
            filter.contains_batch("", batch, &mut answers);
            maybes += answers.iter().filter(|&&maybe| maybe).count() as u64;
        });
        maybes
    }

    pub(crate) fn assert_present(self, filter: &Filter, numbers: Range<u64>) {
        let lost = numbers.end - numbers.start - self.count_maybes(filter, numbers.clone());
        assert_eq!(lost, 0, "false negatives among {self:?} {numbers:?} in {filter:?}");
    }

    fn in_batches(self, mut numbers: Range<u64>, mut visit: impl FnMut(&[Member])) {
        let mut batch = Vec::with_capacity(BATCH_KEYS);
        while !numbers.is_empty() {
            batch.clear();
            batch.extend(numbers.by_ref().take(BATCH_KEYS).map(|number| Member(self, number)));
            visit(&batch);
        }
    }
}

/// One key of a family. It is spelled out only to be hashed.
struct Member(Keys, u64);

impl Key for Member {
    fn hash_with(&self, hasher: KeyHasher) -> KeyHash {
        let Self(family, number) = *self;
        match family {
            Keys::Random => scramble(number).to_le_bytes().hash_with(hasher),
            Keys::Sequential => number.hash_with(hasher),
            Keys::SharedPrefix(length) => {
                let key = &mut [b'/'; 512][..length];
                key[length - 8..].copy_from_slice(&number.to_be_bytes());
                key.hash_with(hasher)
            }
            Keys::Scoped => (number / 1000, number % 1000).hash_with(hasher),
        }
    }
}

/// A bijection: an odd multiplier and a shifted XOR can each be undone.
fn scramble(number: u64) -> u128 {
    let round = |bits: u128| {
        let bits = bits.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
        bits ^ (bits >> 61)
    };
    round(round(number.into()))
}
