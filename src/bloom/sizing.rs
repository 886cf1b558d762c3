//! How many blocks a capacity and a rate call for.
//!
//! The textbook formula assumes evenly spread bits. Blocks get uneven loads, and the crowded ones
//! cause more false positives than the sparse ones save: the textbook size gives 1.29% for a 1%
//! target. So the rate here is averaged over Poisson-distributed block loads.

use super::Error;
use super::block::BLOCK_BYTES;
use super::layout::WORDS;
use crate::limits::{BLOCKS_MAX, BLOCKS_PER_KEY_MAX};

/// The chance that one key leaves a given bit of its block clear.
const STAYS_CLEAR: f64 = 63.0 / 64.0;

/// Each further block costs a cache miss, so it has to save more memory than this.
const SIZE_TOLERANCE: f64 = 1.05;

/// The size of a filter, and how many of its 64-byte blocks each key touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    blocks: u64,
    blocks_per_key: u32,
}

impl Shape {
    /// A shape with exactly this many blocks.
    pub fn new(blocks: u64, blocks_per_key: u32) -> Result<Self, Error> {
        if !(1..=BLOCKS_MAX).contains(&blocks) {
            return Err(Error::Blocks(blocks));
        }
        if !(1..=BLOCKS_PER_KEY_MAX).contains(&blocks_per_key) {
            return Err(Error::BlocksPerKey(blocks_per_key));
        }
        Ok(Self { blocks, blocks_per_key })
    }

    /// The shape that holds `capacity` keys at a false-positive rate of at most `rate`, with the
    /// fewest blocks per key that come within 5% of the smallest size.
    pub fn for_capacity(capacity: u64, rate: f64) -> Result<Self, Error> {
        if capacity == 0 {
            return Err(Error::ZeroCapacity);
        }
        if !(rate > 0.0 && rate < 1.0) {
            return Err(Error::Rate(rate));
        }
        let mut sizes = [f64::INFINITY; BLOCKS_PER_KEY_MAX as usize];
        for index in 0..sizes.len() {
            sizes[index] = capacity as f64 * (index + 1) as f64 / load_with(rate, index + 1);
            // The sizes fall and then rise, and each takes microseconds to work out.
            if index > 0 && sizes[index] > sizes[index - 1] {
                break;
            }
        }
        let smallest = sizes.into_iter().fold(f64::INFINITY, f64::min);
        let index = sizes.iter().position(|&size| size <= smallest * SIZE_TOLERANCE).unwrap_or(0);
        // The cast saturates, so an absurd size is refused and does not wrap.
        Self::new(sizes[index].ceil() as u64, index as u32 + 1)
    }

    /// The number of 64-byte blocks.
    pub fn blocks(self) -> u64 {
        self.blocks
    }

    /// The blocks that each key sets eight bits in.
    pub fn blocks_per_key(self) -> u32 {
        self.blocks_per_key
    }

    /// The memory that the bits take.
    pub fn bytes(self) -> u64 {
        self.blocks * BLOCK_BYTES as u64
    }

    /// The expected false-positive rate with this many distinct keys inserted.
    pub fn false_positive_rate(self, keys: u64) -> f64 {
        let load = keys as f64 * f64::from(self.blocks_per_key) / self.blocks as f64;
        block_rate(load).powi(self.blocks_per_key as i32)
    }

    /// The number of distinct keys that would, on average, set this fraction of the bits.
    pub(crate) fn keys_at_fill(self, fill: f64) -> u64 {
        // A full filter could hold any number; report the number that leaves one bit clear.
        let clear = (1.0 - fill).max(1.0 / (self.bytes() * 8) as f64);
        let per_visit = (-1.0 / (64 * self.blocks) as f64).ln_1p();
        (clear.ln() / per_visit / f64::from(self.blocks_per_key)).round() as u64
    }
}

/// The chance that a probe matches a block whose number of keys is Poisson with mean `load`:
/// the sum over n of P(n) (1 - (63/64)^n)^8.
fn block_rate(load: f64) -> f64 {
    if load < 8.0 {
        // The closed form below cancels to noise here. Terms past the 64th are below 1e-35.
        let (mut rate, mut chance, mut clear) = (0.0, (-load).exp(), 1.0);
        for keys in 1..=64 {
            chance *= load / f64::from(keys);
            clear *= STAYS_CLEAR;
            rate += chance * (1.0_f64 - clear).powi(WORDS as i32);
        }
        return rate;
    }
    // Expand the eighth power binomially; for a Poisson n, the mean of x^n is e^(load (x - 1)).
    let (mut rate, mut coefficient, mut clear) = (0.0, 1.0, 1.0);
    for power in 0..=WORDS {
        rate += coefficient * (load * (clear - 1.0)).exp();
        coefficient *= -((WORDS - power) as f64) / (power + 1) as f64;
        clear *= STAYS_CLEAR;
    }
    rate.clamp(0.0, 1.0)
}

/// The highest mean load at which this many blocks together stay within `rate`.
fn load_with(rate: f64, blocks_per_key: usize) -> f64 {
    let rate = rate.powf((blocks_per_key as f64).recip());
    let (mut low, mut high) = (0.0, 4096.0);
    for _ in 0..40 {
        let middle = f64::midpoint(low, high);
        if block_rate(middle) <= rate {
            low = middle;
        } else {
            high = middle;
        }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn once_a_further_block_per_key_costs_memory_so_do_all_after_it() {
        for rate in (1..2_000).map(|step| 0.98_f64.powi(step)) {
            let sizes = (1..=BLOCKS_PER_KEY_MAX as usize).map(|it| it as f64 / load_with(rate, it));
            let sizes: Vec<_> = sizes.collect();
            assert!(sizes.windows(2).map(|pair| pair[1] > pair[0]).is_sorted(), "{rate}");
        }
    }

    #[test]
    fn sizes_match_the_poisson_table() {
        let keys = 100_000_000;
        for (rate, bits_per_key, blocks_per_key) in [
            (0.1, 5.9, 1),
            (0.01, 10.1, 1),
            (0.001, 15.7, 1),
            (0.0001, 20.2, 2),
            (1e-6, 31.4, 2),
            (1e-9, 47.2, 3),
        ] {
            let shape = Shape::for_capacity(keys, rate).unwrap();
            let bits = shape.bytes() as f64 * 8.0 / keys as f64;
            assert!((bits - bits_per_key).abs() < 0.06, "{rate}: {bits}");
            assert_eq!(shape.blocks_per_key(), blocks_per_key, "{rate}");
            let modelled = shape.false_positive_rate(keys);
            assert!(modelled <= rate && modelled > rate * 0.999, "{rate}: {modelled}");
        }
    }

    #[test]
    fn the_series_and_the_closed_form_meet() {
        let (series, closed) = (block_rate(8.0 - 1e-9), block_rate(8.0));
        assert!((series / closed - 1.0).abs() < 1e-6, "{series} {closed}");
    }

    #[test]
    fn impossible_sizes_are_refused() {
        for rate in [0.0, 1.0, -0.5, 2.0, f64::NAN, f64::INFINITY] {
            assert!(matches!(Shape::for_capacity(1, rate), Err(Error::Rate(_))), "{rate}");
        }
        assert_eq!(Shape::for_capacity(0, 0.01), Err(Error::ZeroCapacity));
        assert!(matches!(Shape::for_capacity(u64::MAX, 0.01), Err(Error::Blocks(_))));
        assert!(matches!(Shape::for_capacity(1, f64::MIN_POSITIVE), Err(Error::Blocks(_))));
        assert_eq!(Shape::new(0, 1), Err(Error::Blocks(0)));
        assert_eq!(Shape::new(1, 0), Err(Error::BlocksPerKey(0)));
        assert_eq!(Shape::new(1, 9), Err(Error::BlocksPerKey(9)));
    }
}
