//! Finding the delimiters and quotes in a line.
//!
//! They come every few bytes, where a call to memchr for each costs more than it saves. This
//! tests eight bytes at a time instead. With memchr, `import` takes 27% more CPU for a quoted CSV
//! file of three columns (on Zen 3).

const ONES: u64 = u64::from_ne_bytes([1; 8]);
const LOW_BITS: u64 = ONES * 0x7f;

/// The positions of two bytes in a line, in order.
pub(super) struct Positions<'a> {
    line: &'a [u8],
    /// Each byte, eight times over.
    needles: [u64; 2],
    /// Where in the line the word that was searched last ends.
    word_end: usize,
    /// The top bit of each byte that matched and has not been yielded.
    found: u64,
}

impl<'a> Positions<'a> {
    #[inline]
    pub(super) fn new(line: &'a [u8], needles: [u8; 2]) -> Self {
        Self { line, needles: needles.map(|byte| ONES * u64::from(byte)), word_end: 0, found: 0 }
    }

    #[inline]
    fn search(&self, word: u64) -> u64 {
        // A byte's top bit ends up clear only if the byte was zero. No carry leaves a byte.
        let nonzero = |word: u64| ((word & LOW_BITS) + LOW_BITS) | word | LOW_BITS;
        !(nonzero(word ^ self.needles[0]) & nonzero(word ^ self.needles[1]))
    }
}

impl Iterator for Positions<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while self.found == 0 {
            let rest = self.line.get(self.word_end..).filter(|rest| !rest.is_empty())?;
            self.found = match (rest.first_chunk(), self.line.last_chunk()) {
                (Some(&word), _) => self.search(u64::from_le_bytes(word)),
                // The line's last word, less the bytes that have been searched.
                (None, Some(&last)) => {
                    self.search(u64::from_le_bytes(last)) >> (8 * (8 - rest.len()))
                }
                (None, None) => {
                    let word = rest.iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56);
                    self.search(word) >> (8 * (8 - rest.len()))
                }
            };
            self.word_end += 8;
        }
        let position = self.word_end - 8 + self.found.trailing_zeros() as usize / 8;
        self.found &= self.found - 1;
        Some(position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_memchr_finds() {
        let mut random = fastrand::Rng::with_seed(4);
        let bytes = [0, 1, b'"', b'#', b',', b'-', 0x7f, 0x80, b',' | 0x80, 0xff];
        for length in (0..40).cycle().take(20_000) {
            let line: Vec<_> = (0..length).filter_map(|_| random.choice(bytes)).collect();
            let needle = random.choice(bytes).unwrap();
            let found = Positions::new(&line, [needle, b'"']);
            assert!(found.eq(memchr::memchr2_iter(needle, b'"', &line)), "{needle} in {line:?}");
        }
    }
}
