//! One array of bits, addressed by hash.

use super::block::{Block, Blocks};
use super::layout::block_index;
use super::shards::map_shards;
use super::{Error, Kernel, KeyHash, MergeOp, Shape};

/// Statistics read at most this many blocks (256 KiB). Hashing makes any range a fair sample,
/// and this one gives the fill of a loaded array to about 0.2%.
pub(crate) const SAMPLE_BLOCKS: usize = 4096;

/// Blocks combined at a time: 16 KiB, which stays in the L1 cache.
const SCRATCH_BLOCKS: usize = 256;

pub(crate) struct Bits {
    pub(crate) blocks: Blocks,
    pub(super) kernel: Kernel,
    pub(crate) shape: Shape,
}

impl Bits {
    /// An empty array with all its pages in memory.
    pub(crate) fn new(shape: Shape) -> Result<Self, Error> {
        let mut bits = Self::lazy(shape)?;
        bits.blocks.fault_in();
        Ok(bits)
    }

    /// An empty array that, if it is large, takes up memory only as it is written to.
    pub(crate) fn lazy(shape: Shape) -> Result<Self, Error> {
        Ok(Self { blocks: Blocks::zeroed(shape.blocks())?, kernel: Kernel::active(), shape })
    }

    #[inline(always)]
    pub(super) fn block(&self, hash: KeyHash) -> &Block {
        &self.blocks[block_index(hash, self.blocks.len())]
    }

    /// Counts every set bit, shard by shard.
    pub(crate) fn count_ones(&self, shards: u32) -> u64 {
        let shards = self.blocks.chunks(self.blocks.len().div_ceil(shards as usize));
        map_shards(shards, self.shape.bytes(), |shard| self.kernel.count_ones(shard)).iter().sum()
    }

    /// The fraction of bits that are set: exact for a small array, sampled for a large one.
    pub(crate) fn fill(&self) -> f64 {
        let sample = &self.blocks[..self.blocks.len().min(SAMPLE_BLOCKS)];
        self.kernel.count_ones(sample) as f64 / (size_of_val(sample) * 8) as f64
    }

    /// The chance that an absent key matches, given that the array holds about `keys` keys.
    ///
    /// A small array differs from the model by chance, so its rate is worked out from its bits.
    pub(crate) fn false_positive_rate(&self, keys: u64) -> f64 {
        if self.blocks.len() > SAMPLE_BLOCKS {
            return self.shape.false_positive_rate(keys);
        }
        let chance = |block: &Block| -> f64 {
            block.load().iter().map(|word| f64::from(word.count_ones()) / 64.0).product()
        };
        let mean = self.blocks.iter().map(chance).sum::<f64>() / self.blocks.len() as f64;
        mean.powi(self.shape.blocks_per_key() as i32)
    }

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
