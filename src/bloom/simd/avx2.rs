//! The AVX2 kernel. A block is two 256-bit vectors of four words each.

use std::arch::asm;
use std::arch::x86_64::{
    __m256i, _mm256_add_epi8, _mm256_add_epi64, _mm256_and_si256, _mm256_extract_epi64,
    _mm256_mullo_epi32, _mm256_or_si256, _mm256_sad_epu8, _mm256_set1_epi8, _mm256_set1_epi32,
    _mm256_set1_epi64x, _mm256_setr_epi32, _mm256_setr_epi64x, _mm256_setzero_si256,
    _mm256_shuffle_epi8, _mm256_slli_epi64, _mm256_srli_epi16, _mm256_srli_epi64,
    _mm256_srlv_epi64, _mm256_testc_si256,
};

use crate::bloom::block::Block;
use crate::bloom::layout::MULTIPLIERS;
use crate::bloom::{KeyHash, MergeOp};

/// Proof that the CPU has AVX2.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    pub(super) fn name(self) -> &'static str {
        "avx2"
    }

    #[inline]
    pub(super) fn matches(self, block: &Block, hash: KeyHash) -> bool {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { matches(block, hash) }
    }

    #[inline]
    pub(super) fn probe(
        self,
        blocks: &[Block],
        ahead: &[Block],
        hashes: &[KeyHash],
        matched: &mut [bool],
    ) {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { probe(blocks, ahead, hashes, matched) }
    }

    pub(super) fn combine(self, op: MergeOp, blocks: &mut [Block], others: &[Block]) {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { combine(op, blocks, others) }
    }

    pub(super) fn count_ones(self, blocks: &[Block]) -> u64 {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { count_ones(blocks) }
    }
}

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
#[target_feature(enable = "avx2")]
fn matches(block: &Block, hash: KeyHash) -> bool {
    // Interleaved so that each 64-bit lane holds the products for words i and i + 4, and shifts
    // alone can separate them.
    let [m0, m1, m2, m3, m4, m5, m6, m7] = MULTIPLIERS.map(u32::cast_signed);
    let multipliers = _mm256_setr_epi32(m0, m4, m1, m5, m2, m6, m3, m7);
    let products = _mm256_mullo_epi32(_mm256_set1_epi32(hash.0 as i32), multipliers);
    let low_bits = _mm256_srli_epi64::<58>(_mm256_slli_epi64::<32>(products));
    let high_bits = _mm256_srli_epi64::<58>(products);

    // Shift each word's chosen bit down to bit 0, and require it in every lane.
    let [low, high] = load(block);
    let chosen =
        _mm256_and_si256(_mm256_srlv_epi64(low, low_bits), _mm256_srlv_epi64(high, high_bits));
    _mm256_testc_si256(chosen, _mm256_set1_epi64x(1)) != 0
}

#[target_feature(enable = "avx2")]
fn probe(blocks: &[Block], ahead: &[Block], hashes: &[KeyHash], matched: &mut [bool]) {
    super::probe_with(blocks, ahead, hashes, matched, |block, hash| matches(block, hash));
}

#[target_feature(enable = "avx2")]
fn combine(op: MergeOp, blocks: &mut [Block], others: &[Block]) {
    for (block, other) in blocks.iter_mut().zip(others) {
        // SAFETY: a block has the size and alignment of two vectors, any bits are valid in both,
        // and `&mut` rules out a race.
        let halves = unsafe { &mut *std::ptr::from_mut(block).cast::<[__m256i; 2]>() };
        for (half, other) in halves.iter_mut().zip(load(other)) {
            *half = match op {
                MergeOp::Union => _mm256_or_si256(*half, other),
                MergeOp::Intersection => _mm256_and_si256(*half, other),
            };
        }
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
