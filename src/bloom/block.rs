//! Cache-line blocks, the ways to combine two, and the memory that holds them.

use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::{MmapMut, MmapRaw};
use parking_lot::Mutex;

use super::Error;
use super::layout::WORDS;
use super::pool::{CHUNK_BYTES, Place, Pool};

pub(super) const BLOCK_BYTES: usize = size_of::<Block>();

/// Arrays of at least one huge page are mapped: they go back to the system the moment they are
/// freed, and huge pages spare a lookup most of its TLB misses.
const MAPPED_BYTES_MIN: usize = 2 << 20;
const _: () = assert!(MAPPED_BYTES_MIN <= CHUNK_BYTES);
const PAGE_BYTES: usize = 4096;

/// The memory of all smaller arrays. It is locked only to allocate or free one.
static POOL: Mutex<Pool> = Mutex::new(Pool::new());

/// How two filters are combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MergeOp {
    /// The keys that either holds.
    Union,
    /// The keys that both hold. Each side's other keys mostly go.
    Intersection,
}

/// One cache line: of Bloom bits, or of [slots](super::slots).
///
/// All access to bits is `Relaxed`. A shared bit only ever goes from 0 to 1 and guards no other data, so
/// coherence is enough: a lookup that happens after an insert sees that insert's bits.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct Block(pub(super) [AtomicU64; WORDS]);

impl Block {
    #[inline(always)]
    pub(super) fn load(&self) -> [u64; WORDS] {
        std::array::from_fn(|word| self.0[word].load(Relaxed))
    }

    /// Sets the bits of `mask`, and tells whether any was clear before.
    #[inline(always)]
    pub(super) fn set(&self, mask: [u64; WORDS]) -> bool {
        let before = self.load();
        let missing = (0..WORDS).fold(0, |missing, word| missing | (mask[word] & !before[word]));
        // Writing nothing keeps the line shared between cores. Testing word by word would cost
        // more in mispredicted branches than it saves.
        if missing != 0 {
            for (word, bits) in self.0.iter().zip(mask) {
                word.fetch_or(bits, Relaxed);
            }
        }
        missing != 0
    }

    /// Starts fetching this block into the cache. On x86 that is L2, which can await more lines at
    /// once than L1: on Zen 4 a large filter's lookups are 1.7 times as fast for it.
    #[inline(always)]
    pub(super) fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor reads a value.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(self).cast());
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: a prefetch neither faults nor reads a value.
        unsafe {
            std::arch::asm!(
                "prfm pldl1keep, [{block}]",
                block = in(reg) self,
                options(readonly, nostack, preserves_flags),
            );
        }
    }
}

/// An owned array of blocks, all zero at first.
pub(crate) struct Blocks {
    start: NonNull<Block>,
    count: usize,
    /// Where a small array lies in the pool.
    place: Option<Place>,
    /// A large array's own mapping. Dropping it frees the memory.
    _mapping: Option<MmapRaw>,
}

// SAFETY: `Blocks` owns its memory alone, like a `Box<[Block]>`, and `Block` is `Send`.
unsafe impl Send for Blocks {}
// SAFETY: shared access gives only `&[Block]`, and `Block` is `Sync`.
unsafe impl Sync for Blocks {}

impl Blocks {
    /// Allocates `count` blocks. A large array takes up no memory until it is written to.
    pub(super) fn zeroed(count: u64) -> Result<Self, Error> {
        let refused = || Error::OutOfMemory(count.saturating_mul(BLOCK_BYTES as u64));
        let count = usize::try_from(count).map_err(|_| refused())?;
        let bytes = count.checked_mul(BLOCK_BYTES).ok_or_else(refused)?;
        if bytes < MAPPED_BYTES_MIN {
            let (place, start) = POOL.lock().take(bytes).map_err(|_| refused())?;
            // SAFETY: the pool has handed out these bytes, to this call alone.
            unsafe { start.write_bytes(0, bytes) };
            let start = NonNull::new(start.cast()).ok_or_else(refused)?;
            return Ok(Self { start, count, place: Some(place), _mapping: None });
        }
        let mapping = MmapRaw::from(MmapMut::map_anon(bytes).map_err(|_| refused())?);
        // Only a hint: without huge pages the array is slower but just as right.
        #[cfg(target_os = "linux")]
        let _ = mapping.advise(memmap2::Advice::HugePage);
        let start = NonNull::new(mapping.as_mut_ptr().cast()).ok_or_else(refused)?;
        Ok(Self { start, count, place: None, _mapping: Some(mapping) })
    }

    /// Has `fill` overwrite the whole array with little-endian words.
    pub(crate) fn fill_bytes<R>(&mut self, fill: impl FnOnce(&mut [u8]) -> R) -> R {
        let result = fill(self.as_bytes_mut());
        if cfg!(target_endian = "big") {
            self.as_bytes_mut().chunks_exact_mut(size_of::<u64>()).for_each(<[u8]>::reverse);
        }
        result
    }

    /// Replaces `bytes` with the whole blocks in a range of the array, as little-endian words.
    /// The range may reach past the end.
    pub(crate) fn copy_bytes(&self, range: Range<usize>, bytes: &mut Vec<u8>) {
        let blocks = &self[range.start / BLOCK_BYTES..self.len().min(range.end / BLOCK_BYTES)];
        bytes.resize(size_of_val(blocks), 0);
        for (bytes, block) in bytes.chunks_exact_mut(BLOCK_BYTES).zip(blocks) {
            bytes.copy_from_slice(block.load().map(u64::to_le_bytes).as_flattened());
        }
    }

    /// Overwrites the array with another of its length, which others may be writing to.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        assert_eq!(self.count, other.count);
        for (block, other) in self.iter_mut().zip(other.iter()) {
            *block = Block(other.load().map(AtomicU64::new));
        }
    }

    /// Whether no bit is set. It stops at the first that is.
    pub(crate) fn is_clear(&self) -> bool {
        self.iter().flat_map(Block::load).all(|word| word == 0)
    }

    /// The array's memory, in the machine's byte order.
    fn as_bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the blocks are initialised and have no padding, any bytes are valid words, and
        // `&mut self` rules out any other access.
        unsafe {
            std::slice::from_raw_parts_mut(self.start.as_ptr().cast(), self.count * BLOCK_BYTES)
        }
    }

    /// Takes the page faults of a still empty array now, so that no request takes them later.
    pub(super) fn fault_in(&mut self) {
        /// One huge page, which takes about a tenth of a millisecond to zero.
        const BLOCKS_PER_TURN: usize = (2 << 20) / BLOCK_BYTES;
        for turn in self.chunks(BLOCKS_PER_TURN) {
            for block in turn.iter().step_by(PAGE_BYTES / BLOCK_BYTES) {
                block.0[0].store(0, Relaxed);
            }
            // Lookups on this core would otherwise wait out a time slice.
            if turn.len() == BLOCKS_PER_TURN {
                std::thread::yield_now();
            }
        }
    }
}

impl DerefMut for Blocks {
    fn deref_mut(&mut self) -> &mut [Block] {
        // SAFETY: as for `deref`, and `&mut self` rules out any other reference.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.count) }
    }
}

impl Deref for Blocks {
    type Target = [Block];

    #[inline(always)]
    fn deref(&self) -> &[Block] {
        // SAFETY: `start` points to `count` blocks that live as long as `self`. They are aligned,
        // since mappings start at a page and the pool's ranges are whole blocks. They began as
        // zeros, and zero is a valid `AtomicU64`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.count) }
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            // SAFETY: this is the range that `zeroed` took, and nothing borrows it any more.
            unsafe { POOL.lock().give_back(place, self.count * BLOCK_BYTES) };
        }
    }
}
