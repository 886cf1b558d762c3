//! One scope on each line.
//!
//! Forgetting a misread line succeeds, and leaves the scope that was meant in the filter. So this
//! refuses more than a list of items does.

use memchr::memmem;

use super::escapes::Unescaper;
use super::head::Head;
use super::layout::DELIMITERS;
use crate::io::lines::Lines;
use crate::limits::SAMPLE_ROWS_MAX;
use crate::source::collector::{Collector, FileRows};
use crate::source::error::{Error, Place, Reason};
use crate::source::options::Source;
use crate::source::role::Role;
use crate::source::row::Row;
use crate::source::value::Value;

pub(super) struct ScopeLines {
    lines: Lines,
    escapes: Unescaper,
    /// The user has said that each whole line is a scope.
    is_format_given: bool,
}

impl ScopeLines {
    pub(super) fn open(mut lines: Lines, head: &Head, source: &Source) -> Result<Self, Error> {
        let is_format_given = source.format.is_some();
        if !is_format_given && head.most_lines(has_fields) {
            return Err(Reason::NoColumnChosen("a table", Role::Scope).found(head.first_line()));
        }
        match source.header {
            Some(true) => _ = lines.advance()?,
            None if !is_format_given && starts_with_name(head) => {
                let place = Place::Line(head.first_number);
                return Err(Reason::MaybeHeader.found(head.first_line()).at(place));
            }
            _ => {}
        }
        Ok(Self { lines, escapes: Unescaper::new(source.is_escaped()), is_format_given })
    }
}

fn has_fields(line: &[u8]) -> bool {
    line.trim_ascii().contains(&b' ')
        || DELIMITERS.iter().any(|mark| memmem::find(line, mark.as_bytes()).is_some())
}

/// Whether only the first line lacks a digit. It may then name a column of something else.
fn starts_with_name(head: &Head) -> bool {
    let (mut lines, mut has_digit) = (head.lines(), Vec::new());
    while has_digit.len() < SAMPLE_ROWS_MAX && matches!(lines.advance_to_text(), Ok(true)) {
        has_digit.push(lines.line().iter().any(u8::is_ascii_digit));
    }
    matches!(&has_digit[..], [false, rest @ ..] if !rest.is_empty() && !rest.contains(&false))
}

impl FileRows for ScopeLines {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        while !collector.is_full() {
            if !self.lines.advance_to_text()? {
                return Ok(false);
            }
            let (line, place) = (self.lines.line(), Place::Line(self.lines.number()));
            let scope = match !self.is_format_given && has_fields(line) {
                true => Err(Reason::NoColumnChosen("several fields", Role::Scope).found(line)),
                false => self.escapes.line(line),
            };
            match scope {
                Ok(scope) => collector
                    .add(place, &mut Row::of([Value::Absent, Value::Text(scope), Value::Absent]))?,
                Err(error) => collector.reject(place, error)?,
            }
        }
        Ok(true)
    }
}
