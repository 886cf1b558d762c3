//! Memory for the arrays that are too small for a mapping of their own.
//!
//! The memory budget counts an array's exact bytes, so an array must take no more. An allocator
//! rounds sizes up to its classes and leaves its pages part filled: mimalloc took up to half as
//! much again. A mapping for each array would waste part of a page, and Linux allows a process
//! only 65,530 mappings. So small arrays lie side by side in large mappings, the chunks.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use memmap2::{MmapMut, MmapRaw};

/// Only the pages that hold an array take up memory, so the unused end of a chunk costs nothing.
pub(super) const CHUNK_BYTES: usize = 32 << 20;

/// Where a range begins. Ranges of different chunks are never joined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    chunk: usize,
    offset: usize,
}

/// Hands out the smallest free range that fits. Chunks stay mapped, but their free pages go back
/// to the system.
pub(super) struct Pool {
    chunks: Vec<MmapRaw>,
    /// The length of each free range. No two of them touch.
    free: BTreeMap<Place, usize>,
    /// The same ranges, shortest first.
    free_by_length: BTreeSet<(usize, Place)>,
}

impl Pool {
    pub(super) const fn new() -> Self {
        Self { chunks: Vec::new(), free: BTreeMap::new(), free_by_length: BTreeSet::new() }
    }

    /// Takes a range of up to [`CHUNK_BYTES`], which may still hold an earlier array's bits. Its
    /// address is a multiple of 64 as long as every length is.
    pub(super) fn take(&mut self, bytes: usize) -> io::Result<(Place, *mut u8)> {
        assert!((1..=CHUNK_BYTES).contains(&bytes), "{bytes} bytes do not suit the pool");
        let fitting = self.free_by_length.range((bytes, Place { chunk: 0, offset: 0 })..).next();
        let (length, place) = match fitting {
            Some(&range) => range,
            None => (CHUNK_BYTES, self.add_chunk()?),
        };
        self.remove_free(place, length);
        if length > bytes {
            self.insert_free(Place { offset: place.offset + bytes, ..place }, length - bytes);
        }
        Ok((place, self.chunks[place.chunk].as_mut_ptr().wrapping_add(place.offset)))
    }

    /// Frees a range, and gives the system the pages of it that no other array shares.
    ///
    /// # Safety
    ///
    /// [`Pool::take`] returned `place` for these `bytes`, and nothing uses the range any more.
    pub(super) unsafe fn give_back(&mut self, place: Place, bytes: usize) {
        let freed = place.offset..place.offset + bytes;
        let mut joined = freed.clone();
        if let Some((&before, &length)) = self.free.range(..place).next_back()
            && (before.chunk, before.offset + length) == (place.chunk, place.offset)
        {
            self.remove_free(before, length);
            joined.start = before.offset;
        }
        let after = Place { offset: freed.end, ..place };
        if let Some(&length) = self.free.get(&after) {
            self.remove_free(after, length);
            joined.end += length;
        }
        self.insert_free(Place { offset: joined.start, ..place }, joined.len());
        // SAFETY: all of `joined` is free, and `&mut self` keeps it from being taken meanwhile.
        unsafe { release_pages(&self.chunks[place.chunk], freed, joined) };
    }

    fn add_chunk(&mut self) -> io::Result<Place> {
        let chunk = MmapRaw::from(MmapMut::map_anon(CHUNK_BYTES)?);
        // A huge page would bring the free pages around an array back into memory.
        #[cfg(target_os = "linux")]
        let _ = chunk.advise(memmap2::Advice::NoHugePage);
        let place = Place { chunk: self.chunks.len(), offset: 0 };
        self.chunks.push(chunk);
        self.insert_free(place, CHUNK_BYTES);
        Ok(place)
    }

    fn insert_free(&mut self, place: Place, length: usize) {
        self.free.insert(place, length);
        self.free_by_length.insert((length, place));
    }

    fn remove_free(&mut self, place: Place, length: usize) {
        self.free.remove(&place);
        self.free_by_length.remove(&(length, place));
    }
}

#[cfg(target_os = "linux")]
fn page_bytes() -> usize {
    // SAFETY: every C library for Linux has this function, and it has no preconditions.
    unsafe extern "C" {
        safe fn getpagesize() -> std::ffi::c_int;
    }
    getpagesize() as usize
}

/// Gives the system the pages that overlap `freed` and lie wholly within `unused`.
///
/// # Safety
///
/// Nothing uses the bytes of `unused`, which may turn to zero.
#[cfg(target_os = "linux")]
unsafe fn release_pages(chunk: &MmapRaw, freed: Range<usize>, unused: Range<usize>) {
    // It must be the system's true page size: a part of a page would zero a neighbour's bits.
    let page = page_bytes();
    let start = (freed.start / page).max(unused.start.div_ceil(page)) * page;
    let end = freed.end.div_ceil(page).min(unused.end / page) * page;
    if start < end {
        let advice = memmap2::UncheckedAdvice::DontNeed;
        // SAFETY: these are whole pages within `unused`. After a failure they only stay in memory.
        let _ = unsafe { chunk.unchecked_advise_range(advice, start, end - start) };
    }
}

/// On other systems, free pages stay with the pool for later arrays.
#[cfg(not(target_os = "linux"))]
unsafe fn release_pages(_chunk: &MmapRaw, _freed: Range<usize>, _unused: Range<usize>) {}

#[cfg(test)]
mod tests {
    use super::*;

    /// A range that is filled with one byte.
    struct Taken {
        place: Place,
        bytes: usize,
        mark: u8,
    }

    fn take(pool: &mut Pool, bytes: usize, mark: u8) -> Taken {
        let (place, start) = pool.take(bytes).unwrap();
        assert_eq!(start.addr() % 64, 0);
        // SAFETY: the pool has just handed out these bytes.
        unsafe { start.write_bytes(mark, bytes) };
        Taken { place, bytes, mark }
    }

    fn contents(pool: &Pool, place: Place, bytes: usize) -> &[u8] {
        let chunk = &pool.chunks[place.chunk];
        // SAFETY: the whole chunk is mapped, and a test writes only while it has `&mut Pool`.
        let chunk = unsafe { std::slice::from_raw_parts(chunk.as_ptr(), chunk.len()) };
        &chunk[place.offset..][..bytes]
    }

    fn check_and_give_back(pool: &mut Pool, Taken { place, bytes, mark }: Taken) {
        assert!(contents(pool, place, bytes) == vec![mark; bytes], "{place:?} was overwritten");
        // SAFETY: it came from `take`, and is not used again.
        unsafe { pool.give_back(place, bytes) };
    }

    #[test]
    fn arrays_lie_side_by_side() {
        let (mut pool, bytes) = (Pool::new(), 136_320);
        let in_a_chunk = CHUNK_BYTES / bytes;
        for nth in 0..2 * in_a_chunk {
            let expected = Place { chunk: nth / in_a_chunk, offset: nth % in_a_chunk * bytes };
            assert_eq!(pool.take(bytes).unwrap().0, expected);
        }
    }

    #[test]
    fn under_churn_no_array_is_harmed_and_all_room_comes_back() {
        let (mut pool, mut random, mut held) = (Pool::new(), fastrand::Rng::with_seed(1), vec![]);
        let mut most_bytes = 0;
        for _ in 0..4_000 {
            let most_blocks = 1 << random.u32(0..15);
            held.push(take(&mut pool, 64 * random.usize(1..=most_blocks), random.u8(1..)));
            most_bytes = held.iter().map(|taken| taken.bytes).sum::<usize>().max(most_bytes);
            if held.len() > 700 {
                check_and_give_back(&mut pool, held.swap_remove(random.usize(..700)));
            }
        }
        let chunks = pool.chunks.len();
        assert!(chunks <= most_bytes.div_ceil(CHUNK_BYTES) + 1, "{chunks} for {most_bytes} bytes");

        held.into_iter().for_each(|taken| check_and_give_back(&mut pool, taken));
        assert_eq!(pool.free.values().collect::<Vec<_>>(), vec![&CHUNK_BYTES; chunks]);
        // A page that went back to the system reads as zeros.
        #[cfg(target_os = "linux")]
        for chunk in 0..chunks {
            assert!(
                contents(&pool, Place { chunk, offset: 0 }, CHUNK_BYTES) == vec![0; CHUNK_BYTES]
            );
        }
    }
}
