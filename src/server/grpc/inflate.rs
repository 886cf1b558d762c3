//! Compressed requests. Replies are never compressed.
//!
//! A few kilobytes can inflate to gigabytes. So a message is inflated in steps, each of which is
//! counted and lets other calls run, and no further than the limit on its size.

use std::io::{self, BufRead, Read};
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use flate2::bufread::{GzDecoder, ZlibDecoder};
use tonic::Status;

use crate::proto::PREFIX_BYTES;

pub(super) const ENCODING: &str = "grpc-encoding";
pub(super) const ACCEPT_ENCODING: &str = "grpc-accept-encoding";
pub(super) const ACCEPTED: &[u8] = b"identity,deflate,gzip";

/// Bytes that one call inflates before it yields its thread: some tenths of a millisecond.
const STEP_BYTES: usize = 64 << 10;
/// About what a decoder takes: its window of 32 KiB, and its tables.
const DECODER_BYTES: usize = 48 << 10;

#[derive(Clone, Copy)]
enum Encoding {
    Gzip,
    /// gRPC's name for the zlib format.
    Deflate,
}

/// A compressed message. Empty blocks take time and give no output, so a step also ends, with
/// `WouldBlock`, once it has read [`STEP_BYTES`].
struct Input {
    bytes: Bytes,
    step_bytes: usize,
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.step_bytes == 0 {
            self.step_bytes = STEP_BYTES;
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(&self.bytes[..self.step_bytes.min(self.bytes.len())])
    }

    fn consume(&mut self, count: usize) {
        self.bytes.advance(count);
        self.step_bytes -= count;
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

enum Decoder {
    Gzip(GzDecoder<Input>),
    Deflate(ZlibDecoder<Input>),
}

impl Decoder {
    fn has_unread_input(&self) -> bool {
        match self {
            Self::Gzip(decoder) => decoder.get_ref().bytes.has_remaining(),
            Self::Deflate(decoder) => decoder.get_ref().bytes.has_remaining(),
        }
    }
}

impl Read for Decoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Gzip(decoder) => decoder.read(buffer),
            Self::Deflate(decoder) => decoder.read(buffer),
        }
    }
}

/// Inflates the compressed messages of one call, one at a time.
pub(super) struct Inflater {
    encoding: Encoding,
    /// Set while a message is being inflated.
    decoder: Option<Decoder>,
    compressed_bytes: usize,
    /// The message so far, behind room for its prefix.
    output: Vec<u8>,
    /// What is left of this step. It spans messages, so that many small ones yield too.
    step_bytes: usize,
}

impl Inflater {
    /// `None` for a call that names no compression.
    pub(super) fn for_call(encoding: Option<&[u8]>) -> Result<Option<Box<Self>>, Status> {
        let encoding = match encoding {
            None | Some(b"identity") => return Ok(None),
            Some(b"gzip") => Encoding::Gzip,
            Some(b"deflate") => Encoding::Deflate,
            Some(other) => {
                let shown = other[..other.len().min(32)].escape_ascii();
                return Err(Status::unimplemented(format!(
                    "the call is compressed with \"{shown}\"; use gzip, deflate or no compression"
                )));
            }
        };
        let (decoder, compressed_bytes, output) = (None, 0, Vec::new());
        Ok(Some(Box::new(Self {
            encoding,
            decoder,
            compressed_bytes,
            output,
            step_bytes: STEP_BYTES,
        })))
    }

    /// Takes a message with its prefix. Only after [`Self::poll_message`] has run out.
    pub(super) fn feed(&mut self, message: Bytes) {
        let input = Input { bytes: message.slice(PREFIX_BYTES..), step_bytes: STEP_BYTES };
        self.decoder = Some(match self.encoding {
            Encoding::Gzip => Decoder::Gzip(GzDecoder::new(input)),
            Encoding::Deflate => Decoder::Deflate(ZlibDecoder::new(input)),
        });
        (self.compressed_bytes, self.output) = (message.len(), vec![0; PREFIX_BYTES]);
    }

    /// The message that was fed, as if it had been sent uncompressed. `None` if there is none.
    pub(super) fn poll_message(
        &mut self,
        context: &mut Context<'_>,
        limit: usize,
    ) -> Poll<Result<Option<Bytes>, Status>> {
        let Some(decoder) = &mut self.decoder else { return Poll::Ready(Ok(None)) };
        // One byte past the limit shows that the message is too long.
        let room = (PREFIX_BYTES + limit + 1).saturating_sub(self.output.len());
        let wanted = self.step_bytes.min(room);
        // A large message doubles its buffer, but not beyond the limit.
        if self.output.len() > STEP_BYTES && self.output.capacity() - self.output.len() < wanted {
            self.output.reserve_exact(room.min(self.output.len()));
        }
        let read = match decoder.take(wanted as u64).read_to_end(&mut self.output) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => wanted,
            read => read.map_err(damaged)?,
        };
        let length = self.output.len() - PREFIX_BYTES;
        if length > limit {
            return Poll::Ready(Err(Status::invalid_argument(format!(
                "the message inflates to over {limit} bytes, which is the limit: send smaller batches"
            ))));
        }
        if read == wanted {
            self.step_bytes = STEP_BYTES;
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        // Ignoring the rest could acknowledge an insert without some of its keys.
        if decoder.has_unread_input() {
            return Poll::Ready(Err(damaged("there are bytes after its end")));
        }
        (self.decoder, self.step_bytes) = (None, self.step_bytes - read);
        let mut message = std::mem::take(&mut self.output);
        message[1..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
        message.shrink_to_fit();
        Poll::Ready(Ok(Some(message.into())))
    }

    pub(super) fn held_bytes(&self) -> usize {
        match self.decoder {
            Some(_) => DECODER_BYTES + self.compressed_bytes + self.output.capacity(),
            None => 0,
        }
    }
}

fn damaged(cause: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("the compressed message cannot be inflated: {cause}"))
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use flate2::Compression;
    use flate2::read::{GzEncoder, ZlibEncoder};
    use tonic::Code;

    use super::*;

    const LIMIT: usize = 5 * STEP_BYTES + 7;
    const NAMES: [&str; 2] = ["gzip", "deflate"];

    fn inflater(name: &'static str) -> Box<Inflater> {
        Inflater::for_call(Some(name.as_bytes())).unwrap().unwrap()
    }

    fn compress(name: &str, plain: &[u8]) -> Vec<u8> {
        let (mut packed, level) = (Vec::new(), Compression::fast());
        match name {
            "gzip" => GzEncoder::new(plain, level).read_to_end(&mut packed).unwrap(),
            _ => ZlibEncoder::new(plain, level).read_to_end(&mut packed).unwrap(),
        };
        packed
    }

    /// The message without its prefix, and how often the inflater yielded.
    fn inflate(inflater: &mut Inflater, packed: &[u8]) -> (Result<Bytes, Code>, usize) {
        inflater.feed([&[1, 0, 0, 0, 0], packed].concat().into());
        let mut yields = 0;
        let result = loop {
            let polled = inflater.poll_message(&mut Context::from_waker(Waker::noop()), LIMIT);
            assert!(inflater.output.capacity() <= PREFIX_BYTES + LIMIT + 1);
            match polled {
                Poll::Ready(result) => break result.map(Option::unwrap),
                Poll::Pending => yields += 1,
            }
        };
        let result = result.map_err(|status| status.code()).map(|mut message| {
            assert_eq!((message.get_u8(), message.get_u32() as usize), (0, message.len()));
            message
        });
        (result, yields)
    }

    #[test]
    fn a_message_of_any_size_within_the_limit_comes_back_whole() {
        let mut random = fastrand::Rng::with_seed(1);
        for name in NAMES {
            let mut inflater = inflater(name);
            for size in [STEP_BYTES, 0, 1, STEP_BYTES - 1, STEP_BYTES + 1, LIMIT] {
                let plain: Vec<_> = (0..size).map(|_| random.u8(..4)).collect();
                let (message, _) = inflate(&mut inflater, &compress(name, &plain));
                assert!(message.unwrap() == plain, "{name}: {size}");
                assert_eq!(inflater.held_bytes(), 0);
            }
        }
    }

    #[test]
    fn inflating_stops_at_the_limit() {
        for (name, size) in [("gzip", LIMIT + 1), ("gzip", 20 * LIMIT), ("deflate", 20 * LIMIT)] {
            let outcome = inflate(&mut inflater(name), &compress(name, &vec![0; size]));
            assert_eq!(outcome, (Err(Code::InvalidArgument), LIMIT / STEP_BYTES));
        }
    }

    #[test]
    fn many_small_messages_yield_as_often_as_one_large_one() {
        let (mut inflater, packed) = (inflater("gzip"), compress("gzip", &[0; STEP_BYTES / 10]));
        let yields: usize = (0..35).map(|_| inflate(&mut inflater, &packed).1).sum();
        assert_eq!(yields, 3);
    }

    #[test]
    fn blocks_that_give_no_output_yield_too_wherever_a_step_ends() {
        const EMPTY_BLOCK: [u8; 5] = [0, 0, 0, 0xff, 0xff];
        for (name, header_bytes) in [("gzip", 10), ("deflate", 2)] {
            let packed = compress(name, b"some text");
            let (header, rest) = packed.split_at(header_bytes);
            let blocks = 3 * STEP_BYTES / EMPTY_BLOCK.len();
            for blocks in blocks - 8..blocks + 2 {
                let padded = [header, &EMPTY_BLOCK.repeat(blocks), rest].concat();
                let (message, yields) = inflate(&mut inflater(name), &padded);
                assert!(message.unwrap() == "some text" && yields >= 2, "{name}: {yields}");
            }
        }
    }

    #[test]
    fn a_damaged_message_is_refused_and_never_read_as_another() {
        let plain: Vec<_> = (0..200_u8).map(|byte| byte % 23).collect();
        for name in NAMES {
            let (packed, read) =
                (compress(name, &plain), |bytes: &[u8]| inflate(&mut inflater(name), bytes).0);
            assert_eq!(read(&packed.repeat(2)), Err(Code::InvalidArgument));
            for at in 0..packed.len() {
                assert_eq!(read(&packed[..at]), Err(Code::InvalidArgument), "{name} cut at {at}");
                let mut changed = packed.clone();
                changed[at] ^= 0x10;
                assert!(read(&changed).ok().is_none_or(|it| it == plain), "{name} changed at {at}");
            }
        }
    }
}
