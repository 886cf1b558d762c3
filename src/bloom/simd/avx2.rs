//! The AVX2 kernel. A block is two 256-bit vectors of four words each.

use std::arch::asm;
use std::arch::x86_64::{
    __m256i, _mm256_add_epi8, _mm256_add_epi64, _mm256_and_si256, _mm256_andnot_si256,
    _mm256_blendv_epi8, _mm256_castsi256_pd, _mm256_extract_epi64, _mm256_movemask_pd,
    _mm256_mullo_epi32, _mm256_or_si256, _mm256_sad_epu8, _mm256_set1_epi8, _mm256_set1_epi32,
    _mm256_set1_epi64x, _mm256_setr_epi32, _mm256_setr_epi64x, _mm256_setzero_si256,
    _mm256_shuffle_epi8, _mm256_slli_epi64, _mm256_sllv_epi64, _mm256_srli_epi16,
    _mm256_srli_epi64, _mm256_srlv_epi64, _mm256_testc_si256, _mm256_testz_si256, _mm256_xor_si256,
};

use super::avx2_ids::hash_ids;
use super::{InstructionSet, vector_kernel};
use crate::bloom::block::Block;
use crate::bloom::layout::MULTIPLIERS;
use crate::bloom::packing::{Packing, Place, SECOND_WORDS};
use crate::bloom::{KeyHash, MergeOp};

/// Proof that the CPU has AVX2, and the bit instructions that came with it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::bloom) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        let detected = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        detected.then_some(Self(()))
    }
}

// SAFETY: only `detect` makes the type, and this file needs no feature that it does not find.
vector_kernel!(unsafe impl Avx2, "avx2", features = "avx2,bmi1,bmi2,popcnt", matches, hash_ids);

/// Reads a block that other threads may be writing to.
///
/// A load intrinsic would be a non-atomic read, and racing with `fetch_or` would be undefined
/// behaviour. To the compiler, this assembly is as good as eight relaxed loads.
#[inline]
#[target_feature(enable = "avx2")]
fn load(block: &Block) -> [__m256i; 2] {
    let (low, high);
    // SAFETY: a block is 64 readable bytes, aligned to 64. Each bit read is one that its word
    // held at some moment during the load, and callers rely on nothing more.
    unsafe {
        asm!(
            "vmovdqa {low}, [{block}]",
            "vmovdqa {high}, [{block} + 32]",
            block = in(reg) block,
            low = out(ymm_reg) low,
            high = out(ymm_reg) high,
            options(readonly, nostack, preserves_flags),
        );
    }
    [low, high]
}

#[inline]
fn vectors(block: &mut Block) -> &mut [__m256i; 2] {
    // SAFETY: a block has the size and alignment of two vectors, any bits are valid in both, and
    // `&mut` rules out a race.
    unsafe { &mut *std::ptr::from_mut(block).cast() }
}

/// The number of the hash's bit in each word.
#[inline]
#[target_feature(enable = "avx2")]
fn bit_numbers(hash: KeyHash) -> [__m256i; 2] {
    // Interleaved so that each 64-bit lane holds the products for words i and i + 4, and shifts
    // alone can separate them.
    let m = |word: usize| MULTIPLIERS[word].cast_signed();
    let multipliers = _mm256_setr_epi32(m(0), m(4), m(1), m(5), m(2), m(6), m(3), m(7));
    let products = _mm256_mullo_epi32(_mm256_set1_epi32(hash.0 as i32), multipliers);
    [_mm256_srli_epi64::<58>(_mm256_slli_epi64::<32>(products)), _mm256_srli_epi64::<58>(products)]
}

/// The block with the hash's bit of each word shifted down to bit 0.
#[inline]
#[target_feature(enable = "avx2")]
fn chosen_bits(block: &Block, hash: KeyHash) -> [__m256i; 2] {
    let ([low, high], [low_numbers, high_numbers]) = (load(block), bit_numbers(hash));
    [_mm256_srlv_epi64(low, low_numbers), _mm256_srlv_epi64(high, high_numbers)]
}

#[inline]
#[target_feature(enable = "avx2")]
fn missing_words(block: &Block, hash: KeyHash) -> u8 {
    let lowest_bits = |half| _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_slli_epi64::<63>(half)));
    let [low, high] = chosen_bits(block, hash);
    !(lowest_bits(low) | lowest_bits(high) << 4) as u8
}

#[inline]
#[target_feature(enable = "avx2")]
fn matches(block: &Block, hash: KeyHash) -> bool {
    let [low, high] = chosen_bits(block, hash);
    _mm256_testc_si256(_mm256_and_si256(low, high), _mm256_set1_epi64x(1)) != 0
}

/// [`Packing::agreeing`] on the key's four words at once.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn has_fingerprint(line: &Block, packing: Packing, place: Place) -> bool {
    let in_each_word = |word: u64| _mm256_set1_epi64x(word.cast_signed());
    // SAFETY: both types are 32 bytes, and any bits are valid in both.
    let seconds = unsafe { std::mem::transmute::<[u64; 4], __m256i>(SECOND_WORDS[place.half]) };
    let ([low, high], fingerprints) = (load(line), in_each_word(packing.fingerprints));
    let words = _mm256_blendv_epi8(low, high, seconds);
    let difference = _mm256_xor_si256(words, in_each_word(packing.repeated(place.fingerprint)));
    let sums = _mm256_add_epi64(_mm256_and_si256(difference, fingerprints), fingerprints);
    _mm256_testc_si256(sums, in_each_word(packing.carries)) == 0
}

#[inline]
#[target_feature(enable = "avx2")]
fn set_exclusive(block: &mut Block, hash: KeyHash) -> bool {
    let mut missing = _mm256_setzero_si256();
    for (half, numbers) in vectors(block).iter_mut().zip(bit_numbers(hash)) {
        let mask = _mm256_sllv_epi64(_mm256_set1_epi64x(1), numbers);
        missing = _mm256_or_si256(missing, _mm256_andnot_si256(*half, mask));
        *half = _mm256_or_si256(*half, mask);
    }
    _mm256_testz_si256(missing, missing) == 0
}

#[inline]
#[target_feature(enable = "avx2")]
fn combine(op: MergeOp, block: &mut Block, other: &Block) {
    for (half, other) in vectors(block).iter_mut().zip(load(other)) {
        *half = match op {
            MergeOp::Union => _mm256_or_si256(*half, other),
            MergeOp::Intersection => _mm256_and_si256(*half, other),
        };
    }
}

/// The number of set bits in each byte, from a 16-entry table looked up once per nibble.
#[inline]
#[target_feature(enable = "avx2")]
fn ones_per_byte(bits: __m256i) -> __m256i {
    let nibbles_0_to_7 = i64::from_le_bytes([0, 1, 1, 2, 1, 2, 2, 3]);
    let nibbles_8_to_15 = i64::from_le_bytes([1, 2, 2, 3, 2, 3, 3, 4]);
    let table =
        _mm256_setr_epi64x(nibbles_0_to_7, nibbles_8_to_15, nibbles_0_to_7, nibbles_8_to_15);
    let nibble = _mm256_set1_epi8(0x0f);
    _mm256_add_epi8(
        _mm256_shuffle_epi8(table, _mm256_and_si256(bits, nibble)),
        _mm256_shuffle_epi8(table, _mm256_and_si256(_mm256_srli_epi16::<4>(bits), nibble)),
    )
}

#[target_feature(enable = "avx2")]
fn count_ones(blocks: &[Block]) -> u64 {
    let zero = _mm256_setzero_si256();
    let mut totals = zero;
    // A block adds at most 16 to each byte, so 15 blocks cannot overflow one.
    for run in blocks.chunks(15) {
        let mut bytes = zero;
        for block in run {
            let [low, high] = load(block);
            bytes =
                _mm256_add_epi8(bytes, _mm256_add_epi8(ones_per_byte(low), ones_per_byte(high)));
        }
        totals = _mm256_add_epi64(totals, _mm256_sad_epu8(bytes, zero));
    }
    let total = _mm256_extract_epi64::<0>(totals)
        + _mm256_extract_epi64::<1>(totals)
        + _mm256_extract_epi64::<2>(totals)
        + _mm256_extract_epi64::<3>(totals);
    total.cast_unsigned()
}
