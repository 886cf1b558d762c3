//! Which kernel the process uses, and the check that it has to pass first.

use std::sync::OnceLock;

use super::{InstructionSet, Kernel, dispatch};
use crate::bloom::block::Block;
use crate::bloom::layout::{block_index, remix};
use crate::bloom::packing::Packing;
use crate::bloom::{Error, KeyHash, MergeOp};

static ACTIVE: OnceLock<Kernel> = OnceLock::new();

impl Kernel {
    /// The kernel that filters use. Unless one was [selected](Self::select), it is the first of
    /// [`Self::available`] that agrees with the scalar one on a small filter.
    pub fn active() -> Self {
        *ACTIVE.get_or_init(|| Self::checked().next().unwrap_or(Self::SCALAR))
    }

    /// Makes the kernel of this [name](Self::name) the process's own. Call it before the first
    /// filter is made.
    ///
    /// Fails if this CPU lacks the kernel, if it fails its self-check, or if another is in use.
    pub fn select(name: &str) -> Result<Self, Error> {
        let Some(wanted) = Self::checked().find(|kernel| kernel.name() == name) else {
            let available = Self::checked().map(Self::name).collect();
            return Err(Error::NoSuchKernel { name: name.into(), available });
        };
        let active = *ACTIVE.get_or_init(|| wanted);
        if active == wanted { Ok(active) } else { Err(Error::KernelInUse(active.name())) }
    }

    fn checked() -> impl Iterator<Item = Self> {
        let agrees = |kernel: &Self| dispatch!(kernel, |set| passes_self_check(set));
        Self::available().into_iter().filter(agrees)
    }
}

fn passes_self_check(set: impl InstructionSet) -> bool {
    answers(set) == answers(super::scalar::Scalar)
}

/// Every operation's results on a small, crowded filter, where near misses are common.
fn answers(set: impl InstructionSet) -> Vec<u64> {
    let mut answers = Vec::new();
    let mut blocks: [Block; 3] = Default::default();
    for number in 0..512 {
        let hash = remix(KeyHash(number));
        let block = &mut blocks[block_index(hash, blocks.len())];
        answers
            .extend([u64::from(set.missing_words(block, hash)), set.matches(block, hash).into()]);
        if number < 256 {
            answers
                .extend([set.set_exclusive(block, hash), set.matches(block, hash)].map(u64::from));
        }
    }
    answers.push(set.count_ones(&blocks));
    // Any bits will do for slots, and short fingerprints match them often.
    for packing in [(6, 2), (4, 5)].into_iter().filter_map(|(slots, tag)| Packing::new(slots, tag))
    {
        let has = |hash| set.has_fingerprint(&blocks[0], packing, packing.place(hash));
        answers.extend((0..4096).filter(|&hash| has(hash)));
    }
    let ids: Vec<_> = (0..256).map(|nth| remix(KeyHash(nth)).0 >> (nth / 4)).collect();
    let mut hashes = vec![KeyHash::default(); ids.len()];
    set.hash_ids(&ids, ids[0], &mut hashes);
    answers.extend(hashes.into_iter().map(u64::from));
    let [combined, second, third] = &mut blocks;
    for (op, other) in [(MergeOp::Union, second), (MergeOp::Intersection, third)] {
        set.combine(op, combined, other);
        answers.extend(combined.load());
    }
    answers
}

#[cfg(test)]
mod tests {
    use super::super::scalar::Scalar;
    use super::*;
    use crate::bloom::packing::Place;

    /// The scalar kernel with a fault in one operation.
    #[derive(Clone, Copy, Debug, PartialEq)]
    enum Faulty {
        MissingWords,
        Matches,
        Set,
        Combine(MergeOp),
        Count,
        Fingerprint,
        Ids,
    }

    impl InstructionSet for Faulty {
        fn name(self) -> &'static str {
            "faulty"
        }

        fn enter<R>(self, work: impl FnOnce() -> R) -> R {
            work()
        }

        fn missing_words(self, block: &Block, hash: KeyHash) -> u8 {
            Scalar.missing_words(block, hash).rotate_left(u32::from(self == Self::MissingWords))
        }

        fn matches(self, block: &Block, hash: KeyHash) -> bool {
            Scalar.missing_words(block, hash) >> u8::from(self == Self::Matches) == 0
        }

        fn set_exclusive(self, block: &mut Block, hash: KeyHash) -> bool {
            Scalar.set_exclusive(block, KeyHash(hash.0 + u64::from(self == Self::Set)))
        }

        fn combine(self, op: MergeOp, block: &mut Block, other: &Block) {
            if self != Self::Combine(op) {
                Scalar.combine(op, block, other);
            }
        }

        fn count_ones(self, blocks: &[Block]) -> u64 {
            Scalar.count_ones(&blocks[usize::from(self == Self::Count)..])
        }

        fn has_fingerprint(self, line: &Block, packing: Packing, place: Place) -> bool {
            let half = place.half ^ usize::from(self == Self::Fingerprint);
            Scalar.has_fingerprint(line, packing, Place { half, ..place })
        }

        fn hash_ids(self, ids: &[u64], seed: u64, hashes: &mut [KeyHash]) {
            Scalar.hash_ids(ids, seed ^ u64::from(self == Self::Ids), hashes);
        }
    }

    #[test]
    fn a_fault_in_any_operation_fails_the_self_check() {
        let [union, intersection] = [MergeOp::Union, MergeOp::Intersection].map(Faulty::Combine);
        for faulty in [
            Faulty::MissingWords,
            Faulty::Matches,
            Faulty::Set,
            union,
            intersection,
            Faulty::Count,
            Faulty::Fingerprint,
            Faulty::Ids,
        ] {
            assert!(!passes_self_check(faulty), "{faulty:?}");
        }
    }

    #[test]
    fn every_kernel_passes_and_the_widest_is_active() {
        assert_eq!(Kernel::checked().collect::<Vec<_>>(), Kernel::available());
        assert_eq!(Kernel::active(), Kernel::available()[0]);
        #[cfg(target_arch = "x86_64")]
        assert_eq!(Kernel::active().name().starts_with("avx"), is_x86_feature_detected!("avx2"));
        #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
        assert_eq!(Kernel::active().name(), "neon");
    }
}
