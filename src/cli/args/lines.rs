//! Items from a stream of lines.
//!
//! A misread line is a false "absent" later. So every way of saving the same text gives the same
//! items, and input that could be read in two ways stops the reader.

use std::io::{self, Read};

use crate::limits::KEY_BYTES_MAX;

/// The most that is read at once, which with the limit on a line bounds the memory.
const CHUNK_BYTES: usize = 128 << 10;
const UTF8_BOM: &[u8] = "\u{feff}".as_bytes();
const PADDED: &str = "starts or ends with white space";

#[derive(Debug, thiserror::Error)]
#[error("line {line} of standard input {cause}")]
pub(crate) struct BadLine {
    line: u64,
    cause: Cause,
}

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

#[derive(Clone, Copy)]
enum Encoding {
    /// Too little has been read to tell.
    Unknown,
    /// UTF-8, or raw bytes.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

/// Yields the items of each read as a batch, so that a slow writer gets prompt answers.
/// An error comes last, after all the items before it.
pub(crate) struct Lines<R> {
    input: R,
    encoding: Encoding,
    /// Bytes that are read but not yet a whole character.
    undecoded: Vec<u8>,
    splitter: Splitter,
    end: Option<Result<(), BadLine>>,
}

impl<R: Read> Lines<R> {
    /// With `raw`, only LF ends a line and every other byte belongs to the item.
    pub(crate) fn new(input: R, raw: bool) -> Self {
        let encoding = if raw { Encoding::Bytes } else { Encoding::Unknown };
        let splitter = Splitter { raw, ..Splitter::default() };
        Self { input, encoding, undecoded: Vec::new(), splitter, end: None }
    }

    /// The first line so far whose item may not be what was meant, and why.
    pub(crate) fn first_oddity(&self) -> Option<(u64, &'static str)> {
        self.splitter.first_oddity
    }

    /// Reads once, and returns whether there may be more.
    fn read(&mut self) -> Result<bool, Cause> {
        let mut bytes = std::mem::take(&mut self.undecoded);
        let kept = bytes.len();
        bytes.resize(kept + CHUNK_BYTES, 0);
        let count = loop {
            match self.input.read(&mut bytes[kept..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result.map_err(Cause::Read)?,
            }
        };
        bytes.truncate(kept + count);
        let more = count > 0;

        let used = self.decode(&bytes, more)?;
        bytes.drain(..used);
        self.undecoded = bytes;
        if !more {
            if !self.undecoded.is_empty() {
                return Err(Cause::NotUtf16);
            }
            self.splitter.end_line()?;
        }
        Ok(more)
    }

    /// Passes whole characters on, and returns how many bytes they took.
    fn decode(&mut self, bytes: &[u8], more: bool) -> Result<usize, Cause> {
        if let Encoding::Unknown = self.encoding {
            self.encoding = match bytes {
                [0xff | 0xfe] if more => return Ok(0),
                [0xff, 0xfe, ..] => Encoding::Utf16(u16::from_le_bytes),
                [0xfe, 0xff, ..] => Encoding::Utf16(u16::from_be_bytes),
                _ => Encoding::Bytes,
            };
        }
        let Encoding::Utf16(unit) = self.encoding else {
            return self.splitter.push(bytes).map(|()| bytes.len());
        };
        let (pairs, _) = bytes.as_chunks();
        let mut used = 0;
        for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
            match character {
                Ok(character) => {
                    self.splitter.push(character.encode_utf8(&mut [0; 4]).as_bytes())?;
                    used += 2 * character.len_utf16();
                }
                // The other half of the surrogate pair may come with the next read.
                Err(_) if used + 2 == 2 * pairs.len() => break,
                Err(_) => return Err(Cause::NotUtf16),
            }
        }
        Ok(used)
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<Vec<Vec<u8>>, BadLine>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.end.is_none() && self.splitter.items.is_empty() {
            self.end = match self.read() {
                Ok(more) => (!more).then_some(Ok(())),
                Err(cause) => Some(Err(BadLine { line: self.splitter.lines + 1, cause })),
            };
        }
        if self.splitter.items.is_empty() {
            self.end.replace(Ok(()))?.err().map(Err)
        } else {
            Some(Ok(std::mem::take(&mut self.splitter.items)))
        }
    }
}

/// Cuts UTF-8 or raw bytes into items.
#[derive(Default)]
struct Splitter {
    raw: bool,
    line: Vec<u8>,
    /// Lines that have ended, blank ones included.
    lines: u64,
    /// A CR ends its line at once, so an LF that follows must not end another.
    after_cr: bool,
    first_oddity: Option<(u64, &'static str)>,
    items: Vec<Vec<u8>>,
}

impl Splitter {
    fn push(&mut self, bytes: &[u8]) -> Result<(), Cause> {
        let text = !self.raw;
        for &byte in bytes {
            let after_cr = std::mem::replace(&mut self.after_cr, text && byte == b'\r');
            match byte {
                b'\n' if after_cr => {}
                b'\n' => self.end_line()?,
                b'\r' if text => self.end_line()?,
                0 if text => return Err(Cause::Nul),
                _ if self.line.len() == KEY_BYTES_MAX => return Err(Cause::TooLong),
                _ => self.line.push(byte),
            }
            // On any line, since `cat` leaves the marks of the files that it joins.
            if text && self.line == UTF8_BOM {
                self.line.clear();
            }
        }
        Ok(())
    }

    fn end_line(&mut self) -> Result<(), Cause> {
        let oddity = if self.raw {
            (self.line.trim_ascii().len() < self.line.len()).then_some(PADDED)
        } else {
            let text = str::from_utf8(&self.line).map_err(|_| Cause::NotUtf8)?;
            if text.ends_with('\x1a') {
                return Err(Cause::CtrlZ);
            }
            // It looks blank to whoever wrote it.
            if text.trim_matches([' ', '\t']).is_empty() {
                self.line.clear();
                None
            } else {
                oddity(text)
            }
        };
        self.lines += 1;
        self.first_oddity = self.first_oddity.or(oddity.map(|oddity| (self.lines, oddity)));
        if !self.line.is_empty() {
            self.items.push(self.line.clone());
            self.line.clear();
        }
        Ok(())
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

    /// Gives at most so many bytes per read.
    struct Trickle<'a>(&'a [u8], usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let most = buffer.len().min(self.1);
            self.0.read(&mut buffer[..most])
        }
    }

    /// The items and the error, which must not depend on where the reads end.
    fn read(input: &[u8], raw: bool) -> (Vec<Vec<u8>>, String) {
        let [whole, cut @ ..] = [usize::MAX, 1, 2, 3, 5].map(|step| {
            let (mut items, mut error) = (Vec::new(), String::new());
            for batch in Lines::new(Trickle(input, step), raw) {
                assert_eq!(error, "");
                match batch {
                    Ok(batch) => items.extend(batch),
                    Err(bad) => error = bad.to_string(),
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
        assert_eq!(read(&[UTF8_BOM, &longest, b"\r\n"].concat(), false).0, [longest]);
    }

    #[test]
    fn raw_lines_keep_every_byte() {
        assert_eq!(read(b"\xff\xfe\0\r\n\n\xef\xbb\xbf", true).0, [b"\xff\xfe\0\r", UTF8_BOM]);
    }

    #[test]
    fn an_endless_line_is_refused_without_reading_it_all() {
        assert!(Lines::new(io::repeat(b'x'), true).next().unwrap().is_err());
    }
}
