//! Turning bytes into UTF-8. Nothing else in the crate decodes text.
//!
//! `encoding_rs_io` does the decoding. It writes U+FFFD for malformed input, which would turn a
//! damaged id into another valid one. So each U+FFFD that was not in the input becomes the byte
//! [`MALFORMED`], and the id is refused like any other that is not UTF-8.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use encoding_rs::{Encoding, GB18030, GBK, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::memmem;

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
pub(crate) fn to_string_lossy(bytes: &[u8], encoding: &'static Encoding) -> io::Result<String> {
    let mut text = Vec::new();
    to_utf8(Box::new(Cursor::new(bytes.to_vec())), encoding, bytes.len())?
        .read_to_end(&mut text)?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// Decodes `input` as it arrives, reading up to `chunk_bytes` at once. Byte-order marks are kept.
/// UTF-8 is passed through as it is, neither copied nor checked.
pub(crate) fn to_utf8(
    input: Stream,
    encoding: &'static Encoding,
    chunk_bytes: usize,
) -> io::Result<Stream> {
    if encoding == UTF_8 {
        return Ok(input);
    }
    let chunk_bytes = chunk_bytes.max(BUFFER_BYTES_MIN);
    let input = Some(BufReader::with_capacity(chunk_bytes, input));
    let is_genuine = Arc::new(AtomicBool::new(false));
    let input =
        FindGenuine { input, encoding, recent: 0, offset: 0, is_genuine: Arc::clone(&is_genuine) };
    // The library reads three bytes ahead and drops a mark of UTF-16. One of our own in front keeps
    // it from doing either to the input's first character.
    let mark: &[u8] = match encoding {
        _ if encoding == UTF_16LE => b"\xff\xfe",
        _ if encoding == UTF_16BE => b"\xfe\xff",
        _ => b"",
    };
    let text = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding))
        .build_with_buffer(mark.chain(input), vec![0; chunk_bytes])?;
    let (decoded, marked) = (vec![0; chunk_bytes], VecDeque::new());
    Ok(Box::new(MarkMalformed { text, is_genuine, decoded, marked }))
}

/// The library's input. It hands over the last byte of each genuine U+FFFD in a read of its own.
/// The library reads again only once it has decoded all that it has, so that U+FFFD is the last
/// character of its next output.
struct FindGenuine {
    /// `None` once it has ended. The library reads once more, and a terminal would wait.
    input: Option<BufReader<Stream>>,
    encoding: &'static Encoding,
    /// The last four bytes that were handed over, and the count of all.
    recent: u32,
    offset: u64,
    /// Whether the last read was such a byte. Only one thread uses it at a time: `Relaxed`.
    is_genuine: Arc<AtomicBool>,
}

impl Read for FindGenuine {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(input) = &mut self.input else { return Ok(0) };
        let (mut count, mut is_genuine) = (0, false);
        for (&byte, slot) in input.fill_buf()?.iter().zip(buffer) {
            let recent = self.recent << 8 | u32::from(byte);
            // No other encoding can write U+FFFD.
            let ends_genuine = match recent.to_be_bytes() {
                [.., 0xfd, 0xff] => self.encoding == UTF_16LE && self.offset % 2 == 1,
                [.., 0xff, 0xfd] => self.encoding == UTF_16BE && self.offset % 2 == 1,
                [0x84, 0x31, 0xa4, 0x37] => self.encoding == GB18030 || self.encoding == GBK,
                _ => false,
            };
            if is_genuine || (ends_genuine && count > 0) {
                break;
            }
            (*slot, self.recent, is_genuine) = (byte, recent, ends_genuine);
            self.offset += 1;
            count += 1;
        }
        input.consume(count);
        self.is_genuine.store(is_genuine, Relaxed);
        if count == 0 {
            self.input = None;
        }
        Ok(count)
    }
}

/// The library's output, with [`MALFORMED`] for each U+FFFD that is not genuine.
struct MarkMalformed<R> {
    text: R,
    is_genuine: Arc<AtomicBool>,
    /// The library never writes to the caller's buffer, which may be too small for a character.
    decoded: Vec<u8>,
    marked: VecDeque<u8>,
}

impl<R: Read> Read for MarkMalformed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.marked.is_empty() {
            let count = self.text.read(&mut self.decoded)?;
            let (text, mut from) = (&self.decoded[..count], 0);
            for at in memmem::find_iter(text, REPLACEMENT) {
                let end = at + REPLACEMENT.len();
                if end < count || !self.is_genuine.load(Relaxed) {
                    self.marked.extend(&text[from..at]);
                    self.marked.push_back(MALFORMED);
                    from = end;
                }
            }
            self.marked.extend(&text[from..]);
        }
        self.marked.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_genuine_replacement_character_is_kept_and_malformed_input_is_marked() {
        // In the text, `?` is a genuine U+FFFD and `!` is malformed input.
        for (encoding, input, text) in [
            (UTF_16LE, &b"\xfd\xffa\0\x3d\xd8\xfd\xff\0\xdc\xfd\xffb"[..], "?a!?!?!"),
            (UTF_16BE, b"\xfe\xff\xff\xfd\0\xff\xfd\0\xd8\x3d", "\u{feff}?ÿ\u{fd00}!"),
            (GBK, b"\x84\x31\xa4\x37\xff\x81\x84\x31\xa4\x37", "?!亜1!"),
        ] {
            let text = text.replace('?', "\u{fffd}");
            let expected = text.bytes().map(|it| if it == b'!' { MALFORMED } else { it });
            for cut in 0..input.len() {
                let pieces = Box::new(input[..cut].chain(&input[cut..]));
                let mut decoded = Vec::new();
                to_utf8(pieces, encoding, 0).unwrap().read_to_end(&mut decoded).unwrap();
                assert!(expected.clone().eq(decoded), "{text} cut at {cut}");
            }
        }
    }
}
