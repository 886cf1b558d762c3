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

/// Yields the items of each read as a batch, so that a slow writer gets prompt answers.
/// An error comes last, after all the items before it.
pub(crate) struct ItemLines {
    lines: Lines,
    raw: bool,
    /// `None` until enough has been read to tell.
    is_utf16: Option<bool>,
    /// Lines that have been accepted, blank ones included.
    accepted: u64,
    /// The first line so far whose item may not be what was meant, and why.
    pub(super) first_oddity: Option<(u64, &'static str)>,
    end: Option<Result<(), String>>,
}

impl ItemLines {
    /// With `raw`, only LF ends a line and every other byte belongs to the item.
    pub(crate) fn new(input: Stream, raw: bool) -> Self {
        let lines = if raw { Lines::raw(input) } else { Lines::new(input) };
        let is_utf16 = raw.then_some(false);
        Self { lines, raw, is_utf16, accepted: 0, first_oddity: None, end: None }
    }

    /// Reads once, adds the items that have arrived, and returns whether there may be more.
    fn read(&mut self, items: &mut Vec<Vec<u8>>) -> Result<bool, Cause> {
        let has_more = self.lines.read_more().map_err(|error| match error {
            LineError::Read(error) => Cause::Read(error),
            LineError::TooLong { .. } => Cause::TooLong,
        })?;
        if self.is_utf16.is_none() {
            // This may be the first half of a byte-order mark.
            if has_more && matches!(self.lines.ahead(), [0xff | 0xfe]) {
                return Ok(true);
            }
            let utf16 = decode::marked(self.lines.ahead()).filter(|&encoding| encoding != UTF_8);
            self.is_utf16 = Some(utf16.is_some());
            if let Some(encoding) = utf16 {
                self.lines.decode_as(encoding).map_err(Cause::Read)?;
                return Ok(true);
            }
        }
        while self.lines.advance_if_arrived() || (!has_more && self.lines.advance_to_unended()) {
            self.accept_line(items)?;
        }
        self.check_bytes(self.lines.unended())?;
        Ok(has_more)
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

    fn accept_line(&mut self, items: &mut Vec<Vec<u8>>) -> Result<(), Cause> {
        let line = self.lines.line();
        self.check_bytes(line)?;
        let (is_blank, oddity) = if self.raw {
            (line.is_empty(), (line.trim_ascii().len() < line.len()).then_some(PADDED))
        } else {
            let text = str::from_utf8(line).map_err(|_| Cause::NotUtf8)?;
            if text.ends_with('\x1a') {
                return Err(Cause::CtrlZ);
            }
            // A line of spaces looks blank to whoever wrote it.
            (text.trim_matches([' ', '\t']).is_empty(), oddity(text))
        };
        self.accepted += 1;
        if !is_blank {
            self.first_oddity = self.first_oddity.or(oddity.map(|oddity| (self.accepted, oddity)));
            items.push(line.to_vec());
        }
        Ok(())
    }
}

impl Iterator for ItemLines {
    type Item = Result<Vec<Vec<u8>>, String>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut items = Vec::new();
        while self.end.is_none() && items.is_empty() {
            self.end = match self.read(&mut items) {
                Ok(has_more) => (!has_more).then_some(Ok(())),
                Err(cause) => {
                    Some(Err(format!("line {} of standard input {cause}", self.accepted + 1)))
                }
            };
        }
        if items.is_empty() { self.end.replace(Ok(()))?.err().map(Err) } else { Some(Ok(items)) }
    }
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
    fn raw_lines_keep_every_byte() {
        assert_eq!(read(b"\xff\xfe\0\r\n\n\xef\xbb\xbf", true).0, [b"\xff\xfe\0\r", BOM]);
    }

    #[test]
    fn an_endless_line_is_refused_without_reading_it_all() {
        assert!(ItemLines::new(Box::new(io::repeat(b'x')), true).next().unwrap().is_err());
    }
}
