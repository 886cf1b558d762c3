//! The bytes that a connection has read, and not yet run.

use crate::limits::COMMAND_BYTES_MAX;

/// The buffer of a connection that sends a command at a time, and the least room for a read.
const SMALL_BYTES: usize = 16 << 10;
const READ_BYTES_MIN: usize = 4 << 10;
/// The buffer of one that sends faster than it is read, which saves system calls.
const LARGE_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Input {
    bytes: Vec<u8>,
    /// Those before this have been run.
    start: usize,
}

impl From<Vec<u8>> for Input {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, start: 0 }
    }
}

impl Input {
    pub(super) fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub(super) fn advance(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// The buffer, with room to append to. It grows with what has arrived, since announcing a length
    /// costs a client nothing.
    pub(super) fn room(&mut self) -> &mut Vec<u8> {
        let was_filled = self.start > 0 && self.bytes.len() == self.bytes.capacity();
        self.compact();
        let (length, capacity) = (self.bytes.len(), self.bytes.capacity());
        if was_filled && capacity < LARGE_BYTES {
            self.bytes.reserve_exact(LARGE_BYTES - length);
        } else if capacity - length < READ_BYTES_MIN {
            let more = length.min(COMMAND_BYTES_MAX.saturating_sub(length));
            self.bytes.reserve_exact(more.max(SMALL_BYTES));
        } else if capacity > 2 * LARGE_BYTES && length < LARGE_BYTES / 2 {
            self.bytes.shrink_to(LARGE_BYTES);
        }
        &mut self.bytes
    }

    fn compact(&mut self) {
        self.bytes.drain(..std::mem::take(&mut self.start));
    }

    /// Gives back the memory that holds nothing.
    pub(super) fn shrink(&mut self) {
        self.compact();
        self.bytes.shrink_to_fit();
    }

    /// What it holds beyond the small buffer, which is part of every connection's fixed cost.
    pub(super) fn held_bytes(&self) -> usize {
        self.bytes.capacity().saturating_sub(SMALL_BYTES)
    }
}
