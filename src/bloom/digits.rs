//! Decimal digits in registers, so that an id is hashed without being written out first.
//!
//! A number below 10^8 becomes a word of eight digits, a byte each, with the leading one in the
//! lowest byte. Three steps each split every lane in two, by 10,000, 100 and 10. They divide by
//! multiplying and shifting, which is exact for these ranges.

/// One more than the largest number of eight digits.
pub(super) const EIGHT_DIGITS: u64 = 100_000_000;

/// 2^40 / 10,000, rounded up.
pub(super) const TEN_THOUSANDTH: u64 = 109_951_163;

/// The digits of two numbers. Vector multiplies leave the CPU's integer multiplier free for
/// hashing.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn digits(numbers: [u64; 2]) -> [u64; 2] {
    use std::arch::x86_64::{
        __m128i, _mm_mul_epu32, _mm_mulhi_epu16, _mm_mullo_epi16, _mm_or_si128, _mm_set1_epi16,
        _mm_set1_epi64x, _mm_slli_epi16, _mm_slli_epi32, _mm_slli_epi64, _mm_srli_epi16,
        _mm_srli_epi64, _mm_sub_epi16, _mm_sub_epi64,
    };
    use std::mem::transmute;

    // SAFETY: SSE2 is part of x86-64, and any 16 bytes are both a vector and two words.
    unsafe {
        let eights = transmute::<[u64; 2], __m128i>(numbers);
        let upper = _mm_mul_epu32(eights, _mm_set1_epi64x(TEN_THOUSANDTH.cast_signed()));
        let upper = _mm_srli_epi64::<40>(upper);
        let lower = _mm_sub_epi64(eights, _mm_mul_epu32(upper, _mm_set1_epi64x(10_000)));
        let fours = _mm_or_si128(upper, _mm_slli_epi64::<32>(lower));

        let upper = _mm_srli_epi16::<3>(_mm_mulhi_epu16(fours, _mm_set1_epi16(5243)));
        let lower = _mm_sub_epi16(fours, _mm_mullo_epi16(upper, _mm_set1_epi16(100)));
        let twos = _mm_or_si128(upper, _mm_slli_epi32::<16>(lower));

        let upper = _mm_mulhi_epu16(twos, _mm_set1_epi16(6554));
        let excess = _mm_mullo_epi16(upper, _mm_set1_epi16((10 << 8) - 1));
        transmute::<__m128i, [u64; 2]>(_mm_sub_epi16(_mm_slli_epi16::<8>(twos), excess))
    }
}

/// The digits of two numbers.
#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
pub(super) fn digits([first, second]: [u64; 2]) -> [u64; 2] {
    [portable_digits(first), portable_digits(second)]
}

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn portable_digits(number: u64) -> u64 {
    let split = |lanes: u64, upper: u64, by: u64, bits: u32| upper | ((lanes - upper * by) << bits);
    let fours = split(number, (number * TEN_THOUSANDTH) >> 40, 10_000, 32);
    let twos = split(fours, ((fours * 5243) >> 19) & 0x0000_007f_0000_007f, 100, 16);
    split(twos, ((twos * 103) >> 10) & 0x000f_000f_000f_000f, 10, 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A rounded reciprocal goes wrong first beside a multiple of the divisor.
    #[test]
    fn every_group_of_four_digits_is_right_at_both_ends_of_its_range() {
        for four in 0..10_000 {
            for number in [four, four * 10_000, four * 10_000 + 9999] {
                let digit = |place: usize| (number / 10_u64.pow(7 - place as u32) % 10) as u8;
                let expected = u64::from_le_bytes(std::array::from_fn(digit));
                assert_eq!(portable_digits(number), expected, "{number}");
                assert_eq!(digits([number, 0]), [expected, 0], "{number}");
                assert_eq!(digits([0, number]), [0, expected], "{number}");
            }
        }
    }
}
