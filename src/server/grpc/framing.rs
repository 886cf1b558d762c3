//! Cutting a call's bytes into gRPC messages.

use bytes::{Buf, Bytes};
use tonic::Status;

use crate::proto::PREFIX_BYTES;

pub(super) struct Framing {
    pub(super) message_bytes_max: usize,
    /// What is left of the last chunk, and the memory that it keeps.
    chunk: Bytes,
    chunk_bytes: usize,
    /// The start of a message that spans chunks.
    partial: Vec<u8>,
}

impl Framing {
    pub(super) fn new(message_bytes_max: usize) -> Self {
        Self { message_bytes_max, chunk: Bytes::new(), chunk_bytes: 0, partial: Vec::new() }
    }

    /// Only after [`Self::next`] has run out.
    pub(super) fn feed(&mut self, chunk: Bytes) {
        (self.chunk_bytes, self.chunk) = (chunk.len(), chunk);
    }

    /// The next message with its prefix. One that lies within a chunk, as most do, is not copied.
    pub(super) fn next(&mut self) -> Result<Option<Bytes>, Status> {
        if self.partial.is_empty()
            && let Some(length) = self.announced(&self.chunk)?
            && length <= self.chunk.len()
        {
            return Ok(Some(self.chunk.split_to(length)));
        }
        loop {
            let (have, announced) = (self.partial.len(), self.announced(&self.partial)?);
            if announced == Some(have) {
                return Ok(Some(std::mem::take(&mut self.partial).into()));
            }
            if self.chunk.is_empty() {
                self.feed(Bytes::new());
                return Ok(None);
            }
            let wanted = announced.unwrap_or(PREFIX_BYTES);
            let taken = self.chunk.len().min(wanted - have);
            // It grows with what has arrived: announcing a length costs a client nothing.
            if self.partial.capacity() < have + taken {
                self.partial.reserve_exact(wanted.min(2 * (have + taken)) - have);
            }
            self.partial.extend_from_slice(&self.chunk[..taken]);
            self.chunk.advance(taken);
        }
    }

    pub(super) fn is_inside_message(&self) -> bool {
        !self.partial.is_empty()
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.chunk_bytes + self.partial.capacity()
    }

    /// The length of a message and its prefix, once the prefix is there.
    fn announced(&self, start: &[u8]) -> Result<Option<usize>, Status> {
        let Some(&[_, ref length @ ..]) = start.first_chunk::<PREFIX_BYTES>() else {
            return Ok(None);
        };
        let (length, limit) = (u32::from_be_bytes(*length) as usize, self.message_bytes_max);
        if length > limit {
            return Err(Status::invalid_argument(format!(
                "the message is {length} bytes; the limit is {limit}: send smaller batches"
            )));
        }
        Ok(Some(PREFIX_BYTES + length))
    }
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;

    /// The messages, and whether another has begun.
    fn cut(call: &[u8], chunk_bytes: usize) -> Result<(String, bool), Code> {
        let (mut framing, mut messages) = (Framing::new(3), String::new());
        for chunk in call.chunks(chunk_bytes).flat_map(|chunk| [chunk, &[]]) {
            framing.feed(Bytes::copy_from_slice(chunk));
            while let Some(message) = framing.next().map_err(|status| status.code())? {
                messages += &format!("[{}]", message[PREFIX_BYTES..].escape_ascii());
            }
        }
        Ok((messages, framing.is_inside_message()))
    }

    #[test]
    fn a_call_is_read_alike_however_it_is_cut_into_chunks() {
        let calls: [(&[u8], _); 9] = [
            (b"\0\0\0\0\x03abc", Ok(("[abc]", false))),
            (b"\0\0\0\0\0", Ok(("[]", false))),
            (b"", Ok(("", false))),
            (b"\0\0\0", Ok(("", true))),
            (b"\0\0\0\0\x03ab", Ok(("", true))),
            (b"\0\0\0\0\x01a\0\0\0\0\0\0\0\0\0\x02bc\0", Ok(("[a][][bc]", true))),
            (b"\0\0\0\0\x04abcd", Err(Code::InvalidArgument)),
            (b"\0\xff\xff\xff\xff", Err(Code::InvalidArgument)),
            (b"\x01\0\0\0\x01a", Ok(("[a]", false))),
        ];
        for (call, expected) in calls {
            let expected = expected.map(|(messages, begun)| (messages.to_owned(), begun));
            for size in 1..24 {
                assert_eq!(cut(call, size), expected, "{call:?} by {size}");
            }
        }
    }

    #[test]
    fn an_announced_length_takes_no_memory() {
        let mut framing = Framing::new(usize::MAX);
        framing.feed(Bytes::from_static(b"\0\0\x7f\xff\xffabc"));
        assert_eq!(framing.next().unwrap(), None);
        assert!(framing.held_bytes() <= 16);
    }
}
