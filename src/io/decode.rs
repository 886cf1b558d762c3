//! Turning bytes into UTF-8. Nothing else in the crate decodes text.
//!
//! `encoding_rs_io` writes U+FFFD for malformed input, which would turn a damaged id into another
//! valid one. So each U+FFFD in its output is overwritten with bytes that are not UTF-8, and an id
//! that has them is refused.

use std::io::{self, BufReader, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

pub(crate) type Stream = Box<dyn Read + Send>;

/// Stands for input that is not valid in its encoding. It is never valid UTF-8.
pub(crate) const MALFORMED: u8 = 0xff;
const REPLACEMENT: &[u8] = "\u{fffd}".as_bytes();
/// The smallest buffer given to the library, which would split a character to fill a tiny one.
const BUFFER_BYTES_MIN: usize = 64;

/// The encoding that a byte-order mark names.
pub(crate) fn marked(start: &[u8]) -> Option<&'static Encoding> {
    Encoding::for_bom(start).map(|(encoding, _)| encoding)
}

/// A guess for logs. They are mostly ASCII, so in UTF-16 every other byte is zero.
pub(crate) fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = start.as_chunks::<2>();
    let is_text = |byte: u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    [(UTF_16LE, 0), (UTF_16BE, 1)].into_iter().find_map(|(encoding, low)| {
        let ascii = units.iter().filter(|unit| is_text(unit[low]) && unit[1 - low] == 0).count();
        (2 * ascii > units.len() && !units.contains(&[0, 0])).then_some(encoding)
    })
}

/// A guess for settings and column names. It is never made for an id.
pub(crate) fn utf8_or_windows_1252(bytes: &[u8]) -> &'static Encoding {
    if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 }
}

/// Decodes text that holds no ids, so malformed input may become U+FFFD.
pub(crate) fn to_string_lossy(bytes: &[u8], encoding: &'static Encoding) -> String {
    encoding.decode_without_bom_handling(bytes).0.into_owned()
}

/// Decodes `input` as it arrives, reading up to `chunk_bytes` at once. UTF-8 is passed through as
/// it is, neither copied nor checked.
pub(crate) fn to_utf8(
    input: Stream,
    encoding: &'static Encoding,
    chunk_bytes: usize,
) -> io::Result<Stream> {
    if encoding == UTF_8 {
        return Ok(input);
    }
    let chunk_bytes = chunk_bytes.max(BUFFER_BYTES_MIN);
    // The library reads again after the end, where a terminal would wait. A chain stays ended.
    let input = input.chain(io::empty());
    let text = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding))
        .build_with_buffer(input, vec![0; chunk_bytes])?;
    Ok(Box::new(BufReader::with_capacity(chunk_bytes, MarkMalformed(text))))
}

/// Overwrites each U+FFFD with [`MALFORMED`] bytes. Each read must give whole characters.
struct MarkMalformed<R>(R);

impl<R: Read> Read for MarkMalformed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        let mut rest = &mut buffer[..count];
        while let Some(start) = memchr::memmem::find(rest, REPLACEMENT) {
            rest = &mut rest[start..];
            rest[..REPLACEMENT.len()].fill(MALFORMED);
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::GBK;

    use super::*;

    struct EndsOnce(bool);

    impl Read for EndsOnce {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            assert!(!std::mem::replace(&mut self.0, true), "it was read after its end");
            Ok(0)
        }
    }

    #[test]
    fn malformed_input_is_marked_wherever_the_reads_end() {
        // In the text, `!` stands for a marked byte.
        for (encoding, input, text) in [
            (UTF_16LE, &b"a\0\x3d\xd8b\0\0\xdc\xfd\xffc"[..], "a!!!b!!!!!!!!!"),
            (UTF_16BE, b"\xfe\xff\0\xff\xfd\0\xd8\x3d", "ÿ\u{fd00}!!!"),
            (GBK, b"\xff\x81\x84a", "!!!亜a"),
        ] {
            let expected = text.bytes().map(|it| if it == b'!' { MALFORMED } else { it });
            for cut in 0..input.len() {
                let pieces = Box::new(input[..cut].chain(&input[cut..]).chain(EndsOnce(false)));
                let mut decoded = to_utf8(pieces, encoding, 0).unwrap();
                let mut byte = [0];
                let next = || (decoded.read(&mut byte).unwrap() == 1).then_some(byte[0]);
                assert!(expected.clone().eq(std::iter::from_fn(next)), "{text} cut at {cut}");
            }
        }
    }
}
