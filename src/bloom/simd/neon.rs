//! The NEON kernel. A block is four 128-bit vectors of two words each.

use std::arch::aarch64::{
    uint32x4_t, uint64x2_t, vaddlvq_u16, vaddq_u8, vaddq_u64, vandq_u64, vbicq_u64, vbslq_u64,
    vcntq_u8, vdupq_n_u16, vdupq_n_u64, veorq_u64, vget_lane_u64, vget_low_u32, vmaxvq_u32,
    vmovl_high_u32, vmovl_u32, vmovn_u16, vmulq_n_u32, vorrq_u64, vpadalq_u8, vreinterpret_u64_u8,
    vreinterpretq_s64_u64, vreinterpretq_u8_u64, vreinterpretq_u16_u32, vreinterpretq_u32_u64,
    vshlq_u64, vshrq_n_u32, vtstq_u64, vuzp1q_u16, vuzp1q_u32,
};
use std::arch::asm;

use super::{InstructionSet, vector_kernel};
use crate::bloom::block::Block;
use crate::bloom::layout::MULTIPLIERS;
use crate::bloom::packing::{Packing, Place, SECOND_WORDS};
use crate::bloom::{KeyHash, MergeOp};

/// Proof that the CPU has NEON.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::bloom) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        std::arch::is_aarch64_feature_detected!("neon").then_some(Self(()))
    }
}

// SAFETY: only `detect` makes the type, and this file needs no feature that it does not find.
vector_kernel!(unsafe impl Neon, "neon", features = "neon", matches);

/// Reads a block that other threads may be writing to.
///
/// A load intrinsic would be a non-atomic read, and racing with `fetch_or` would be undefined
/// behaviour. To the compiler, this assembly is as good as eight relaxed loads.
#[inline]
#[target_feature(enable = "neon")]
fn load(block: &Block) -> [uint64x2_t; 4] {
    let (first, second, third, fourth);
    // SAFETY: a block is 64 readable bytes, aligned to 64. Each bit read is one that its word
    // held at some moment during the load, and callers rely on nothing more.
    unsafe {
        asm!(
            "ldp {first:q}, {second:q}, [{block}]",
            "ldp {third:q}, {fourth:q}, [{block}, #32]",
            block = in(reg) block,
            first = out(vreg) first,
            second = out(vreg) second,
            third = out(vreg) third,
            fourth = out(vreg) fourth,
            options(readonly, nostack, preserves_flags),
        );
    }
    [first, second, third, fourth]
}

#[inline]
fn vectors(block: &mut Block) -> &mut [uint64x2_t; 4] {
    // SAFETY: a block has the size and alignment of four vectors, any bits are valid in both, and
    // `&mut` rules out a race.
    unsafe { &mut *std::ptr::from_mut(block).cast() }
}

#[inline]
#[target_feature(enable = "neon")]
fn mask(hash: KeyHash) -> [uint64x2_t; 4] {
    // SAFETY: both types are 32 bytes, and any bits are valid in both.
    let multipliers = unsafe { std::mem::transmute::<[u32; 8], [uint32x4_t; 2]>(MULTIPLIERS) };
    let numbers = |multipliers| vshrq_n_u32::<26>(vmulq_n_u32(multipliers, hash.0 as u32));
    let bits = |numbers| vshlq_u64(vdupq_n_u64(1), vreinterpretq_s64_u64(numbers));
    let (low, high) = (numbers(multipliers[0]), numbers(multipliers[1]));
    [
        bits(vmovl_u32(vget_low_u32(low))),
        bits(vmovl_high_u32(low)),
        bits(vmovl_u32(vget_low_u32(high))),
        bits(vmovl_high_u32(high)),
    ]
}

/// A byte for each word: all ones where it has its bit of `mask`, and zero where not.
#[inline]
#[target_feature(enable = "neon")]
fn present_bytes(words: [uint64x2_t; 4], mask: [uint64x2_t; 4]) -> u64 {
    let test = |nth: usize| vreinterpretq_u32_u64(vtstq_u64(words[nth], mask[nth]));
    let four_words = |nth: usize| vreinterpretq_u16_u32(vuzp1q_u32(test(nth), test(nth + 1)));
    vget_lane_u64::<0>(vreinterpret_u64_u8(vmovn_u16(vuzp1q_u16(four_words(0), four_words(2)))))
}

#[inline]
#[target_feature(enable = "neon")]
fn missing_words(block: &Block, hash: KeyHash) -> u8 {
    // Keep bit i of byte i. The product adds up the bytes in its highest one.
    let bits = !present_bytes(load(block), mask(hash)) & 0x8040_2010_0804_0201;
    (bits.wrapping_mul(0x0101_0101_0101_0101) >> 56) as u8
}

#[inline]
#[target_feature(enable = "neon")]
fn matches(block: &Block, hash: KeyHash) -> bool {
    present_bytes(load(block), mask(hash)) == u64::MAX
}

/// [`Packing::agreeing`] on the key's four words, two at a time.
#[inline]
#[target_feature(enable = "neon")]
fn has_fingerprint(line: &Block, packing: Packing, place: Place) -> bool {
    // SAFETY: both types are 32 bytes, and any bits are valid in both.
    let seconds =
        unsafe { std::mem::transmute::<[u64; 4], [uint64x2_t; 2]>(SECOND_WORDS[place.half]) };
    let (words, fingerprints) = (load(line), vdupq_n_u64(packing.fingerprints));
    let repeated = vdupq_n_u64(packing.repeated(place.fingerprint));
    let sums = |nth: usize| {
        let difference = veorq_u64(vbslq_u64(seconds[nth], words[nth + 2], words[nth]), repeated);
        vaddq_u64(vandq_u64(difference, fingerprints), fingerprints)
    };
    let agreeing = vbicq_u64(vdupq_n_u64(packing.carries), vandq_u64(sums(0), sums(1)));
    vmaxvq_u32(vreinterpretq_u32_u64(agreeing)) != 0
}

#[inline]
#[target_feature(enable = "neon")]
fn set_exclusive(block: &mut Block, hash: KeyHash) -> bool {
    let (words, mask) = (vectors(block), mask(hash));
    let present = present_bytes(*words, mask);
    for (pair, mask) in words.iter_mut().zip(mask) {
        *pair = vorrq_u64(*pair, mask);
    }
    present != u64::MAX
}

#[inline]
#[target_feature(enable = "neon")]
fn combine(op: MergeOp, block: &mut Block, other: &Block) {
    for (pair, other) in vectors(block).iter_mut().zip(load(other)) {
        *pair = match op {
            MergeOp::Union => vorrq_u64(*pair, other),
            MergeOp::Intersection => vandq_u64(*pair, other),
        };
    }
}

#[target_feature(enable = "neon")]
fn count_ones(blocks: &[Block]) -> u64 {
    let ones_per_byte = |pair| vcntq_u8(vreinterpretq_u8_u64(pair));
    let mut total = 0;
    // A block adds at most 64 to each 16-bit lane, so 1,023 blocks cannot overflow one.
    for run in blocks.chunks(1023) {
        let mut lanes = vdupq_n_u16(0);
        for block in run {
            let [first, second, third, fourth] = load(block);
            let low = vaddq_u8(ones_per_byte(first), ones_per_byte(second));
            let high = vaddq_u8(ones_per_byte(third), ones_per_byte(fourth));
            lanes = vpadalq_u8(lanes, vaddq_u8(low, high));
        }
        total += u64::from(vaddlvq_u16(lanes));
    }
    total
}
