//! CSV, TSV and other delimited text.

use memchr::memchr_iter;

use super::head::Head;
use super::layout::{self, Layout};
use super::plain::{self, FIELDS_MAX};
use super::records::{Next, Records};
use crate::io::lines::Lines;
use crate::source::collector::{Collector, FileRows};
use crate::source::columns::{Columns, Wanted, loosely};
use crate::source::error::{Error, Place, Reason};
use crate::source::ids::{is_plain, may_be_null};
use crate::source::options::Source;
use crate::source::role::Role;
use crate::source::row::Row;
use crate::source::tree::Walk;
use crate::source::value::Value;
use crate::source::warnings::Doubt;

/// After the fast path has taken no row, so many are read without it before it is tried again.
const ROWS_BETWEEN_TRIES: usize = 16;

pub(super) struct Table {
    records: Records,
    layout: Layout,
    /// The first level has the table's own columns.
    levels: Vec<Vec<Wanted>>,
    /// The [`letters`] of one of the header's names. Only a row with this name in it can repeat
    /// the header, so other rows need no closer look.
    header_name: Option<Vec<u8>>,
    ragged_rows: bool,
    quotes_given: bool,
}

impl Table {
    pub(super) fn open(
        mut lines: Lines,
        head: &Head,
        source: &Source,
        columns: Columns,
        collector: &mut Collector,
    ) -> Result<Self, Error> {
        let is_quoted = |line: &[u8]| line.starts_with(b"\"") || line.ends_with(b"\"");
        if source.is_escaped() && source.quotes.is_none() && head.most_lines(is_quoted) {
            return Err(Reason::QuotesWithEscapes.found(head.first_line()));
        }
        let detect = |wanted| layout::detect(head, source, wanted, &collector.file);
        // A name may have `[]` of its own, as those from a web form do.
        let (layout, levels) = match detect(&columns.whole) {
            Err(_) if columns.has_lists() => (detect(&columns.levels[0])?, columns.levels),
            layout => (layout?, vec![columns.whole]),
        };
        // It moves the columns after it, so the ids themselves may show no backslash.
        if collector.may_have_escapes && has_escaped_delimiter(&head.text, &layout.delimiter) {
            collector.doubt(Doubt::Escapes);
        }
        lines.skip_through(layout.preamble_end)?;
        // In a single column, a repeated name may as well be an id.
        let names = layout.names.as_ref().filter(|names| names.len() > 1);
        let header_name =
            names.and_then(|names| names.get(*layout.positions.iter().flatten().next()?));
        let mut records = Records::new(lines, &layout.delimiter, source);
        records.spaced = layout.spaced;
        records.row_widths = match layout.positions.iter().flatten().max() {
            Some(&last) if source.ragged_rows => layout.width.min(2).max(last + 1)..=usize::MAX,
            _ => layout.width..=layout.width,
        };
        Ok(Self {
            records,
            header_name: header_name.map(|name| letters(name.as_bytes()).collect()),
            layout,
            levels,
            ragged_rows: source.ragged_rows,
            quotes_given: source.quotes.is_some() || source.is_escaped(),
        })
    }

    /// What was detected, for people.
    pub(super) fn describe(&self) -> String {
        let Layout { delimiter, names, preamble_end, .. } = &self.layout;
        match names {
            Some(_) => format!("delimited by {delimiter:?}, header on line {preamble_end}"),
            None => format!("delimited by {delimiter:?}, no header"),
        }
    }

    /// The fast path. It adds the rows ahead until one needs [`Self::add_record`], because it has
    /// quotes, escapes or another width, or may be blank or a header. Returns how many it added.
    fn add_plain_rows(&mut self, collector: &mut Collector) -> Result<u64, Error> {
        let Self { records, layout, levels, header_name, .. } = self;
        let ([wanted], true) = (&levels[..], collector.takes_rows_as_they_are()) else {
            return Ok(0);
        };
        let width = layout.width;
        let mut columns = [None; 3];
        for (wanted, position) in wanted.iter().zip(&layout.positions) {
            columns[wanted.role as usize] = Some(position.ok_or(wanted.folder_value.as_deref()));
        }
        let (&[delimiter], Some(Ok(item))) =
            (layout.delimiter.as_bytes(), columns[Role::Item as usize])
        else {
            return Ok(0);
        };
        let is_within = layout.positions.iter().flatten().all(|&position| position < width);
        if layout.spaced || is_plain(delimiter) || width > FIELDS_MAX || !is_within {
            return Ok(0);
        }

        let (before, mut lines, is_escaped) = (records.lines.number(), 0, records.is_escaped);
        let bytes = plain::take_rows(records.lines.ahead(), delimiter, width, |row| {
            let may_be_blank = row.field(item).first().is_none_or(|&first| first <= b' ');
            let may_be_header = header_name
                .as_ref()
                .is_some_and(|name| (0..width).any(|index| spells(row.field(index), name)));
            let has_escapes = is_escaped && row.has_backslash(width);
            if may_be_blank || may_be_header || has_escapes || collector.is_full() {
                return Ok(false);
            }
            let value = |role: usize| match columns[role] {
                None => Value::Absent,
                Some(Err(folder_value)) => Value::Text(folder_value.unwrap_or_default()),
                Some(Ok(index)) => match row.field(index) {
                    field if row.is_plain(index) && !may_be_null(field) => Value::Plain(field),
                    field => Value::Text(field),
                },
            };
            lines += 1;
            collector
                .add_as_it_is(Place::Line(before + lines), [value(0), value(1), value(2)])
                .map(|()| true)
        })?;
        records.lines.skip_ahead(bytes, lines);
        Ok(lines)
    }

    #[inline]
    fn add_record(&mut self, collector: &mut Collector) -> Result<(), Error> {
        if let Some(header_name) = &self.header_name
            && self.records.fields().any(|field| spells(field, header_name))
            && self.follow_header()?
        {
            return Ok(());
        }
        let Self { records, layout, .. } = &*self;
        let place = Place::Line(records.first_line);
        if records.spans_rows() && !self.quotes_given {
            return Err(records.fatal(Reason::SwallowedRows));
        }
        if records.width() != layout.width {
            let (found, expected, line) = (records.width(), layout.width, records.lines.line());
            let is_escaped =
                collector.may_have_escapes && has_escaped_delimiter(line, &layout.delimiter);
            if !self.ragged_rows {
                let ragged = match is_escaped {
                    true => Reason::RaggedByEscapes { found, expected },
                    false => Reason::Ragged { found, expected },
                };
                return collector.reject(place, ragged.found(line));
            } else if is_escaped {
                collector.doubt(Doubt::Escapes);
            }
        }
        let (mut row, mut list) = (Row::new(), None);
        for (wanted, position) in self.levels[0].iter().zip(&layout.positions) {
            let text = match position {
                Some(position) => records.field(*position),
                None => wanted.folder_value.as_deref().unwrap_or_default(),
            };
            let is_id = matches!(wanted.role, Role::Item | Role::Scope);
            if wanted.is_list {
                list = Some((wanted, text));
            } else if records.spans_lines() && is_id && text.contains(&b'\n') {
                row.fault = Some(Reason::LineBreak(wanted.role).found(text));
            } else {
                collector.put(&mut row, wanted, Ok(Value::Text(text)));
            }
        }
        let Some((wanted, text)) = list else { return collector.add(place, &mut row) };
        // ClickHouse escapes the strings in an array only once, so that has been undone too early.
        if records.is_escaped && text.starts_with(b"['") && text.contains(&b'\\') {
            return collector
                .add(place, &mut Row { fault: Some(Reason::EscapedList.found(text)), ..row });
        }
        Walk { collector, place }.add_text_list(
            wanted,
            Ok(Value::Text(text)),
            &self.levels[1..],
            row,
        )
    }

    /// Returns whether the record repeats the header, as happens in joined files. If so, its order
    /// of columns applies from here on.
    #[cold]
    fn follow_header(&mut self) -> Result<bool, Error> {
        let sorted = |names: &[String]| {
            let mut names: Vec<_> = names.iter().map(|name| loosely(name)).collect();
            names.sort_unstable();
            names
        };
        let names: Vec<_> = self.records.fields().map(layout::name).collect();
        let (new, old) = (sorted(&names), sorted(self.layout.names.as_deref().unwrap_or_default()));
        if new == old
            && let Ok(positions) = layout::locate(&self.levels[0], &names)?
        {
            self.layout.positions = positions;
            return Ok(true);
        }
        let shared = old.iter().filter(|name| !name.is_empty() && new.binary_search(name).is_ok());
        let has_digit = |name: &String| name.bytes().any(|byte| byte.is_ascii_digit());
        let mut others = new.iter().filter(|name| old.binary_search(name).is_err());
        if shared.count() > 1 && !others.any(has_digit) {
            return Err(self.records.fatal(Reason::OtherHeader));
        }
        Ok(false)
    }
}

/// Whether a backslash comes before a delimiter or the end of a line, outside quotes.
fn has_escaped_delimiter(text: &[u8], delimiter: &str) -> bool {
    let is_escaped = |rest: &[u8]| {
        rest.starts_with(delimiter.as_bytes()) || rest.starts_with(b"\n") || rest.starts_with(b"\r")
    };
    let mut unquoted = text.split(|&byte| byte == b'"').step_by(2);
    text.ends_with(b"\\")
        || unquoted.any(|part| memchr_iter(b'\\', part).any(|at| is_escaped(&part[at + 1..])))
}

/// Whether the [`letters`] of `field` are `name`.
#[inline(always)]
fn spells(field: &[u8], name: &[u8]) -> bool {
    // Nearly every field differs in its last byte, which is quicker to see.
    let may_match = match (field.last(), name.last()) {
        (Some(&last), Some(&wanted)) => {
            last <= b'-' || last == b'_' || last | 0x20 == wanted | 0x20
        }
        _ => false,
    };
    may_match && has_letters(field, name)
}

#[inline(never)]
fn has_letters(field: &[u8], name: &[u8]) -> bool {
    letters(field).eq(name.iter().copied())
}

/// A name without case or punctuation, like [`loosely`] but for ASCII and with no allocation.
fn letters(name: &[u8]) -> impl Iterator<Item = u8> {
    let is_kept = |byte: &&u8| !byte.is_ascii_whitespace() && !b"_-#".contains(byte);
    name.iter().filter(is_kept).map(u8::to_ascii_lowercase)
}

impl FileRows for Table {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        let mut wait = 0;
        while !collector.is_full() {
            if wait == 0 {
                wait = if self.add_plain_rows(collector)? == 0 { ROWS_BETWEEN_TRIES } else { 1 };
                continue;
            }
            wait -= 1;
            match self.records.advance()? {
                Next::Record => self.add_record(collector)?,
                Next::Bad(error) => {
                    collector.reject(Place::Line(self.records.first_line), error)?
                }
                Next::End => return Ok(false),
            }
        }
        Ok(true)
    }
}
