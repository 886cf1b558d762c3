//! The hashes of `id_hash.rs`, for four ids at a time.
//!
//! XXH3 has other steps for 4 to 8 bytes than for 9 to 16, or for more. A vector of ids gets the
//! steps that any of its lanes needs, and each lane keeps its own result.

use std::arch::x86_64::{
    __m256i, _mm256_add_epi64, _mm256_and_si256, _mm256_andnot_si256, _mm256_blend_epi32,
    _mm256_blendv_epi8, _mm256_cmpgt_epi64, _mm256_movemask_epi8, _mm256_mul_epu32,
    _mm256_mulhi_epu16, _mm256_mullo_epi16, _mm256_or_si256, _mm256_sad_epu8, _mm256_set1_epi16,
    _mm256_set1_epi64x, _mm256_setr_epi64x, _mm256_shuffle_epi8, _mm256_slli_epi16,
    _mm256_slli_epi32, _mm256_slli_epi64, _mm256_sllv_epi64, _mm256_srli_epi16, _mm256_srli_epi64,
    _mm256_srlv_epi64, _mm256_sub_epi16, _mm256_sub_epi64, _mm256_xor_si256,
};
use std::mem::transmute;

use crate::bloom::KeyHash;
use crate::bloom::digits::{EIGHT_DIGITS, TEN_THOUSANDTH};
use crate::bloom::id_hash::{
    ASCII_ZEROS, PRIME_MX1, PRIME_MX2, PRIME64_1, SECRET, of_each_decimal,
};

const SIXTEEN_DIGITS: u64 = EIGHT_DIGITS * EIGHT_DIGITS;

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn hash_ids(ids: &[u64], seed: u64, hashes: &mut [KeyHash]) {
    let ((fours, rest), hashes) = (ids.as_chunks::<4>(), &mut hashes[..ids.len()]);
    let (hashed_fours, hashed_rest) = hashes.as_chunks_mut::<4>();
    for (ids, hashes) in fours.iter().zip(hashed_fours) {
        // SAFETY: both types are 32 bytes, and any bits are valid in both.
        match of_four(unsafe { transmute::<[u64; 4], __m256i>(*ids) }, seed) {
            Some(vector) => {
                // SAFETY: as above.
                let [a, b, c, d] = unsafe { transmute::<__m256i, [u64; 4]>(vector) };
                *hashes = [KeyHash(a), KeyHash(b), KeyHash(c), KeyHash(d)];
            }
            None => one_by_one(ids, seed, hashes),
        }
    }
    if !rest.is_empty() {
        one_by_one(rest, seed, hashed_rest);
    }
}

#[inline(never)]
fn one_by_one(ids: &[u64], seed: u64, hashes: &mut [KeyHash]) {
    of_each_decimal(ids, seed, hashes);
}

/// `None` if an id has fewer than four digits, which XXH3 treats in yet another way.
#[inline]
#[target_feature(enable = "avx2")]
fn of_four(ids: __m256i, seed: u64) -> Option<__m256i> {
    // Comparisons are signed. Every bound is even, so halving both sides changes no result.
    let halves = _mm256_srli_epi64::<1>(ids);
    let below = |bound: u64| _mm256_cmpgt_epi64(splat(bound / 2), halves);
    let (is_short, is_not_long) = (below(EIGHT_DIGITS), below(SIXTEEN_DIGITS));
    let (short, not_long) = (_mm256_movemask_epi8(is_short), _mm256_movemask_epi8(is_not_long));
    if short != 0 && _mm256_movemask_epi8(below(1000)) != 0 {
        return None;
    }
    if short == -1 {
        return Some(of_4_to_8(digits(ids), seed));
    }
    let (top, rest) = if not_long == -1 { (splat(0), ids) } else { split_at_sixteen_digits(ids) };
    let (upper, lower) = split_at_eight_digits(rest);
    let (middle, low) = (digits(upper), digits(lower));
    let mut hashes = if not_long == 0 { splat(0) } else { of_9_to_16(middle, low, seed) };
    if not_long != -1 {
        let long = of_17_to_20(digits(top), middle, low, seed);
        hashes = _mm256_blendv_epi8(long, hashes, is_not_long);
    }
    if short != 0 {
        hashes = _mm256_blendv_epi8(hashes, of_4_to_8(low, seed), is_short);
    }
    Some(hashes)
}

/// The quotient and remainder by 10^16. The estimate from the top 32 bits is at most one too low.
#[inline]
#[target_feature(enable = "avx2")]
fn split_at_sixteen_digits(numbers: __m256i) -> (__m256i, __m256i) {
    let reciprocal = splat(((1_u128 << 85) / u128::from(SIXTEEN_DIGITS)) as u64);
    let estimate =
        _mm256_srli_epi64::<53>(_mm256_mul_epu32(_mm256_srli_epi64::<32>(numbers), reciprocal));
    corrected(estimate, _mm256_sub_epi64(numbers, times(estimate, SIXTEEN_DIGITS)), SIXTEEN_DIGITS)
}

/// The same by 10^8, for numbers below 10^16, which have 54 bits.
#[inline]
#[target_feature(enable = "avx2")]
fn split_at_eight_digits(numbers: __m256i) -> (__m256i, __m256i) {
    let reciprocal = splat((1 << 58) / EIGHT_DIGITS);
    let estimate =
        _mm256_srli_epi64::<36>(_mm256_mul_epu32(_mm256_srli_epi64::<22>(numbers), reciprocal));
    let rest = _mm256_sub_epi64(numbers, _mm256_mul_epu32(estimate, splat(EIGHT_DIGITS)));
    corrected(estimate, rest, EIGHT_DIGITS)
}

#[inline]
#[target_feature(enable = "avx2")]
fn corrected(quotient: __m256i, remainder: __m256i, divisor: u64) -> (__m256i, __m256i) {
    let minus_one_if_low = _mm256_cmpgt_epi64(remainder, splat(divisor - 1));
    let excess = _mm256_and_si256(minus_one_if_low, splat(divisor));
    (_mm256_sub_epi64(quotient, minus_one_if_low), _mm256_sub_epi64(remainder, excess))
}

/// As in `digits.rs`: a byte for each of eight digits, the leading one lowest.
#[inline]
#[target_feature(enable = "avx2")]
fn digits(eights: __m256i) -> __m256i {
    let upper = _mm256_srli_epi64::<40>(_mm256_mul_epu32(eights, splat(TEN_THOUSANDTH)));
    let lower = _mm256_sub_epi64(eights, _mm256_mul_epu32(upper, splat(10_000)));
    let fours = _mm256_or_si256(upper, _mm256_slli_epi64::<32>(lower));

    let upper = _mm256_srli_epi16::<3>(_mm256_mulhi_epu16(fours, _mm256_set1_epi16(5243)));
    let lower = _mm256_sub_epi16(fours, _mm256_mullo_epi16(upper, _mm256_set1_epi16(100)));
    let twos = _mm256_or_si256(upper, _mm256_slli_epi32::<16>(lower));

    let upper = _mm256_mulhi_epu16(twos, _mm256_set1_epi16(6554));
    let excess = _mm256_mullo_epi16(upper, _mm256_set1_epi16((10 << 8) - 1));
    _mm256_sub_epi16(_mm256_slli_epi16::<8>(twos), excess)
}

/// Eight bits for each leading zero among eight digits.
#[inline]
#[target_feature(enable = "avx2")]
fn leading_zero_bits(digits: __m256i) -> __m256i {
    // The bits below the lowest that is set. A digit is at most 9, so only a zero gets bit 3.
    let below = _mm256_andnot_si256(digits, _mm256_sub_epi64(digits, splat(1)));
    _mm256_sad_epu8(_mm256_and_si256(below, splat(0x0808_0808_0808_0808)), splat(0))
}

/// Eight characters out of two words of digits, from `skipped` bits into the first.
#[inline]
#[target_feature(enable = "avx2")]
fn window(first: __m256i, second: __m256i, skipped: __m256i) -> __m256i {
    let rest = _mm256_sllv_epi64(second, _mm256_sub_epi64(splat(64), skipped));
    _mm256_or_si256(_mm256_srlv_epi64(first, skipped), rest)
}

/// Digits as characters, XORed with `secret`. Adding '0' to a digit is an XOR too.
#[inline]
#[target_feature(enable = "avx2")]
fn keyed(digits: __m256i, secret: u64) -> __m256i {
    _mm256_xor_si256(digits, splat(secret ^ ASCII_ZEROS))
}

#[inline]
#[target_feature(enable = "avx2")]
fn length(most: u64, skipped: __m256i) -> __m256i {
    _mm256_sub_epi64(splat(most), _mm256_srli_epi64::<3>(skipped))
}

#[inline]
#[target_feature(enable = "avx2")]
fn of_4_to_8(digits: __m256i, seed: u64) -> __m256i {
    let (seed, skipped) =
        (seed ^ u64::from((seed as u32).swap_bytes()) << 32, leading_zero_bits(digits));
    let first = _mm256_slli_epi64::<32>(_mm256_srlv_epi64(digits, skipped));
    let input = _mm256_or_si256(first, _mm256_srli_epi64::<32>(digits));
    let bits = keyed(input, (SECRET[1] ^ SECRET[2]).wrapping_sub(seed));
    let left = _mm256_xor_si256(_mm256_slli_epi64::<49>(bits), _mm256_slli_epi64::<24>(bits));
    let right = _mm256_xor_si256(_mm256_srli_epi64::<15>(bits), _mm256_srli_epi64::<40>(bits));
    let bits = times(_mm256_xor_si256(bits, _mm256_xor_si256(left, right)), PRIME_MX2);
    let shifted = _mm256_add_epi64(_mm256_srli_epi64::<35>(bits), length(8, skipped));
    let bits = times(_mm256_xor_si256(bits, shifted), PRIME_MX2);
    _mm256_xor_si256(bits, _mm256_srli_epi64::<28>(bits))
}

#[inline]
#[target_feature(enable = "avx2")]
fn of_9_to_16(first: __m256i, last: __m256i, seed: u64) -> __m256i {
    let skipped = leading_zero_bits(first);
    let low = keyed(window(first, last, skipped), (SECRET[3] ^ SECRET[4]).wrapping_add(seed));
    let high = keyed(last, (SECRET[5] ^ SECRET[6]).wrapping_sub(seed));
    let (even, odd) = (0x0001_0203_0405_0607, 0x0809_0a0b_0c0d_0e0f);
    let swapped = _mm256_shuffle_epi8(low, _mm256_setr_epi64x(even, odd, even, odd));
    let sum = _mm256_add_epi64(_mm256_add_epi64(length(16, skipped), swapped), high);
    avalanche(_mm256_add_epi64(sum, folded_product(low, high)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn of_17_to_20(top: __m256i, middle: __m256i, low: __m256i, seed: u64) -> __m256i {
    let mix = |first, second, word: usize| {
        let first = keyed(first, SECRET[word].wrapping_add(seed));
        folded_product(first, keyed(second, SECRET[word + 1].wrapping_sub(seed)))
    };
    let skipped = leading_zero_bits(top);
    let start = mix(window(top, middle, skipped), window(middle, low, skipped), 0);
    let sum = _mm256_add_epi64(times(length(24, skipped), PRIME64_1), start);
    avalanche(_mm256_add_epi64(sum, mix(middle, low, 2)))
}

/// The two halves of a 128-bit product, XORed. AVX2 multiplies only 32 bits by 32.
#[inline]
#[target_feature(enable = "avx2")]
fn folded_product(left: __m256i, right: __m256i) -> __m256i {
    let upper = |lanes| _mm256_srli_epi64::<32>(lanes);
    let lowest = _mm256_mul_epu32(left, right);
    let first_cross = _mm256_add_epi64(_mm256_mul_epu32(upper(left), right), upper(lowest));
    let carried = _mm256_and_si256(first_cross, splat(u32::MAX.into()));
    let cross = _mm256_add_epi64(_mm256_mul_epu32(left, upper(right)), carried);
    let carries = _mm256_add_epi64(upper(first_cross), upper(cross));
    let high = _mm256_add_epi64(_mm256_mul_epu32(upper(left), upper(right)), carries);
    _mm256_xor_si256(
        high,
        _mm256_blend_epi32::<0b1010_1010>(lowest, _mm256_slli_epi64::<32>(cross)),
    )
}

/// The low 64 bits of a product.
#[inline]
#[target_feature(enable = "avx2")]
fn times(lanes: __m256i, factor: u64) -> __m256i {
    let upper = _mm256_mul_epu32(_mm256_srli_epi64::<32>(lanes), splat(factor));
    let cross = _mm256_add_epi64(upper, _mm256_mul_epu32(lanes, splat(factor >> 32)));
    _mm256_add_epi64(_mm256_mul_epu32(lanes, splat(factor)), _mm256_slli_epi64::<32>(cross))
}

#[inline]
#[target_feature(enable = "avx2")]
fn avalanche(bits: __m256i) -> __m256i {
    let bits = times(_mm256_xor_si256(bits, _mm256_srli_epi64::<37>(bits)), PRIME_MX1);
    _mm256_xor_si256(bits, _mm256_srli_epi64::<32>(bits))
}

#[inline]
#[target_feature(enable = "avx2")]
fn splat(word: u64) -> __m256i {
    _mm256_set1_epi64x(word.cast_signed())
}
