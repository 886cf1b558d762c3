//! The backslash escapes of Postgres, ClickHouse, Redshift and Hive.

use memchr::memchr;

use crate::source::error::{Error, Reason};

/// A field that is only this is null.
pub(super) const NULL: &[u8] = b"\\N";

/// What the byte after a backslash stands for. None of those programs writes other letters or
/// digits there, so a file that has one is not escaped, and dropping its backslash would misread it.
pub(super) fn unescape(byte: u8) -> Option<u8> {
    match byte {
        b't' => Some(b'\t'),
        b'n' => Some(b'\n'),
        b'r' => Some(b'\r'),
        b'b' => Some(0x08),
        b'v' => Some(0x0b),
        b'f' => Some(0x0c),
        b'0' => Some(0),
        _ if byte.is_ascii_alphanumeric() || !byte.is_ascii() => None,
        _ => Some(byte),
    }
}

/// Undoes the escapes of whole lines, if the file has any.
pub(super) struct Unescaper {
    is_escaped: bool,
    text: Vec<u8>,
}

impl Unescaper {
    pub(super) fn new(is_escaped: bool) -> Self {
        Self { is_escaped, text: Vec::new() }
    }

    #[inline]
    pub(super) fn line<'a>(&'a mut self, line: &'a [u8]) -> Result<&'a [u8], Error> {
        if !self.is_escaped {
            return Ok(line);
        }
        self.text.clear();
        let mut rest = if line == NULL { &[] } else { line };
        while let Some(at) = memchr(b'\\', rest) {
            let byte = rest.get(at + 1).and_then(|&byte| unescape(byte));
            self.text.extend(&rest[..at]);
            self.text.push(byte.ok_or_else(|| Reason::UnknownEscape.found(line))?);
            rest = &rest[at + 2..];
        }
        self.text.extend(rest);
        Ok(&self.text)
    }
}
