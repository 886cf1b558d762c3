//! Messages that are each one JSON object, read as a line of a file would be.

use std::borrow::Cow;
use std::io::{Cursor, Read};

use encoding_rs::{Encoding, UTF_8};

use super::json::Fields;
use super::{SNIFF_BYTES, encoding};
use crate::io::lines::BOM;
use crate::limits::RECORD_BYTES_MAX;
use crate::model::Rows;
use crate::source::collector::Collector;
use crate::source::error::{Error, Reason};
use crate::source::options::Source;

pub(in crate::source) struct Events {
    fields: Fields,
    encoding: Option<&'static Encoding>,
    collector: Collector,
}

impl Events {
    pub(in crate::source) fn new(source: &Source) -> Self {
        let fields = Fields::new(source.wanted(""));
        Self { fields, encoding: source.encoding, collector: Collector::new(source) }
    }

    /// Adds a message's row. It returns `false` for a blank one, which has none.
    pub(in crate::source) fn add(&mut self, message: &[u8]) -> Result<bool, Error> {
        let decoded = self.decoded(message)?;
        let mut text = decoded.trim_ascii();
        while let Some(rest) = text.strip_prefix(BOM) {
            text = rest.trim_ascii_start();
        }
        if !text.is_empty() {
            self.collector.push(Fields::values(&self.fields.texts(text)?))?;
        }
        Ok(!text.is_empty())
    }

    fn decoded<'a>(&self, message: &'a [u8]) -> Result<Cow<'a, [u8]>, Error> {
        if message.len() > RECORD_BYTES_MAX {
            return Err(Reason::RecordTooLong.into());
        }
        let encoding = encoding::detect(&message[..message.len().min(SNIFF_BYTES)], self.encoding);
        if encoding == UTF_8 {
            return Ok(message.into());
        }
        let (stream, mut text) = (Box::new(Cursor::new(message.to_vec())), Vec::new());
        encoding::to_utf8(stream, encoding, Some(message.len()))?.read_to_end(&mut text)?;
        Ok(text.into())
    }

    /// The rows that have been added, for the caller to take.
    pub(in crate::source) fn rows(&mut self) -> &mut Rows {
        &mut self.collector.rows
    }
}
