//! The kernels: one set of inner loops per instruction set, all giving the same bits.
//!
//! To add one, write a file like `avx2.rs` whose type can be had only on a CPU that runs it, and
//! name it in `Backend`, `dispatch!` and `Kernel::available`. The suite in `bloom/tests.rs` runs
//! over every available kernel.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx2_ids;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod choice;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
mod neon;
mod scalar;

use std::fmt;

use super::block::Block;
use super::packing::{Packing, Place};
use super::{KeyHash, MergeOp, id_hash};

/// What a kernel can do. Holding a value of the type proves that the CPU runs it.
pub(super) trait InstructionSet: Copy {
    fn name(self) -> &'static str;

    /// Runs `work` in a function that is compiled for this instruction set. Only what is inlined
    /// into it gains, so loops on the way to the other methods are `#[inline(always)]`.
    fn enter<R>(self, work: impl FnOnce() -> R) -> R;

    /// Bit `i` of the result tells that the hash's bit in word `i` is clear.
    fn missing_words(self, block: &Block, hash: KeyHash) -> u8;

    /// Whether all eight bits of the hash are set.
    #[inline(always)]
    fn matches(self, block: &Block, hash: KeyHash) -> bool {
        self.missing_words(block, hash) == 0
    }

    /// Sets the hash's bits with plain stores, and tells whether any was clear before.
    fn set_exclusive(self, block: &mut Block, hash: KeyHash) -> bool;

    /// ORs or ANDs `other` into `block`.
    fn combine(self, op: MergeOp, block: &mut Block, other: &Block);

    fn count_ones(self, blocks: &[Block]) -> u64;

    /// Whether a slot in the key's half of the line has its fingerprint. The spill mark counts as
    /// a slot, which saves masking it at the price of a 3% higher rate at most.
    fn has_fingerprint(self, line: &Block, packing: Packing, place: Place) -> bool;

    /// Hashes the decimal spelling of each id.
    #[inline(always)]
    fn hash_ids(self, ids: &[u64], seed: u64, hashes: &mut [KeyHash]) {
        id_hash::of_each_decimal(ids, seed, hashes);
    }
}

/// Implements [`InstructionSet`] by calling the functions of the same names in the kernel's file.
/// Ending with `matches` or `hash_ids` uses the file's own version, in place of the default.
///
/// # Safety
///
/// A value of the type must exist only on a CPU that has `features` and all that those functions need.
#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_endian = "little")))]
macro_rules! vector_kernel {
    (unsafe impl $Type:ty, $name:literal, features = $features:literal $(, $own:ident)*) => {
        impl InstructionSet for $Type {
            fn name(self) -> &'static str {
                $name
            }

            #[inline(always)]
            fn enter<R>(self, work: impl FnOnce() -> R) -> R {
                #[target_feature(enable = $features)]
                fn enter<R>(work: impl FnOnce() -> R) -> R {
                    work()
                }
                // SAFETY: `self` exists only where these features were detected.
                unsafe { enter(work) }
            }

            vector_kernel!(@call missing_words(block: &Block, hash: KeyHash) -> u8);
            $(vector_kernel!(@own $own);)*
            vector_kernel!(@call set_exclusive(block: &mut Block, hash: KeyHash) -> bool);
            vector_kernel!(@call combine(op: MergeOp, block: &mut Block, other: &Block));
            vector_kernel!(@call count_ones(blocks: &[Block]) -> u64);
            vector_kernel!(@call has_fingerprint(line: &Block, packing: Packing, place: Place) -> bool);
        }
    };
    (@own matches) => {
        vector_kernel!(@call matches(block: &Block, hash: KeyHash) -> bool);
    };
    (@own hash_ids) => {
        vector_kernel!(@call hash_ids(ids: &[u64], seed: u64, hashes: &mut [KeyHash]));
    };
    (@call $function:ident($($argument:ident: $type:ty),*) $(-> $output:ty)?) => {
        #[inline(always)]
        fn $function(self, $($argument: $type),*) $(-> $output)? {
            // SAFETY: `self` exists only where the function's features were detected.
            unsafe { $function($($argument),*) }
        }
    };
}
#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_endian = "little")))]
use vector_kernel;

/// A set of inner loops that this CPU can run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kernel(pub(super) Backend);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Backend {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
    Neon(neon::Neon),
    Scalar(scalar::Scalar),
}

/// Compiles an expression once per instruction set, and evaluates the kernel's own.
macro_rules! dispatch {
    ($kernel:expr, |$set:ident| $work:expr) => {{
        use $crate::bloom::simd::Backend;
        match $kernel.0 {
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512($set) => dispatch!(@enter $set, $work),
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2($set) => dispatch!(@enter $set, $work),
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            Backend::Neon($set) => dispatch!(@enter $set, $work),
            Backend::Scalar($set) => dispatch!(@enter $set, $work),
        }
    }};
    (@enter $set:ident, $work:expr) => {
        $crate::bloom::simd::InstructionSet::enter($set, #[inline(always)] move || $work)
    };
}
pub(super) use dispatch;

impl Kernel {
    const SCALAR: Self = Self(Backend::Scalar(scalar::Scalar));

    /// The kernels that this CPU runs, widest first. The last is always the scalar one.
    pub fn available() -> Vec<Self> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(Backend::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Backend::Avx2),
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            neon::Neon::detect().map(Backend::Neon),
            Some(Self::SCALAR.0),
        ];
        detected.into_iter().flatten().map(Self).collect()
    }

    /// The instruction set's name: `avx512`, `avx2`, `neon` or `scalar`.
    pub fn name(self) -> &'static str {
        dispatch!(self, |set| set.name())
    }

    pub(super) fn count_ones(self, blocks: &[Block]) -> u64 {
        dispatch!(self, |set| set.count_ones(blocks))
    }

    /// ORs or ANDs each of `others` into the same place in `blocks`.
    pub(super) fn combine(self, op: MergeOp, blocks: &mut [Block], others: &[Block]) {
        dispatch!(self, |set| for (block, other) in blocks.iter_mut().zip(others) {
            set.combine(op, block, other);
        });
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
