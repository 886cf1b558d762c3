//! The AVX-512 kernel. A block is one vector. Slots and ids use the AVX2 code.

use std::arch::asm;
use std::arch::x86_64::{
    __m512i, _mm512_add_epi64, _mm512_and_si512, _mm512_mul_epu32, _mm512_or_si512,
    _mm512_popcnt_epi64, _mm512_reduce_add_epi64, _mm512_rolv_epi64, _mm512_set1_epi64,
    _mm512_setr_epi64, _mm512_setzero_si512, _mm512_srli_epi64, _mm512_testn_epi64_mask,
};

use super::avx2::has_fingerprint;
use super::avx2_ids::hash_ids;
use super::{InstructionSet, vector_kernel};
use crate::bloom::block::Block;
use crate::bloom::layout::MULTIPLIERS;
use crate::bloom::packing::{Packing, Place};
use crate::bloom::{KeyHash, MergeOp};

/// Proof that the CPU has AVX-512 with its population count: Ice Lake, Zen 4 and later. That
/// leaves out the first Xeons with AVX-512, which lower their clock for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::bloom) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let detected =
            is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vpopcntdq");
        super::avx2::Avx2::detect().filter(|_| detected).map(|_| Self(()))
    }
}

// SAFETY: only `detect` makes the type, and this file needs no feature that it does not find.
vector_kernel!(unsafe impl Avx512, "avx512", features = "avx512f,avx512vpopcntdq,bmi1,bmi2,popcnt", hash_ids);

/// Reads a block that other threads may be writing to. See `avx2::load` for why it is assembly.
#[inline]
#[target_feature(enable = "avx512f")]
fn load(block: &Block) -> __m512i {
    let words;
    // SAFETY: a block is 64 readable bytes, aligned to 64. Each bit read is one that its word
    // held at some moment during the load, and callers rely on nothing more.
    unsafe {
        asm!(
            "vmovdqa64 {words}, [{block}]",
            block = in(reg) block,
            words = out(zmm_reg) words,
            options(readonly, nostack, preserves_flags),
        );
    }
    words
}

#[inline]
fn vector(block: &mut Block) -> &mut __m512i {
    // SAFETY: a block has the size and alignment of a vector, any bits are valid in both, and
    // `&mut` rules out a race.
    unsafe { &mut *std::ptr::from_mut(block).cast() }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn mask(hash: KeyHash) -> __m512i {
    let m = |word: usize| i64::from(MULTIPLIERS[word]);
    let multipliers = _mm512_setr_epi64(m(0), m(1), m(2), m(3), m(4), m(5), m(6), m(7));
    let products = _mm512_mul_epu32(_mm512_set1_epi64(hash.0.cast_signed()), multipliers);
    // A rotation takes its count modulo 64, which drops the upper half of each product.
    _mm512_rolv_epi64(_mm512_set1_epi64(1), _mm512_srli_epi64::<26>(products))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn missing_words(block: &Block, hash: KeyHash) -> u8 {
    _mm512_testn_epi64_mask(load(block), mask(hash))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn set_exclusive(block: &mut Block, hash: KeyHash) -> bool {
    let (words, mask) = (vector(block), mask(hash));
    let missing = _mm512_testn_epi64_mask(*words, mask);
    *words = _mm512_or_si512(*words, mask);
    missing != 0
}

#[inline]
#[target_feature(enable = "avx512f")]
fn combine(op: MergeOp, block: &mut Block, other: &Block) {
    let (words, other) = (vector(block), load(other));
    *words = match op {
        MergeOp::Union => _mm512_or_si512(*words, other),
        MergeOp::Intersection => _mm512_and_si512(*words, other),
    };
}

#[target_feature(enable = "avx512f,avx512vpopcntdq")]
fn count_ones(blocks: &[Block]) -> u64 {
    let mut totals = _mm512_setzero_si512();
    for block in blocks {
        totals = _mm512_add_epi64(totals, _mm512_popcnt_epi64(load(block)));
    }
    _mm512_reduce_add_epi64(totals).cast_unsigned()
}
