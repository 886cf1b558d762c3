//! Items from a stream of lines.
//!
//! A misread line is a false "absent" later. So every way of saving the same text gives the same
//! items, and input that could be read in two ways stops the reader.

use std::io;

use encoding_rs::UTF_8;

use crate::io::decode::{self, MALFORMED, Stream};
use crate::io::lines::{LineError, Lines};
use crate::limits::KEY_BYTES_MAX;

const PADDED: &str = "starts or ends with white space";

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("is not UTF-8: convert the input to UTF-8, or pass --raw to take lines as bytes")]
    NotUtf8,
    #[error("is not valid UTF-16, which the input starts as: save it again as UTF-8")]
    NotUtf16,
    #[error(
        "has a NUL byte, as binary data and UTF-16 without a byte-order mark do: convert the \
         input to UTF-8, or pass --raw to take lines as bytes"
    )]
    Nul,
    #[error("ends in Ctrl-Z, the DOS end-of-file mark: remove it, or pass --raw to keep it")]
    CtrlZ,
    #[error(
        "is longer than the {KEY_BYTES_MAX} bytes that an item may have: put one item on each \
         line, or hash long ones first"
    )]
    TooLong,
    #[error("cannot be read: {0}")]
    Read(io::Error),
}

/// As an iterator, it yields the items of each read as a batch, so that a slow writer gets prompt
/// answers. An error comes last, after all the items before it.
///
/// [`Self::read`] and [`Self::advance`] give the same items without copying them.
pub(crate) struct ItemLines {
    lines: Lines,
    raw: bool,
    skips_long: bool,
    /// `None` until enough has been read to tell.
    is_utf16: Option<bool>,
    has_more: bool,
    /// Lines that have been accepted, blank and skipped ones included.
    accepted: u64,
    /// The start of the next line has been dropped, because it is too long.
    is_in_long_line: bool,
    pub(super) long_lines: LongLines,
    /// The first line so far whose item may not be what was meant, and why.
    pub(super) first_oddity: Option<(u64, &'static str)>,
    end: Option<Result<(), String>>,
}

/// The lines that were skipped for their length.
#[derive(Clone, Copy, Default)]
pub(crate) struct LongLines {
    pub(crate) count: u64,
    /// The number of the first.
    pub(crate) first: Option<u64>,
}

impl ItemLines {
    /// With `raw`, only LF ends a line and every other byte belongs to the item.
    pub(crate) fn new(input: Stream, raw: bool) -> Self {
        Self {
            lines: if raw { Lines::raw(input) } else { Lines::new(input) },
            raw,
            skips_long: false,
            is_utf16: raw.then_some(false),
            has_more: true,
            accepted: 0,
            is_in_long_line: false,
            long_lines: LongLines::default(),
            first_oddity: None,
            end: None,
        }
    }

    /// Whether a line that is too long is skipped, whatever is in it, in place of stopping the reader.
    pub(super) fn skipping_long(self, skips_long: bool) -> Self {
        Self { skips_long, ..self }
    }

    /// Waits for input, and returns whether more may follow what has now arrived.
    pub(super) fn read(&mut self) -> Result<bool, String> {
        self.read_text().map(|()| self.has_more).map_err(|cause| self.explain(&cause))
    }

    /// Moves to the next item, and returns whether one has arrived. It never reads.
    #[inline]
    pub(super) fn advance(&mut self) -> Result<bool, String> {
        self.find_item().map_err(|cause| self.explain(&cause))
    }

    /// The current item.
    #[inline]
    pub(super) fn item(&self) -> &[u8] {
        self.lines.line()
    }

    /// The number of its line, from 1.
    pub(super) fn number(&self) -> u64 {
        self.accepted
    }

    #[cold]
    fn explain(&self, cause: &Cause) -> String {
        format!("line {} of standard input {cause}", self.accepted + 1)
    }

    fn read_text(&mut self) -> Result<(), Cause> {
        loop {
            match self.lines.read_more() {
                Ok(has_more) => self.has_more = has_more,
                Err(LineError::Read(error)) => return Err(Cause::Read(error)),
                // Only byte-order marks get this far, since they do not count towards an item.
                Err(LineError::TooLong { .. }) if self.skips_long => self.drop_long_start(),
                Err(LineError::TooLong { .. }) => return Err(Cause::TooLong),
            }
            if self.is_utf16.is_some() {
                return Ok(());
            }
            // This may be the first half of a byte-order mark.
            if self.has_more && matches!(self.lines.ahead(), [0xff | 0xfe]) {
                continue;
            }
            let utf16 = decode::marked(self.lines.ahead()).filter(|&encoding| encoding != UTF_8);
            self.is_utf16 = Some(utf16.is_some());
            let Some(encoding) = utf16 else { return Ok(()) };
            self.lines.decode_as(encoding).map_err(Cause::Read)?;
        }
    }

    #[inline]
    fn find_item(&mut self) -> Result<bool, Cause> {
        while self.lines.advance_if_arrived() || (!self.has_more && self.lines.advance_to_unended())
        {
            let is_item =
                if self.skips_long && (self.is_in_long_line || self.item().len() > KEY_BYTES_MAX) {
                    self.count_long_line();
                    self.is_in_long_line = false;
                    false
                } else {
                    self.check_line()?
                };
            self.accepted += 1;
            if is_item {
                return Ok(true);
            }
        }
        if !self.skips_long {
            self.check_bytes(self.lines.unended())?;
        } else if self.lines.unended().len() > KEY_BYTES_MAX {
            self.drop_long_start();
        }
        Ok(false)
    }

    /// Keeps memory bounded, however long the line is.
    fn drop_long_start(&mut self) {
        self.count_long_line();
        self.is_in_long_line = true;
        self.lines.discard_unended();
    }

    fn count_long_line(&mut self) {
        self.long_lines.count += u64::from(!self.is_in_long_line);
        self.long_lines.first.get_or_insert(self.accepted + 1);
    }

    /// Finds the first of the faults that show before a line has ended.
    fn check_bytes(&self, line: &[u8]) -> Result<(), Cause> {
        let is_fault =
            |&&byte: &&u8| byte == 0 || (byte == MALFORMED && self.is_utf16 == Some(true));
        match line.iter().take(KEY_BYTES_MAX + 1).find(is_fault).filter(|_| !self.raw) {
            Some(0) => Err(Cause::Nul),
            Some(_) => Err(Cause::NotUtf16),
            None if line.len() > KEY_BYTES_MAX => Err(Cause::TooLong),
            None => Ok(()),
        }
    }

    /// Returns whether the current line is an item, which a blank one is not.
    #[inline]
    fn check_line(&self) -> Result<bool, Cause> {
        let line = self.item();
        if (1..=KEY_BYTES_MAX).contains(&line.len()) && (self.raw || is_plain_text(line)) {
            return Ok(true);
        }
        self.check_bytes(line)?;
        let text = str::from_utf8(line).map_err(|_| Cause::NotUtf8)?;
        if text.ends_with('\x1a') {
            return Err(Cause::CtrlZ);
        }
        // A line of spaces looks blank to whoever wrote it.
        Ok(!text.trim_matches([' ', '\t']).is_empty())
    }

    /// Reads once, adds the items that have arrived, and returns whether there may be more.
    fn read_into(&mut self, items: &mut Vec<Vec<u8>>) -> Result<bool, String> {
        let has_more = self.read()?;
        while self.advance()? {
            let item = self.lines.line();
            let oddity = match str::from_utf8(item) {
                Ok(text) if !self.raw => oddity(text),
                _ => (item.trim_ascii().len() < item.len()).then_some(PADDED),
            };
            self.first_oddity = self.first_oddity.or(oddity.map(|oddity| (self.accepted, oddity)));
            items.push(item.to_vec());
        }
        Ok(has_more)
    }
}

impl Iterator for ItemLines {
    type Item = Result<Vec<Vec<u8>>, String>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut items = Vec::new();
        while self.end.is_none() && items.is_empty() {
            self.end = match self.read_into(&mut items) {
                Ok(has_more) => (!has_more).then_some(Ok(())),
                Err(problem) => Some(Err(problem)),
            };
        }
        if items.is_empty() { self.end.replace(Ok(()))?.err().map(Err) } else { Some(Ok(items)) }
    }
}

/// Whether a line is printable ASCII that starts with no space, and so needs no other check. The
/// compiler turns the test of each piece into vector compares.
#[inline]
fn is_plain_text(line: &[u8]) -> bool {
    let is_plain = |piece: &[u8]| piece.iter().fold(true, |all, &byte| all & (byte as i8 >= 0x20));
    let are_all_plain = match line.last_chunk::<16>() {
        Some(last) => is_plain(last) && line.as_chunks::<16>().0.iter().all(|it| is_plain(it)),
        None => is_plain(line),
    };
    are_all_plain && !line.starts_with(b" ")
}

/// What a spreadsheet or a terminal may have left on an item. It may also be part of a real id,
/// so it is kept.
fn oddity(item: &str) -> Option<&'static str> {
    if item.trim().len() < item.len() {
        Some(PADDED)
    } else if item.starts_with('"') || item.ends_with([',', ';']) {
        Some("has a quote or a separator, as CSV does")
    } else {
        item.contains('\x1b').then_some("has a terminal's escape code")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::lines::BOM;
    use crate::source::fuzz::in_small_reads;

    /// The items and the error, which must not depend on where the reads end.
    fn read(input: &[u8], raw: bool) -> (Vec<Vec<u8>>, String) {
        let [whole, cut @ ..] = [usize::MAX, 1, 2, 3, 5].map(|step| {
            let (mut items, mut error) = (Vec::new(), String::new());
            for batch in ItemLines::new(in_small_reads(input, step), raw) {
                assert_eq!(error, "");
                match batch {
                    Ok(batch) => items.extend(batch),
                    Err(bad) => error = bad,
                }
            }
            (items, error)
        });
        assert!(cut.iter().all(|outcome| *outcome == whole));
        whole
    }

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_items() {
        let items = ["007", " 1e3 ", "é\t😀", "\u{a0d}"];
        let expected = (items.map(|item| item.as_bytes().to_vec()).to_vec(), String::new());
        for newline in ["\n", "\r\n", "\r", "\n\n", "\n \t\n", "\r\r\n", "\n\u{feff}"] {
            for text in [items.join(newline), items.join(newline) + newline] {
                let marked = format!("\u{feff}{text}").into_bytes();
                let wide = [u16::to_le_bytes, u16::to_be_bytes].map(|order| utf16(&text, order));
                for input in [text.as_bytes(), &marked, &wide[0], &wide[1]] {
                    assert_eq!(read(input, false), expected, "{input:?}");
                }
            }
        }
    }

    #[test]
    fn an_ambiguous_line_stops_the_reader_after_the_items_before_it() {
        let long = [b"a\n\n".as_slice(), &[b'x'; KEY_BYTES_MAX + 1]].concat();
        let wide = |tail: &[u8]| [&utf16("a\r\n\r\n", u16::to_le_bytes), tail].concat();
        for (input, cause) in [
            (b"a\r\n\r\ncaf\xe9\r\nb".to_vec(), "is not UTF-8"),
            (b"a\r\rb\0c\n".to_vec(), "has a NUL"),
            (b"a\n\nb\x1a".to_vec(), "ends in Ctrl-Z"),
            (long, "is longer than"),
            (wide(b"b"), "is not valid UTF-16"),
            (wide(b"\x3d\xd8"), "is not valid UTF-16"),
            (wide(b"\x3d\xd8b\0\n\0"), "is not valid UTF-16"),
        ] {
            let (items, error) = read(&input, false);
            assert_eq!(items, [b"a"]);
            assert!(error.starts_with(&format!("line 3 of standard input {cause}")), "{error}");
        }
        assert!(read(b"\xff", false).1.contains("is not UTF-8"));
    }

    #[test]
    fn a_mark_does_not_count_towards_the_limit() {
        let longest = vec![b'x'; KEY_BYTES_MAX];
        assert_eq!(read(&[BOM, &longest, b"\r\n"].concat(), false).0, [longest]);
    }

    #[test]
    fn long_lines_are_skipped_whole_wherever_the_reads_end() {
        let (long, longest) = ("\0".repeat(KEY_BYTES_MAX + 1), "x".repeat(KEY_BYTES_MAX));
        let input = format!("a\r\n{long}\r\n{longest}\r{long}{long}tail\nb\n{long}");
        for step in [usize::MAX, 1, 3, 5_000, KEY_BYTES_MAX + 4] {
            let input = in_small_reads(input.as_bytes(), step);
            let mut lines = ItemLines::new(input, false).skipping_long(true);
            let items: Vec<_> = lines.by_ref().flat_map(Result::unwrap).collect();
            assert!(items == [b"a", longest.as_bytes(), b"b"], "{step}");
            assert_eq!((lines.long_lines.count, lines.long_lines.first), (3, Some(2)));
        }
    }

    #[test]
    fn a_fault_is_found_at_any_place_in_a_line() {
        for (place, fault) in (0..40).flat_map(|place| [(place, 0), (place, 0xe9)]) {
            let mut line = [b'x'; 40];
            line[place] = fault;
            assert_ne!(read(&line, false).1, "", "{place}");
        }
    }

    #[test]
    fn raw_lines_keep_every_byte() {
        assert_eq!(read(b"\xff\xfe\0\r\n\n\xef\xbb\xbf", true).0, [b"\xff\xfe\0\r", BOM]);
    }

    #[test]
    fn an_endless_line_is_refused_without_reading_it_all() {
        assert!(ItemLines::new(Box::new(io::repeat(b'x')), true).next().unwrap().is_err());
    }
}
