//! Choosing the encoding of a file or an event.
//!
//! A byte that is not UTF-8 matters only if it turns up in an id, where it makes a bad row. So a
//! Windows-1252 file with ASCII ids needs no option, and no id's encoding is ever guessed.

use std::io::{self, BufReader, Read};

use encoding_rs::{Encoding, UTF_8};

use crate::io::decode::{self, Stream};
use crate::source::error::{Error, Reason};

const CHUNK_BYTES: usize = 32 << 10;

/// A byte-order mark overrules the option, so that one folder may hold files of both kinds.
pub(super) fn detect(start: &[u8], given: Option<&'static Encoding>) -> &'static Encoding {
    decode::marked(start).or(given).or_else(|| decode::unmarked_utf16(start)).unwrap_or(UTF_8)
}

/// `size`, if it is known, keeps the buffers small for a short input.
pub(super) fn to_utf8(
    mut input: Stream,
    encoding: &'static Encoding,
    size: Option<usize>,
) -> io::Result<Stream> {
    let chunk_bytes = size.unwrap_or(CHUNK_BYTES).min(CHUNK_BYTES);
    if encoding != UTF_8 && encoding.is_ascii_compatible() {
        // The decoder reads the first three bytes by themselves, and the check needs more at once.
        let checked = RefuseUtf8 {
            input,
            given: encoding,
            unjudged: Vec::new(),
            non_ascii: 0,
            is_settled: false,
        };
        input = Box::new(BufReader::with_capacity(chunk_bytes, checked));
    }
    decode::to_utf8(input, encoding, chunk_bytes)
}

/// Fails if input that was said to be in an older encoding is really UTF-8. It would mostly decode
/// without an error, and silently give other ids. Real text in such an encoding is hardly ever
/// valid UTF-8.
struct RefuseUtf8 {
    input: Stream,
    given: &'static Encoding,
    /// The start of a character that the last read cut in two.
    unjudged: Vec<u8>,
    /// The bytes so far that are valid UTF-8 but not ASCII.
    non_ascii: usize,
    /// Whether some bytes have proved that the input is not UTF-8.
    is_settled: bool,
}

impl Read for RefuseUtf8 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        if !self.is_settled {
            self.unjudged.extend_from_slice(&buffer[..count]);
            let valid = match str::from_utf8(&self.unjudged) {
                Ok(text) => text.len(),
                Err(error) => {
                    self.is_settled = error.error_len().is_some();
                    error.valid_up_to()
                }
            };
            self.non_ascii += self.unjudged.drain(..valid).filter(|byte| !byte.is_ascii()).count();
            // A few Chinese or Japanese characters can be valid UTF-8 by chance.
            if !self.is_settled
                && self.non_ascii >= if self.given.is_single_byte() { 1 } else { 12 }
            {
                return Err(Error::from(Reason::ReallyUtf8(self.given.name())).into());
            }
        }
        Ok(count)
    }
}
