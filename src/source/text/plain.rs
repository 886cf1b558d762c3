//! A fast path for runs of rows without quotes. One pass finds where the rows and their fields end,
//! and which fields have only plain bytes. It stops at any row that needs the general reader.
//! Without it, `import` takes 60% more CPU for a plain CSV file of three columns (on Zen 3).

use crate::source::ids::is_plain;

/// Each field has one bit in a `u64`.
pub(super) const FIELDS_MAX: usize = 64;

/// A line, cut at a delimiter of one byte.
pub(super) struct Row<'a> {
    text: &'a [u8],
    /// Where each field starts, and one place past the end of the last.
    starts: &'a [usize],
    /// A bit for each field that has a byte that is not plain.
    mixed: u64,
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub(super) fn field(&self, index: usize) -> &'a [u8] {
        &self.text[self.starts[index]..self.starts[index + 1] - 1]
    }

    /// Whether any of the first `width` fields has a backslash.
    pub(super) fn has_backslash(&self, width: usize) -> bool {
        self.mixed != 0 && self.text[self.starts[0]..self.starts[width] - 1].contains(&b'\\')
    }

    /// Whether every byte of the field [`is_plain`].
    #[inline(always)]
    pub(super) fn is_plain(&self, index: usize) -> bool {
        self.mixed >> index & 1 == 0
    }
}

/// Offers the leading lines of `text` that have `width` fields, until `take` declines one.
/// Returns the bytes of those that it took. The delimiter must not be plain.
#[inline(always)]
pub(super) fn take_rows<E>(
    text: &[u8],
    delimiter: u8,
    width: usize,
    mut take: impl FnMut(Row<'_>) -> Result<bool, E>,
) -> Result<usize, E> {
    let (mut starts, mut fields, mut mixed) = ([0; FIELDS_MAX + 1], 0, 0_u64);
    for (chunk, offset) in text.as_chunks().0.iter().zip((0..).step_by(64)) {
        let mut marks = mark_others(chunk);
        while marks != 0 {
            let at = offset + marks.trailing_zeros() as usize;
            marks &= marks - 1;
            let next_line = match text[at] {
                byte if byte == delimiter && fields + 1 < width => {
                    fields += 1;
                    starts[fields] = at + 1;
                    continue;
                }
                // The second half of a CRLF.
                b'\n' if at < starts[0] => continue,
                b'\n' => at + 1,
                b'\r' if text.get(at + 1) == Some(&b'\n') => at + 2,
                byte if byte == delimiter || byte == b'"' || byte == b'\r' => return Ok(starts[0]),
                // It may be a byte-order mark.
                0xef if at == starts[0] => return Ok(starts[0]),
                _ => {
                    mixed |= 1 << fields;
                    continue;
                }
            };
            starts[fields + 1] = at + 1;
            if fields + 1 < width || !take(Row { text, starts: &starts, mixed })? {
                return Ok(starts[0]);
            }
            (starts[0], fields, mixed) = (next_line, 0, 0);
        }
    }
    Ok(starts[0])
}

/// A bit for each byte that is not plain. The compiler turns the first step into vector compares.
#[inline(always)]
fn mark_others(chunk: &[u8; 64]) -> u64 {
    let mut flags = [0; 64];
    for (flag, &byte) in flags.iter_mut().zip(chunk) {
        *flag = u8::from(!is_plain(byte));
    }
    // The product gathers the low bits of eight bytes in its highest.
    let gather =
        |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags
        .as_chunks()
        .0
        .iter()
        .enumerate()
        .fold(0, |marks, (nth, flags)| marks | gather(flags) << (8 * nth))
}
