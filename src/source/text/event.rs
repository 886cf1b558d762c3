//! Messages of JSON, each read as a file would be.

use std::io::{Cursor, Read};

use encoding_rs::{Encoding, UTF_8};

use super::json::JsonEvents;
use super::{SNIFF_BYTES, encoding};
use crate::io::lines::Lines;
use crate::limits::DAMAGED_PLACES_MAX;
use crate::source::collector::Collector;
use crate::source::columns::Columns;
use crate::source::error::Error;
use crate::source::row::Row;

/// Adds the message's rows. `row` has any cells that come from outside the text.
pub(in crate::source) fn add_json(
    message: &[u8],
    encoding: Option<&'static Encoding>,
    columns: &Columns,
    collector: &mut Collector,
    row: &Row<'_>,
) -> Result<(), Error> {
    let encoding = encoding::detect(&message[..message.len().min(SNIFF_BYTES)], encoding);
    let mut text = message.to_vec();
    if encoding != UTF_8 {
        let stream = Box::new(Cursor::new(std::mem::take(&mut text)));
        encoding::to_utf8(stream, encoding, Some(message.len()))?.read_to_end(&mut text)?;
    }
    let mut events = JsonEvents::new(Lines::in_memory(text, 0));
    while events.damaged_places < DAMAGED_PLACES_MAX
        && events.step(columns, collector, row.clone())?
    {}
    Ok(())
}
