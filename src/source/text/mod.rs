//! The text formats, and telling them apart.

mod event;
mod json;
mod keys;
mod layout;
mod plain;
mod positions;
mod records;
mod table;

use encoding_rs::{Encoding, UTF_8};
use tokio_util::sync::CancellationToken;

use super::bytes::Peeked;
use super::collector::Collector;
use super::columns::Role;
use super::error::{Error, Reason};
use super::options::{Format, Source};
use super::reader::FileRows;
use crate::io::{decode, lines::Lines};
pub(super) use event::Events;

/// How much of a file's start must look like text.
const SNIFF_BYTES: usize = 512;

/// Opens the collector's current file, unless it is blank.
pub(super) fn open(
    contents: Peeked,
    source: &Source,
    collector: &mut Collector,
    cancel: &CancellationToken,
) -> Result<Option<Box<dyn FileRows>>, Error> {
    let encoding = decode::detect(&contents.start, source.encoding);
    let mut lines = Lines::new(decode::to_utf8(contents.stream, encoding), cancel.clone());
    lines.skip_through(source.skip_lines)?;
    let Some(head) = lines.head()? else { return Ok(None) };
    if source.format.is_none() && is_binary(&head.text) {
        return Err(Reason::Binary.into());
    }
    let wanted = source.wanted(&collector.file);
    let format = source.format.unwrap_or_else(|| {
        if source.delimiter.is_none() && json::is_likely(&head) {
            Format::JsonLines
        } else if source.has(Role::Item) {
            Format::Csv
        } else {
            Format::Lines
        }
    });
    let rows: Box<dyn FileRows> = match format {
        Format::Lines => Box::new(keys::Keys::open(lines, &head, source, collector)?),
        Format::JsonLines => Box::new(json::JsonLines::open(lines, &head, wanted)?),
        _ => Box::new(table::Table::open(lines, &head, source, wanted, &collector.file)?),
    };
    Ok(Some(if encoding == UTF_8 { rows } else { Box::new(Encoded(rows, encoding)) }))
}

/// Text has no NUL, and few control characters other than those that separate fields.
fn is_binary(text: &[u8]) -> bool {
    let start = &text[..text.len().min(SNIFF_BYTES)];
    let controls = start.iter().filter(|byte| matches!(byte, 4..=8 | 14..=25)).count();
    start.contains(&0) || controls > SNIFF_BYTES / 64
}

/// Adds the encoding to a description.
struct Encoded(Box<dyn FileRows>, &'static Encoding);

impl FileRows for Encoded {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        self.0.fill(collector)
    }

    fn describe(&self) -> String {
        format!("{}, {}", self.0.describe(), self.1.name())
    }
}
