//! The kernels: one set of inner loops per instruction set, all giving the same bits.
//!
//! To add one, write a file like `avx2.rs` whose type can be had only on a CPU that runs it, and
//! name it in `Backend`, `dispatch!` and `Kernel::available`. The suite in `bloom/tests.rs` runs
//! over every available kernel.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod scalar;

use std::fmt;
use std::sync::OnceLock;

use super::block::Block;
use super::layout::{WORDS, block_index, mask, remix};
use super::{KeyHash, MergeOp};

/// A set of inner loops that this CPU can run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kernel(Backend);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Backend {
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    Scalar(scalar::Scalar),
}

macro_rules! dispatch {
    ($kernel:expr, $method:ident($($argument:expr),*)) => {
        match $kernel.0 {
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(backend) => backend.$method($($argument),*),
            Backend::Scalar(backend) => backend.$method($($argument),*),
        }
    };
}

impl Kernel {
    const SCALAR: Self = Self(Backend::Scalar(scalar::Scalar));

    /// The kernels that this CPU runs, fastest first. The last is always the scalar one.
    pub fn available() -> Vec<Self> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(|backend| Self(Backend::Avx2(backend))),
            Some(Self::SCALAR),
        ];
        detected.into_iter().flatten().collect()
    }

    /// The kernel that filters use: the fastest that agreed with the scalar one at start-up.
    pub fn active() -> Self {
        static ACTIVE: OnceLock<Kernel> = OnceLock::new();
        *ACTIVE.get_or_init(|| {
            let expected = Self::SCALAR.self_check();
            let agrees = |kernel: &Self| kernel.self_check() == expected;
            Self::available().into_iter().find(agrees).unwrap_or(Self::SCALAR)
        })
    }

    /// The instruction set's name, such as `avx2` or `scalar`.
    pub fn name(self) -> &'static str {
        dispatch!(self, name())
    }

    /// Whether all eight bits of `hash` are set in `block`.
    #[inline]
    pub(super) fn matches(self, block: &Block, hash: KeyHash) -> bool {
        dispatch!(self, matches(block, hash))
    }

    /// Sets `matched[i]` where `hashes[i]` matches its block in `blocks`, and prefetches each
    /// hash's block in `ahead`, which may be empty.
    #[inline]
    pub(super) fn probe(
        self,
        blocks: &[Block],
        ahead: &[Block],
        hashes: &[KeyHash],
        matched: &mut [bool],
    ) {
        dispatch!(self, probe(blocks, ahead, hashes, matched));
    }

    pub(super) fn count_ones(self, blocks: &[Block]) -> u64 {
        dispatch!(self, count_ones(blocks))
    }

    /// ORs or ANDs each of `others` into the same place in `blocks`.
    pub(super) fn combine(self, op: MergeOp, blocks: &mut [Block], others: &[Block]) {
        dispatch!(self, combine(op, blocks, others));
    }

    /// This kernel's answers on a small, crowded filter, where near misses are common.
    fn self_check(self) -> (Vec<bool>, u64, [u64; WORDS]) {
        let blocks: [Block; 3] = Default::default();
        let hashes: Vec<_> = (0..512).map(|number| remix(KeyHash(number))).collect();
        for &hash in &hashes[..256] {
            blocks[block_index(hash, blocks.len())].set(mask(hash));
        }
        let mut matched = vec![false; hashes.len()];
        self.probe(&blocks, &blocks, &hashes, &mut matched);
        let mut combined = [Block::default()];
        for (op, other) in [(MergeOp::Union, 0), (MergeOp::Intersection, 1)] {
            self.combine(op, &mut combined, &blocks[other..]);
        }
        (matched, self.count_ones(&blocks), combined[0].load())
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// The loop of [`Kernel::probe`], compiled anew inside each kernel around its own `matches`.
#[inline(always)]
fn probe_with(
    blocks: &[Block],
    ahead: &[Block],
    hashes: &[KeyHash],
    matched: &mut [bool],
    matches: impl Fn(&Block, KeyHash) -> bool,
) {
    for (&hash, matched) in hashes.iter().zip(matched) {
        if !ahead.is_empty() {
            ahead[block_index(hash, ahead.len())].prefetch();
        }
        *matched |= matches(&blocks[block_index(hash, blocks.len())], hash);
    }
}
