//! XXH3 of an id's decimal spelling, worked out without the digits leaving the registers.
//!
//! The values are exactly those of `xxh3_64_with_seed`. Constants and steps are from the XXH3
//! specification. A batched lookup of ids takes half as long as with `itoa` and that function.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::KeyHash;
use super::digits::{EIGHT_DIGITS, digits};

/// The first words of the default secret.
pub(super) const SECRET: [u64; 7] = [
    0xbe4b_a423_396c_feb8,
    0x1cad_21f7_2c81_017c,
    0xdb97_9083_e96d_d4de,
    0x1f67_b3b7_a4a4_4072,
    0x78e5_c0cc_4ee6_79cb,
    0x2172_ffcc_7dd0_5a82,
    0x8e24_43f7_7446_08b8,
];
pub(super) const PRIME64_1: u64 = 0x9e37_79b1_85eb_ca87;
pub(super) const PRIME_MX1: u64 = 0x1656_6791_9e37_79f9;
pub(super) const PRIME_MX2: u64 = 0x9fb2_1c65_1e98_df25;

pub(super) const ASCII_ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);

#[inline(always)]
pub(super) fn of_each_decimal(numbers: &[u64], seed: u64, hashes: &mut [KeyHash]) {
    for (hash, &number) in hashes.iter_mut().zip(numbers) {
        *hash = KeyHash(of_decimal(number, seed));
    }
}

/// The hash of a number's decimal spelling.
#[inline(always)]
pub(super) fn of_decimal(number: u64, seed: u64) -> u64 {
    let leading_zeros = |digits: u64| u64::from(digits.trailing_zeros() / 8);
    if number < 1000 {
        return of_tiny_decimal(number, seed);
    }
    if number < EIGHT_DIGITS {
        let [low, _] = digits([number, 0]);
        let (zeros, low) = (leading_zeros(low), low | ASCII_ZEROS);
        return of_4_to_8((low >> (8 * zeros)) as u32, (low >> 32) as u32, 8 - zeros, seed);
    }
    // Eight bytes out of two words, from `skipped` bytes into the first.
    let window = |first, second, skipped: u64| (join(first, second) >> (8 * (skipped % 8))) as u64;
    let (upper, lower) = (number / EIGHT_DIGITS, number % EIGHT_DIGITS);
    if upper < EIGHT_DIGITS {
        let [high, low] = digits([upper, lower]);
        let (zeros, high, low) = (leading_zeros(high), high | ASCII_ZEROS, low | ASCII_ZEROS);
        return of_9_to_16(window(high, low, zeros), low, 16 - zeros, seed);
    }
    let ([high, _], [middle, low]) =
        (digits([upper / EIGHT_DIGITS, 0]), digits([upper % EIGHT_DIGITS, lower]));
    let (zeros, middle, low) = (leading_zeros(high), middle | ASCII_ZEROS, low | ASCII_ZEROS);
    let first = join(window(high | ASCII_ZEROS, middle, zeros), window(middle, low, zeros));
    of_17_to_32(first, join(middle, low), 24 - zeros, seed)
}

#[inline(never)]
fn of_tiny_decimal(number: u64, seed: u64) -> u64 {
    xxh3_64_with_seed(itoa::Buffer::new().format(number).as_bytes(), seed)
}

#[inline(always)]
fn of_4_to_8(first: u32, last: u32, length: u64, seed: u64) -> u64 {
    let seed = seed ^ u64::from((seed as u32).swap_bytes()) << 32;
    let input = u64::from(first) << 32 | u64::from(last);
    let mut bits = input ^ (SECRET[1] ^ SECRET[2]).wrapping_sub(seed);
    bits = (bits ^ bits.rotate_left(49) ^ bits.rotate_left(24)).wrapping_mul(PRIME_MX2);
    bits = (bits ^ ((bits >> 35) + length)).wrapping_mul(PRIME_MX2);
    bits ^ bits >> 28
}

#[inline(always)]
fn of_9_to_16(first: u64, last: u64, length: u64, seed: u64) -> u64 {
    let low = first ^ (SECRET[3] ^ SECRET[4]).wrapping_add(seed);
    let high = last ^ (SECRET[5] ^ SECRET[6]).wrapping_sub(seed);
    let sum = length.wrapping_add(low.swap_bytes()).wrapping_add(high);
    avalanche(sum.wrapping_add(folded_product(low, high)))
}

#[inline(always)]
fn of_17_to_32(first: u128, last: u128, length: u64, seed: u64) -> u64 {
    let mix = |input: u128, word: usize| {
        let low = input as u64 ^ SECRET[word].wrapping_add(seed);
        folded_product(low, (input >> 64) as u64 ^ SECRET[word + 1].wrapping_sub(seed))
    };
    avalanche(length.wrapping_mul(PRIME64_1).wrapping_add(mix(first, 0)).wrapping_add(mix(last, 2)))
}

#[inline(always)]
fn join(low: u64, high: u64) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

#[inline(always)]
fn folded_product(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

#[inline(always)]
fn avalanche(bits: u64) -> u64 {
    let bits = (bits ^ bits >> 37).wrapping_mul(PRIME_MX1);
    bits ^ bits >> 32
}
