//! The portable kernel, and the reference for the others.

use std::sync::atomic::Ordering::Relaxed;

use super::InstructionSet;
use crate::bloom::block::Block;
use crate::bloom::layout::{WORDS, bit_number, mask};
use crate::bloom::packing::{Packing, Place, word_of};
use crate::bloom::{KeyHash, MergeOp};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::bloom) struct Scalar;

impl InstructionSet for Scalar {
    fn name(self) -> &'static str {
        "scalar"
    }

    #[inline]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    fn missing_words(self, block: &Block, hash: KeyHash) -> u8 {
        let words = block.load();
        let chosen = |word: usize| (words[word] >> bit_number(hash, word)) as u8 & 1;
        !(0..WORDS).fold(0, |present, word| present | chosen(word) << word)
    }

    #[inline(always)]
    fn matches(self, block: &Block, hash: KeyHash) -> bool {
        // No early exit: each bit is a coin toss, which the branch predictor would lose.
        let words = block.load();
        (0..WORDS).fold(1, |all, word| all & words[word] >> bit_number(hash, word)) == 1
    }

    #[inline(always)]
    fn set_exclusive(self, block: &mut Block, hash: KeyHash) -> bool {
        let mut missing = 0;
        for (word, bit) in block.0.iter_mut().zip(mask(hash)) {
            missing |= bit & !*word.get_mut();
            *word.get_mut() |= bit;
        }
        missing != 0
    }

    #[inline(always)]
    fn combine(self, op: MergeOp, block: &mut Block, other: &Block) {
        for (word, other) in block.0.iter_mut().zip(other.load()) {
            match op {
                MergeOp::Union => *word.get_mut() |= other,
                MergeOp::Intersection => *word.get_mut() &= other,
            }
        }
    }

    fn count_ones(self, blocks: &[Block]) -> u64 {
        blocks.iter().flat_map(Block::load).map(|word| u64::from(word.count_ones())).sum()
    }

    #[inline(always)]
    fn has_fingerprint(self, line: &Block, packing: Packing, place: Place) -> bool {
        let repeated = packing.repeated(place.fingerprint);
        let word = |pair| line.0[word_of(place.half, pair)].load(Relaxed);
        (0..4).fold(0, |any, pair| any | packing.agreeing(word(pair), repeated)) != 0
    }
}
