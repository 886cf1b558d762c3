//! What no filter can beat: reading one random cache line per key, with nothing else to do.

use branches::prefetch_read_data;
use memmap2::MmapMut;

const LINE_BYTES: usize = 64;
/// A lead of 32 gives nearly the same time, and one of 16 a longer.
const LEAD_LINES: usize = 64;
/// As the filter does, since more lines can be on their way there than to L1.
const INTO_L2: i32 = 1;
/// In memory that fits the L2 cache, prefetches only add work.
const PREFETCHED_BYTES_MIN: usize = 512 << 10;

/// Memory like a large filter's: on huge pages where the system allows, and all of it resident.
pub(crate) fn memory(bytes: u64) -> MmapMut {
    let mut memory = MmapMut::map_anon(bytes as usize).unwrap();
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    memory.fill(1);
    memory
}

/// Reads one line for each random number.
pub(crate) fn read_lines(memory: &[u8], random: &[u64]) -> usize {
    let (lines, _) = memory.as_chunks::<LINE_BYTES>();
    let index = |random: u64| ((u128::from(random) * lines.len() as u128) >> 64) as usize;
    let read = |&random: &u64| usize::from(lines[index(random)][0]);
    let is_large = memory.len() >= PREFETCHED_BYTES_MIN;
    let ahead = random.get(LEAD_LINES..).filter(|_| is_large).unwrap_or_default();
    let mut sum = 0;
    for (random, &ahead) in random.iter().zip(ahead) {
        prefetch_read_data::<_, INTO_L2>(&lines[index(ahead)]);
        sum += read(random);
    }
    sum + random[ahead.len()..].iter().map(read).sum::<usize>()
}
