//! Where a hash's bits go. Stored data depends on every constant here.
//!
//! The high bits of the hash choose the block and the low 32 choose the bits within it. The two
//! are independent for up to 2^32 blocks.

use super::KeyHash;

/// Words in a block.
pub(super) const WORDS: usize = 8;

/// One odd multiplier per word: the first 32 fractional bits of the square roots of the first
/// eight primes, with the lowest bit set.
pub(super) const MULTIPLIERS: [u32; WORDS] = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f373,
    0xa54f_f53b,
    0x510e_527f,
    0x9b05_688d,
    0x1f83_d9ab,
    0x5be0_cd19,
];

/// Maps a hash onto `0..blocks` by multiply-shift, which needs no power of two.
#[inline(always)]
pub(super) fn block_index(hash: KeyHash, blocks: usize) -> usize {
    ((u128::from(hash.0) * blocks as u128) >> 64) as usize
}

/// Which bit a hash sets in a word of its block: the top six bits of a 32-bit product.
#[inline(always)]
pub(super) fn bit_number(hash: KeyHash, word: usize) -> u32 {
    (hash.0 as u32).wrapping_mul(MULTIPLIERS[word]) >> 26
}

/// The bit that a hash sets in each word of its block.
#[inline(always)]
pub(super) fn mask(hash: KeyHash) -> [u64; WORDS] {
    std::array::from_fn(|word| 1 << bit_number(hash, word))
}

/// A key's hash for each of its blocks.
#[inline(always)]
pub(super) fn block_hashes(first: KeyHash, blocks_per_key: u32) -> impl Iterator<Item = KeyHash> {
    let mut hash = first;
    (0..blocks_per_key).map(move |nth| {
        if nth > 0 {
            hash = remix(hash);
        }
        hash
    })
}

/// The hash for a key's next block: one SplitMix64 step, a bijection in which every output bit
/// depends on all 64 input bits.
#[inline(always)]
pub(super) fn remix(hash: KeyHash) -> KeyHash {
    let mut bits = hash.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    KeyHash(bits ^ (bits >> 31))
}
