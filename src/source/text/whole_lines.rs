//! One item on each line.

use memchr::memmem;

use super::head::Head;
use super::layout::DELIMITERS;
use crate::io::lines::Lines;
use crate::io::show::excerpt;
use crate::source::collector::{Collector, FileRows, Value};
use crate::source::error::{Error, Place, Reason};
use crate::source::options::Source;
use crate::source::role::Role;

pub(super) struct WholeLines(Lines);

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
                collector.warn(format!(
                    "{}: each whole line is taken as an item, spaces and all; pass --format \
                     lines if that is meant, or --delimiter space and --item-column",
                    excerpt(collector.file.as_bytes()),
                ));
            }
        }
        if source.header == Some(true) {
            lines.advance()?;
        }
        Ok(Self(lines))
    }
}

fn is_in_most_lines(head: &Head, delimiter: &str) -> bool {
    head.most_lines(|line| memmem::find(line, delimiter.as_bytes()).is_some())
}

impl FileRows for WholeLines {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        while !collector.is_full() {
            if !self.0.advance_to_text()? {
                return Ok(false);
            }
            let values = [Value::Text(self.0.line()), Value::Unused, Value::Unused];
            collector.add(Place::Line(self.0.number()), values)?;
        }
        Ok(true)
    }
}
