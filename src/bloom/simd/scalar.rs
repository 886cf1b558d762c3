//! The portable kernel, and the reference for the others.

use crate::bloom::KeyHash;
use crate::bloom::block::Block;
use crate::bloom::layout::mask;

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

    pub(super) fn count_ones(self, blocks: &[Block]) -> u64 {
        blocks.iter().flat_map(Block::load).map(|word| u64::from(word.count_ones())).sum()
    }
}
