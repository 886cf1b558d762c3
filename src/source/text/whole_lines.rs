//! One item on each line.

use memchr::memmem;

use super::escapes::Unescaper;
use super::head::Head;
use super::layout::DELIMITERS;
use crate::io::lines::Lines;
use crate::io::show::excerpt;
use crate::source::collector::{Collector, FileRows};
use crate::source::error::{Error, Place, Reason};
use crate::source::options::Source;
use crate::source::role::Role;
use crate::source::row::Row;
use crate::source::value::Value;

pub(super) struct WholeLines {
    lines: Lines,
    escapes: Unescaper,
}

impl WholeLines {
    pub(super) fn open(
        mut lines: Lines,
        head: &Head,
        source: &Source,
        collector: &mut Collector,
    ) -> Result<Self, Error> {
        if source.format.is_none() {
            if DELIMITERS.iter().any(|delimiter| is_in_most_lines(head, delimiter)) {
                return Err(Reason::NoColumnChosen("a table", Role::Item).found(head.first_line()));
            }
            if is_in_most_lines(head, " ") {
                collector.warnings.add(format!(
                    "{}: each whole line is taken as an item, spaces and all; pass --format \
                     lines if that is meant, or --delimiter space and --item-column",
                    excerpt(collector.file.as_bytes()),
                ));
            }
        }
        if source.header == Some(true) {
            lines.advance()?;
        }
        Ok(Self { lines, escapes: Unescaper::new(source.is_escaped()) })
    }
}

fn is_in_most_lines(head: &Head, delimiter: &str) -> bool {
    head.most_lines(|line| memmem::find(line, delimiter.as_bytes()).is_some())
}

impl FileRows for WholeLines {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        while !collector.is_full() {
            if !self.lines.advance_to_text()? {
                return Ok(false);
            }
            let place = Place::Line(self.lines.number());
            match self.escapes.line(self.lines.line()) {
                Ok(item) => collector
                    .add(place, &mut Row::of([Value::Text(item), Value::Absent, Value::Absent]))?,
                Err(error) => collector.reject(place, error)?,
            }
        }
        Ok(true)
    }
}
