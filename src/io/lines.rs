//! Cutting a stream into lines at LF, CRLF or CR.
//!
//! [`Lines::advance`] reads until it has a line. A caller that must answer a slow pipe promptly
//! calls [`Lines::read_more`] itself, and then takes the lines that have arrived.

use std::io::{self, Cursor, Read};
use std::ops::Range;

use encoding_rs::Encoding;
use memchr::{memchr2, memchr2_iter, memrchr2};

use super::decode::{self, Stream};
use crate::limits::RECORD_BYTES_MAX;

/// The buffer's size until a line needs more. It is also the most that a peek sees.
pub(crate) const BUFFER_BYTES: usize = 128 << 10;
pub(crate) const BOM: &[u8] = "\u{feff}".as_bytes();
/// DOS ends a file with it.
pub(crate) const CTRL_Z: u8 = 0x1a;

pub(crate) enum LineError {
    Read(io::Error),
    /// Longer than [`RECORD_BYTES_MAX`].
    TooLong {
        line: u64,
    },
}

#[derive(Default)]
pub(crate) struct Lines {
    /// `None` once it has ended.
    input: Option<Stream>,
    /// Only LF ends a line, and byte-order marks are kept.
    is_raw: bool,
    buffer: Vec<u8>,
    unread: Range<usize>,
    /// So many of the unread bytes are known to hold no line ending.
    searched: usize,
    line: Range<usize>,
    number: u64,
    /// A CR ends its line at once, so an LF that follows must not end another.
    after_cr: bool,
}

impl Lines {
    pub(crate) fn new(input: Stream) -> Self {
        Self { input: Some(input), buffer: vec![0; BUFFER_BYTES], ..Self::default() }
    }

    /// Lines that end only at LF, and keep every other byte.
    pub(crate) fn raw(input: Stream) -> Self {
        Self { is_raw: true, ..Self::new(input) }
    }

    pub(crate) fn in_memory(text: Vec<u8>, lines_before: u64) -> Self {
        Self { unread: 0..text.len(), buffer: text, number: lines_before, ..Self::default() }
    }

    /// Decodes all that is unread from `encoding`, including the bytes that have arrived.
    pub(crate) fn decode_as(&mut self, encoding: &'static Encoding) -> io::Result<()> {
        let arrived = Cursor::new(self.ahead().to_vec());
        let rest = self.input.take().unwrap_or_else(|| Box::new(io::empty()));
        self.input = Some(decode::to_utf8(Box::new(arrived.chain(rest)), encoding, BUFFER_BYTES)?);
        (self.unread.start, self.searched) = (self.unread.end, 0);
        Ok(())
    }

    /// The current line, without its ending.
    #[inline]
    pub(crate) fn line(&self) -> &[u8] {
        &self.buffer[self.line.clone()]
    }

    /// The current line's number, from 1.
    #[inline]
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// Moves to the next line, and returns whether there is one. A final Ctrl-Z is dropped.
    #[inline]
    pub(crate) fn advance(&mut self) -> Result<bool, LineError> {
        while !self.advance_if_arrived() {
            if !self.read_more()? {
                let has_line = self.advance_to_unended();
                self.line.end -= usize::from(has_line && self.line().ends_with(&[CTRL_Z]));
                return Ok(has_line);
            }
        }
        Ok(true)
    }

    /// Moves to the next line if its ending has arrived. It never reads.
    #[inline]
    pub(crate) fn advance_if_arrived(&mut self) -> bool {
        self.finish_crlf();
        let (from, cr) =
            (self.unread.start + self.searched, if self.is_raw { b'\n' } else { b'\r' });
        let Some(offset) = memchr2(b'\n', cr, &self.buffer[from..self.unread.end]) else {
            self.searched = self.unread.len();
            return false;
        };
        self.after_cr = self.buffer[from + offset] == b'\r';
        self.take_line(from + offset, 1);
        true
    }

    /// Once the input has ended, moves to a last line that has no ending, if there is one.
    pub(crate) fn advance_to_unended(&mut self) -> bool {
        let has_line = !self.unread.is_empty();
        if has_line {
            self.take_line(self.unread.end, 0);
        }
        has_line
    }

    #[inline]
    fn take_line(&mut self, end: usize, ending_bytes: usize) {
        let length = self.without_marks(&self.buffer[self.unread.start..end]).len();
        (self.line, self.unread.start, self.searched) = (end - length..end, end + ending_bytes, 0);
        self.number += 1;
    }

    /// Any line may start with byte-order marks, since `cat` keeps those of the files it joins.
    #[inline]
    fn without_marks<'a>(&self, mut line: &'a [u8]) -> &'a [u8] {
        while line.starts_with(BOM) && !self.is_raw {
            line = &line[BOM.len()..];
        }
        line
    }

    #[inline]
    fn finish_crlf(&mut self) {
        if self.after_cr && !self.unread.is_empty() {
            self.after_cr = false;
            self.unread.start += usize::from(self.buffer[self.unread.start] == b'\n');
        }
    }

    /// What has arrived of the next line, after [`Self::advance_if_arrived`] has found no ending.
    pub(crate) fn unended(&self) -> &[u8] {
        self.without_marks(&self.buffer[self.unread.clone()])
    }

    /// Drops what has arrived of the next line. The rest of it will seem to be a line of its own.
    pub(crate) fn discard_unended(&mut self) {
        (self.unread.start, self.searched) = (self.unread.end, 0);
    }

    /// What has arrived of the lines after the current one.
    pub(crate) fn ahead(&mut self) -> &[u8] {
        self.finish_crlf();
        &self.buffer[self.unread.clone()]
    }

    /// Skips whole lines that the caller has read from [`Self::ahead`].
    pub(crate) fn skip_ahead(&mut self, bytes: usize, lines: u64) {
        (self.unread.start, self.searched) = (self.unread.start + bytes, 0);
        self.number += lines;
    }

    /// Skips any bytes that the caller has read from [`Self::ahead`], and counts the lines that end
    /// among them.
    #[inline]
    pub(crate) fn consume(&mut self, bytes: usize) {
        let text = &self.buffer[self.unread.start..][..bytes];
        let is_end = |&at: &usize| text[at] == b'\r' || text[..at].last() != Some(&b'\r');
        let lines = memchr2_iter(b'\n', b'\r', text).filter(is_end).count();
        self.after_cr |= text.ends_with(b"\r");
        self.skip_ahead(bytes, lines as u64);
    }

    /// Reads until twice as much is ahead, so that trying again after each call takes linear time.
    /// Returns `false` if there was no more.
    pub(crate) fn read_further(&mut self) -> Result<bool, LineError> {
        let before = self.ahead().len();
        let goal = (2 * before).min(RECORD_BYTES_MAX).max(before);
        while self.ahead().len() <= goal && self.read_more()? {}
        Ok(self.unread.len() > before)
    }

    /// Moves to the next line that is not blank.
    #[inline]
    pub(crate) fn advance_to_text(&mut self) -> Result<bool, LineError> {
        while self.advance()? {
            if !self.line().iter().all(|&byte| matches!(byte, b' ' | b'\t' | CTRL_Z)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Skips the lines up to and including the one with this number.
    pub(crate) fn skip_through(&mut self, number: u64) -> Result<(), LineError> {
        while self.number < number && self.advance()? {}
        Ok(())
    }

    /// Makes the current line the next again, and returns the whole lines from it on that fit in
    /// the buffer. It fills the buffer, so the result does not depend on how the bytes arrive.
    pub(crate) fn step_back_and_peek(&mut self) -> Result<&[u8], LineError> {
        (self.unread.start, self.after_cr) = (self.line.start, false);
        self.number -= 1;
        while self.unread.len() < self.buffer.len() && self.read_more()? {}
        let text = &self.buffer[self.unread.clone()];
        let last_ending = memrchr2(b'\n', b'\r', text).filter(|_| self.input.is_some());
        Ok(&text[..last_ending.unwrap_or(text.len())])
    }

    /// Reads once, and returns `false` if the input has ended.
    #[cold]
    pub(crate) fn read_more(&mut self) -> Result<bool, LineError> {
        let Some(input) = &mut self.input else { return Ok(false) };
        if self.unread.start > 0 {
            self.buffer.copy_within(self.unread.clone(), 0);
            (self.unread, self.line) = (0..self.unread.len(), 0..0);
        }
        if self.unread.end == self.buffer.len() {
            if self.unread.end > RECORD_BYTES_MAX {
                return Err(LineError::TooLong { line: self.number + 1 });
            }
            self.buffer.resize((2 * self.buffer.len()).min(RECORD_BYTES_MAX + 1), 0);
        }
        let count = loop {
            match input.read(&mut self.buffer[self.unread.end..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result.map_err(LineError::Read)?,
            }
        };
        self.unread.end += count;
        if count == 0 {
            self.input = None;
        }
        Ok(count > 0)
    }
}
