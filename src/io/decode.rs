//! From a file's encoding to UTF-8.
//!
//! A byte that is not UTF-8 matters only if it turns up in an id, where
//! it makes a bad row. So a Windows-1252 file with ASCII ids needs no option, and no id's
//! encoding is ever guessed.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::source::bytes::Stream;
use crate::source::error::{Error, Reason};

const CHUNK_BYTES: usize = 32 << 10;
/// Stands for input that is not valid in its encoding. It is never valid UTF-8.
const MALFORMED: u8 = 0xff;

/// A byte-order mark overrules the option, so that one folder may hold files of both kinds.
pub(crate) fn detect(start: &[u8], given: Option<&'static Encoding>) -> &'static Encoding {
    let marked = Encoding::for_bom(start).map(|(encoding, _)| encoding);
    marked.or(given).or_else(|| unmarked_utf16(start)).unwrap_or(UTF_8)
}

/// Mostly ASCII, as logs are, it has a zero in every other byte.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = start.as_chunks::<2>();
    let is_text = |byte: u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    [(UTF_16LE, 0), (UTF_16BE, 1)].into_iter().find_map(|(encoding, low)| {
        let ascii = units.iter().filter(|unit| is_text(unit[low]) && unit[1 - low] == 0).count();
        (2 * ascii > units.len() && !units.contains(&[0, 0])).then_some(encoding)
    })
}

pub(crate) fn to_utf8(stream: Stream, encoding: &'static Encoding) -> Stream {
    if encoding == UTF_8 {
        return stream;
    }
    Box::new(Decoded {
        input: BufReader::with_capacity(CHUNK_BYTES, stream),
        decoder: Some(encoding.new_decoder_without_bom_handling()),
        output: Cursor::default(),
        seen_non_ascii: false,
    })
}

struct Decoded {
    input: BufReader<Stream>,
    /// `None` after the end, when a decoder must not be used.
    decoder: Option<Decoder>,
    output: Cursor<Vec<u8>>,
    seen_non_ascii: bool,
}

/// UTF-8 is mostly valid in older encodings too, and would silently give other ids. Real text in
/// such an encoding is hardly ever valid UTF-8. Returns whether the input could tell.
fn refuse_utf8(input: &[u8], given: &'static Encoding) -> Result<bool, Error> {
    let (valid, is_invalid) = match str::from_utf8(input) {
        Ok(_) => (input, false),
        Err(error) => (&input[..error.valid_up_to()], error.error_len().is_some()),
    };
    // A few Chinese or Japanese characters can be so by chance.
    let needed = if given.is_single_byte() { 1 } else { 12 };
    if is_invalid || valid.iter().filter(|byte| !byte.is_ascii()).count() < needed {
        return Ok(is_invalid);
    }
    Err(Reason::ReallyUtf8(given.name()).into())
}

impl Read for Decoded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.fill_buf()?.is_empty()
            && let Some(decoder) = &mut self.decoder
        {
            let input = self.input.fill_buf()?;
            let last = input.is_empty();
            if decoder.encoding().is_ascii_compatible() && !self.seen_non_ascii {
                self.seen_non_ascii = refuse_utf8(input, decoder.encoding())?;
            }
            self.output.set_position(0);
            let output = self.output.get_mut();
            output.resize(CHUNK_BYTES, 0);
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(input, output, last);
            output.truncate(written);
            self.input.consume(read);
            match result {
                DecoderResult::Malformed(..) => output.push(MALFORMED),
                DecoderResult::InputEmpty if last => self.decoder = None,
                _ => {}
            }
        }
        self.output.read(buffer)
    }
}
