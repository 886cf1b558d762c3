//! The portable kernel, and the reference for the others.

use crate::bloom::block::Block;
use crate::bloom::layout::mask;
use crate::bloom::{KeyHash, MergeOp};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Scalar;

impl Scalar {
    pub(super) fn name(self) -> &'static str {
        "scalar"
    }

    #[inline]
    pub(super) fn matches(self, block: &Block, hash: KeyHash) -> bool {
        // No early exit: each bit is a coin toss, which the branch predictor would lose.
        let words = block.load().into_iter().zip(mask(hash));
        words.fold(0, |missing, (word, bit)| missing | (bit & !word)) == 0
    }

    pub(super) fn probe(
        self,
        blocks: &[Block],
        ahead: &[Block],
        hashes: &[KeyHash],
        matched: &mut [bool],
    ) {
        super::probe_with(blocks, ahead, hashes, matched, |block, hash| self.matches(block, hash));
    }

    pub(super) fn combine(self, op: MergeOp, blocks: &mut [Block], others: &[Block]) {
        for (block, other) in blocks.iter_mut().zip(others) {
            for (word, other) in block.0.iter_mut().zip(other.load()) {
                match op {
                    MergeOp::Union => *word.get_mut() |= other,
                    MergeOp::Intersection => *word.get_mut() &= other,
                }
            }
        }
    }

    pub(super) fn count_ones(self, blocks: &[Block]) -> u64 {
        blocks.iter().flat_map(Block::load).map(|word| u64::from(word.count_ones())).sum()
    }
}
