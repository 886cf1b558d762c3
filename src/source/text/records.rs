//! Cutting lines into fields.
//!
//! The csv crate is not used, for two reasons: its delimiter is a single byte, and it accepts any
//! quoting, so that one stray quote silently joins rows. A test checks that both read well-formed
//! files alike.

use std::ops::{Range, RangeInclusive};

use memchr::{memchr, memchr2, memmem};

use super::escapes::{self, unescape};
use super::positions::Positions;
use crate::io::lines::Lines;
use crate::limits::{COLUMNS_MAX, RECORD_BYTES_MAX};
use crate::source::error::{Error, Place, Reason};
use crate::source::options::{Quotes, Source};

pub(super) enum Next {
    Record,
    /// A line that cannot be split. Reading can go on with the next.
    Bad(Error),
    End,
}

pub(super) struct Records {
    pub(super) lines: Lines,
    delimiter: memmem::Finder<'static>,
    quotes: Quotes,
    pub(super) is_escaped: bool,
    /// Whether the record that is being copied has a backslash that starts no escape.
    has_unknown_escape: bool,
    /// Whether to take one space after a delimiter as part of it.
    pub(super) spaced: bool,
    /// Ranges of the line, or of `unquoted` if the record had to be copied.
    fields: Vec<Range<usize>>,
    unquoted: Vec<u8>,
    is_copied: bool,
    /// The number of the line on which the record starts.
    pub(super) first_line: u64,
    /// The numbers of fields that make a line look like a row.
    pub(super) row_widths: RangeInclusive<usize>,
    /// In a record of several lines, how many more of them look like rows than do not.
    rowlike_lead: isize,
}

impl Records {
    /// The delimiter must not be empty.
    pub(super) fn new(lines: Lines, delimiter: &str, source: &Source) -> Self {
        let is_escaped = source.is_escaped();
        Self {
            lines,
            delimiter: memmem::Finder::new(delimiter).into_owned(),
            // Programs that escape do not quote, unless they are told to.
            quotes: source.quotes.unwrap_or(if is_escaped { Quotes::None } else { Quotes::Double }),
            is_escaped,
            has_unknown_escape: false,
            spaced: false,
            fields: Vec::new(),
            unquoted: Vec::new(),
            is_copied: false,
            first_line: 0,
            row_widths: 0..=0,
            rowlike_lead: 0,
        }
    }

    #[inline]
    pub(super) fn width(&self) -> usize {
        self.fields.len()
    }

    /// Empty beyond the last field.
    #[inline]
    pub(super) fn field(&self, index: usize) -> &[u8] {
        let text = if self.is_copied { &self.unquoted } else { self.lines.line() };
        self.fields.get(index).map_or(&[], |range| &text[range.clone()])
    }

    #[inline]
    pub(super) fn fields(&self) -> impl Iterator<Item = &[u8]> {
        let text = if self.is_copied { &self.unquoted } else { self.lines.line() };
        self.fields.iter().map(|range| &text[range.clone()])
    }

    #[inline]
    pub(super) fn spans_lines(&self) -> bool {
        self.lines.number() > self.first_line
    }

    /// Whether most lines of a record that spans several would be rows by themselves.
    pub(super) fn spans_rows(&self) -> bool {
        self.spans_lines() && self.rowlike_lead > 0
    }

    /// Moves to the next record in which some field is not blank.
    #[inline]
    pub(super) fn advance(&mut self) -> Result<Next, Error> {
        while self.lines.advance_to_text()? {
            self.first_line = self.lines.number();
            let has_escapes = self.is_escaped && memchr(b'\\', self.lines.line()).is_some();
            self.is_copied = self.spaced || has_escapes || !self.split_in_place();
            if self.is_copied
                && let Some(bad) = self.split_by_copying()?
            {
                return Ok(Next::Bad(bad));
            }
            if self.fields.len() > COLUMNS_MAX {
                return Err(self.fatal(Reason::TooManyColumns));
            }
            if self.fields().any(|field| !field.trim_ascii_start().is_empty()) {
                return Ok(Next::Record);
            }
        }
        Ok(Next::End)
    }

    /// Splits the line in place, unless it has quotes other than a plain pair around a field.
    #[inline]
    fn split_in_place(&mut self) -> bool {
        let (line, delimiter) = (self.lines.line(), self.delimiter.needle());
        let is_delimiter = |at: usize| {
            line.get(at..at + delimiter.len()).is_some_and(|bytes| bytes.iter().eq(delimiter))
        };
        // If so, any position found that is not a quote is a whole delimiter, with no need to compare.
        let is_single = delimiter.len() == 1 && self.quotes != Quotes::None;
        self.fields.clear();
        let (mut start, mut in_quotes) = (0, false);
        for at in Positions::new(line, [delimiter[0], b'"']) {
            let is_quote = line[at] == b'"' && self.quotes != Quotes::None;
            let is_last = at + 1 == line.len();
            match (is_quote, in_quotes) {
                (false, false) if at >= start && (is_single || is_delimiter(at)) => {
                    self.fields.push(start..at);
                    start = at + delimiter.len();
                }
                (false, _) => continue,
                (true, false) if at == start && self.quotes == Quotes::Double => in_quotes = true,
                (true, true) if is_last || is_delimiter(at + 1) => {
                    self.fields.push(start + 1..at);
                    (start, in_quotes) = (at + 1 + delimiter.len(), false);
                }
                (true, _) => return false,
            }
            if self.fields.len() > COLUMNS_MAX {
                return true;
            }
        }
        if start <= line.len() {
            self.fields.push(start..line.len());
        }
        !in_quotes
    }

    /// Copies the fields out, reading on while a quote is open. Returns what is wrong with the
    /// line, if anything.
    fn split_by_copying(&mut self) -> Result<Option<Error>, Error> {
        self.fields.clear();
        self.unquoted.clear();
        self.has_unknown_escape = false;
        let mut at = 0;
        while self.fields.len() <= COLUMNS_MAX {
            let start = self.unquoted.len();
            let opening = self.after_spaces(at);
            if self.quotes != Quotes::None && self.lines.line().get(opening) == Some(&b'"') {
                at = self.copy_quoted(opening + 1)?;
                at = self.after_spaces(at);
            } else {
                at += usize::from(self.spaced && at > 0 && opening > at);
                at = self.copy_unquoted(at)?;
            }
            self.fields.push(start..self.unquoted.len());
            let rest = &self.lines.line()[at..];
            if rest.is_empty() {
                break;
            } else if rest.starts_with(self.delimiter.needle()) {
                at += self.delimiter.needle().len();
            } else if self.spans_lines() {
                // A stray quote may have swallowed any number of rows, so this is not one bad row.
                return Err(self.fatal(Reason::UnclosedQuote));
            } else {
                return Ok(Some(Reason::TextAfterQuote.found(self.lines.line())));
            }
        }
        Ok(self.has_unknown_escape.then(|| Reason::UnknownEscape.found(self.lines.line())))
    }

    /// Copies a field that has no quotes, and returns the position after it.
    fn copy_unquoted(&mut self, mut at: usize) -> Result<usize, Error> {
        let (start, mut end) = (self.unquoted.len(), self.next_delimiter(at));
        loop {
            let rest = &self.lines.line()[at..end];
            let escape = if self.is_escaped { memchr(b'\\', rest) } else { None };
            let Some(escape) = escape else {
                self.unquoted.extend_from_slice(rest);
                return Ok(end);
            };
            if rest == escapes::NULL && self.unquoted.len() == start {
                return Ok(end);
            }
            self.unquoted.extend_from_slice(&rest[..escape]);
            at = self.copy_escape(at + escape)?;
            // The delimiter, or the end of the line, was itself escaped.
            if at > end || at == 0 {
                end = self.next_delimiter(at);
            }
        }
    }

    /// Where the next delimiter is, or else the end of the line.
    fn next_delimiter(&self, at: usize) -> usize {
        let rest = &self.lines.line()[at..];
        at + self.delimiter.find(rest).unwrap_or(rest.len())
    }

    /// Copies what the escape at `at` stands for, and returns the position after it.
    fn copy_escape(&mut self, at: usize) -> Result<usize, Error> {
        let Some(&escaped) = self.lines.line().get(at + 1) else {
            self.continue_on_next_line(Reason::UnknownEscape)?;
            return Ok(0);
        };
        self.has_unknown_escape |= unescape(escaped).is_none();
        self.unquoted.extend(unescape(escaped));
        Ok(at + 2)
    }

    fn after_spaces(&self, mut at: usize) -> usize {
        let line = self.lines.line();
        while line.get(at) == Some(&b' ') && !line[at..].starts_with(self.delimiter.needle()) {
            at += 1;
        }
        at
    }

    /// Copies from just inside a quote, and returns the position after the closing quote.
    fn copy_quoted(&mut self, mut at: usize) -> Result<usize, Error> {
        loop {
            let rest = &self.lines.line()[at..];
            let special = match self.is_escaped || self.quotes == Quotes::Backslash {
                true => memchr2(b'"', b'\\', rest),
                false => memchr(b'"', rest),
            };
            let (plain, rest) = rest.split_at(special.unwrap_or(rest.len()));
            self.unquoted.extend_from_slice(plain);
            at += plain.len();
            match *rest {
                [b'"', escaped @ b'"', ..] | [b'\\', escaped @ (b'"' | b'\\'), ..] => {
                    self.unquoted.push(escaped);
                    at += 2;
                }
                [b'"', ..] => return Ok(at + 1),
                [_, ..] if self.is_escaped => at = self.copy_escape(at)?,
                [backslash, ..] => {
                    self.unquoted.push(backslash);
                    at += 1;
                }
                [] => {
                    self.continue_on_next_line(Reason::UnclosedQuote)?;
                    at = 0;
                }
            }
        }
    }

    /// `unended` is the reason to give if the record never ends.
    fn continue_on_next_line(&mut self, unended: Reason) -> Result<(), Error> {
        if !self.spans_lines() {
            // The first line can only count against. If the quoted field is its last, it looks
            // like a row whether or not the quote is a stray one.
            self.rowlike_lead = self.rowlikeness().min(0);
        }
        self.unquoted.push(b'\n');
        if !self.lines.advance()? || self.unquoted.len() > RECORD_BYTES_MAX {
            return Err(self.fatal(unended));
        }
        self.rowlike_lead += self.rowlikeness();
        Ok(())
    }

    /// 1 if the current line has as many fields as a row, -1 if not, and 0 if it is empty.
    fn rowlikeness(&self) -> isize {
        match self.lines.line() {
            [] => 0,
            line if self.row_widths.contains(&(self.delimiter.find_iter(line).count() + 1)) => 1,
            _ => -1,
        }
    }

    pub(super) fn fatal(&self, reason: Reason) -> Error {
        Error::from(reason).at(Place::Line(self.first_line))
    }
}
