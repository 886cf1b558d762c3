//! The text formats, and telling them apart.

mod encoding;
mod escapes;
mod event;
mod head;
mod json;
mod layout;
mod plain;
mod positions;
mod records;
mod scope_lines;
mod table;
mod whole_lines;

use encoding_rs::UTF_8;

use super::bytes::Peeked;
use super::collector::{Collector, FileRows, OpenFile};
use super::error::{Error, Reason};
use super::options::{Format, Source};
use crate::io::lines::Lines;
pub(super) use event::add_json;
use head::Head;
use json::JsonFile;
use scope_lines::ScopeLines;
use table::Table;
use whole_lines::WholeLines;

/// How much of a file's start must look like text.
const SNIFF_BYTES: usize = 512;

/// Opens the collector's current file, unless it is blank.
pub(super) fn open(
    contents: Peeked,
    source: &Source,
    collector: &mut Collector,
) -> Result<Option<OpenFile>, Error> {
    let encoding = encoding::detect(&contents.start, source.encoding);
    let mut lines = Lines::new(encoding::to_utf8(contents.stream, encoding, None)?);
    lines.skip_through(source.skip_lines)?;
    let Some(head) = Head::peek(&mut lines)? else { return Ok(None) };
    if source.format.is_none() && is_binary(&head.text) {
        return Err(Reason::Binary.into());
    }
    let columns = source.columns_of(&collector.file);
    let format = source.format.unwrap_or_else(|| {
        if source.delimiter.is_none() && json::is_likely(&head) {
            Format::JsonLines
        } else if source.has(source.main_role()) {
            Format::Csv
        } else {
            Format::Lines
        }
    });
    collector.may_have_escapes = format != Format::JsonLines && source.escapes.is_none();
    let (rows, mut description): (Box<dyn FileRows>, String) = match format {
        Format::Lines if source.is_of_scopes => {
            (Box::new(ScopeLines::open(lines, &head, source)?), "one scope per line".into())
        }
        Format::Lines => (
            Box::new(WholeLines::open(lines, &head, source, collector)?),
            "one item per line".into(),
        ),
        Format::JsonLines => (
            Box::new(JsonFile::open(lines, &head, columns, source.main_role())?),
            "JSON Lines".into(),
        ),
        _ => {
            let table = Table::open(lines, &head, source, columns, collector)?;
            let description = table.describe();
            (Box::new(table), description)
        }
    };
    if encoding != UTF_8 {
        description = format!("{description}, {}", encoding.name());
    }
    Ok(Some((rows, description)))
}

/// Text has no NUL, and few control characters other than those that separate fields.
fn is_binary(text: &[u8]) -> bool {
    let start = &text[..text.len().min(SNIFF_BYTES)];
    let controls = start.iter().filter(|byte| matches!(byte, 4..=8 | 14..=25)).count();
    start.contains(&0) || controls > SNIFF_BYTES / 64
}
