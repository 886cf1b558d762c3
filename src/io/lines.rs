//! Cutting text into lines at LF, CRLF or CR.

use std::io;
use std::ops::Range;

use memchr::{memchr2, memrchr2};
use tokio_util::sync::CancellationToken;

use crate::limits::{RECORD_BYTES_MAX, SAMPLE_ROWS_MAX};
use crate::source::bytes::Stream;
use crate::source::error::{Error, Place, Reason};
use crate::source::inputs::check_cancelled;

/// The buffer's size until a line needs more, and so how much of a file its format is told from.
const BUFFER_BYTES: usize = 128 << 10;
pub(crate) const BOM: &[u8] = "\u{feff}".as_bytes();
/// DOS ends a file with it.
const CTRL_Z: u8 = 0x1a;

pub(crate) struct Lines {
    /// `None` once it has ended.
    input: Option<Stream>,
    buffer: Vec<u8>,
    unread: Range<usize>,
    line: Range<usize>,
    number: u64,
    /// A CR ends its line at once, so an LF that follows must not end another.
    after_cr: bool,
    cancel: CancellationToken,
}

/// A copy of a file's first whole lines, from the first that is not blank.
pub(crate) struct Head {
    pub(crate) text: Vec<u8>,
    lines_before: u64,
}

impl Head {
    pub(crate) fn lines(&self) -> Lines {
        Lines {
            input: None,
            buffer: self.text.clone(),
            unread: 0..self.text.len(),
            line: 0..0,
            number: self.lines_before,
            after_cr: false,
            cancel: CancellationToken::new(),
        }
    }

    /// Whether at least half of the first lines that are not blank pass the test.
    pub(crate) fn most_lines(&self, test: impl Fn(&[u8]) -> bool) -> bool {
        let (mut lines, mut seen, mut passed) = (self.lines(), 0, 0);
        while seen < SAMPLE_ROWS_MAX && lines.advance_to_text() == Ok(true) {
            seen += 1;
            passed += usize::from(test(lines.line().trim_ascii()));
        }
        2 * passed >= seen.max(1)
    }

    pub(crate) fn first_line(&self) -> &[u8] {
        &self.text[..memchr2(b'\n', b'\r', &self.text).unwrap_or(self.text.len())]
    }

    pub(crate) fn first_number(&self) -> u64 {
        self.lines_before + 1
    }
}

impl Lines {
    pub(crate) fn new(input: Stream, cancel: CancellationToken) -> Self {
        let buffer = vec![0; BUFFER_BYTES];
        let input = Some(input);
        Self { input, buffer, unread: 0..0, line: 0..0, number: 0, after_cr: false, cancel }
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

    /// Moves to the next line, and returns whether there is one.
    #[inline]
    pub(crate) fn advance(&mut self) -> Result<bool, Error> {
        let mut searched = 0;
        loop {
            self.finish_crlf();
            let Range { start, end } = self.unread;
            if let Some(offset) = memchr2(b'\n', b'\r', &self.buffer[start + searched..end]) {
                let ending = start + searched + offset;
                self.after_cr = self.buffer[ending] == b'\r';
                (self.line, self.unread.start) = (start..ending, ending + 1);
                break;
            }
            searched = end - start;
            if !self.read_more()? {
                if self.unread.is_empty() {
                    return Ok(false);
                }
                (self.line, self.unread.start) = (self.unread.clone(), self.unread.end);
                self.line.end -= usize::from(self.line().ends_with(&[CTRL_Z]));
                break;
            }
        }
        self.number += 1;
        // On any line, since `cat` leaves the marks of the files that it joins.
        while self.line().starts_with(BOM) {
            self.line.start += BOM.len();
        }
        Ok(true)
    }

    #[inline]
    fn finish_crlf(&mut self) {
        if self.after_cr && !self.unread.is_empty() {
            self.after_cr = false;
            self.unread.start += usize::from(self.buffer[self.unread.start] == b'\n');
        }
    }

    /// What has arrived of the lines after the current one.
    pub(crate) fn ahead(&mut self) -> &[u8] {
        self.finish_crlf();
        &self.buffer[self.unread.clone()]
    }

    /// Passes over whole lines of what is [ahead](Self::ahead).
    pub(crate) fn pass(&mut self, bytes: usize, lines: u64) {
        self.unread.start += bytes;
        self.number += lines;
    }

    /// Moves to the next line that is not blank.
    #[inline]
    pub(crate) fn advance_to_text(&mut self) -> Result<bool, Error> {
        while self.advance()? {
            if !self.line().iter().all(|&byte| matches!(byte, b' ' | b'\t' | CTRL_Z)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Passes over the lines up to and including this one.
    pub(crate) fn skip_through(&mut self, number: u64) -> Result<(), Error> {
        while self.number < number && self.advance()? {}
        Ok(())
    }

    /// Looks ahead, passing over blank lines only. It is `None` if there is nothing else.
    pub(crate) fn head(&mut self) -> Result<Option<Head>, Error> {
        if !self.advance_to_text()? {
            return Ok(None);
        }
        (self.unread.start, self.after_cr) = (self.line.start, false);
        self.number -= 1;
        // To the brim, so that what is detected does not depend on how the bytes arrived.
        while self.unread.len() < self.buffer.len() && self.read_more()? {}
        let mut text = &self.buffer[self.unread.clone()];
        if self.input.is_some() {
            text = &text[..memrchr2(b'\n', b'\r', text).unwrap_or(text.len())];
        }
        Ok(Some(Head { text: text.to_vec(), lines_before: self.number }))
    }

    /// Reads once, and returns whether that gave anything.
    #[cold]
    fn read_more(&mut self) -> Result<bool, Error> {
        let Some(input) = &mut self.input else { return Ok(false) };
        // A little compressed input can hold many blank lines.
        check_cancelled(&self.cancel)?;
        if self.unread.start > 0 {
            self.buffer.copy_within(self.unread.clone(), 0);
            (self.unread, self.line) = (0..self.unread.len(), 0..0);
        }
        if self.unread.end > RECORD_BYTES_MAX && self.unread.end == self.buffer.len() {
            return Err(Error::from(Reason::RecordTooLong).at(Place::Line(self.number + 1)));
        }
        if self.unread.end == self.buffer.len() {
            self.buffer.resize((2 * self.buffer.len()).min(RECORD_BYTES_MAX + 1), 0);
        }
        let count = io::Read::read(input, &mut self.buffer[self.unread.end..])?;
        self.unread.end += count;
        if count == 0 {
            self.input = None;
        }
        Ok(count > 0)
    }
}
