//! From a topic's messages to rows.

use std::collections::HashSet;

use encoding_rs::Encoding;
use smallvec::SmallVec;

use super::decoding::{Decoder, Decoding, KeyFormat, Visitor};
use super::key::KeyScope;
use super::message::Message;
use crate::limits::{RECORD_BYTES_MAX, SOURCE_WARNINGS_MAX};
use crate::source::collector::Collector;
use crate::source::columns::{Column, Columns, Wanted};
use crate::source::error::{Error, Place, Reason};
use crate::source::options::Source;
use crate::source::registry::{Outage, Registry, SchemaId};
use crate::source::role::Role;
use crate::source::row::Row;
use crate::source::text;
use crate::source::tree::Walk;
use crate::source::tree::node::Node;

/// What a readable message has given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::source) enum Outcome {
    /// It has no event, as a tombstone has none.
    Blank,
    /// None of its events was chosen.
    PassedOver,
    Keys,
}

pub(in crate::source) struct Events {
    decoder: Decoder,
    key_scope: Option<KeyScope>,
    columns: Columns,
    encoding: Option<&'static Encoding>,
    pub(in crate::source) collector: Collector,
    /// The schemas and the fields of which it has warned that events lack them.
    lacking: HashSet<(Option<SchemaId>, String)>,
}

impl Events {
    /// Reads the files that the options name.
    pub(super) fn new(source: &Source, decoding: &Decoding) -> Result<Self, String> {
        let mut source = source.clone();
        let key_scope = decoding.scope_from_key.map(|format| {
            let column = source.columns[Role::Scope as usize].take();
            let field =
                Wanted::new(Role::Scope, &column.unwrap_or(Column::Name(String::new())), "");
            KeyScope { format, field, spelling: source.spellings[Role::Scope as usize] }
        });
        let mut collector = Collector::new(&source);
        collector.max_bad_rows = None;
        let (columns, encoding) = (source.columns_of(""), source.encoding);
        Ok(Self {
            decoder: decoding.decoder()?,
            key_scope,
            columns,
            encoding,
            collector,
            lacking: HashSet::new(),
        })
    }

    fn schema_ids(&self, Message { key, value }: Message<'_>) -> SmallVec<[SchemaId; 2]> {
        let has_framed_key =
            self.key_scope.as_ref().is_some_and(|it| it.format == KeyFormat::Schema);
        let parts = value.into_iter().chain(value.and(has_framed_key.then_some(key)));
        parts.filter_map(|part| Some(part.frame()?.ok()?.id)).collect()
    }

    fn is_skipped(&self, message: Message<'_>) -> bool {
        let skipped = self.decoder.registry.as_ref().map_or(&[][..], |it| &it.skipped);
        !skipped.is_empty() && self.schema_ids(message).iter().any(|id| skipped.contains(id))
    }

    /// Whether [`Self::fetch_schemas`] must succeed before the message is added.
    pub(in crate::source) fn lacks_schema(&self, message: Message<'_>) -> bool {
        let registry = self.decoder.registry.as_ref();
        let lacks = |it: &Registry| self.schema_ids(message).iter().any(|&id| it.get(id).is_none());
        registry.is_some_and(lacks) && !self.is_skipped(message)
    }

    pub(in crate::source) async fn fetch_schemas(
        &mut self,
        message: Message<'_>,
    ) -> Result<(), Outage> {
        let ids = self.schema_ids(message);
        match &mut self.decoder.registry {
            Some(registry) => registry.fetch(&ids).await,
            None => Ok(()),
        }
    }

    /// Adds a message's rows. One bad row makes it unreadable, but its good rows are still added.
    pub(in crate::source) fn add(&mut self, message: Message<'_>) -> Result<Outcome, Error> {
        if self.is_skipped(message) {
            self.collector.pass_over();
            return Ok(Outcome::PassedOver);
        }
        let Message { key, value } = message;
        let Some(value) = value else { return Ok(Outcome::Blank) };
        if value.bytes.len().max(key.bytes.len()) > RECORD_BYTES_MAX {
            return Err(Reason::RecordTooLong.into());
        }
        let Self { decoder, key_scope, columns, encoding, collector, lacking } = self;
        let (rows, passed_over) = (collector.rows.len(), collector.summary.passed_over);
        let (mut scope, mut row) = (Vec::new(), Row::new());
        if let Some(key_scope) = key_scope {
            collector.put(&mut row, &key_scope.field, key_scope.read(key, decoder, &mut scope));
        }
        collector.lacking = None;
        decoder.value(value, Adder { columns, encoding: *encoding, collector, row })?;
        if let Some(name) = collector.lacking.take().filter(|_| collector.rows.len() == rows) {
            let id = value.frame().and_then(|frame| Some(frame.ok()?.id));
            if lacking.len() < SOURCE_WARNINGS_MAX && lacking.insert((id, name.clone())) {
                let whose = id.map_or(String::new(), |id| format!(" of the schema {id}"));
                let warning = format!("events{whose} lack the field {name:?}, and are passed over");
                collector.warnings.new.push(warning + ": check that it has not been renamed");
            }
        }
        Ok(if collector.rows.len() > rows {
            Outcome::Keys
        } else if collector.summary.passed_over > passed_over {
            Outcome::PassedOver
        } else {
            Outcome::Blank
        })
    }
}

struct Adder<'a> {
    columns: &'a Columns,
    encoding: Option<&'static Encoding>,
    collector: &'a mut Collector,
    /// With any scope from the key.
    row: Row<'a>,
}

impl Visitor for Adder<'_> {
    type Output = ();

    fn json(self, text: &[u8]) -> Result<(), Error> {
        let added = text::add_json(text, self.encoding, self.columns, self.collector, &self.row);
        self.collector.first_fault.take().map_or(added, Err)
    }

    fn node(self, node: &impl Node) -> Result<(), Error> {
        let mut walk = Walk { collector: self.collector, place: Place::Row(1) };
        let added = walk.add(node, &self.columns.levels, self.row);
        self.collector.first_fault.take().map_or(added, Err)
    }
}
