//! From a topic's messages to rows.

use encoding_rs::Encoding;

use crate::limits::RECORD_BYTES_MAX;
use crate::source::collector::Collector;
use crate::source::columns::Columns;
use crate::source::error::{Error, Reason};
use crate::source::options::Source;
use crate::source::row::Row;
use crate::source::text;

/// What a readable message has given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    /// It has no event, as a tombstone has none.
    Blank,
    /// None of its events was chosen.
    PassedOver,
    Keys,
}

pub(super) struct Events {
    columns: Columns,
    encoding: Option<&'static Encoding>,
    pub(super) collector: Collector,
}

impl Events {
    pub(super) fn new(source: &Source) -> Self {
        let mut collector = Collector::new(source);
        collector.max_bad_rows = None;
        Self { columns: source.columns_of(""), encoding: source.encoding, collector }
    }

    /// Adds a message's rows. One bad row makes it unreadable, but its good rows are still added.
    pub(super) fn add(&mut self, message: &[u8]) -> Result<Outcome, Error> {
        if message.len() > RECORD_BYTES_MAX {
            return Err(Reason::RecordTooLong.into());
        }
        let Self { columns, encoding, collector } = self;
        let (rows, passed_over) = (collector.rows.len(), collector.summary.passed_over);
        let added = text::add_json(message, *encoding, columns, collector, &Row::new());
        collector.first_fault.take().map_or(added, Err)?;
        Ok(if collector.rows.len() > rows {
            Outcome::Keys
        } else if collector.summary.passed_over > passed_over {
            Outcome::PassedOver
        } else {
            Outcome::Blank
        })
    }
}
