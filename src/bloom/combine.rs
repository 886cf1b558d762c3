//! Union and intersection of arrays of one shape.

use super::Bits;
use super::block::{Block, MergeOp};

/// Blocks combined at a time: 16 KiB, which stays in the L1 cache.
const SCRATCH_BLOCKS: usize = 256;

impl Bits {
    /// Combines another array of this shape into one that no one else can see.
    pub(crate) fn combine(&mut self, op: MergeOp, other: &Self) {
        assert_eq!(self.shape, other.shape, "their keys are in different places");
        self.kernel.combine(op, &mut self.blocks, &other.blocks);
    }

    /// Sets every bit of the combination of `arrays`, which have this shape. Inserts may go on in
    /// all of them: a vector store would undo those, so the result goes in by `fetch_or`.
    pub(crate) fn absorb(&self, op: MergeOp, arrays: &[&Self]) {
        self.for_each_combined(op, arrays, |start, combined| {
            for (block, combined) in self.blocks[start..].iter().zip(combined) {
                block.set(combined.load());
            }
        });
    }

    /// The bits that are set in this array or in another of its shape.
    pub(crate) fn count_ones_in_union(&self, other: &Self) -> u64 {
        let mut ones = 0;
        self.for_each_combined(MergeOp::Union, &[self, other], |_, union| {
            ones += self.kernel.count_ones(union)
        });
        ones
    }

    fn for_each_combined(
        &self,
        op: MergeOp,
        arrays: &[&Self],
        mut visit: impl FnMut(usize, &[Block]),
    ) {
        for array in arrays {
            assert_eq!(self.shape, array.shape, "their keys are in different places");
        }
        let mut scratch = Vec::new();
        for start in (0..self.blocks.len()).step_by(SCRATCH_BLOCKS) {
            let end = self.blocks.len().min(start + SCRATCH_BLOCKS);
            scratch.clear();
            scratch.resize_with(end - start, Block::default);
            for (nth, array) in arrays.iter().enumerate() {
                let op = if nth == 0 { MergeOp::Union } else { op };
                self.kernel.combine(op, &mut scratch, &array.blocks[start..end]);
            }
            visit(start, &scratch);
        }
    }
}
