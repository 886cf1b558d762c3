//! JSON events: an object on each line, or over several, or many with nothing between them, or arrays
//! of them. The text is streamed, so only a single event has a limit on its size.

use memchr::{memchr3_iter, memmem};
use serde::de::IgnoredAny;

use super::head::Head;
use crate::io::lines::{BOM, CTRL_Z, LineError, Lines};
use crate::limits::NESTING_MAX;
use crate::source::collector::{Collector, FileRows};
use crate::source::columns::{Columns, Wanted};
use crate::source::error::{Error, Place, Reason};
use crate::source::role::Role;
use crate::source::row::Row;
use crate::source::tree::Walk;
use crate::source::tree::json::{Json, pick_first};
use crate::source::tree::node::{Found, Picked};

/// Whether the file looks like JSON. A rotated log may start in the middle of a row, so the
/// lines after the first count too.
pub(super) fn is_likely(head: &Head) -> bool {
    starts_as_json(&head.text) || head.most_lines(|line| line.starts_with(b"{\""))
}

/// A bracket is not enough: `{6B29FC40-CA47}` and `[2026-01-31] GET /` are not JSON.
fn starts_as_json(text: &[u8]) -> bool {
    match text.trim_ascii_start() {
        [b'{', rest @ ..] => matches!(rest.trim_ascii_start(), [b'"' | b'}', ..]),
        [b'[', rest @ ..] => {
            matches!(rest.trim_ascii_start(), [b'{' | b'[' | b'"', ..])
                || serde_json::from_slice::<IgnoredAny>(text).is_ok()
        }
        _ => false,
    }
}

pub(super) struct JsonFile {
    events: JsonEvents,
    columns: Columns,
}

impl JsonFile {
    pub(super) fn open(
        lines: Lines,
        head: &Head,
        columns: Columns,
        main_role: Role,
    ) -> Result<Self, Error> {
        let array = head.text.trim_ascii_start().strip_prefix(b"[");
        if starts_as_json(&head.text) && array.is_some_and(|inside| !is_of_objects(inside)) {
            return Err(Reason::JsonArray.into());
        }
        if columns.whole.is_empty() {
            return Err(Reason::NoColumnChosen("JSON", main_role).found(head.first_line()));
        }
        Ok(Self { events: JsonEvents::new(lines), columns })
    }
}

impl FileRows for JsonFile {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        // The caller notices a cancel only between calls.
        let damaged_before = self.events.damaged_places;
        while !collector.is_full() && self.events.damaged_places == damaged_before {
            if !self.events.step(&self.columns, collector, Row::new())? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Whether the text after a `[` starts an array of events.
fn is_of_objects(inside: &[u8]) -> bool {
    matches!(inside.trim_ascii_start(), [b'{' | b']', ..])
}

pub(super) struct JsonEvents {
    lines: Lines,
    is_in_array: bool,
    /// The line on which the last event or array ended.
    last_line: u64,
    /// Finding each may take a parse of all that is in memory.
    pub(super) damaged_places: u64,
}

impl JsonEvents {
    pub(super) fn new(lines: Lines) -> Self {
        Self { lines, is_in_array: false, last_line: 0, damaged_places: 0 }
    }

    /// Reads one event or bracket, and returns whether there may be more. `row` has any cells that
    /// come from outside the text.
    #[inline]
    pub(super) fn step(
        &mut self,
        columns: &Columns,
        collector: &mut Collector,
        row: Row<'_>,
    ) -> Result<bool, Error> {
        let has_more = self.skip_separators()?;
        let place = Place::Line(self.lines.number() + 1);
        let length = loop {
            let (text, mut found) = (self.lines.ahead(), Picked::new());
            let (length, may_be_cut) = match (text, self.is_in_array) {
                ([], false) if !has_more => return Ok(false),
                ([b'{', ..], _) => match pick_first(text, &columns.levels[0], &mut found) {
                    Ok(length) => {
                        let row = Row { event: &text[..length], ..row };
                        add_event(Walk { collector, place }, &mut found, columns, row)?;
                        break length;
                    }
                    // The parser calls a number invalid if it is cut after a sign or a point.
                    Err(error) => (
                        None,
                        error.is_eof() || text.last().is_some_and(|it| b"+-.eE".contains(it)),
                    ),
                },
                ([b'[', inside @ ..], false) => {
                    (is_of_objects(inside).then_some(1), inside.trim_ascii_start().is_empty())
                }
                ([b']', ..], true) => (Some(1), false),
                _ => (None, false),
            };
            drop(found);
            if let Some(length) = length {
                self.is_in_array = !self.is_in_array;
                break length;
            } else if !(may_be_cut && self.lines.read_further().map_err(too_long)?) {
                self.damaged_places += 1;
                return self.skip_damage(collector, place).map(|()| true);
            }
        };
        self.lines.consume(length);
        self.last_line = self.lines.number() + 1;
        Ok(true)
    }

    /// Skips what may stand between events, and returns whether anything follows.
    #[inline]
    fn skip_separators(&mut self) -> Result<bool, Error> {
        loop {
            let text = self.lines.ahead();
            let is_separator =
                |byte: &u8| matches!(*byte, b' ' | b'\t' | b'\n' | b'\r' | b',' | CTRL_Z);
            let length = match text {
                [b'{', ..] => return Ok(true),
                [b'\n', b'{', ..] => {
                    self.lines.skip_ahead(1, 1);
                    return Ok(true);
                }
                _ if text.starts_with(BOM) => BOM.len(),
                _ => text.iter().take_while(|byte| is_separator(byte)).count(),
            };
            let (may_be_cut, has_more) = (BOM.starts_with(text), !text.is_empty());
            if length > 0 {
                self.lines.consume(length);
            } else if !(may_be_cut && self.lines.read_further()?) {
                return Ok(has_more);
            }
        }
    }

    /// Counts text that is no event as one bad row. That must not hide other events, so the text ends
    /// wherever the next one may start.
    #[cold]
    fn skip_damage(&mut self, collector: &mut Collector, place: Place) -> Result<(), Error> {
        let shares_line = place == Place::Line(self.last_line);
        let length = loop {
            let text = self.lines.ahead();
            let is_end = |&at: &usize| {
                text[at] != b'{'
                    || (at > 0 && shares_line)
                    || text[..at].trim_ascii_end().ends_with(b"}")
            };
            let (end, all) = (memchr3_iter(b'\n', b'\r', b'{', text).find(is_end), text.len());
            if end.is_some() || !self.lines.read_further()? {
                break end.unwrap_or(all);
            }
        };
        let text = &self.lines.ahead()[..length];
        if self.is_in_array {
            return Err(Reason::BrokenArray.found(text).at(place));
        }
        let reason =
            if str::from_utf8(text).is_ok() { Reason::NotJson } else { Reason::JsonNotText };
        let error = reason.found(text);
        self.lines.consume(length);
        collector.reject(place, error)
    }
}

fn too_long(error: LineError) -> Error {
    match error {
        LineError::TooLong { line } => Error::from(Reason::EventTooLong).at(Place::Line(line)),
        other => other.into(),
    }
}

#[inline(always)]
fn add_event<'a>(
    mut walk: Walk<'_>,
    found: &mut Picked<Json<'a>>,
    columns: &Columns,
    row: Row<'a>,
) -> Result<(), Error> {
    if nests_too_deeply(row.event) {
        return walk.collector.reject(walk.place, Reason::TooDeep.into());
    }
    // A key may have `[]` in its own name, as those from a web form do.
    let lacks_list = |(wanted, found): (&Wanted, _)| wanted.is_list && matches!(found, &Found::No);
    let has_own_brackets = columns.has_lists()
        && columns.levels[0].iter().zip(&*found).any(lacks_list)
        && memmem::find(row.event, b"[]\"").is_some();
    let mut levels = &columns.levels[..];
    if has_own_brackets {
        levels = std::slice::from_ref(&columns.whole);
        if pick_first(row.event, &columns.whole, found).is_err() {
            return walk.collector.reject(walk.place, Reason::JsonNotText.found(row.event));
        }
    }
    walk.add_found(found, levels, row)
}

/// serde_json limits the depth of what it decodes, but not of what it skips.
fn nests_too_deeply(event: &[u8]) -> bool {
    if event.len() <= NESTING_MAX || memchr::memchr2_iter(b'{', b'[', event).count() <= NESTING_MAX
    {
        return false;
    }
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    event.iter().any(|byte| {
        match (byte, in_string) {
            _ if escaped => escaped = false,
            (b'\\', true) => escaped = true,
            (b'"', _) => in_string = !in_string,
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > NESTING_MAX
    })
}
